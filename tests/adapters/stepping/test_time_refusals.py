"""What is no linear scheme of one solve is refused on every rank, with the argument at fault."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from time_cases import TIMES, WORLD, constants, left, scalar
from ufl import dx, grad, inner
from user_scripts import boundary_dofs

from dolfinx_sketchmor import (
    ParametricForms,
    PointValue,
    SketchedReducedBasis,
    SnapshotSketch,
    TimeSteps,
)


@cache
def heat():
    V, u, v, x = scalar(4)
    u_n, other, (k, t, p, dt) = (
        fem.Function(V, name="u_n"),
        fem.Function(V, name="other"),
        constants(V.mesh, 1, 0, 0, 0.1),
    )
    a, L = (inner(u, v) + dt * k * inner(grad(u), grad(v))) * dx, inner(u_n + p * x[0] + t, v) * dx
    P2 = fem.functionspace(V.mesh, ("Lagrange", 2))
    return SimpleNamespace(**locals())


def forms(h, times=TIMES, previous=None, t=None, initial=None, signals=None, **changes):
    signals = {"p": (h.p, TIMES), "dt": (h.dt, 0.1 + 0 * TIMES)} if signals is None else signals
    previous = {h.u_n: h.u} if previous is None else previous
    time = TimeSteps(times, previous, t=h.t if t is None else t, initial=initial, signals=signals)
    given = {"a": h.a, "L": h.L, "parameters": {"k": h.k}, "time": time}
    return ParametricForms(**given | changes)


@cache
def reduced():
    return SketchedReducedBasis(forms(heat()), [1, 2], tol=0, max_size=3)


REFUSED = {
    r"times does not rise: 0.02 follows 0.02 at step 1": lambda h: {"times": 0.02 + 0 * TIMES},
    "times does not rise": lambda h: {"times": TIMES[::-1]},
    "times is 30.*one finite real value": lambda h: {"times": 30},
    r"times is \[\]": lambda h: {"times": []},
    "time is a ndarray": lambda h: {"time": TIMES},
    "previous never takes the new solution": lambda h: {"previous": {h.u_n: h.u_n}},
    "previous is empty": lambda h: {"previous": {}},
    "previous must map Functions": lambda h: {"previous": {h.u: h.u_n}},
    r"previous\[u_n\] is not a linear": lambda h: {"previous": {h.u_n: h.u * h.u_n}},
    r"previous\[u_n\] is not a linear c": lambda h: {"previous": {h.u_n: h.u + 1}},
    r"previous\[u_n\] is not a linear co": lambda h: {"previous": {h.u_n: ufl.sin(h.u)}},
    r"previous\[u_n\] is not a linear com": lambda h: {"previous": {h.u_n: h.x[0] * h.u}},
    r"previous\[u_n\] is not a linear comb": lambda h: {"previous": {h.u_n: h.u.dx(0)}},
    r"previous\[u_n\] has the shape \(2,\)": lambda h: {"previous": {h.u_n: grad(h.u)}},
    "'other', which no form uses": lambda h: {"previous": {h.u_n: h.u, h.other: h.u_n}},
    "'other', which is not in previous.*trial function.*several coupled solves": lambda h: {
        "previous": {h.u_n: h.other}
    },
    "another problem.*several coupled solves": lambda h: {
        "previous": {h.u_n: ufl.TrialFunction(h.P2)}
    },
    "a is a list of 2 forms.*several coupled solves": lambda h: {"a": [h.a] * 2, "L": [h.L] * 2},
    r"previous\[f\] is not in the space": lambda h: {
        "previous": {h.u_n: h.u, fem.Function(h.P2): h.u}
    },
    "a contains 'u_n'.*nonlinear": lambda h: {"a": h.a + inner(h.u_n * h.u, h.v) * dx},
    "L is not linear in the Functions of previous": lambda h: {
        "L": h.L + inner(h.u_n**2, h.v) * dx
    },
    "L is not linear in the Functions": lambda h: {"L": h.L + inner(ufl.exp(h.u_n), h.v) * dx},
    r"bcs\[0\] has the values of 'u_n'": lambda h: {
        "bcs": [fem.dirichletbc(h.u_n, boundary_dofs(h.V, left))]
    },
    "also in data": lambda h: {"data": {h.u_n: h.k * h.x[0]}},
    r"outputs\['old'\].*lag by one": lambda h: {"outputs": {"old": h.u_n * dx}},
    r"outputs\['old'\] asks for u_n": lambda h: {"outputs": {"old": PointValue(h.u_n, (0, 0))}},
    "initial has the Function 'other'": lambda h: {"initial": {h.other: 1}},
    r"initial\[u_n\] has a function": lambda h: {"initial": {h.u_n: lambda x: x[0]}},
    r"initial\[u_n\] depends on t, which holds 0 ": lambda h: {
        "times": TIMES - 0.02,
        "initial": {h.u_n: h.t},
    },
    "t is 0.5.*Constant": lambda h: {"t": 0.5},
    "t is a Constant that is also a parameter": lambda h: {"t": h.k},
    r"signals\['p'\] has shape \(29,\), but there are 30 steps": lambda h: {
        "signals": {"p": (h.p, TIMES[1:])}
    },
    r"signals\['p'\] is not finite at step 0": lambda h: {"signals": {"p": (h.p, np.nan * TIMES)}},
    "signals must map names": lambda h: {"signals": {"p": TIMES}},
    "the name 'k' twice": lambda h: {"signals": {"k": (h.p, TIMES)}},
    "signals has 'q', which.*do not use": lambda h: {
        "signals": {"q": (*constants(h.V.mesh, 1), TIMES)}
    },
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_forms(message):
    with pytest.raises(ValueError, match=message):
        forms(heat(), **REFUSED[message](heat()))


def test_a_state_that_previous_forgets():
    h = heat()
    with pytest.warns(match="'other', which is zero and will stay so"):
        forms(h, L=h.L - inner(h.other, h.v) * dx, signals={"p": (h.p, TIMES < 0.2)})


@pytest.mark.complex_only
def test_a_conjugated_state():
    h = heat()
    with pytest.raises(ValueError, match="must not be conjugated"):
        forms(h, L=h.L + inner(ufl.conj(h.u_n), h.v) * dx)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_inputs_that_differ_between_ranks():
    with pytest.raises(ValueError, match="time differs between ranks"):
        forms(heat(), times=TIMES + WORLD.rank)
    with pytest.raises(ValueError, match="signals differs between ranks"):
        reduced().solve(1, signals={"p": TIMES + WORLD.rank})


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"p": TIMES[1:]}, r"signals\['p'\] has shape \(29,\), but there are 30 steps"),
        ({"q": TIMES}, r"'q', which is no signal.*\['p'\]"),
        ({"t": TIMES}, "'t', which is no signal"),
        ({"dt": TIMES}, "'dt', which cannot be replaced"),
        (TIMES, "signals is array"),
    ],
)
def test_bad_signals_in_a_query(signals, message):
    for call in (reduced().evaluate, reduced().solve_full, reduced().model.output_gradients):
        with pytest.raises(ValueError, match=message):
            call(1, signals=signals)


@pytest.mark.parametrize(
    "options",
    [
        {"dual": True},
        {"keep_basis": False},
        {"method": "exact_pod"},
        {"projection": "sketched_minres"},
        {"basis": []},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_for_stationary_problems(options):
    with pytest.raises(ValueError, match=f"(?=.*time steps).*{next(iter(options))}"):
        SketchedReducedBasis(reduced().forms, [1, 2], **options)


def test_calls_for_stationary_problems(shared_tmp_path):
    with pytest.raises(ValueError, match=r"time steps.*SnapshotSketch"):
        SnapshotSketch(reduced().forms)
    with pytest.raises(ValueError, match="stationary linear models only"):
        reduced().model.to_pymor()
    with pytest.raises(ValueError, match="one trajectory"):
        reduced().write(shared_tmp_path / "u.pvd", [1, 2])


def test_a_stationary_model_points_to_time_steps():
    h = heat()
    rb = SketchedReducedBasis(forms(h, time=None), [1, 2], tol=0, max_size=1)
    assert rb.model.times is None and rb.evaluate(1).converged
    for call in (rb.evaluate, rb.solve):
        with pytest.raises(ValueError, match=r"stationary.*TimeSteps"):
            call(1, signals={"p": TIMES})
    h.u_n.x.array[:] = 1
    with pytest.warns(match=r"Data have changed.*time=TimeSteps\("):
        rb.solve(1)
    h.u_n.x.array[:] = 0


def test_the_users_own_loop_changes_nothing_but_is_noticed_if_it_came_first():
    h, rb = heat(), reduced()
    before = rb.solve_full(1)[-1].x.array
    h.u_n.x.array[:], h.t.value, h.p.value = 5, TIMES[-1], 7
    try:
        np.testing.assert_array_equal(rb.solve_full(1)[-1].x.array, before)
        assert (h.u_n.x.array == 5).all() and (h.t.value, h.p.value) == (TIMES[-1], 7)
        with pytest.warns(match="after a time loop.*'u_n' may start from"):
            forms(h)
        with pytest.warns(match="after a time loop"):
            forms(h, initial={h.u_n: h.p * h.x[0]})
    finally:
        h.u_n.x.array[:], h.t.value, h.p.value = 0, 0, 0


@pytest.mark.parametrize(
    "changes",
    [
        lambda h: {"times": TIMES * 1.001},
        lambda h: {"signals": {"p": (h.p, TIMES[::-1]), "dt": (h.dt, 0.1 + 0 * TIMES)}},
        lambda h: {"previous": {h.u_n: 0.99 * h.u}},
        lambda h: {"initial": {h.u_n: h.x[0]}},
        lambda h: {"time": None},
    ],
    ids=["times", "signals", "previous", "initial", "stationary"],
)
def test_a_folder_of_another_scheme(changes, shared_tmp_path):
    reduced().save(shared_tmp_path)
    with pytest.raises(ValueError, match="made with another"):
        SketchedReducedBasis.load(shared_tmp_path, forms(heat(), **changes(heat())))


def test_round_off_at_the_boundary_does_not_make_another_initial_state(shared_tmp_path):
    h = heat()
    bcs = [fem.dirichletbc(fem.Function(h.V), boundary_dofs(h.V, left))]
    first, second = (
        forms(h, bcs=bcs, initial={h.u_n: h.x[0] + noise * h.x[1]})
        for noise in constants(h.V.mesh, 1e-17, -3e-17)
    )
    SketchedReducedBasis(first, [1, 2], tol=0, max_size=2).save(shared_tmp_path)
    assert SketchedReducedBasis.load(shared_tmp_path, second).size == 2
