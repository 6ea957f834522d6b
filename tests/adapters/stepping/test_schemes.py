"""Each scheme, with each feature of a model, against its author's own time loop."""

import numpy as np
import pytest
from time_cases import CASES, WORLD, one_rank, reduced
from time_loops import root_mean_square

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis

pytestmark = [pytest.mark.in_turns, pytest.mark.slow, pytest.mark.parametrize("case", CASES)]


@one_rank
def test_errors_and_their_estimates_at_unseen_values(case):
    loop, rb = case(), reduced(case)
    assert rb.converged
    mu = loop.sample(20, seed=1)
    answer, found = rb.evaluate(mu), [loop.compare(rb, value) for value in mu]
    errors, norms = np.array([own[:2] for own in found]).T
    assert answer.coefficients.shape == (20, len(loop.time.times), rb.size)
    assert (errors / norms).max() < 2e-4
    assert np.mean(np.abs(np.log2(answer.error_estimate / errors)) <= 1) >= 0.95
    assert answer.relative_error_estimate == pytest.approx(answer.error_estimate / norms, rel=0.25)
    for name, values in answer.outputs.items():
        expected = np.array([outputs[name] for *_, outputs in found])
        gaps, sizes = root_mean_square(values - expected), root_mean_square(expected)
        assert (gaps < 2e-4 * sizes).all(), name
        noise = 1e-9 * sizes
        ratios = (answer.output_error_estimates[name] + noise) / (gaps + noise)
        assert 0.7 < np.median(ratios) < 1.4, name


def test_solve_full_and_validate_are_the_authors_loop(case):
    loop, rb, mu = case(), reduced(case), case().sample(1, seed=2)
    gap, norm, _ = loop.compare(rb, mu[0], solve=rb.solve_full)
    assert gap < 1e-10 * norm
    (error, norm, outputs), check = loop.compare(rb, mu[0]), rb.validate(mu)
    assert error < 2e-4 * norm and 0.5 < check.evaluation.error_estimate[0] / error < 2
    assert check.errors[0] == pytest.approx(error, rel=1e-4)
    assert check.relative_errors[0] == pytest.approx(error / norm, rel=1e-4)
    assert check.residual_norms == pytest.approx(check.evaluation.residual_norm, rel=0.3)
    for name, values in outputs.items():
        np.testing.assert_allclose(check.outputs[name][0], values, atol=1e-9 * abs(values).max())
        assert check.output_errors[name].shape == (1,)
    assert "estimate / true" in repr(check)


@one_rank
def test_gradients_are_those_of_the_authors_outputs(case):
    loop, mu = case(), case().sample(1, seed=3)[0]
    step = 1e-5 * np.cos(np.arange(len(mu))) * np.abs(mu)
    above, below = (loop.outputs(mu + sign * step) for sign in (1, -1))
    ours = reduced(case).evaluate([mu + step, mu - step]).outputs
    for name, gradient in reduced(case).model.output_gradients(mu).items():
        noise = 1e-11 * root_mean_square(above[name])
        for change, rtol in (
            (above[name] - below[name], 2e-3),
            (ours[name][0] - ours[name][1], 1e-6),
        ):
            assert (
                root_mean_square(2 * gradient @ step - change)
                < rtol * root_mean_square(change) + noise
            ), name


def test_a_saved_reduction_answers_alike_and_trains_on(case, shared_tmp_path):
    loop, rb, mu = case(), reduced(case), case().sample(2, seed=4)
    rb.save(shared_tmp_path / "folder")
    if WORLD.rank == 0:
        rb.model.save(shared_tmp_path / "model")
    WORLD.barrier()
    again, expected = (
        SketchedReducedBasis.load(shared_tmp_path / "folder", loop.forms),
        rb.evaluate(mu),
    )
    for other in (again, ReducedModel.load(shared_tmp_path / "model")):
        answer = other.evaluate(mu)
        np.testing.assert_allclose(answer.error_estimate, expected.error_estimate, rtol=1e-6)
        for name, values in expected.outputs.items():
            np.testing.assert_allclose(answer.outputs[name], values, atol=1e-12)
    again.extend(error_tol=3e-5)
    error, norm, _ = loop.compare(again, mu[0])
    assert again.converged and again.size > rb.size and error < 6e-5 * norm


@one_rank
def test_a_pod_meets_its_tolerance(case):
    loop = case()
    rb = SketchedReducedBasis(loop.forms, loop.sample(12), error_tol=1e-2, method="pod")
    mu = rb.mu_train[:3].mean(axis=0)
    error, norm, _ = loop.compare(rb, mu)
    assert rb.converged and error < 2e-2 * norm
    assert 0.5 < rb.evaluate(mu).error_estimate / error < 2
    assert rb.pod.indicator < 1e-4 * rb.pod.mean_square
