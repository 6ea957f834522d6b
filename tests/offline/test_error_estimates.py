"""Estimates against true errors, which come from DOLFINx's own assembly and full solves."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hard_problems import MAKERS, hard_problem, penalty
from training_runs import block, flow

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


def share_within_two(estimates, errors):
    return np.mean((estimates >= errors / 2) & (estimates <= 2 * errors))


def assert_estimates_hold(answers, errors, output_errors, share=0.96):
    """An output's error passes through zero where it is half its usual share of the field's."""
    assert share_within_two(answers.error_estimate, errors) >= share
    for name, true in output_errors.items():
        is_clear = true / errors >= np.median(true / errors) / 2
        estimates = answers.output_error_estimates[name]
        assert share_within_two(estimates[is_clear], true[is_clear]) >= share, name


def assert_validation_holds(validation, share=0.96):
    answers = validation.evaluation
    assert_estimates_hold(answers, validation.errors, validation.output_errors, share)
    assert share_within_two(answers.relative_error_estimate, validation.relative_errors) >= share


@pytest.mark.slow
@pytest.mark.any_build
@pytest.mark.parametrize("name", [make.__name__ for make in MAKERS])
def test_hard_problems_meet_error_tol_and_know_their_errors(name):
    problem = hard_problem(name)
    rb = SketchedReducedBasis(problem.forms, problem.sample(1000), error_tol=1e-3)
    assert rb.converged and rb.evaluate(rb.mu_train).relative_error_estimate.max() <= 1e-3
    validation = rb.validate(problem.sample(200, seed=1))
    assert_validation_holds(validation)
    assert np.mean(validation.relative_errors <= 2e-3) >= 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"projection": "galerkin"},
        {"projection": "sketched_galerkin"},
        {"method": "pod"},
        {"method": "exact_pod"},
        {"embedding": "srht"},
        {"dual": True},
        {"dual": "sketched"},
        {"dual": "improved"},
    ],
    ids=repr,
)
def test_every_method_estimates_and_so_does_its_file(options, shared_tmp_path):
    problem = flow()
    rb = SketchedReducedBasis(problem.forms, problem.sample(60), error_tol=1e-2, **options)
    mu = problem.sample(30, seed=1)
    validation = rb.validate(mu)
    assert_validation_holds(validation, share=0.9)
    assert validation.evaluation.coefficients.shape == (30, rb.size)
    rb.save(shared_tmp_path)
    loaded = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    assert repr(loaded) == repr(rb)
    for model in (loaded, pickle.loads(pickle.dumps(rb.model))):
        np.testing.assert_equal(vars(model.evaluate(mu)), vars(validation.evaluation))
    single = rb.evaluate(mu[0])
    assert single.error_estimate == pytest.approx(validation.evaluation.error_estimate[0])
    assert np.ndim(single.output_error_estimates["moment"]) == 0


def streamed(problem, mu_train, knows_mu):
    sketch = SnapshotSketch(problem.forms, sketch_size=300)
    for mu in mu_train:
        sketch.add(problem.reference(mu), mu if knows_mu else None)
    return sketch.pod(tol=1e-2)[0]


@pytest.mark.parametrize(
    "reduce",
    [
        lambda p, mu: SketchedReducedBasis(p.forms, mu, error_tol=1e-2, keep_basis=False),
        lambda p, mu: SketchedReducedBasis(p.forms, mu, tol=1e-2, keep_basis=False, method="pod"),
        lambda p, mu: streamed(p, mu, True),
        lambda p, mu: streamed(p, mu, False),
    ],
    ids=["greedy", "pod", "sketch", "sketch without mu"],
)
def test_estimates_need_no_basis(reduce):
    problem, mu = flow(), flow().sample(20, seed=1)
    answers = reduce(problem, problem.sample(40)).evaluate(mu)
    true = [problem.reference_output("moment", problem.reference(value)) for value in mu]
    errors = np.abs(true - answers.outputs["moment"])
    is_clear = errors >= np.median(errors)
    assert (
        share_within_two(answers.output_error_estimates["moment"][is_clear], errors[is_clear]) == 1
    )


def test_the_estimate_is_that_of_linear_problem():
    problem = flow()
    rb = SketchedReducedBasis(problem.forms, problem.sample(60), tol=1e-2, reserve=12)
    for mu in problem.sample(3, seed=1):
        full, answer = problem.reference(mu), rb.evaluate(mu)
        error = problem.norm(full, rb.solve(mu))
        assert answer.error_estimate == pytest.approx(error, rel=0.15)
        assert answer.relative_error_estimate == pytest.approx(error / problem.norm(full), rel=0.15)
        error = abs(problem.reference_output("moment", full) - answer.outputs["moment"])
        assert answer.output_error_estimates["moment"] == pytest.approx(error, rel=0.02)


def test_truncate_turns_the_dropped_vectors_into_the_reserve():
    rb = SketchedReducedBasis(block().forms, block().sample(100), tol=0, max_size=16)
    mu = block().sample(1, seed=1)[0]
    answer = rb.evaluate(mu)
    assert answer.error_estimate is answer.output_error_estimates is None
    assert answer.relative_error_estimate is rb.model.truncate(16).evaluate(mu).error_estimate
    rb.certify()
    small = pickle.loads(pickle.dumps(rb.model.truncate(12).truncate(6)))
    error = block().norm(block().reference(mu), rb.solve(mu, size=6))
    assert small.size == 6 and "a reserve of 10" in repr(small)
    assert small.evaluate(mu).error_estimate == pytest.approx(error, rel=0.15)
    assert small.evaluate(mu).error_bound > error
    assert "a reserve of 3" in repr(small.truncate(6, reserve=3))
    assert small.truncate(6, reserve=0).evaluate(mu).error_estimate is None
    with pytest.raises(ValueError, match=r"reserve is 11\. Pass an integer from 0 to 10"):
        small.truncate(6, reserve=11)


@pytest.mark.once
def test_what_both_models_miss_does_not_look_small():
    """No vector of the basis or the reserve knows a contrast between the last two blocks."""
    mu_train, mu = block().sample(100), np.array([[1, 2, 8, 0.2], [3, 0.5, 0.3, 4]])
    mu_train[:, 2:], mu_train[:, 1] = 1, 1
    rb = SketchedReducedBasis(block().forms, mu_train, error_tol=1e-6)
    with pytest.warns(UserWarning, match="Check relative_error_estimate"):
        validation = rb.validate(mu)
    assert validation.relative_errors.min() > 0.1
    assert (validation.evaluation.error_estimate > validation.errors / 10).all()


@pytest.mark.once
@pytest.mark.filterwarnings("ignore:.*interpolated")
def test_nor_does_an_interpolation_error():
    """The load alone varies, so the basis is exact for whatever the interpolant gives."""
    problem = replace(hard_problem("moving_source"), low=[0.2, 1], high=[0.8, 1])
    rb = SketchedReducedBasis(problem.forms, problem.sample(7), error_tol=1e-6)
    validation = rb.validate(problem.sample(20, seed=1))
    answers = validation.evaluation
    assert answers.relative_residual.max() < 1e-9 < 1e-4 < validation.relative_errors.max()
    assert share_within_two(answers.error_estimate, validation.errors) >= 0.9
    assert (answers.output_error_estimates["edge"] > validation.output_errors["edge"] / 3).all()
    assert np.array_equal(
        pickle.loads(pickle.dumps(rb.model)).evaluate([0.4, 1]).error_estimate,
        rb.evaluate([0.4, 1]).error_estimate,
    )


@pytest.mark.parametrize("projection", ["galerkin", "sketched_minres"])
def test_nor_does_the_round_off_of_a_huge_penalty(projection, shared_tmp_path):
    problem = penalty(8, 1e12)
    with pytest.warns(UserWarning, match="error_tol=1e-08: it has that from round-off"):
        rb = SketchedReducedBasis(
            problem.forms, problem.sample(100), error_tol=1e-8, projection=projection
        )
    assert not rb.converged
    rb.save(shared_tmp_path)
    rb = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    with pytest.warns(UserWarning, match="round-off"):
        rb.extend(max_size=300)  # This draws a larger sketch.
    validation = rb.validate(problem.sample(20, seed=1))
    answers = validation.evaluation
    ratios = answers.error_estimate / validation.errors
    output_ratios = answers.output_error_estimates["mean"] / validation.output_errors["mean"]
    # Round-off is measured at a few snapshots, so only its order of magnitude is known.
    assert 0.1 < np.median(ratios) < 10 and 0.1 < np.median(output_ratios) < 10


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_basis_that_is_exact_says_so(method):
    """Scaling all conductivities alike only scales the solution."""
    mu = np.outer(np.linspace(1, 2, 9), np.ones(4))
    rb = SketchedReducedBasis(block().forms, mu, error_tol=1e-8, method=method)
    assert rb.size == 1 and rb.converged
    assert rb.evaluate([1.3] * 4).relative_error_estimate < 1e-12
    assert rb.evaluate([1, 2, 2, 1]).relative_error_estimate > 0.05


def test_print_and_validate_speak_of_the_error_first():
    rb = SketchedReducedBasis(flow().forms, flow().sample(40), error_tol=1e-2)
    assert repr(rb).splitlines()[1].split()[:3] == ["accuracy:", "estimated", "error"]
    table = repr(rb.validate(flow().sample(2, seed=1)))
    assert table.index("error: estimate / true") < table.index("residual")
    assert "moment: estimate / error" in table
