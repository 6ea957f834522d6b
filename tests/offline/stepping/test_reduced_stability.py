"""The reduced scheme is stable where the full one is, and says so where it is not."""

import numpy as np
import pytest
import time_cases as cases
import ufl
from dolfinx import fem
from time_cases import one_rank, reduced
from time_loops import Loop
from ufl import dx, grad, inner
from user_scripts import as_list, errors

from dolfinx_sketchmor import ParametricForms, SketchedReducedBasis, SolveError, TimeSteps

pytestmark = pytest.mark.slow

WAVES = [
    *(cases.newmark, cases.central_differences, cases.first_order_wave),
    pytest.param(cases.schroedinger, marks=pytest.mark.complex_only),
]


@one_rank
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


@pytest.mark.once
def test_2000_undamped_steps_meet_the_tolerance():
    loop = cases.newmark(2000)
    rb = SketchedReducedBasis(loop.forms, loop.sample(6), error_tol=1e-2)
    error, norm, _ = loop.compare(rb, mu := rb.mu_train.mean(axis=0))
    assert error < 2e-2 * norm
    assert 0.5 < rb.evaluate(mu).error_estimate / error < 2


@one_rank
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


def wave_in_blocks(stiffness, density):
    """The same discrete wave in any units."""
    V = cases.scalar(8)[0]
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, V.clone()))
    u_n, p_n = (fem.Function(own.ufl_function_space()) for own in (u, p))
    u_n.interpolate(cases.bump)
    step = 0.03 * np.sqrt(density / stiffness)
    c, young, rho, half = cases.constants(V.mesh, 1, stiffness, density, step / 2)

    def rows(u, p, half):
        coupling = half * c * young * inner(grad(u), grad(q))
        return [
            [inner(u, v) * dx, -half * inner(p, v) * dx],
            [coupling * dx, rho * inner(p, q) * dx],
        ]

    def update(*values):
        u_n.x.array[:], p_n.x.array[:] = values

    options = {
        "time": TimeSteps(step * np.arange(1, 41), {u_n: u, p_n: p}),
        "outputs": {"work": inner(u - u_n, p) * dx},
    }
    L = [first + second for first, second in rows(u_n, p_n, -half)]
    return Loop(rows(u, p, half), L, {"c": c}, 0.9, 1.1, options, update=update)


def test_the_units_of_each_equation_do_not_matter():
    loop = wave_in_blocks(2.5e11, 1)
    rb = SketchedReducedBasis(loop.forms, loop.sample(9), error_tol=1e-4)
    *_, (expected, _) = loop.steps([1.0])
    assert rb.converged and errors(rb.solve(1)[-1], expected).max() < 1e-3
    with pytest.warns(match="reached max_size=7"):
        assert SketchedReducedBasis(loop.forms, [1, 1.1], error_tol=1e-4, max_size=7).size < 8


def test_an_output_may_join_a_state_and_the_trial_functions_of_two_spaces():
    loop = wave_in_blocks(2.5e11, 1)
    rb = SketchedReducedBasis(loop.forms, loop.sample(9), error_tol=1e-4)
    expected = loop.outputs([1.0])["work"]
    assert rb.evaluate(1).outputs["work"] == pytest.approx(expected, abs=1e-3 * abs(expected).max())


def test_a_kinetic_energy_keeps_its_digits_at_very_short_steps():
    V, u, v, _ = cases.scalar(8)
    u_n, v_n, (c, dt) = fem.Function(V), fem.Function(V), cases.constants(V.mesh, 1, 1e-7)
    u_n.interpolate(cases.bump)
    v_n.x.array[:] = 1
    v_new = 2 / dt * (u - u_n) - v_n
    form = inner(v_new - v_n, v) / dt + c * inner(grad(u + u_n), grad(v)) / 2
    time = TimeSteps(1e-7 * np.arange(1, 6), {u_n: u, v_n: v_new})
    outputs = {"kinetic": inner(v_new, v_new) * dx}
    forms = ParametricForms(*ufl.system(form * dx), {"c": c}, outputs=outputs, time=time)
    rb = SketchedReducedBasis(forms, [1, 2], error_tol=1e-4)
    assert rb.evaluate(1.5).outputs["kinetic"] == pytest.approx(np.ones(5), abs=1e-4)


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
    with pytest.raises(SolveError, match=r"blows up at \(c = \[9.*t = .*Shorten") as caught:
        SketchedReducedBasis(loop.forms, [[1, 1], [9, 9], [0.9, 1]], error_tol=1e-1)
    assert caught.value.mu.tolist() == [9, 9]
    (rb := caught.value.reduced_basis).extend(drop=caught.value.mu)
    assert rb.converged
