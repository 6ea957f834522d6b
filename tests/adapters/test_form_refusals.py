"""What cannot be reduced is refused on every rank, with the argument at fault."""

from functools import cache
from types import SimpleNamespace

import form_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from form_cases import COMM, arguments, square
from problems import COMPLEX, block_measure, constant, side_dofs
from ufl import dS, ds, dx, grad, inner

from dolfinx_sketchmor import DirichletProfile, ParametricForms, PointValue, SketchedReducedBasis


@cache
def sound():
    domain = square(4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), k, dofs = arguments(V), constant(domain, 1), side_dofs(V, 0, 0)
    stiffness, mass = inner(grad(u), grad(v)), inner(u, v)
    options = {
        "a": k * stiffness * dx,
        "L": inner(1, v) * dx,
        "parameters": {"k": k},
        "bcs": [fem.dirichletbc(default_scalar_type(0), dofs, V)],
    }
    other = fem.functionspace(domain, ("Lagrange", 2))
    x, f, blocks = ufl.SpatialCoordinate(domain), fem.Function(V), block_measure(domain)
    return SimpleNamespace(**locals())


def many_terms(s):
    c = constant(s.domain, np.ones(8))
    wave = sum(c[i] * ufl.sin((i + 1) * s.x[0]) for i in range(8))
    return {"L": inner(wave**12, s.v) * dx(degree=1), "parameters": {"k": s.k, "c": c}}


def long_series(s):
    terms = [ufl.sin(i * s.k) * s.x[0] ** i for i in range(1, 1100)]
    return {"L": inner(sum(sum(terms[start::30]) for start in range(30)), s.v) * dx}


def not_finite(s):
    f = fem.Function(s.V)
    f.x.array[:] = np.nan if COMM.rank == 0 else 0
    return {"L": inner(f, s.v) * dx}


def profile(s, value, dofs=None):
    return {"bcs": [DirichletProfile(value, s.dofs if dofs is None else dofs, s.V)]}


def harmonic_mean(s):
    kappa = 1 + s.k * fem.Function(fem.functionspace(s.domain, ("DG", 0)))
    return {"L": inner(1 / (kappa("+") + kappa("-")), s.v("+")) * dS}


REFUSED = {
    "a is linear in a test function": lambda s: {"a": s.options["L"]},
    "a is a Form.*not the result of fem.form": lambda s: {"a": fem.form(s.options["a"])},
    "a is a list.*mixed element": lambda s: {"a": [[s.options["a"]]]},
    "a is not linear": lambda s: {"a": s.k * inner(s.u**2, s.v) * dx},
    "a has a trial or test function of another": lambda s: {
        "a": s.k * inner(ufl.TrialFunction(s.other), s.v) * dx
    },
    "a is zero": lambda s: {"a": s.k * constant(s.domain, 0) * s.stiffness * dx},
    "in V only up to a constant": lambda s: {"bcs": []},
    "L is bilinear": lambda s: {"L": s.mass * dx},
    "L involves another mesh": lambda s: {"L": inner(constant(square(2), 1), s.v) * dx(s.domain)},
    "L is not finite on dx": not_finite,
    r"L integrates over dx\(7\).*marks nothing": lambda s: {"L": inner(1, s.v) * s.blocks(7)},
    r"L multiplies out.*limit is 1000.*c\[0\]": many_terms,
    "L uses two sets of tags": lambda s: {
        "L": inner(1, s.v) * s.blocks(1) + inner(2, s.v) * block_measure(s.domain)(2)
    },
    "L expands to more than the limit of 1000": long_series,
    "L contains .*k.*both sides": harmonic_mean,
    r"parameters declares \['idle'\]": lambda s: {
        "parameters": {"k": s.k, "idle": constant(s.domain, 1)}
    },
    r"parameters\['k'\] is a Function": lambda s: {"parameters": {"k": s.f}},
    "one Constant as 'k' and as 'twin'": lambda s: {"parameters": {"k": s.k, "twin": s.k}},
    "at least one entry": lambda s: {"parameters": [s.k]},
    r"bcs\[0\] is a float": lambda s: {"bcs": [0.0]},
    r"bcs\[0\] is on another function space": lambda s: {
        "bcs": [fem.dirichletbc(fem.Function(s.other), side_dofs(s.other, 0, 0))]
    },
    r"bcs\[0\] contains sin\(k \* x\[1\]\)": lambda s: profile(s, ufl.sin(s.k * s.x[1])),
    r"bcs\[0\] has the value .* of shape \(2,\)": lambda s: profile(s, s.k * s.x),
    r"bcs\[0\] .*quantity of facets": lambda s: profile(s, s.k * ufl.FacetNormal(s.domain)[0]),
    r"bcs\[0\] has a function as its value": lambda s: profile(s, lambda x: x[0]),
    r"bcs\[0\] has dofs that are not": lambda s: profile(s, s.k, [10**6] * (COMM.rank == 0)),
    "outputs must map": lambda s: {"outputs": [s.u * dx]},
    r"outputs\['s'\] is not a linear or bilinear": lambda s: {"outputs": {"s": s.f * dx}},
    r"outputs\['s'\] is not linear.*quadratic": lambda s: {"outputs": {"s": s.u * s.u * dx}},
    r"outputs\['s'\] is not linear.*lack": lambda s: {"outputs": {"s": (s.u - s.f) * dx}},
    "outside the mesh": lambda s: {"outputs": {"s": PointValue(s.u, (0.5, 1.001))}},
    "Pass 2 coordinates": lambda s: {"outputs": {"s": PointValue(s.u, 0.5)}},
    "Pass the scalar trial": lambda s: {"outputs": {"s": PointValue(s.u.dx(0), (0.5, 0.5))}},
    "inner_product is 'energy'": lambda s: {"inner_product": "energy"},
    r"inner_product depends on the parameters \['k'\]": lambda s: {"inner_product": s.options["a"]},
    "inner_product is singular": lambda s: {"inner_product": s.mass * ds},
    "inner_product is not Hermitian": lambda s: {"inner_product": inner(s.u.dx(0), s.v) * dx},
    "inner_product is not positive semidefinite": lambda s: {
        "inner_product": (s.stiffness - s.mass) * dx
    },
    "stability is": lambda s: {"stability": s.k * s.x[0]},
}
if COMPLEX:
    REFUSED["L is not linear.*antilinear"] = lambda s: {"L": s.v * dx}
    REFUSED["L orders complex"] = lambda s: {"L": inner(ufl.max_value(s.k, 1), s.v) * dx}
