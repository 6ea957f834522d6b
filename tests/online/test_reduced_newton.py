"""The batched Newton iteration, on equations A(x + x³) = b whose roots are known."""

import numpy as np
import pytest

from dolfinx_sketchmor.formulas.coefficients import Coefficients
from dolfinx_sketchmor.formulas.expressions import parameter
from dolfinx_sketchmor.online.nonlinear.integrals import Flux, Functional, Patch
from dolfinx_sketchmor.online.nonlinear.newton import Equations


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize(("scale", "condition"), [(1, 10), (1e-60, 10), (1e60, 10), (1, 1e8)])
def test_roots_are_accurate_whatever_the_units_and_the_condition(size, scale, condition):
    rng, leaf = np.random.default_rng(0), parameter(1, "leaf")
    left, right = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
    matrix = scale * left * np.geomspace(1, 1 / condition, size) @ right
    flux = Flux(Coefficients([leaf + leaf**3]), 1, (0,))
    patch = Patch(flux, np.empty((size, 0)), np.eye(size)[None], matrix.T[:, None])
    sides, mu = rng.uniform(1, 2, size), np.array([[0.1], [1], [30]])
    load = Coefficients([parameter(0, "mu")]), -(matrix @ sides)[None]
    residual = Functional(
        *load, Coefficients([]), np.empty((0, size, size)), np.empty(0, int), (patch,)
    )
    with np.errstate(all="ignore"):
        roots = Equations(residual, np.ones(size)).solve(
            mu, np.zeros((3, 1, size)), np.zeros((3, size))
        )
    x = roots.coordinates
    np.testing.assert_allclose(x + x**3, mu * sides, rtol=max(3e-9, 1e-14 * condition))
