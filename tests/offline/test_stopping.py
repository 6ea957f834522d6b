"""Where a small residual does not mean a small error, training goes by full solves."""

from dataclasses import replace
from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from problems import Problem, bottom_measure, constant, side_dofs, thermal_block
from ufl import dx, grad, inner

from dolfinx_sketchmor import SketchedReducedBasis

TOL = 1e-4


@cache
def penalty():
    """The boundary value 1, by a penalty that makes up nearly all of the load."""
    problem = thermal_block(8, bcs=[], inner_product=None)
    (v, u), domain = problem.a.arguments(), problem.V.mesh
    weight, ds = constant(domain, 1e8), bottom_measure(domain)(1)
    problem.a += weight * inner(u, v) * ds
    problem.L = inner(10, v) * dx + inner(weight, v) * ds
    return problem


@cache
def stiff_inclusion():
    """A boundary value on a part that is 10⁷ times as stiff as the rest."""
    problem = thermal_block(8, low=[0.1, 0.1, 1e7, 1e7], high=[10, 10, 1e7, 1e7])
    problem.L = inner(10, ufl.TestFunction(problem.V)) * dx
    problem.bcs = [
        fem.dirichletbc(default_scalar_type(side), side_dofs(problem.V, 1, side), problem.V)
        for side in (0, 1)
    ]
    return problem


def largest_error(problem, rb):
    solutions = ((problem.reference(mu), rb.solve(mu)) for mu in problem.sample(5, seed=1))
    return max(problem.norm(full, reduced) / problem.norm(full) for full, reduced in solutions)


@pytest.mark.parametrize("make", [penalty, stiff_inclusion])
def test_a_load_with_a_dominant_part_does_not_end_training_early(make):
    with pytest.warns(UserWarning, match="relative_residual understates the error"):
        rb = SketchedReducedBasis(make().forms, make().sample(100), tol=TOL)
    assert rb.converged and rb.history[0].error < TOL
    assert largest_error(make(), rb) < 10 * TOL


def test_the_check_needs_no_basis():
    problem = penalty()
    with pytest.warns(UserWarning, match="understates"):
        rb = SketchedReducedBasis(problem.forms, problem.sample(100), tol=TOL, keep_basis=False)
    for mu in problem.sample(5, seed=1):
        expected = problem.reference_output("mean", problem.reference(mu))
        assert rb.evaluate(mu).outputs["mean"] == pytest.approx(expected, rel=10 * TOL)


def test_a_basis_that_fails_the_check_has_not_converged(shared_tmp_path):
    problem = penalty()
    with pytest.warns(UserWarning) as caught:
        rb = SketchedReducedBasis(problem.forms, problem.sample(100), tol=TOL, max_size=2)
    assert "reached max_size=2" in str(caught[0].message)
    assert rb.history[-1].error < TOL and not rb.converged
    rb.save(shared_tmp_path)
    loaded = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    assert not loaded.converged
    with pytest.warns(UserWarning, match="understates"):
        loaded.extend(max_size=50)
    assert loaded.converged and largest_error(problem, loaded) < 10 * TOL


def test_a_well_scaled_problem_stops_where_the_residual_meets_tol():
    problem = thermal_block(8)
    rb = SketchedReducedBasis(problem.forms, problem.sample(100), tol=TOL)
    assert rb.history[-2].error > TOL >= rb.history[-1].error


@pytest.mark.complex_only
def test_a_field_that_the_norm_hides_is_as_accurate_as_the_others():
    domain = penalty().V.mesh
    W = fem.functionspace(domain, basix.ufl.mixed_element([penalty().V.ufl_element()] * 2))
    (u, c), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    k, x = constant(domain, [1, 1]), ufl.SpatialCoordinate(domain)
    slow = (1 + k[1] * x[0]) * inner(grad(c), grad(q)) + inner(c - u, q)
    a = (k[0] * (inner(grad(u), grad(v)) + inner(u, v)) + 1e-9 * slow) * dx
    problem = Problem(a, inner(x[0], v) * dx, {"k": k}, 0.1, 10)
    with pytest.warns(UserWarning, match="understates"):
        rb = SketchedReducedBasis(problem.forms, problem.sample(100), tol=TOL)
    for mu in problem.sample(5, seed=1):
        dofs = W.sub(1).dofmap.list
        expected = problem.reference(mu).x.array[dofs]
        np.testing.assert_allclose(rb.solve(mu).x.array[dofs], expected, rtol=TOL)
    problem = replace(problem, inner_product=(inner(u, v) + 1e-12 * inner(c, q)) * dx)
    assert SketchedReducedBasis(problem.forms, problem.sample(100), tol=TOL).size < rb.size


@pytest.mark.once
def test_what_a_loose_solver_leaves_in_a_zero_field_is_no_error():
    """The second field is driven by u - 1, and u is 1 everywhere."""
    domain = penalty().V.mesh
    W = fem.functionspace(domain, basix.ufl.mixed_element([penalty().V.ufl_element()] * 2))
    (u, c), (v, q), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, 1)
    a = k * inner(grad(u), grad(v)) + inner(grad(c), grad(q)) + inner(u, v) + inner(c - u, q)
    problem = Problem(a * dx, inner(1, v - q) * dx, {"k": k}, 0.1, 10)
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-3}
    rb = SketchedReducedBasis(problem.forms, problem.sample(30), tol=0.1, petsc_options=options)
    assert rb.converged and rb.size == 1
