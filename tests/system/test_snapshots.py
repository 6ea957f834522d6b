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


@pytest.mark.parametrize("make", [block, elasticity])
@pytest.mark.in_turns
def test_affine_coarse_matrices_keep_the_iterations_few(make):
    problem = make()
    solver = SnapshotSolver(problem.forms._problem.system, None)
    require_right_solutions(problem, solver, 5)
    assert isinstance(solver._solver, AffineMultigrid)
    cycle = solver._solver.ksp.getPC()
    top = cycle.getMGLevels() - 1
    product = solver._operator.matrix.ptap(cycle.getMGInterpolation(top))
    size = product.norm()
    product.axpy(-1, cycle.getMGSmootherDown(top - 1).getOperators()[0])
    assert product.norm() < 1e-13 * size
    assert solver._solver.ksp.getIterationNumber() < 40
    product.destroy()
    solver.destroy()


@pytest.mark.parametrize("failing", [["mg"], ["mg", "gamg"]])
def test_a_multigrid_that_fails_gives_way(monkeypatch, caplog, failing):
    problem, solve = block(), LinearSolver.solve
    solver = SnapshotSolver(problem.forms._problem.system, None)
    require_right_solutions(problem, solver, 2)

    def solve_or_fail(self, load):
        if self.ksp.getPC().getType() in failing:
            raise SolveError("it diverged")
        return solve(self, load)

    monkeypatch.setattr(LinearSolver, "solve", solve_or_fail)
    with caplog.at_level(logging.INFO, "dolfinx_sketchmor"):
        require_right_solutions(problem, solver, 3)
    assert sum("Multigrid fails" in message for message in caplog.messages) == len(failing)
    assert solver._solver.is_direct == ("gamg" in failing)
    solver.destroy()
