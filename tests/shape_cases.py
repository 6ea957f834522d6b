"""Maps of a mesh, and `Script`s on meshes that they move."""

from functools import cache

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from form_cases import arguments
from problems import constant
from script_cases import TURN, WORLD, new_boundary_multiplier, new_cavity, new_neumann, side, square
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump
from user_scripts import Script, boundary_dofs

from dolfinx_sketchmor import DirichletProfile, PointValue


def reshaped(script, meshes, x, formula, low, high):
    """The same problem on meshes that `formula(lib, x, s)` moves, with the new parameters s."""
    s = constant(meshes[0], low)
    count = script.sample(1).shape[1]
    bounds = (
        np.r_[np.resize(old, count), new] for old, new in ((script.low, low), (script.high, high))
    )
    options = script.options | {"shape": ufl.as_vector(formula(ufl, x, s))}

    def move(points, mu):
        moved = formula(np, points, mu[count:])
        return [*moved, *points[len(moved) :]]

    more = {name: getattr(script, name) for name in ("prepare", "finish", "plain")}
    parameters = script.parameters | {"s": s}
    return Script(script.a, script.L, parameters, *bounds, options, move, meshes, **more)


def hinged(lib, x, s):
    """The right half is stretched and sheared."""
    beyond = (abs(x[0] - 0.5) + x[0] - 0.5) / 2
    return [x[0] + s[0] * beyond, x[1] + s[1] * beyond]


def bulged(lib, x, s):
    return [x[0] + s[0] * x[0] * x[1], x[1] * (1 + s[0] * lib.sin(3 * x[0]))]


def twisted(lib, x, s):
    """No sum of products of x and s."""
    return [x[0], x[1] + lib.sin(s[0] * x[0]) * (1 + x[1]) / 4]


def _stabilised(comm):
    domain, x = square(comm)
    V, k = fem.functionspace(domain, ("P", 2)), constant(domain, 1)
    (u, v), n, h = arguments(V), ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    a = k * inner(grad(u), grad(v)) * dx + h * inner(u.dx(0) - div(grad(u)) / 99, v.dx(0)) * dx
    a += (2 + n[0]) * inner(u, v) * ds
    g, dofs = fem.Function(V), boundary_dofs(V, side(0, 1))
    options = {
        "bcs": [DirichletProfile(x[0] * x[1], dofs, V)],
        "outputs": {
            "flux": dot(grad(u), n) * ds,
            "total": (u + 1) * dx,
            "tip": PointValue(u, (0.9, 1)),
        },
    }
    script = Script(a, inner(TURN * x[0], v) * dx, {"k": k}, 0.5, 2, options)
    script.prepare = lambda _: g.interpolate(lambda x: x[0] * x[1])
    script.plain = {"bcs": [fem.dirichletbc(g, dofs)]}
    return script, (domain,), x


@cache
def hinged_plate(comm=WORLD):
    """A piecewise affine shape: facet measures, normals, cell sizes, x and second derivatives."""
    return reshaped(*_stabilised(comm), hinged, [0, -0.4], [1, 0.4])


@cache
def bulged_plate(comm=WORLD):
    """The same forms under a smooth shape."""
    return reshaped(*_stabilised(comm), bulged, [0], [0.1])


def _darcy(comm, kind):
    domain, x = square(comm, kind=kind)
    cell, k = domain.basix_cell(), constant(domain, 1)
    W = fem.functionspace(domain, mixed_element([element("RT", cell, 1), element("DG", cell, 0)]))
    (u, p), (v, q), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(domain)
    wind = fem.Function(fem.functionspace(domain, ("N1curl", 1)))
    a = (k * inner(u, v) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = inner(TURN * x[0], dot(v, n)) * ds + (inner(1, q) + inner(wind, v)) * dx
    options = {"data": {wind: [k * x[1], 1]}, "outputs": {"flow": u[0] * dx}}
    script = Script(a, L, {"k": k}, 0.5, 2, options)
    script.prepare = lambda mu: wind.interpolate(lambda x: np.array([mu[0] * x[1], x[0] ** 0]))
    return script, (domain,), x


@cache
def hinged_darcy(comm=WORLD):
    """Both Piola maps, in a mixed element and in data."""
    return reshaped(*_darcy(comm, mesh.CellType.triangle), hinged, [0, -0.4], [1, 0.4])


@cache
def twisted_darcy(comm=WORLD):
    """The same on quadrilaterals, under a shape that is not separable."""
    return reshaped(*_darcy(comm, mesh.CellType.quadrilateral), twisted, [0.5], [2])


def _penalty(comm):
    domain, x = square(comm)
    (u, v), k = arguments(fem.functionspace(domain, ("DG", 1))), constant(domain, 1)
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    a = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx + 20 / avg(h) * inner(
        jump(u), jump(v)
    ) * dS
    a -= (inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))) * dS
    script = Script(a, inner(TURN * x[0], v) * dx, {"k": k}, 0.5, 2, {"outputs": {"rim": u * ds}})
    return script, (domain,), x


@cache
def hinged_penalty(comm=WORLD):
    """Interior facets between two affine pieces."""
    return reshaped(*_penalty(comm), hinged, [0, -0.3], [0.5, 0.3])


@cache
def bulged_penalty(comm=WORLD):
    """A factor with values from both sides of a facet."""
    return reshaped(*_penalty(comm), bulged, [0], [0.1])


@cache
def hinged_cavity(comm=WORLD):
    """The mean of the pressure is that on the moved mesh."""
    script, domain, x = new_cavity(comm)
    return reshaped(script, (domain,), x, lambda lib, x, s: hinged(lib, x, [s[0], 0]), [0], [1])


@cache
def stretched_neumann(comm=WORLD):
    """All volumes change alike, and the load balances only as a sum."""
    script, domain, x = new_neumann(comm)
    return reshaped(script, (domain,), x, lambda _, x, s: [x[0], s[0] * x[1]], [1], [2])


@cache
def bulged_multiplier(comm=WORLD):
    """A submesh moves with its parent."""
    return reshaped(*new_boundary_multiplier(comm), bulged, [0], [0.2])


CASES = [
    *(hinged_plate, bulged_plate, hinged_darcy, twisted_darcy, hinged_penalty, bulged_penalty),
    *(hinged_cavity, stretched_neumann, bulged_multiplier),
]
