"""What cannot be reduced is refused on every rank, with the argument at fault."""

from functools import cache
from types import SimpleNamespace

import form_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from form_cases import COMM, arguments, square
from problems import COMPLEX, block_measure, bottom_measure, constant, side_dofs
from ufl import dS, ds, dx, grad, inner

from dolfinx_sketchmor import (
    DirichletProfile,
    ParametricForms,
    Piecewise,
    PointLoad,
    PointValue,
    SketchedReducedBasis,
)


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


def long_series(s):
    terms = [ufl.sin(i * s.k) * s.x[0] ** i for i in range(1, 1100)]
    first, second = (
        sum(sum(own[start::30]) for start in range(30)) for own in (terms[::2], terms[1::2])
    )
    return {"L": inner(first, s.v) * dx + inner(second, s.v) * ds}


def not_finite(s):
    f = fem.Function(s.V)
    f.x.array[:] = np.nan if COMM.rank == 0 else 0
    return {"L": inner(f, s.v) * dx}


def profile(s, value, dofs=None):
    return {"bcs": [DirichletProfile(value, s.dofs if dofs is None else dofs, s.V)]}


def material(s, function=None, tags=None):
    kappa = fem.Function(fem.functionspace(s.domain, ("DG", 0))) if function is None else function
    piecewise = Piecewise(kappa, tags or s.blocks.subdomain_data())
    return {
        "a": kappa * s.options["a"].integrals()[0].integrand() * dx,
        "parameters": {"k": s.k, "kappa": piecewise},
    }


def uneven(s):
    kappa = fem.Function(fem.functionspace(s.domain, ("DG", 0)))
    kappa.interpolate(lambda x: x[0])
    return material(s, kappa)


def with_data(s, value):
    return {"L": inner(s.f, s.v) * dx, "data": {s.f: value}}


def two_blocks(s, **changes):
    p, q = arguments(s.other)
    a = [[s.options["a"], inner(p, s.v) * dx], [None, inner(p, q) * dx]]
    return {"a": a, "L": [s.options["L"], None]} | changes


def mixed_space(s, term):
    W = ufl.MixedFunctionSpace(s.V, s.other)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return {"a": (s.k * inner(u, v) + inner(p, q) + inner(term(u, p), v)) * dx}


def on_a_submesh(s):
    part, *_ = mesh.create_submesh(s.domain, 2, s.blocks.subdomain_data().find(1))
    return {"L": inner(fem.Function(fem.functionspace(part, ("P", 1))), s.v) * s.blocks(1)}


def free_plate(s):
    u, v = arguments(fem.functionspace(s.domain, ("P", 1, (2,))))
    a = inner(ufl.sym(grad(u)), grad(v)) * dx
    return {"a": a, "L": 0, "bcs": [], "shape": ufl.as_vector([s.k * s.x[0], s.x[1]])}


class MultiPointConstraint:
    """Has the name of the class in dolfinx_mpc."""


