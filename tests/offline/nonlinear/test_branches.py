"""Folds and bifurcations: a model keeps to its branch, or says that it has no answer."""

import warnings

import nonlinear_cases as cases
import numpy as np
import pytest
from nonlinear_cases import reduced

from dolfinx_sketchmor import SketchedReducedBasis, SolveError

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


def test_queries_beyond_a_fold_are_flagged_and_spare_the_others():
    script, rb = cases.bratu(), reduced(cases.bratu, 30)
    mu = np.array([3, 6.7, 7.2, 8, 20, 1e3])[:, None]
    with pytest.warns(UserWarning, match="Newton's method fails"):
        answers = rb.evaluate(mu)
    assert answers.converged.tolist() == [True, True, False, False, False, False]
    assert np.isnan(answers.outputs["mean"][2:]).all() and np.isnan(answers.coefficients[2:]).all()
    assert np.isinf(answers.error_estimate[2:]).all()
    assert np.isinf(answers.output_error_estimates["mean"][2:]).all()
    for row, found in zip(mu[:2], answers.outputs["mean"], strict=False):
        assert found == pytest.approx(script.reference(row)[1]["mean"][0], rel=1e-3)
    with pytest.warns(UserWarning, match="Newton's method fails"):
        assert np.isnan(rb.model.output_gradients([8])["mean"]).all()
    with pytest.warns(UserWarning, match="Newton's method fails"):
        assert np.isnan(rb.solve([8]).x.array).all()


@pytest.mark.parametrize("held", [1, 9])
def test_a_training_point_beyond_the_fold_loses_nothing(held):
    script = cases.bratu()
    script.parameters["heat"].value = held
    forms, script.parameters["heat"].value = script.changed(), 1
    before = [own.copy() for own in script.live_arrays]
    with pytest.raises(SolveError, match=r"heat = 9.*continuation ends.*fold") as caught:
        SketchedReducedBasis(forms, [1, 2, 3, 4, 5, 9], error_tol=1e-4)
    np.testing.assert_equal(script.live_arrays, before)
    rb = caught.value.reduced_basis
    assert bool(rb.size) == (held == 1) and not rb.converged
    rb.extend(drop=caught.value.mu)
    assert rb.converged and script.compare(rb, np.array([4.5]))[0] < 2e-4
    assert script.compare(rb, np.array([4.5]), rb.solve_full)[0] < 1e-8


@pytest.mark.real_only
def test_a_column_buckles_to_the_side_that_it_is_pushed_to():
    """From rest, Newton's method alone finds the unstable solution, which is nearly straight."""
    script, rb = cases.elastica(), reduced(cases.elastica, 100)
    mu = np.column_stack([np.linspace(0.1, 4.9, 13), np.linspace(0.09, 0.025, 13)])
    tips = [script.reference(row)[1]["tip"][0] for row in mu]
    assert tips[0] < 0.05 and tips[-1] > 0.7
    np.testing.assert_allclose(rb.evaluate(mu).outputs["tip"], tips, rtol=1e-3)
    assert rb.validate(mu[-3:]).relative_errors.max() < 2e-4


@pytest.mark.real_only
def test_beyond_its_training_a_column_never_takes_the_unstable_branch():
    forms = cases.elastica().changed(parameters={"load": cases.elastica().parameters["load"]})
    rb = SketchedReducedBasis(forms, np.linspace(0, 1.5, 10), error_tol=1e-4)
    with warnings.catch_warnings(action="ignore"):
        answers = rb.evaluate(np.linspace(2.6, 5, 9)[:, None])
    assert rb.model.truncate(1)._parts.projection.orientation == 1
    # The unstable solution leans against the push.
    assert not (answers.outputs["tip"] < 0).any()
    assert (np.isnan(answers.outputs["tip"]) == ~answers.converged).all()


def test_the_values_of_u_choose_the_branch():
    script = cases.bratu()
    lower = script.reference(np.array([5.0]))[1]["mean"][0]
    x = script.u.function_space.tabulate_dof_coordinates().T
    script.u.x.array[:] = 3 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])
    script.parameters["heat"].value = 5
    try:
        upper, forms = script.reference(np.array([5.0]))[1]["mean"][0], script.changed()
    finally:
        script.u.x.array[:], script.parameters["heat"].value = 0, 1
    rb = SketchedReducedBasis(forms, np.linspace(4, 6, 12), error_tol=1e-4)
    assert abs(upper) > 2 * abs(lower)
    assert rb.evaluate([5]).outputs["mean"] == pytest.approx(upper, rel=1e-3)
    assert rb.validate([4.2, 5.9]).relative_errors.max() < 2e-4
