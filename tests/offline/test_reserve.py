"""The reserve is sized, tested and reused, and stays out of what is delivered."""

from dataclasses import replace

import numpy as np
import pytest
from hard_problems import hard_problem
from training_runs import assert_same_model, block, flow, press_ctrl_c, train

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch, SolveError


def reserve_of(rb):
    return rb._parts.reserve


@pytest.mark.parametrize("options", [{}, {"method": "pod"}, {"keep_basis": False}], ids=repr)
def test_the_reserve_does_not_change_what_is_delivered(options):
    without, enough, given = (train(40, reserve=n, **options) for n in (0, None, 7))
    assert [reserve_of(rb) for rb in (without, given)] == [0, 7] and reserve_of(enough) >= 3
    for rb in (enough, given):
        assert rb.size == rb.model.size == len(rb.history) == without.size
        assert_same_model(rb, without)
    if not options:
        with pytest.raises(ValueError, match="index"):
            enough.basis_function(enough.size)


def test_extend_delivers_the_reserve_and_does_not_solve_for_it_again(solves):
    straight = train(100, tol=1e-5)
    total, solves.count = solves.count, 0
    rb = train(100)
    earlier, mu = rb.model, flow().sample(3)
    before = vars(earlier.evaluate(mu))
    rb.extend(tol=1e-5)
    assert solves.count == total
    assert_same_model(rb, straight)
    rb.extend(reserve=4)
    assert solves.count == total and (rb.size, reserve_of(rb)) == (straight.size, 4)
    rb.extend(reserve=0)
    assert rb.evaluate(mu).error_estimate is None
    rb.extend(error_tol=1e-3)
    assert rb.converged and rb.size == straight.size and reserve_of(rb) >= 3
    np.testing.assert_equal(vars(earlier.evaluate(mu)), before)


@pytest.mark.parametrize("goal", ["tol", "error_tol"])
def test_new_points_get_their_own_vectors_and_tests(goal):
    narrow, wide = block().sample(60), block().sample(60, seed=2)
    narrow[:, 2:] = 1
    rb = SketchedReducedBasis(block().forms, narrow, **{goal: 1e-3})
    earlier = rb.model
    before = vars(earlier.evaluate(narrow))
    rb.extend(wide)
    validation = rb.validate(wide[:10])
    assert rb.converged and validation.relative_errors.max() < 2e-3
    np.testing.assert_allclose(validation.evaluation.error_estimate, validation.errors, 0.3, 1e-9)
    np.testing.assert_equal(vars(earlier.evaluate(narrow)), before)


def test_ctrl_c_at_any_solve_resumes_to_the_same_estimates(solves, shared_tmp_path):
    options, mu = {"tol": None, "error_tol": 3e-3}, flow().sample(12)
    unbroken = train(**options)
    total = solves.count
    for number in range(1, total, 3):
        folder, solves.count = shared_tmp_path / str(number), 0
        solves.before[number] = press_ctrl_c
        with pytest.raises(KeyboardInterrupt) as caught:
            train(checkpoint=folder, **options)
        assert caught.value.reduced_basis.evaluate(mu).error_estimate is None
        rb = train(checkpoint=folder, **options)
        assert solves.count == total
        assert_same_model(rb, unbroken)
        estimates = (each.evaluate(mu).error_estimate for each in (rb, unbroken))
        np.testing.assert_allclose(*estimates, atol=1e-10)


@pytest.mark.once
def test_a_reserve_that_fails_its_tests_grows_or_warns():
    problem = hard_problem("elasticity")
    forms, mu = problem.forms, problem.sample(300)
    with pytest.warns(UserWarning, match=r"reserve of 4, .* missed the true error.*reserve=10"):
        rb = SketchedReducedBasis(forms, mu, tol=0, max_size=12, reserve=4)
    with pytest.warns(UserWarning, match="reserve of 1, the error estimates could not be tested"):
        rb.extend(reserve=1)
    with pytest.warns(UserWarning, match="reached max_size"):
        assert reserve_of(SketchedReducedBasis(forms, mu, max_size=12)) > 8


@pytest.mark.filterwarnings("ignore:.*outside the training range")
@pytest.mark.parametrize("method", ["greedy", "pod", "exact_pod"])
def test_with_few_training_points_the_reserve_comes_from_between_them(method, shared_tmp_path):
    rb = SketchedReducedBasis(block().forms, block().sample(6), error_tol=1e-6, method=method)
    rb.save(shared_tmp_path)
    rb = SketchedReducedBasis.load(shared_tmp_path, block().forms)
    validation = rb.validate(block().sample(10, seed=1))
    assert rb.converged and rb.size == 6 and validation.relative_errors.min() > 1e-3
    np.testing.assert_allclose(validation.evaluation.error_estimate, validation.errors, rtol=0.5)


