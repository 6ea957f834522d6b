"""The sketched greedy against Algorithm 2 of the paper in dense NumPy."""

import numpy as np
import pytest
from dense_reference import dense, sample
from scipy.linalg import subspace_angles

from dolfinx_sketchmor import SketchedReducedBasis

ROWS, SIZE = 60, 5


def relative_residuals(reference, projection, U, systems, theta):
    """The indicator of Algorithm 2 at each training point, for the basis U."""
    values, sketch = [], theta @ reference.riesz
    for A, _, b in systems:
        coordinates = reference.project(projection, U, A, b, theta)
        values.append(
            np.linalg.norm(sketch @ (b - A @ U @ coordinates)) / np.linalg.norm(sketch @ b)
        )
    return np.array(values)


# Minres visits few of a large training set. Sketched Galerkin sees each residual through a fresh
# Γ of 200 rows, which changes a norm by 5 % on average.
@pytest.mark.parametrize(
    ("name", "projection", "count", "weakness", "keep_basis"),
    [
        pytest.param("advection", "sketched_minres", 150, 1 - 1e-5, True, marks=pytest.mark.serial),
        ("advection", "sketched_minres", 30, 1 - 1e-5, False),
        ("helmholtz", "sketched_galerkin", 30, 0.8, True),
        ("thermal_block", "galerkin", 30, 1 - 1e-5, True),
    ],
)
def test_each_snapshot_is_taken_where_the_indicator_is_largest(
    name, projection, count, weakness, keep_basis
):
    reference = dense(name)
    mu, theta = sample(reference.problem, count), reference.theta(ROWS)
    options = {"projection": projection, "sketch_size": ROWS, "keep_basis": keep_basis}
    rb = SketchedReducedBasis(reference.problem.forms, mu, tol=0, max_size=SIZE, **options)
    systems = [reference.at(value) for value in mu]
    snapshots = np.transpose([reference.solve(step.mu) for step in rb.history])
    for size in range(1, SIZE):
        U = np.linalg.qr(snapshots[:, :size])[0]
        values = relative_residuals(reference, projection, U, systems, theta)
        (chosen,) = np.flatnonzero((mu == rb.history[size].mu).all(axis=1))
        assert values[chosen] >= weakness * values.max()
    if keep_basis:
        assert subspace_angles(reference.basis(rb), snapshots).max() < 1e-8
