"""The distributed fit of quadrature weights, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import nnls
from time_cases import WORLD

from dolfinx_sketchmor.offline.nonlinear.nonnegative import nonnegative_fit


def fit(columns, target, tolerance):
    own = np.array_split(columns, WORLD.size)[WORLD.rank]
    return np.concatenate(WORLD.allgather(nonnegative_fit(WORLD, own, target, tolerance)))


def test_few_positive_weights_integrate_polynomials():
    columns = np.polynomial.legendre.legvander(np.linspace(-1, 1, 1000), 19)
    weights = fit(columns, columns.mean(axis=0), 1e-2)
    assert weights.min() == 0 and np.count_nonzero(weights) < 20
    assert np.linalg.norm(weights @ columns - columns.mean(axis=0)) <= 1e-2


def test_a_target_out_of_reach_gets_the_least_error():
    rng = np.random.default_rng(0)
    columns, target = rng.normal(size=(30, 60)), rng.normal(size=60)
    assert fit(columns, target, 1e-10) == pytest.approx(nnls(columns.T, target)[0], abs=1e-10)