REFUSED = {
    "a is linear in a test function": lambda s: {"a": s.options["L"]},
    "a is a compiled Form.*not the result of fem.form": lambda s: {"a": fem.form(s.options["a"])},
    r"a\[0\]\[0\] is a compiled Form": lambda s: {"a": [[fem.form(s.options["a"])]]},
    "a is a list, but no square table": lambda s: {"a": [s.options["a"]]},
    "a has rows of different lengths": lambda s: {"a": [[s.options["a"], None], [None]]},
    r"a has no form in the blocks \[1\]": lambda s: {"a": [[s.options["a"], None], [None, None]]},
    "a is not linear: some of its terms lack": lambda s: mixed_space(s, lambda u, p: p + 1),
    "a is not linear: .* or have two": lambda s: mixed_space(s, lambda u, p: u * p),
    "L does not fit the 2 blocks": lambda s: two_blocks(s, L=[s.options["L"]]),
    r"L\[1\] has a trial or test function of another space than block 1": lambda s: two_blocks(
        s, L=[None, s.options["L"]]
    ),
    "inner_product couples two blocks": lambda s: two_blocks(
        s, inner_product=[[None, two_blocks(s)["a"][0][1]], [None, None]]
    ),
    r"outputs\['s'\] .*the blocks \[0, 1\] share.*clone": lambda s: {
        "a": [[s.options["a"], None], [None, s.mass * dx]],
        "L": [s.options["L"]] * 2,
        "outputs": {"s": s.u * dx},
    },
    "L is bilinear. If this is an eigenproblem": lambda s: {"L": s.mass * dx},
    "L involves another mesh.*entity_maps": on_a_submesh,
    "entity_maps is": lambda s: {"entity_maps": {s.domain: [0]}},
    r"bcs\[0\] is a multi-point constraint": lambda s: {"bcs": [MultiPointConstraint()]},
    "parameters is a multi-point constraint": lambda s: {"parameters": MultiPointConstraint()},
    r"nullspace\[0\] is zero": lambda s: {"nullspace": [s.f]},
    r"nullspace\[0\] .*is not a solution": lambda s: {
        "nullspace": [cases.function(s.V, lambda x: x[0])]
    },
    r"nullspace\[0\] is a Function of another space": lambda s: {
        "nullspace": [fem.Function(s.other)]
    },
    "hardly any load is compatible.*Real multiplier": lambda s: {
        "a": s.options["a"] + inner(s.u.dx(0), s.v) * dx,
        "bcs": [],
    },
    r"parameters\['kappa'\] is a Piecewise without a DG0": lambda s: material(s, s.f),
    "tags do not mark the cells": lambda s: material(
        s, tags=bottom_measure(s.domain).subdomain_data()
    ),
    "is not constant on the tag": uneven,
    r"data\[f\] has a Form as its value": lambda s: with_data(s, s.k * dx),
    r"data\[f\] has a free index": lambda s: with_data(s, s.x[ufl.Index()]),
    r"point_loads\[0\] has a magnitude that is not finite": lambda s: {
        "point_loads": [PointLoad(s.v, (0.5, 0.5), np.nan * s.k)]
    },
    r"point_loads\[0\] has UFL in its point": lambda s: {"point_loads": [PointLoad(s.v, (s.k, 0))]},
    "data must map": lambda s: {"data": [s.f]},
    r"data\[f\] has a function as its value": lambda s: with_data(s, lambda x: x[0]),
    r"data\[f\] has the value .* of shape \(2,\)": lambda s: with_data(s, s.k * s.x),
    "data defines a Function in terms of itself": lambda s: with_data(s, s.k * s.f),
    r"data\[f\] is a Function that a, L, bcs and outputs do not use": lambda s: {
        "data": {s.f: s.k}
    },
    "inner_product depends on the parameters, ": lambda s: (
        with_data(s, s.k) | {"inner_product": s.f * s.mass * dx}
    ),
    r"shape has the value .* Pass an expression of shape \(2,\)": lambda s: {"shape": s.k * s.x[0]},
    "shape contains a Function of data": lambda s: with_data(s, s.k) | {"shape": s.f * s.x},
    "a is on cells that shape folds": lambda s: {"shape": ufl.as_vector([-s.k * s.x[0], s.x[1]])},
    "leave a rotation free, which changes with shape": free_plate,
    r"point_loads\[0\] must be a PointLoad": lambda s: {"point_loads": [(s.v, (0.5, 0.5), 1)]},
    r"point_loads\[0\] has the magnitude x\[0\]": lambda s: {
        "point_loads": [PointLoad(s.v, (0.5, 0.5), s.x[0])]
    },
    r"point_loads\[0\] has the point .* outside": lambda s: {
        "point_loads": [PointLoad(s.v, (2, 0), 1)]
    },
    "a is not linear": lambda s: {"a": s.k * inner(s.u**2, s.v) * dx},
    "a has a trial or test function of another": lambda s: {
        "a": s.k * inner(ufl.TrialFunction(s.other), s.v) * dx
    },
    "a is zero": lambda s: {"a": s.k * constant(s.domain, 0) * s.stiffness * dx},
    "L is not finite on dx": not_finite,
    r"L integrates over dx\(7\).*marks nothing": lambda s: {"L": inner(1, s.v) * s.blocks(7)},
    "L uses two sets of tags": lambda s: {
        "L": inner(1, s.v) * s.blocks(1) + inner(2, s.v) * block_measure(s.domain)(2)
    },
    "L expands to more than the limit of 1000": long_series,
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
    r"bcs\[0\] has the value .* of shape \(2,\)": lambda s: profile(s, s.k * s.x),
    r"bcs\[0\] .*quantity of facets": lambda s: profile(s, s.k * ufl.FacetNormal(s.domain)[0]),
    r"bcs\[0\] has a function as its value": lambda s: profile(s, lambda x: x[0]),
    r"bcs\[0\] has dofs that are not": lambda s: profile(s, s.k, [10**6] * (COMM.rank == 0)),
    "outputs must map": lambda s: {"outputs": [s.u * dx]},
    r"outputs\['s'\] is not a linear or bilinear": lambda s: {"outputs": {"s": s.f * dx}},
    r"outputs\['s'\] is neither linear nor quadratic": lambda s: {"outputs": {"s": s.u**3 * dx}},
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
    REFUSED["L is not antilinear"] = lambda s: {"L": s.v * dx}
    REFUSED["L orders complex"] = lambda s: {"L": inner(ufl.max_value(s.k, 1), s.v) * dx}
else:
    REFUSED[r"data\[f\] has a complex number"] = lambda s: with_data(s, 1j * s.k)
if COMM.size > 1:
    REFUSED["L differs between ranks"] = lambda s: {
        "L": inner(constant(s.domain, COMM.rank), s.v) * dx
    }


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(ValueError, match=message):
        ParametricForms(**sound().options | REFUSED[message](sound()))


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
