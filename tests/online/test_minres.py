"""Minres takes shortcuts through its normal equations only where a QR would give the same."""

import numpy as np
import pytest

from dolfinx_sketchmor.online.normal_equations import NormalEquations
from dolfinx_sketchmor.online.projections import MinimalResidual
from dolfinx_sketchmor.online.residual import SketchedResidual


def system(size, unit, condition, residual, terms=3, rows=300):
    """Matrices of about this condition, and loads that leave about this relative residual."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + unit * rng.normal(size=shape)

    left, right = (np.linalg.qr(normal(size, size))[0] for _ in range(2))
    mixing = left * np.geomspace(1, 1 / condition, size) @ right
    images = np.tensordot(mixing, normal(size, terms, rows), 1)
    loads = np.tensordot(normal(size), images, 1)
    loads += residual * np.abs(loads).mean() * normal(terms, rows)
    theta = 1 + 0.3 * normal(7, terms)
    return SketchedResidual(images, loads), theta


@pytest.mark.parametrize(("size", "unit", "terms"), [(12, 0, 3), (70, 1j, 3), (9, 1j, 30)])
@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e10])
@pytest.mark.parametrize("left", [1e-2, 1e-6, 1e-13])
def test_coordinates_and_residuals_are_those_of_a_qr(size, unit, terms, condition, left):
    residual, theta = system(size, unit, condition, left, terms)
    projection, loads = MinimalResidual(residual), residual.load(theta)
    for count, found in zip(
        [5, size], projection.solve_nested(theta, theta, [5, size]), strict=True
    ):
        matrices = [residual.matrix(row)[:, :count] for row in theta]
        best = np.array([np.linalg.lstsq(V, b)[0] for V, b in zip(matrices, loads, strict=True)])
        errors = np.linalg.norm(found[:, :count] - best, axis=1) / np.linalg.norm(best, axis=1)
        assert errors.max() < max(3e-11, 1e-14 * condition)
    least, whole = residual.norms(theta, theta, best)
    assert np.allclose(residual.norms(theta, theta, found)[0] / whole, least / whole, 1e-6, 1e-14)
    if left > 1e-13 and condition <= 1e4:  # Else the greedy's choice rests on round-off anyway.
        quick = projection.least_residuals(theta, theta, np.zeros(terms))
        assert np.allclose(quick, least / whole, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("condition", "left", "is_refined"), [(3, 1e-3, False), (1e4, 1e-3, True), (3, 1e-10, True)]
)
def test_it_refines_only_where_round_off_could_show(monkeypatch, condition, left, is_refined):
    residual, theta = system(20, 1j, condition, left)
    calls, adjoint = [], NormalEquations.adjoint
    monkeypatch.setattr(NormalEquations, "adjoint", lambda *a: calls.append(a) or adjoint(*a))
    MinimalResidual(residual).solve(theta, theta)
    assert bool(calls) == is_refined
