"""Problems whose residual says little about their error, and the true errors of a model."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh
from problems import (
    COMPLEX,
    Problem,
    advection,
    bottom_measure,
    constant,
    side_dofs,
    thermal_block,
    unit_mesh,
)
from ufl import div, dot, ds, dx, grad, inner, sym

WORLD = MPI.COMM_WORLD


def scalar_space(domain, degree=1):
    V = fem.functionspace(domain, ("Lagrange", degree))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def zero_on(V, *sides):
    zero = np.zeros(V.value_shape, default_scalar_type)
    return [fem.dirichletbc(zero, side_dofs(V, *side), V) for side in sides]


def high_contrast():
    """Nine blocks in four materials, which differ by up to 10⁴."""
    V, u, v, x = scalar_space(unit_mesh(WORLD, 24, 2))
    kappa = constant(V.mesh, np.ones(4))
    is_column, is_row = (abs(x[i] - 0.5) < 1 / 6 for i in (0, 1))
    rows = [ufl.conditional(is_column, kappa[i], kappa[i + 1]) for i in (0, 2)]
    a = ufl.conditional(is_row, *rows) * inner(grad(u), grad(v)) * dx
    L, outputs = inner(1 + x[0], v) * dx, {"moment": x[1] * u * dx}
    return Problem(a, L, {"kappa": kappa}, 0.01, 100, zero_on(V, (1, 1)), outputs)


def penalty(cells=16, weight=1e8):
    """The boundary value 1, by a penalty that makes up nearly all of the load."""
    problem = thermal_block(cells, bcs=[], inner_product=None)
    (v, u), domain = problem.a.arguments(), problem.V.mesh
    weight, bottom = constant(domain, weight), bottom_measure(domain)(1)
    problem.a += weight * inner(u, v) * bottom
    problem.L = inner(10, v) * dx + inner(weight, v) * bottom
    return problem


def supg(cells=40):
    """The diffusion is 10^-μ."""
    V, u, v, _ = scalar_space(unit_mesh(WORLD, cells, 2), 2)
    mu, wind = constant(V.mesh, 1), ufl.as_vector([1.0, 1.0])
    diffusion, tau = 10 ** (-mu), ufl.CellDiameter(V.mesh) / 2 / np.sqrt(2)
    strong = dot(wind, grad(u)) - diffusion * div(grad(u))
    a = diffusion * inner(grad(u), grad(v)) + inner(dot(wind, grad(u)), v)
    a += tau * inner(strong, dot(wind, grad(v)))
    L = inner(1, v + tau * dot(wind, grad(v)))
    bcs = zero_on(V, (0, 0), (0, 1), (1, 0), (1, 1))
    return Problem(a * dx, L * dx, {"mu": mu}, 0, 6, bcs, {"total": u * dx})


def stokes():
    """A channel whose viscosity varies along it and across it."""
    domain = unit_mesh(WORLD, 10, 2)
    velocity = element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(domain, mixed_element([velocity, element("Lagrange", "triangle", 1)]))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    nu = constant(domain, np.ones(3))
    a = (nu[0] + nu[1] * x[0] + nu[2] * x[1]) * inner(grad(u), grad(v))
    a -= inner(p, div(v)) + inner(div(u), q)
    V, _ = W.sub(0).collapse()
    walls = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    bcs = [fem.dirichletbc(fem.Function(V), walls, W.sub(0))]
    L, outputs = inner(1 + x[1], v[0]) * dx, {"flow": u[0] * dx, "moment": x[0] * p * dx}
    return Problem(a * dx, L, {"nu": nu}, 0.1, 10, bcs, outputs)


def elasticity():
    """A steel cantilever with a soft insert, in pascals and metres."""
    beam = mesh.create_rectangle(WORLD, [[0, 0], [1, 0.1]], [40, 4])
    V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)
    insert, nu, pull = constant(beam, 2e10), constant(beam, 0.3), constant(beam, 1e5)
    E = ufl.conditional(abs(x[0] - 0.5) < 0.1, insert, 2e11)
    stress = E / (1 + nu) * (sym(grad(u)) + nu / (1 - 2 * nu) * div(u) * ufl.Identity(2))
    a, L = inner(stress, grad(v)) * dx, inner(ufl.as_vector([pull, -8e4]), v) * dx
    parameters, outputs = (
        {"insert": insert, "nu": nu, "pull": pull},
        {"strain": x[1] * u[0].dx(0) * dx},
    )
    limits = [2e8, 0.1, 1e4], [2e11, 0.45, 1e7]
    return Problem(a, L, parameters, *limits, zero_on(V, (0, 0)), outputs)


def moving_source():
    """A load that has to be interpolated."""
    V, u, v, x = scalar_space(unit_mesh(WORLD, 16, 2))
    centre, decay = constant(V.mesh, 0.5), constant(V.mesh, 1)
    source = ufl.exp(-((x[0] - centre) ** 2 + (x[1] - 0.4) ** 2) / 0.05)
    a = (inner(grad(u), grad(v)) + decay * inner(u, v)) * dx
    L, parameters = inner(source, v) * dx(degree=3), {"centre": centre, "decay": decay}
    bcs, outputs = zero_on(V, (0, 0), (1, 0)), {"edge": u * ds}
    return Problem(a, L, parameters, [0.2, 0.1], [0.8, 100], bcs, outputs)


def resonances():
    """An undamped membrane across a dozen resonances, which move with its density."""
    V, u, v, x = scalar_space(unit_mesh(WORLD, 16, 2), 2)
    k, slope = constant(V.mesh, 1), constant(V.mesh, 1)
    a = (inner(grad(u), grad(v)) - k**2 * (1 + slope * x[0] * x[1]) * inner(u, v)) * dx
    L, outputs = inner(x[1] ** 2, v) * ds, {"moment": x[0] * u * dx}
    return Problem(a, L, {"k": k, "slope": slope}, [1, 0], [11, 1], zero_on(V, (0, 0)), outputs)


def rod(damping=0):
    """Fixed at one end. Its resonances are near the odd multiples of π/2."""
    V, u, v, _ = scalar_space(mesh.create_unit_interval(WORLD, 200))
    k, loss = constant(V.mesh, 1), constant(V.mesh, 1 + 1j * damping if COMPLEX else 1)
    a = (inner(grad(u), grad(v)) - k**2 * loss * inner(u, v)) * dx
    return Problem(a, inner(1, v) * dx, {"k": k}, 1, 20, zero_on(V, (0, 0)), {"total": u * dx})


def transport():
    """With a parameter in the Dirichlet value, and a quadratic output."""
    problem = advection(16, low=[0.01, 0.2, 0.5])
    problem.outputs["square"] = inner(*problem.a.arguments()[::-1]) * dx
    return problem


MAKERS = high_contrast, penalty, supg, stokes, elasticity, moving_source, resonances, transport


@cache
def hard_problem(name):
    return next(make for make in MAKERS if make.__name__ == name)()
