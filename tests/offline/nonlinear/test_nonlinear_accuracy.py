"""Nonlinear models against DOLFINx's NonlinearProblem, at values that they have not seen."""

import nonlinear_cases as cases
import numpy as np
import pytest
from nonlinear_cases import full_solves, reduced
from time_cases import one_rank

from dolfinx_sketchmor import SketchedReducedBasis

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")

ON_ALL_RANKS = [cases.conductivity, cases.cavity, cases.discontinuous, cases.burgers]
ON_ONE = [cases.radiation, cases.reaction, cases.power_law, cases.rubber]
ON_ONE += [cases.channel, cases.allen_cahn]


@pytest.mark.slow
@pytest.mark.in_turns
@pytest.mark.parametrize(
    "case", [*ON_ALL_RANKS, *(pytest.param(case, marks=one_rank) for case in ON_ONE)]
)
def test_errors_meet_the_goal_and_are_estimated(case):
    script, rb = case(), reduced(case)
    mu = script.sample(20, seed=1)
    answers = rb.evaluate(mu)
    relative, errors, outputs = zip(*(script.compare(rb, row) for row in mu), strict=True)
    ratios, relative = answers.error_estimate / errors, np.max(relative, axis=1)
    assert rb.converged and rb.evaluate(script.sample(200, seed=2)).converged.all()
    assert np.mean(relative <= 2e-4) >= 0.95
    assert np.mean((ratios >= 0.3) & (ratios <= 3)) >= 0.95
    for name in outputs[0]:
        true = np.array([own[name] for own in outputs])
        gaps = np.sqrt(np.mean(np.abs(answers.outputs[name].reshape(true.shape) - true) ** 2, 1))
        assert gaps.max() <= 1e-3 * np.abs(true).max()
        assert np.mean(gaps <= 3 * answers.output_error_estimates[name]) >= 0.9


@pytest.mark.once
def test_a_thousand_training_points_cost_tens_of_solves():
    assert full_solves(reduced(cases.reaction, 1000)) < 40


@pytest.mark.in_turns
@pytest.mark.parametrize(("case", "count"), [(cases.conductivity, 40), (cases.burgers, 8)])
def test_pod(case, count):
    script = case()
    rb = SketchedReducedBasis(script.forms, script.sample(count), error_tol=1e-3, method="pod")
    assert rb.converged and full_solves(rb) >= count
    assert (np.diff(rb.pod.singular_values) <= 0).all()
    assert max(script.compare(rb, mu)[0].max() for mu in rb.mu_train[:8]) < 1e-3
    for mu in script.sample(5, seed=1):
        assert 0.3 < rb.evaluate(mu).error_estimate / script.compare(rb, mu)[1] < 3


@pytest.mark.in_turns
@pytest.mark.parametrize("case", [cases.conductivity, cases.cavity, cases.burgers])
def test_validate_and_solve_full_are_the_script(case):
    script, rb = case(), reduced(case)
    mu, before = script.sample(2, seed=1), [own.copy() for own in script.live_arrays]
    validation = rb.validate(mu)
    assert script.compare(rb, mu[0], rb.solve_full)[0].max() < 1e-8
    np.testing.assert_equal(script.live_arrays, before)
    _, error, outputs = script.compare(rb, mu[1])
    assert validation.errors[1] == pytest.approx(error, rel=1e-2)
    for name, values in outputs.items():
        np.testing.assert_allclose(validation.outputs[name][1], values.squeeze(), rtol=1e-7)
    assert "error: estimate / true" in repr(validation)


@pytest.mark.in_turns
@pytest.mark.parametrize("case", [cases.conductivity, cases.burgers])
def test_gradients_are_those_of_the_model_and_near_the_true_ones(case):
    script, model = case(), reduced(case).model
    mu = (np.array(script.low) + script.high) / 2
    steps = 1e-4 * np.diag(np.subtract(script.high, script.low))
    ahead, behind = (model.evaluate(mu + sign * steps).outputs for sign in (1, -1))
    true = [script.reference(mu + sign * steps[0])[1] for sign in (1, -1)]
    for name, found in model.output_gradients(mu).items():
        expected = (ahead[name] - behind[name]).T / (2 * steps.diagonal())
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
        if name in true[0]:
            slope = (true[0][name] - true[1][name]) / (2 * steps[0, 0])
            np.testing.assert_allclose(found[..., 0], slope, atol=5e-3 * np.abs(expected).max())


@pytest.mark.complex_only
def test_complex_parameters():
    script = cases.conductivity()
    mu = script.sample(60) * [1 + 0.3j, 1 - 0.2j, 1] + 0.2j * script.sample(60, seed=1) * [0, 0, 1]
    rb = SketchedReducedBasis(script.forms, mu[:55], error_tol=1e-3)
    for row in mu[55:]:
        relative, error, outputs = script.compare(rb, row)
        answer = rb.evaluate(row)
        assert relative < 2e-3 and 0.3 < answer.error_estimate / error < 3
        assert answer.outputs["energy"] == pytest.approx(outputs["energy"][0], rel=5e-3)
