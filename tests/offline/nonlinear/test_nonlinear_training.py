"""Goals, solvers, checkpoints and storage of nonlinear training."""

import copy
import pickle
import shutil
from dataclasses import replace

import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from nonlinear_cases import full_solves, reduced
from problems import constant
from time_cases import WORLD, constants, one_rank
from training_runs import press_ctrl_c
from ufl import dx, inner

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis, SolveError, TimeSteps
from dolfinx_sketchmor.offline.nonlinear.greedy import NonlinearGreedy

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


def train(count=12, **options):
    script = cases.conductivity()
    return SketchedReducedBasis(script.forms, script.sample(count), **options)


def largest_error(rb, mu):
    return max(cases.conductivity().compare(rb, row)[0].max() for row in mu)


@pytest.fixture
def snapshots(monkeypatch):
    """What to call ahead of each, counted from 1; `before[0]` counts them."""
    before, snapshot = {0: 0}, NonlinearGreedy._snapshot

    def counting(*arguments):
        before[0] += 1
        before.pop(before[0], lambda: None)()
        return snapshot(*arguments)

    monkeypatch.setattr(NonlinearGreedy, "_snapshot", counting)
    return before


def assert_same(rb, other):
    ours, theirs = (each.evaluate(cases.conductivity().sample(5, seed=1)) for each in (rb, other))
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=1e-8)
    np.testing.assert_allclose(ours.outputs["energy"], theirs.outputs["energy"], rtol=1e-7)
    np.testing.assert_allclose(ours.error_estimate, theirs.error_estimate, rtol=1e-3)


@pytest.mark.in_turns
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_checkpoints_and_ctrl_c_resume_to_the_unbroken_model(method, shared_tmp_path, snapshots):
    folder, options = shared_tmp_path / "running", {"error_tol": 3e-3, "method": method}
    for done in range(1, 30, 5) if WORLD.rank == 0 else ():
        snapshots[done + 1] = lambda n=done: shutil.copytree(folder, shared_tmp_path / str(n))
    unbroken = train(checkpoint=folder, checkpoint_interval=0, **options)
    total = snapshots[0]
    snapshots.clear()
    for done in range(1, total, 5):
        snapshots[0] = done
        assert_same(train(checkpoint=shared_tmp_path / str(done), **options), unbroken)
        assert snapshots[0] == total
    snapshots |= {0: 0, 6: press_ctrl_c}
    with pytest.raises(KeyboardInterrupt) as caught:
        train(**options)
    rb = caught.value.reduced_basis
    assert not rb.converged and largest_error(rb, rb.mu_train[:2]) < 0.1
    rb.extend()
    assert rb.converged and largest_error(rb, rb.mu_train[:4]) < 6e-3


@pytest.mark.in_turns
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_extend_to_a_finer_goal_and_to_more_points(method, shared_tmp_path):
    script = cases.conductivity()
    train(error_tol=1e-2, method=method).save(shared_tmp_path)
    rb = SketchedReducedBasis.load(shared_tmp_path, script.forms)
    untouched, answer = copy.copy(rb), rb.evaluate([1, 2, 0.5]).coefficients
    rb.extend(error_tol=3e-4)
    assert rb.converged and largest_error(rb, rb.mu_train[:4]) < 6e-4
    rb.extend(far := np.array([[6, 10, 1.5]]))
    assert rb.converged and largest_error(rb, far) < 6e-4
    np.testing.assert_equal(untouched.evaluate([1, 2, 0.5]).coefficients, answer)


@pytest.mark.in_turns
@pytest.mark.parametrize("case", [cases.conductivity, cases.cavity, cases.burgers])
def test_saving_and_writing(case, shared_tmp_path):
    script, rb = case(), reduced(case)
    mu = script.sample(2, seed=1)
    rb.save(shared_tmp_path / "rb")
    again = SketchedReducedBasis.load(shared_tmp_path / "rb", script.changed())
    assert script.compare(again, mu[0])[1] == pytest.approx(script.compare(rb, mu[0])[1])
    assert again.converged and full_solves(again) == full_solves(rb)
    rb.model.save(path := shared_tmp_path / f"model{WORLD.rank}.npz")
    for model in (again.model, ReducedModel.load(path), pickle.loads(pickle.dumps(rb.model))):
        np.testing.assert_equal(vars(model.evaluate(mu)), vars(rb.evaluate(mu)))
        assert repr(model) == repr(rb.model)
    again.write(shared_tmp_path / "u.pvd", mu[0])
    assert list(shared_tmp_path.glob("u*.vtu"))


