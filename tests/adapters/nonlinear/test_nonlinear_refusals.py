"""What is out of reach is refused on every rank, with the argument at fault."""

from functools import cache
from types import SimpleNamespace

import basix.ufl
import pytest
import ufl
from dolfinx import fem
from nonlinear_cases import bratu, reduced
from problems import COMPLEX
from time_cases import TIMES
from ufl import dx, inner

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch, TimeSteps


@cache
def parts():
    F, u, V = bratu().F, bratu().u, bratu().u.function_space
    v, u_n, other = F.arguments()[0], fem.Function(V, name="u_n"), fem.Function(V, name="other")
    element = basix.ufl.quadrature_element("triangle", degree=2)
    strain = fem.Function(fem.functionspace(V.mesh, element), name="plastic")
    step = F + inner(u - u_n, v) * dx
    return SimpleNamespace(**locals())


REFUSED = {
    "F has a trial function": lambda s: {"F": ufl.derivative(s.F, s.u)},
    "F has no test function.*derivative": lambda s: {"F": s.u**2 * dx},
    "F is not (anti)?linear in its test function": lambda s: {"F": s.F + s.v**2 * dx},
    "F does not contain the Function 'other'": lambda s: {"u": s.other},
    "F is a list of 2 forms": lambda s: {"F": [s.F, s.F]},
    "F contains an external operator": lambda s: {
        "F": s.F + inner(ufl.ExternalOperator(s.u, function_space=s.V), s.v) * dx
    },
    "F has the Function 'plastic'.*plasticity": lambda s: {
        "F": s.F + inner(s.strain, s.v) * dx(degree=2)
    },
    "F has an average": lambda s: {"F": s.F + inner(ufl.cell_avg(s.u), s.v) * dx},
    r"previous\[plastic\].*plasticity": lambda s: {
        "F": s.F + inner(s.strain, s.v) * dx(degree=2),
        "time": TimeSteps(TIMES, {s.strain: s.strain + s.u}),
    },
    r"previous\[u_n\] is not a linear.*plasticity": lambda s: {
        "F": s.step,
        "time": TimeSteps(TIMES, {s.u_n: ufl.max_value(ufl.real(s.u), ufl.real(s.u_n))}),
    },
    "is the unknown itself": lambda s: {"time": TimeSteps(TIMES, {s.u: s.u})},
    "u holds a Argument": lambda s: {"u": ufl.TrialFunction(s.V)},
    "u names one Function twice": lambda s: {"u": [s.u, s.u]},
    "has a trial or test function": lambda s: {"outputs": {"mean": ufl.TrialFunction(s.V) * dx}},
    "does not contain u": lambda s: {"outputs": {"mean": s.other * dx}},
    "has the values of 'u'": lambda s: {
        "bcs": [fem.dirichletbc(s.u, fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9))]
    },
}
if COMPLEX:
    REFUSED["F is not complex differentiable.*abs"] = lambda s: {
        "F": s.F + inner(abs(s.u) * s.u, s.v) * dx
    }
    REFUSED["F is not complex differentiable.*conj"] = lambda s: {
        "F": s.F + inner(inner(s.u, s.u), s.v) * dx
    }


@pytest.mark.parametrize("message", REFUSED)
def test_forms(message):
    with pytest.raises(ValueError, match=message):
        bratu().changed(**REFUSED[message](parts()))


def test_a_forgotten_time_loop_warns():
    with pytest.warns(UserWarning, match="'u_n', which is zero.*TimeSteps"):
        bratu().changed(F=parts().step)


def test_an_initial_state_that_is_only_in_u_warns():
    s = parts()
    s.u.x.array[:] = 0.1
    try:
        with pytest.warns(UserWarning, match="u holds other values than 'u_n'"):
            bratu().changed(F=s.step, time=TimeSteps(TIMES, {s.u_n: s.u}))
    finally:
        s.u.x.array[:] = 0


def test_a_solution_that_is_always_zero_warns():
    with pytest.warns(UserWarning, match="zero at every training point"):
        SketchedReducedBasis(bratu().forms, [0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"petsc_options": {"snes_type": "vinewtonrsls"}}, "variational inequality"),
        ({"petsc_options": {"snes_type": "no such"}}, "petsc_options"),
        ({"method": "exact_pod"}, "nonlinear.*exact_pod"),
        ({"dual": True}, "nonlinear.*dual"),
        ({"projection": "sketched_minres"}, "nonlinear.*projection"),
        ({"keep_basis": False}, "nonlinear.*keep_basis"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_options(options, message):
    with pytest.raises(ValueError, match=message):
        SketchedReducedBasis(bratu().forms, [1, 2], **options)


def test_what_only_linear_models_do():
    rb = reduced(bratu, 30)
    with pytest.raises(ValueError, match=r"certify cannot.*Lipschitz.*validate"):
        rb.certify()
    with pytest.raises(ValueError, match="only the signals that it was trained with"):
        rb.evaluate([3], signals={"power": 1})
    with pytest.raises(ValueError, match="nonlinear"):
        SketchedReducedBasis(rb.forms, [1, 2], basis=[rb.basis_function(0)])
    with pytest.raises(ValueError, match="nonlinear"):
        SnapshotSketch(rb.forms)
    with pytest.raises(ValueError, match="linear models only"):
        rb.model.to_pymor()
