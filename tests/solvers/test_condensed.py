"""Factorising only what the parameters touch, against LinearProblem."""

import logging
from functools import cache

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem
from form_cases import relative_error
from problems import COMPLEX, MPI, Problem, constant, side_dofs, thermal_block, unit_mesh
from scipy import linalg
from ufl import div, dx, grad, inner

from dolfinx_sketchmor import SketchedReducedBasis, SolveError
from dolfinx_sketchmor.distributed.arrays import destroying
from dolfinx_sketchmor.system.snapshots import SnapshotSolver


@pytest.fixture(autouse=True)
def condensation_for_small_problems(monkeypatch, caplog):
    monkeypatch.setattr("dolfinx_sketchmor.solvers.condensed.LEAST_DOFS", 0)
    caplog.set_level(logging.INFO, "dolfinx_sketchmor")


def start(element=("Lagrange", 2)):
    """A square with a patch in one corner, so that a rank may own nothing of it."""
    domain = unit_mesh(MPI.COMM_WORLD, 12, 2)
    V = fem.functionspace(domain, element)
    patch = fem.Function(fem.functionspace(domain, ("DG", 0)))
    patch.interpolate(lambda x: (x[0] > 0.75) & (x[1] > 0.75))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), patch, constant(domain, [1, 1])


@cache
def waves():
    _, u, v, patch, k = start()
    a = (inner(grad(u), grad(v)) - (30 + k[0] * patch) * inner(u, v)) * dx
    a += (5j if COMPLEX else 5) * inner(u, v) * ufl.ds
    return Problem(a, inner(1 + k[1] * patch, v) * dx, {"k": k}, 1, 100)


@cache
def transport():
    """Not symmetric, with a load that changes everywhere."""
    V, u, v, patch, k = start()
    a = (inner(grad(u), grad(v)) + (3 + k[0] * patch) * inner(u.dx(0), v)) * dx
    bc = fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 1), V)
    return Problem(a, inner(k[1], v) * dx, {"k": k}, 1, 20, [bc])


@cache
def flow():
    """No parameter touches the pressure, which the outer block alone would leave open."""
    parts = element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)
    V, trial, test, patch, k = start(mixed_element(parts))
    (u, p), (v, q), x = ufl.split(trial), ufl.split(test), ufl.SpatialCoordinate(V.mesh)
    a = (1 + k[0] * patch) * inner(grad(u), grad(v)) + inner(u, v)
    a -= inner(p, div(v)) + inner(div(u), q)
    return Problem(a * dx, inner(k[1] * x[1], v[0]) * dx, {"k": k}, 1, 100)


def solver_for(problem, options=None):
    solver = SnapshotSolver(problem.forms._problem.system, options)
    solver.expected = 1000
    return destroying(solver)


def require_right_solutions(problem, solver, points):
    for mu in np.array(points, default_scalar_type):
        found = problem.forms._problem.solution(solver.solve(mu))
        assert relative_error(found, problem.reference(mu)) < 1e-10


@pytest.mark.parametrize("make", [waves, transport, flow])
@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_it_gives_the_solutions_of_the_whole_matrix(make, options, caplog):
    problem = make()
    with solver_for(problem, options) as (solver,):
        require_right_solutions(problem, solver, problem.sample(4))
    assert [message.split()[0] for message in caplog.messages] == ["Condensing"]


def test_it_is_left_out_where_it_cannot_pay(caplog):
    everywhere = thermal_block(8)
    with solver_for(everywhere) as (solver,):
        require_right_solutions(everywhere, solver, everywhere.sample(3))
    with solver_for(waves()) as (solver,):
        solver.expected = 2
        require_right_solutions(waves(), solver, waves().sample(2))
    assert not caplog.messages


def test_training_takes_it_and_reaches_round_off(caplog):
    problem = waves()
    rb = SketchedReducedBasis(problem.forms, problem.sample(30), tol=0, max_size=25)
    assert any("Condensing" in message for message in caplog.messages)
    assert rb.history[-1].error < 1e-12


def test_a_singular_matrix_is_still_refused(caplog):
    _, u, v, patch, k = start()
    a = (inner(grad(u), grad(v)) + k[0] * patch * inner(u, v)) * dx
    problem = Problem(a, inner(k[1], v) * dx, {"k": k}, 1, 10)
    with solver_for(problem) as (solver,):
        require_right_solutions(problem, solver, problem.sample(2))
        with pytest.raises(SolveError, match="singular"):
            solver.solve(np.array([0, 1], default_scalar_type))
    assert "Condensation fails" in caplog.text


@pytest.mark.serial
@pytest.mark.parametrize("gap", [0, 1e-9, 1e-6, 1e-4])
def test_a_resonance_of_the_outer_part_alone_does_no_harm(gap):
    V, u, v, patch, k = start()
    forms = inner(grad(u), grad(v)) * dx, inner(u, v) * dx, patch * inner(u, v) * dx
    stiffness, mass, touched = (fem.assemble_matrix(fem.form(a)).to_dense().real for a in forms)
    outer = np.ix_(*2 * [~touched.any(axis=1)])
    resonance = linalg.eigvalsh(stiffness[outer], mass[outer], subset_by_index=[0, 0])[0]
    a = forms[0] - constant(V.mesh, resonance * (1 + gap)) * forms[1] + k[0] * forms[2]
    problem = Problem(a, inner(k[1], v) * dx, {"k": k}, 1, 3)
    with solver_for(problem) as (solver,):
        require_right_solutions(problem, solver, problem.sample(4))