def test_a_folder_of_another_residual_is_refused(shared_tmp_path):
    script = cases.conductivity()
    train(tol=0, max_size=2).save(shared_tmp_path)
    other = script.F + 0.01 * script.u**2 * inner(1, script.F.arguments()[0]) * dx
    with pytest.raises(ValueError, match="residual F"):
        SketchedReducedBasis.load(shared_tmp_path, script.changed(F=other))


def test_a_folder_of_another_load_at_one_step_is_refused(shared_tmp_path):
    script, (t,) = cases.bratu(), constants(cases.square(12), 0)
    u_n, pulse = script.u.copy(), constant(cases.square(12), 5)
    early = ufl.conditional(ufl.real(t) < 0.15, pulse, 0)
    F = script.F + inner(10 * (script.u - u_n) - early, script.F.arguments()[0]) * dx
    given = {"F": F, "time": TimeSteps([0.1, 0.2, 0.3, 0.4], {u_n: script.u}, t=t)}
    SketchedReducedBasis(script.changed(**given), [1, 2], tol=0, max_size=2).save(shared_tmp_path)
    pulse.value = 10
    with pytest.raises(ValueError, match="residual F"):
        SketchedReducedBasis.load(shared_tmp_path, script.changed(**given))


@pytest.mark.once
def test_an_output_that_is_undefined_is_not_taken_for_zero():
    script = cases.bratu()
    forms = script.changed(outputs={"root": ufl.sqrt(script.u - 0.01) * dx})
    with pytest.warns(UserWarning, match="'root' has no quadrature that can be trusted"):
        rb = SketchedReducedBasis(forms, [1, 2, 3], error_tol=1e-3)
    assert rb.evaluate([2]).output_error_estimates["root"] > 1e100


@one_rank
def test_goals_and_reserves():
    assert train(tol=0, max_size=4).evaluate([1, 2, 0.5]).error_estimate is None
    rb = train(40, tol=0, max_size=4, reserve=6)
    assert (rb.size, rb._parts.reserve) == (4, 6)
    validation = rb.validate(cases.conductivity().sample(5, seed=1))
    assert validation.evaluation.error_estimate == pytest.approx(validation.errors, rel=0.3)
    rb = train(tol=1e-3)
    assert largest_error(rb, rb.mu_train[:4]) < 1e-3
    with pytest.warns(UserWarning, match="reached max_size=3"):
        assert not train(error_tol=1e-5, max_size=3).converged


@pytest.mark.in_turns
@pytest.mark.parametrize("case", [cases.conductivity])
def test_the_estimate_covers_a_smaller_basis_and_a_worse_quadrature(case):
    script, rb = case(), reduced(case)
    mu, parts = script.sample(1, seed=1)[0], rb._parts
    error = script.compare(rb, mu, lambda mu: rb.solve(mu, size=4))[1]
    assert rb.model.truncate(4).evaluate(mu).error_estimate == pytest.approx(error, rel=0.1)
    residual = parts.projection.residual
    patches = tuple(replace(own, tests=1.02 * own.tests) for own in residual.patches)
    equations = replace(parts.projection, residual=replace(residual, patches=patches))
    worse = copy.copy(rb)
    worse._publish(replace(parts, projection=equations))
    relative, error, _ = script.compare(worse, mu)
    assert relative > 1e-3 and worse.evaluate(mu).error_estimate == pytest.approx(error, rel=0.1)


def test_petsc_options_reach_the_solver():
    iterative = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    rb = train(error_tol=1e-3, petsc_options=iterative | {"snes_linesearch_type": "bt"})
    assert largest_error(rb, rb.mu_train[:2]) < 1e-3
    with pytest.raises(SolveError, match="DIVERGED_LINEAR_SOLVE") as caught:
        train(error_tol=1e-3, petsc_options=iterative | {"ksp_max_it": 1})
    caught.value.reduced_basis.extend(petsc_options={})
    assert caught.value.reduced_basis.converged
