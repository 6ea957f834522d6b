"""The reduced scheme is stable where the full one is, and says so where it is not."""

import numpy as np
import pytest
import time_cases as cases
from time_cases import reduced
from user_scripts import as_list, errors

from dolfinx_sketchmor import SketchedReducedBasis, SolveError

pytestmark = pytest.mark.slow

WAVES = [
    *(cases.newmark, cases.central_differences, cases.first_order_wave),
    pytest.param(cases.schroedinger, marks=pytest.mark.complex_only),
]


@pytest.mark.in_turns
@pytest.mark.parametrize("case", WAVES)
def test_energy_does_not_drift_in_2000_steps_of_a_coarse_model(case):
    loop = case(2000)
    rb = SketchedReducedBasis(loop.forms, loop.sample(4), tol=0, max_size=24)
    mu = loop.sample(1, seed=1)[0]
    full, energy = loop.outputs(mu)["energy"].real, rb.evaluate(mu).outputs["energy"].real
    assert np.ptp(full) < 1e-8 * full[0]
    assert energy[0] == pytest.approx(full[0], rel=1e-2)
    assert np.ptp(energy) < 1e-8 * full[0]


@pytest.mark.real_only
def test_2000_undamped_steps_meet_the_tolerance():
    loop = cases.newmark(2000)
    rb = SketchedReducedBasis(loop.forms, loop.sample(6), error_tol=1e-2)
    error, norm, _ = loop.compare(rb, mu := rb.mu_train.mean(axis=0))
    assert error < 2e-2 * norm
    assert 0.5 < rb.evaluate(mu).error_estimate / error < 2


@pytest.mark.in_turns
@pytest.mark.parametrize("case", [cases.stokes, cases.stokes_in_blocks])
def test_a_saddle_point_is_solvable_at_every_size_and_each_field_is_accurate(case):
    loop, rb, mu = case(), reduced(case), case().sample(5, seed=1)
    for size in range(rb.size // 3, rb.size):
        assert rb.model.truncate(size).evaluate(mu).relative_error_estimate.max() < 0.3
    last = rb.solve(mu[0])[-1]
    *_, (expected, _) = loop.steps(mu[0])
    if case is cases.stokes:
        last, expected = ([u.sub(i).collapse() for i in (0, 1)] for u in (last, *expected))
    assert errors(as_list(last), expected).max() < 1e-3


def test_an_answer_that_blows_up_is_flagged():
    rb, mu = reduced(cases.central_differences), [[1, 1], [9, 9], [1e4, 1e4]]
    with pytest.warns(match="outside"), pytest.warns(match=r"blows up at 2 of 3.*c = \[9"):
        answer = rb.evaluate(mu)
    assert answer.converged.tolist() == [True, False, False]
    for values in (answer.error_estimate, answer.relative_residual):
        assert np.isinf(values).tolist() == [False, True, True]
    assert np.isinf(answer.output_error_estimates["energy"][1:]).all()
    with pytest.warns(match="outside"), pytest.warns(match="blows up"):
        assert not rb.model.truncate(rb.size, reserve=0).evaluate(mu[1]).converged
    with pytest.warns(match="outside"), pytest.warns(match="blows up"):
        rb.model.output_gradients(mu[1])


def test_a_full_scheme_that_blows_up_ends_training_and_loses_nothing():
    loop = cases.central_differences()
    with pytest.raises(SolveError, match=r"blows up, by \(c = \[9.*t = .*Shorten") as caught:
        SketchedReducedBasis(loop.forms, [[1, 1], [9, 9], [0.9, 1]], error_tol=1e-1)
    assert caught.value.mu.tolist() == [9, 9]
    (rb := caught.value.reduced_basis).extend(drop=caught.value.mu)
    assert rb.converged