def test_a_failed_solve_between_the_training_points_only_ends_the_reserve(solves):
    def fail():
        raise SolveError("singular")

    solves.before[4] = fail
    rb = SketchedReducedBasis(block().forms, mu := block().sample(3))
    assert rb.converged and rb.size == 3 and rb.evaluate(mu).error_estimate is None


def test_a_snapshot_sketch_with_too_few_modes_left_gives_no_estimates():
    sketch = SnapshotSketch(block().forms, sketch_size=300)
    sketch.solve(mu := block().sample(6))
    with pytest.warns(UserWarning, match="max_size=5"):
        assert sketch.pod(max_size=5)[0].evaluate(mu).error_estimate is None


def test_a_sketch_without_room_for_a_reserve_is_named():
    with pytest.warns(UserWarning) as caught:
        rb = SketchedReducedBasis(block().forms, block().sample(50), error_tol=1e-6, sketch_size=16)
    assert "no room for a reserve" in str(caught[-1].message) and not rb.converged


def test_a_missed_residual_is_not_blamed_on_the_estimate():
    with pytest.warns(UserWarning, match=r"added nothing new\. Raise tol"):
        train(30, tol=1e-14)


def test_a_reserve_that_was_dropped_does_not_make_a_checkpoint_look_ahead(shared_tmp_path):
    rb = train(tol=0.1, checkpoint=shared_tmp_path)
    rb.extend(tol=0, max_size=rb.size + 1)
    rb.extend(max_size=(size := rb.size + 1), checkpoint=shared_tmp_path)
    assert SketchedReducedBasis.load(shared_tmp_path, flow().forms).size == size


def test_a_finished_checkpoint_with_a_compliant_dual_is_read_without_a_warning(shared_tmp_path):
    forms = replace(block(), outputs={"work": block().L}).forms
    options = {"tol": 1e-2, "dual": True, "checkpoint": shared_tmp_path}
    first, again = (SketchedReducedBasis(forms, block().sample(30), **options) for _ in "12")
    estimates = (rb.evaluate(rb.mu_train).output_error_estimates["work"] for rb in (first, again))
    np.testing.assert_allclose(*estimates, atol=1e-12)


def test_an_own_basis_gets_a_reserve_only_on_request(solves, shared_tmp_path):
    problem, mu = flow(), flow().sample(40)
    options = {"basis": [problem.reference(value) for value in mu[:4]]}
    assert SketchedReducedBasis(problem.forms, mu, **options).evaluate(mu).error_estimate is None
    assert solves.count == 0
    options |= {"reserve": 8, "checkpoint": shared_tmp_path}
    solves.before[3] = press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        SketchedReducedBasis(problem.forms, mu, **options)
    rb = SketchedReducedBasis(problem.forms, mu, **options)
    assert (rb.size, solves.count) == (4, 8)
    rb = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    rb.extend(reserve=9)
    assert (rb.size, solves.count) == (4, 9)
    validation = rb.validate(mu[4:8])
    np.testing.assert_allclose(validation.evaluation.error_estimate, validation.errors, rtol=0.2)
    with pytest.warns(UserWarning, match=r"basis leaves an error .* Call extend"):
        rb = SketchedReducedBasis(problem.forms, mu, basis=options["basis"], error_tol=1e-4)
    assert rb.size == 4 and not rb.converged
    rb.extend()
    assert rb.converged and rb.validate(mu[4:8]).relative_errors.max() < 2e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_tol": 0}, "error_tol is 0. Pass a number in"),
        ({"error_tol": "1e-3"}, "error_tol is '1e-3'"),
        ({"error_tol": np.nan}, "error_tol is nan"),
        ({"reserve": -1}, "reserve is -1"),
        ({"reserve": True}, "reserve is True"),
        ({"reserve": 0.25}, "reserve is 0.25. Pass an integer"),
        ({"reserve": 0, "error_tol": 1e-3}, "error_tol needs a reserve"),
    ],
)
def test_bad_options_are_refused_and_change_nothing(options, message):
    with pytest.raises(ValueError, match=message):
        train(**options)
    rb = train()
    with pytest.raises(ValueError, match=message):
        rb.extend(**options)
    rb.extend()
    assert_same_model(rb, train())
