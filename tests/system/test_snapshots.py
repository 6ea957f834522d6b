"""The multigrid that solves for snapshots, against LinearProblem."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from problems import MPI, Problem, constant, side_dofs, thermal_block, unit_mesh
from ufl import div, grad, inner, sym

from dolfinx_sketchmor.solvers.affine_multigrid import AffineMultigrid
from dolfinx_sketchmor.solvers.failures import SolveError
from dolfinx_sketchmor.solvers.linear import LinearSolver
from dolfinx_sketchmor.system.snapshots import SnapshotSolver


@pytest.fixture(autouse=True)
def multigrid_for_small_problems(monkeypatch):
    monkeypatch.setattr("dolfinx_sketchmor.system.snapshots.MULTIGRID_DOFS", 100)


def block():
    return thermal_block(8, dim=3)


def elasticity():
    domain = unit_mesh(MPI.COMM_WORLD, 6, 3)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v, lame = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, [1, 1])
    a = (lame[0] * inner(div(u), div(v)) + 2 * lame[1] * inner(sym(grad(u)), grad(v))) * ufl.dx
    bc = fem.dirichletbc(np.zeros(3, default_scalar_type), side_dofs(V, 0, 0), V)
    return Problem(a, inner(1, v[2]) * ufl.dx, {"lame": lame}, 0.5, 4, [bc])


def require_right_solutions(problem, solver, count):
    for mu in problem.sample(count):
        solution, reference = solver.solve(mu), problem.reference(mu).x.array
        assert np.allclose(solution, reference[: len(solution)], rtol=0, atol=1e-7)


def inclusion():
    """It floats in a medium that is up to a million times softer."""
    domain = unit_mesh(MPI.COMM_WORLD, 8, 3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 1)
    inside = fem.Function(fem.functionspace(domain, ("DG", 0)))
    inside.interpolate(lambda x: np.abs(x - 0.5).max(axis=0) < 0.25)
    bc = fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 0), V)
    a = (1 + k * inside) * inner(grad(u), grad(v)) * ufl.dx
    return Problem(a, inner(1, v) * ufl.dx, {"k": k}, 1e4, 1e6, [bc])


@pytest.mark.parametrize("make", [block, elasticity, inclusion])
@pytest.mark.in_turns
def test_affine_coarse_matrices_keep_the_iterations_few(make, caplog):
    problem = make()
    solver = SnapshotSolver(problem.forms._problem.system, None)
    with caplog.at_level(logging.DEBUG, "dolfinx_sketchmor"):
        require_right_solutions(problem, solver, 5)
    counts = [record.args[0] for record in caplog.records if record.msg.startswith("multigrid")]
    assert len(counts) == 3
    assert max(counts) < 40
    solver.destroy()


def test_a_guess_is_improved_by_the_tolerance():
    problem = block()
    solver = SnapshotSolver(problem.forms._problem.system, None)
    require_right_solutions(problem, solver, 3)
    mu = problem.sample(1, seed=1)[0]
    exact = problem.reference(mu).x.array[: problem.forms._problem.space.owned]
    found = solver.solve(mu, exact * (1 + 1e-6), rtol=1e-7)
    assert np.allclose(found, exact, rtol=0, atol=1e-12)
    solver.destroy()


@pytest.mark.parametrize("failing", [["affine"], ["affine", "gamg"]])
def test_a_multigrid_that_fails_gives_way(monkeypatch, caplog, failing):
    problem, solve = block(), LinearSolver.solve
    solver = SnapshotSolver(problem.forms._problem.system, None)
    require_right_solutions(problem, solver, 2)

    def solve_or_fail(self, *arguments, **_):
        if isinstance(self, AffineMultigrid) or self.ksp.getPC().getType() in failing:
            raise SolveError("it diverged")
        return solve(self, *arguments)

    monkeypatch.setattr(LinearSolver, "solve", solve_or_fail)
    monkeypatch.setattr(AffineMultigrid, "solve", solve_or_fail)
    with caplog.at_level(logging.INFO, "dolfinx_sketchmor"):
        require_right_solutions(problem, solver, 3)
    assert sum("Multigrid fails" in message for message in caplog.messages) == len(failing)
    assert solver._solver.is_direct == ("gamg" in failing)
    solver.destroy()


def absorbing():
    """The reaction in a small ball, and the load, may have either sign."""
    domain = unit_mesh(MPI.COMM_WORLD, 8, 3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, [1, 1])
    inside = fem.Function(fem.functionspace(domain, ("DG", 0)))
    inside.interpolate(lambda x: np.linalg.norm(x - 0.5, axis=0) < 0.15)
    bc = fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 0), V)
    a = (inner(grad(u), grad(v)) + k[0] * inside * inner(u, v)) * ufl.dx
    return Problem(a, inner(k[1], v) * ufl.dx, {"k": k}, 1, 2, [bc])


@pytest.mark.parametrize("reaction", [-300, -1000, -1200, -5000])
def test_an_operator_that_turns_indefinite_is_still_solved(reaction):
    problem = absorbing()
    solver = SnapshotSolver(problem.forms._problem.system, None)
    require_right_solutions(problem, solver, 4)
    mu = np.array([reaction, 1], default_scalar_type)
    solution = solver.solve(mu)
    assert np.allclose(solution, problem.reference(mu).x.array[: len(solution)], rtol=0, atol=1e-7)
    solver.destroy()


def test_a_first_load_of_zero_leaves_the_multigrid_its_levels():
    problem = absorbing()
    solver = SnapshotSolver(problem.forms._problem.system, None)
    solver.expected = 10
    assert not solver.solve(np.array([1, 0], default_scalar_type)).any()
    require_right_solutions(problem, solver, 1)
    assert solver._affine._smoothers
    solver.destroy()