if COMM.size > 1:
    REFUSED["L differs between ranks"] = lambda s: {
        "L": inner(constant(s.domain, COMM.rank), s.v) * dx
    }


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(ValueError, match=message):
        ParametricForms(**sound().options | REFUSED[message](sound()))


def test_the_pressure_of_an_enclosed_flow_is_refused():
    stokes = cases.stokes()
    V, _ = stokes.V.sub(0).collapse()
    walls = cases.subspace_dofs(stokes.V.sub(0), V, (0, 0), (0, 1), (1, 0), (1, 1))
    bcs = [fem.dirichletbc(fem.Function(V), walls, stokes.V.sub(0))]
    with pytest.raises(ValueError, match=r"in V\.sub\(1\) only up to a constant"):
        ParametricForms(stokes.a, 0, {"viscosity": stokes.parameters["viscosity"]}, bcs=bcs)


def test_single_precision_is_refused():
    domain = mesh.create_unit_square(COMM, 2, 2, dtype=np.float32)
    u, v = arguments(fem.functionspace(domain, ("Lagrange", 1)))
    with pytest.raises(ValueError, match="single precision"):
        ParametricForms(inner(u, v) * dx, 0, {"k": constant(domain, 1)})


@pytest.mark.skipif(COMM.size == 1, reason="one rank needs no ghost cells")
def test_interior_facets_need_ghost_cells():
    domain = mesh.create_unit_square(COMM, 4, 4, ghost_mode=mesh.GhostMode.none)
    (u, v), k = arguments(fem.functionspace(domain, ("DG", 0))), constant(domain, 1)
    with pytest.raises(ValueError, match=r"a integrates over interior facets.*ghost"):
        ParametricForms(k * inner(u("+"), v("+")) * dS, 0, {"k": k})


@pytest.mark.parametrize(
    "zero",
    [
        lambda s: 0,
        lambda s: ufl.ZeroBaseForm((s.v,)),
        lambda s: ufl.rhs(s.options["a"]),
        lambda s: inner(0, s.v) * dx(s.domain),
        lambda s: inner(constant(s.domain, 0), s.v) * dx,
    ],
)
def test_every_way_to_write_no_load_is_accepted(zero):
    s = sound()
    forms = ParametricForms(**s.options | {"L": zero(s)} | profile(s, 2 * s.k))
    found = SketchedReducedBasis(forms, [1, 2]).solve(1.5)
    np.testing.assert_allclose(found.x.array, 3)
