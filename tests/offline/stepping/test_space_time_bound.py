"""The bound of Grepl and Patera (2005) against true errors, and the reasons why there is none."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import time_cases as cases
from dolfinx import fem
from time_cases import DT, TIMES, constants, reduced
from time_loops import Loop, root_mean_square
from ufl import dx, grad, inner, real
from user_scripts import boundary_dofs

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis, TimeSteps

pytestmark = pytest.mark.slow

EVEN, GROWING = DT + 0 * TIMES, np.geomspace(0.01, 0.04, 30)


def heat(theta=1.0, lengths=EVEN, stability=None, times_dt=False, swelling=None):
    """The θ-scheme, in the norm of the gradient, for which κ + 1/10 is the coercivity constant."""
    V, u, v, x = cases.scalar()
    u_n, (kappa, dt) = fem.Function(V), constants(V.mesh, 1, DT)
    u_n.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    mean = theta * u + (1 - theta) * u_n
    rate = inner(u - u_n, v) * (1 / dt + swelling * x[0] if swelling else 1 / dt)
    form = rate + (kappa + 0.1) * inner(grad(mean), grad(v)) - inner(x[1], v)
    form = dt * form if times_dt else form
    options = {
        "bcs": [fem.dirichletbc(fem.Function(V), boundary_dofs(V, cases.left))],
        "inner_product": "h1_semi",
        "stability": stability and stability * (real(kappa) + 0.1),
        "outputs": {"mean": u * dx},
        "time": TimeSteps(np.cumsum(lengths), {u_n: u}, signals={"dt": (dt, lengths)}),
    }
    return Loop(
        *cases.ufl.system(form * dx), {"kappa": kappa}, 0.1, 2, options, update=cases.shift(u_n)
    )


def test_the_bound_holds_with_signals_after_a_cut_and_in_a_file(shared_tmp_path):
    loop, rb = cases.backward_euler(), copy.copy(reduced(cases.backward_euler))
    assert rb.evaluate([1, 1, 0]).error_bound is None
    assert rb.certify(1e-3).stability == "min-theta"
    signals, path = {"power": np.cos(40 * TIMES)}, shared_tmp_path / str(cases.WORLD.rank)
    for mu, size in zip(loop.sample(3, seed=1), (rb.size, 12, 3), strict=True):
        error, _, outputs = loop.compare(
            rb, mu, signals, lambda *a, n=size, **k: rb.solve(*a, size=n, **k)
        )
        rb.model.truncate(size).save(path)
        answer = ReducedModel.load(path).evaluate(mu, signals=signals)
        assert error < answer.error_bound < 15 * error
        assert answer.output_bounds["rate"] is None
        for name in ("mean", "corner"):
            gap = root_mean_square(answer.outputs[name] - outputs[name])
            assert gap < answer.output_bounds[name] < np.inf


@pytest.mark.parametrize("lengths", [EVEN, GROWING], ids=["even", "growing"])
@pytest.mark.parametrize("stability", [None, 1.0])
def test_the_bound_is_the_theorems(lengths, stability):
    loop = heat(lengths=lengths, stability=stability)
    rb = SketchedReducedBasis(loop.forms, loop.sample(8), tol=0, max_size=6)
    epsilon = rb.certify(1e-2, sketch_size=4000).epsilon
    check = rb.validate([[0.2], [1.5]])
    assert (check.errors < check.evaluation.error_bound).all()
    if np.ptp(lengths) == 0:
        theorem = check.residual_norms / np.array([0.3, 1.6]) / np.sqrt(1 - epsilon)
        assert check.evaluation.error_bound == pytest.approx(theorem, rel=0.05)


def test_the_bound_is_the_same_with_each_step_multiplied_by_its_length():
    bounds = []
    for times_dt in (False, True):
        rb = SketchedReducedBasis(
            heat(lengths=GROWING, times_dt=times_dt).forms, [1], tol=0, max_size=3
        )
        rb.certify(1e-2, sketch_size=4000)
        bounds.append(rb.evaluate(1).error_bound)
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-3)


def test_a_false_stability_is_refuted():
    loop = heat(stability=1.2)
    rb = SketchedReducedBasis(loop.forms, loop.sample(8), tol=0, max_size=6)
    with pytest.raises(ValueError, match="coercivity constant there is at most"):
        rb.certify()


def insulated():
    loop = heat()
    return replace(loop, options=loop.options | {"bcs": [], "inner_product": "h1"})


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (lambda: heat(theta=0.5), "backward Euler.*Crank-Nicolson"),
        (lambda: heat(lengths=GROWING, swelling=9), "backward Euler.*a mass that changes"),
        (cases.newmark, r"backward Euler.*previous is not \{u_n: u\}"),
        (cases.bdf2, "not separable"),
        (insulated, "less the terms of the last state.*not coercive"),
    ],
    ids=["crank-nicolson", "changing mass", "newmark", "interpolated", "insulated"],
)
def test_other_problems_are_told_why_not(case, cause):
    loop = case()
    rb = SketchedReducedBasis(loop.forms, loop.sample(8), tol=0, max_size=3)
    with pytest.warns(match=f"no error bounds.*{cause}"):
        assert rb.certify(0.1).stability is None
    assert rb.evaluate(rb.mu_train).error_bound is None
