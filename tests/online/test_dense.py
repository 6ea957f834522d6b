"""Batches of small systems, against NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dolfinx_sketchmor.online.dense import Cholesky


@pytest.mark.parametrize("size", [1, 7, 50, 130])
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("indefinite", [[], [2]])
@pytest.mark.parametrize("in_thread", [False, True])
def test_cholesky_solves_and_names_its_failures(size, unit, indefinite, in_thread):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(4, size, 2 * size)) + unit * rng.normal(size=(4, size, 2 * size))
    matrices, loads = roots @ roots.conj().swapaxes(1, 2), roots[:, :, 0]
    matrices[indefinite] *= -1
    expected = np.linalg.solve(matrices, loads[..., None])[..., 0]
    expected[indefinite] = 0
    with ThreadPoolExecutor(1) as pool:
        factors = pool.submit(Cholesky, matrices).result() if in_thread else Cholesky(matrices)
    assert factors.failed == indefinite
    assert np.allclose(factors.solve(loads), expected, rtol=0, atol=1e-12)
