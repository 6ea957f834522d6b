"""Where a small residual does not mean a small error, training goes by the estimated error."""

from dataclasses import replace
from functools import cache, partial

import basix.ufl
import hard_problems
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from problems import Problem, constant, side_dofs, thermal_block
from stored_files import pack, unpacked
from training_runs import press_ctrl_c
from ufl import dx, grad, inner

from dolfinx_sketchmor import SketchedReducedBasis

TOL = 1e-4


penalty = cache(partial(hard_problems.penalty, 8))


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


@cache
def small_field():
    """Two fields. The second is 10⁻⁵ of the first, and alone depends on the parameters."""
    domain = penalty().V.mesh
    W = fem.functionspace(domain, basix.ufl.mixed_element([penalty().V.ufl_element()] * 2))
    (u, c), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    k, x = constant(domain, [1, 1]), ufl.SpatialCoordinate(domain)
    a = inner(grad(u), grad(v)) + inner(u, v) + (k[0] + k[1] * x[0]) * inner(grad(c), grad(q))
    a, L = (a + inner(c, q)) * dx, (inner(1, v) + inner(1e-5 * x[0], q)) * dx
    return Problem(a, L, {"k": k}, 0.1, 10, outputs={"small": x[0] * c * dx})


def largest_error(problem, rb):
    solutions = ((problem.reference(mu), rb.solve(mu)) for mu in problem.sample(5, seed=1))
    return max(problem.norm(full, reduced) / problem.norm(full) for full, reduced in solutions)


@pytest.mark.parametrize("make", [penalty, stiff_inclusion], ids=["penalty", "inclusion"])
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


@pytest.mark.once
def test_a_small_residual_does_not_hide_the_error_of_supg():
    problem = hard_problems.hard_problem("supg")
    rb = SketchedReducedBasis(problem.forms, problem.sample(1000))
    assert rb.converged
    assert rb.validate(np.linspace(0.1, 5.9, 40)).relative_errors.max() < 2 * TOL


def test_tol_is_checked_without_a_reserve_too(solves):
    with pytest.warns(UserWarning, match="understates"):
        rb = SketchedReducedBasis(penalty().forms, penalty().sample(100), reserve=0)
    assert solves.count == rb.size + 1 and rb.evaluate([1] * 4).error_estimate is None
    assert rb.converged and largest_error(penalty(), rb) < 10 * TOL


def test_a_basis_that_holds_all_training_solutions_has_met_tol():
    with pytest.warns(UserWarning, match="understates"):
        rb = SketchedReducedBasis(penalty().forms, penalty().sample(3), reserve=0)
    assert rb.size == 3 and rb.converged


@pytest.mark.once
def test_the_check_is_not_lost_when_the_sketch_grows(monkeypatch):
    monkeypatch.setattr("dolfinx_sketchmor.offline.settings._FEWEST_ROWS", 1)
    for planned in range(2, 12):
        monkeypatch.setattr("dolfinx_sketchmor.offline.greedy._PLANNED_SIZE", planned)
        with pytest.warns(UserWarning, match="understates"):
            rb = SketchedReducedBasis(penalty().forms, penalty().sample(100))
        assert rb.evaluate(rb.mu_train).relative_error_estimate.max() < 10 * TOL


def test_error_tol_replaces_tol_unless_both_are_passed():
    problem = thermal_block(8)
    train = partial(SketchedReducedBasis, problem.forms, mu := problem.sample(100))
    alone, both = train(error_tol=1e-2), train(error_tol=1e-2, tol=1e-6)
    assert alone.converged and alone.evaluate(mu).relative_residual.max() > 1e-4
    assert both.converged and both.evaluate(mu).relative_residual.max() <= 1e-6
    assert "error_tol=0.01 met" in repr(alone) and "and tol=1e-06 met" in repr(both)
    # The smallest basis that will do.
    estimates = [alone.model.truncate(alone.size - less).evaluate(mu) for less in (0, 1)]
    assert [each.relative_error_estimate.max() <= 1e-2 for each in estimates] == [True, False]

    with pytest.warns(UserWarning, match="tol=1e-09: it reached max_size=3"):
        later = train(tol=1e-9, max_size=3, reserve=9)
    later.extend(error_tol=1e-2, max_size=50)
    assert later.converged and later.size == alone.size
    later.extend(tol=1e-6)
    later.extend(error_tol=5e-3)
    assert later.size == both.size and "error_tol=0.005 and tol=1e-06 met" in repr(later)


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_missed_error_tol_warns(method):
    problem = thermal_block(8)
    with pytest.warns(UserWarning, match="error_tol=1e-06: it reached max_size=8"):
        rb = SketchedReducedBasis(
            problem.forms, problem.sample(40), error_tol=1e-6, max_size=8, method=method
        )
    assert (rb.size, len(rb.history), rb.converged) == (8, 8, False)
    rb.extend(max_size=30)
    assert rb.converged and rb.validate(rb.mu_train[:10]).relative_errors.max() < 2e-6


@pytest.mark.parametrize(
    "options", [{}, {"keep_basis": False}, {"method": "pod", "keep_basis": False}], ids=repr
)
@pytest.mark.any_build
def test_error_tol_holds_for_a_field_that_is_a_small_part_of_the_whole(options, shared_tmp_path):
    problem = small_field()
    rb = SketchedReducedBasis(problem.forms, problem.sample(60), error_tol=0.3, **options)
    rb.save(shared_tmp_path)
    rb = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    rb.extend(error_tol=1e-4)
    for mu in problem.sample(5, seed=1):
        expected = problem.reference_output("small", problem.reference(mu))
        assert rb.evaluate(mu).outputs["small"] == pytest.approx(expected, rel=2e-4)


@pytest.mark.once
@pytest.mark.parametrize("keep_basis", [True, False])
def test_a_checkpoint_without_sketches_of_its_fields(keep_basis, tmp_path, solves):
    """As those of format versions 1 and 2 are."""
    problem, options = small_field(), {"error_tol": 1e-4, "keep_basis": keep_basis}
    train = partial(SketchedReducedBasis, problem.forms, problem.sample(60), checkpoint=tmp_path)
    solves.before[2] = press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        train(**options)
    document, arrays = unpacked(tmp_path / "reduction.npz")
    del arrays["space0.fields"]
    pack(tmp_path / "reduction.npz", document, arrays)
    if not keep_basis:
        with pytest.warns(UserWarning, match="only for all fields together"):
            train(**options)
        return
    mu = problem.sample(1, seed=1)[0]
    expected = problem.reference_output("small", problem.reference(mu))
    assert train(**options).evaluate(mu).outputs["small"] == pytest.approx(expected, rel=2e-4)
