"""One model serves any load signal, and shows where it does not."""

import pickle
import tracemalloc

import numpy as np
import pytest
import time_cases as cases
import ufl
from dolfinx import fem
from time_cases import DT, TIMES, constants, reduced
from time_loops import Loop, root_mean_square
from ufl import dx, grad, inner

from dolfinx_sketchmor import ParametricForms, SketchedReducedBasis, TimeSteps

STEPS = np.arange(len(TIMES))
SIGNALS = {
    "impulse": 1e3 * (STEPS == 11),
    "slow": np.sin(0.2 * STEPS),
    "fast": np.sin(1.5 * STEPS),
    "fastest": (-1.0) ** STEPS,
    "noise": np.random.default_rng(5).standard_normal(len(STEPS)),
}


@pytest.mark.parametrize("name", ["power", "wall"])
def test_any_signal_is_served_even_alone(name):
    loop, rb = cases.backward_euler(), reduced(cases.backward_euler)
    for values, mu in zip(SIGNALS.values(), loop.sample(5, seed=1) * [1, 1, 0], strict=True):
        signals = {"power": 0 * values, "wall": 0 * values} | {name: values}
        (error, norm, outputs), answer = (
            loop.compare(rb, mu, signals),
            rb.evaluate(mu, signals=signals),
        )
        assert error < 2e-4 * norm
        assert 0.5 < answer.error_estimate / error < 2
        gap = root_mean_square(answer.outputs["rate"] - outputs["rate"])
        assert gap < 1e-3 * root_mean_square(outputs["rate"])


def test_every_call_takes_signals_and_keeps_none():
    loop, rb, signals = (
        cases.backward_euler(),
        reduced(cases.backward_euler),
        {"wall": SIGNALS["fast"]},
    )
    mu, before = loop.sample(1, seed=1), rb.evaluate([1, 1, 0]).outputs["mean"]
    gap, norm, outputs = loop.compare(rb, mu[0], signals, solve=rb.solve_full)
    assert gap < 1e-10 * norm
    check = rb.validate(mu, signals=signals)
    assert (
        check.outputs["mean"][0] == pytest.approx(outputs["mean"]) and check.relative_errors < 2e-4
    )
    step = np.array([1e-5, 0, 0])
    above, below = rb.evaluate(mu + np.array([step, -step]), signals=signals).outputs["mean"]
    gradient = rb.model.output_gradients(mu[0], signals=signals)["mean"]
    np.testing.assert_allclose(2 * gradient @ step, above - below, atol=1e-12)
    np.testing.assert_array_equal(rb.evaluate([1, 1, 0]).outputs["mean"], before)


def test_the_estimate_shows_a_signal_that_is_not_served():
    """A second heater switches on above any power that training has seen."""
    V, u, v, x = cases.scalar()
    u_n, (kappa, power) = fem.Function(V), constants(V.mesh, 1, 0)
    source = power + ufl.max_value(ufl.real(power) - 2, 0) * 50 * ufl.sin(7 * x[0]) * x[1]
    loop = Loop(
        (inner(u, v) / DT + kappa * inner(grad(u), grad(v))) * dx,
        inner(u_n / DT + source * (1 + x[0]), v) * dx,
        {"kappa": kappa},
        0.5,
        2,
        {"time": TimeSteps(TIMES, {u_n: u}, signals={"power": (power, TIMES)})},
        update=cases.shift(u_n),
    )
    rb, signals = (
        SketchedReducedBasis(loop.forms, loop.sample(9), error_tol=1e-4),
        {"power": 9 * TIMES},
    )
    error, norm, _ = loop.compare(rb, [1.0], signals)
    assert error > 0.1 * norm
    assert 0.3 < rb.evaluate(1.0, signals=signals).error_estimate / error < 10


def test_a_source_that_leaves_its_interpolated_path_warns():
    V, u, v, x = cases.scalar()
    u_n, (kappa, edge) = fem.Function(V), constants(V.mesh, 1, 0)
    forms = ParametricForms(
        (inner(u, v) / DT + kappa * inner(grad(u), grad(v))) * dx,
        inner(u_n / DT + ufl.exp(-9 * (x[0] - edge) ** 2), v) * dx(degree=2),
        {"kappa": kappa},
        time=TimeSteps(TIMES, {u_n: u}, signals={"edge": (edge, TIMES)}),
    )
    rb = SketchedReducedBasis(forms, [0.5, 1, 2], error_tol=1e-3)
    assert rb.validate(1, signals={"edge": TIMES[::-1]}).relative_errors < 1e-3
    with pytest.warns(match=r"signals\['edge'\] leaves the range"):
        rb.evaluate(1, signals={"edge": TIMES + 0.05})


@pytest.mark.once
def test_a_large_batch_holds_no_coefficients_until_they_are_read():
    rb, mu = reduced(cases.backward_euler), cases.backward_euler().sample(6000, seed=1)
    signals, size = {"power": SIGNALS["slow"]}, 8 * len(mu) * len(TIMES) * rb.size
    tracemalloc.start()
    answer = rb.evaluate(mu, signals=signals)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 3
    last, mu[:] = rb.evaluate(mu[-1], signals=signals), 1
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(answer)).coefficients[-1], last.coefficients, atol=1e-11
    )
    np.testing.assert_allclose(answer.outputs["rate"][-1], last.outputs["rate"], atol=1e-11)
    assert rb.evaluate(mu[:0]).outputs["rate"].shape == (0, len(TIMES))
