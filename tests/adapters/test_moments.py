"""Interpolated terms from their moments, against those of the form's own quadrature rule."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMPLEX, MPI, Problem, block_measure, constant, unit_mesh
from ufl import curl, grad, inner

from dolfinx_sketchmor.adapters import moments
from dolfinx_sketchmor.distributed.arrays import to_local


def start(domain, element):
    V = fem.functionspace(domain, element)
    x, k = ufl.SpatialCoordinate(domain), constant(domain, 1)
    dx = block_measure(domain)(degree=14)
    return ufl.TrialFunction(V), ufl.TestFunction(V), x, k, dx


def layer():
    """Piola maps and dof transformations, and several weights for one factor."""
    u, v, x, k, dx = start(unit_mesh(MPI.COMM_WORLD, 4, 2), ("N1curl", 2))
    stretch = 1 + (1j if COMPLEX else 1) * k * x[0] ** 2
    a = inner(u, v) * dx + (2 + k * x[1]) / stretch * inner(curl(u), curl(v)) * dx((1, 4))
    a += x[0] / stretch * inner(u[0] + x[1] * k * u[1], v[1]) * dx(2)
    return Problem(a, inner(ufl.exp(k * x[1]), v[0]) * dx(3), {"k": k}, 1, 2)


def rough():
    """A Function in the weight, and a jump inside the cells that no rule integrates well."""
    domain = unit_mesh(MPI.COMM_WORLD, 2, 3)
    u, v, x, k, dx = start(domain, ("Lagrange", 1))
    data = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    data.interpolate(lambda x: np.sin(x[0] + x[2]))
    jump = ufl.conditional(ufl.real(x[0] + x[1]) < 0.83, 3, 1)
    a = (jump * ufl.exp(k * data) * inner(grad(u), grad(v)) + inner(u, v)) * dx
    return Problem(a, inner(1, v) * dx, {"k": k}, 1, 2)


def stand_ins(problem):
    return sum(len(split._stand_ins) for split in problem.forms._problem._split._splits.values())


@pytest.mark.parametrize("make", [layer, rough])
@pytest.mark.in_turns
def test_the_terms_are_the_same_to_round_off(make, monkeypatch):
    quick = make()
    assert stand_ins(quick)
    monkeypatch.setattr(moments, "LEAST_SAVING", np.inf)
    plain = Problem(quick.a, quick.L, quick.parameters, 1, 2)
    assert not stand_ins(plain)
    found, expected = (each.forms.fitted(each.sample(20), 1e-4) for each in (quick, plain))
    for own, other in zip(found.operator.tensors, expected.operator.tensors, strict=True):
        assert abs(to_local(own) - to_local(other)).sum() <= 1e-13 * abs(to_local(other)).sum()
    for own, other in zip(found.load.tensors, expected.load.tensors, strict=True):
        assert np.allclose(own.array_r, other.array_r, rtol=0, atol=1e-14)


@pytest.mark.real_only
def test_cells_that_are_not_affine_keep_their_rule():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1]
    u, v, x, k, _ = start(domain, ("Lagrange", 1))
    a = (ufl.exp(k * x[0]) * inner(grad(u), grad(v)) + inner(u, v)) * ufl.dx(degree=14)
    assert not stand_ins(Problem(a, inner(1, v) * ufl.dx, {"k": k}, 1, 2))
