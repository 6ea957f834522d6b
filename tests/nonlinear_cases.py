"""Nonlinear problems, each with the solve that its author has."""

from functools import cache

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from nonlinear_scripts import NonlinearScript
from problems import constant
from time_cases import WORLD, constants, left, square
from ufl import div, dot, dS, ds, dx, grad, inner
from user_scripts import boundary_dofs

from dolfinx_sketchmor import DirichletProfile, PointValue, SketchedReducedBasis, TimeSteps


def scalar(n=12, element=("Lagrange", 1)):
    V = fem.functionspace(square(n), element)
    return V, fem.Function(V, name="u"), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def held(V, value=0, where=lambda x: x[0] == x[0]):
    value = value if isinstance(value, fem.Constant) else constant(V.mesh, value)
    return fem.dirichletbc(value, boundary_dofs(V, where), V)


@cache
def conductivity():
    """It grows with the temperature, beside a hot wall."""
    V, u, v, x = scalar()
    beta, source, wall = constants(V.mesh, 1, 1, 0)
    F = (1 + beta * u**2) * inner(grad(u), grad(v)) * dx - inner(source * (1 + x[1]), v) * dx
    bcs = [held(V, wall, left), held(V, 0, lambda x: np.isclose(x[0], 1))]
    outputs = {"mean": u * dx, "energy": (1 + beta * u**2) * dot(grad(u), grad(u)) * dx}
    options = {"bcs": bcs, "outputs": outputs | {"middle": PointValue(u, (0.5, 0.5))}}
    parameters = {"beta": beta, "source": source, "wall": wall}
    return NonlinearScript(F, u, parameters, [0, 1, 0], [3, 6, 1], options, ramp=2)


@cache
def radiation():
    """In kelvin and watts, without any Dirichlet condition."""
    V, u, v, x = scalar()
    emissivity, power, ambient = constants(V.mesh, 0.5, 1e4, 300)
    u.x.array[:] = 500
    source = power * ufl.exp(-10 * ((x[0] - 0.3) ** 2 + x[1] ** 2))
    F = (15 * inner(grad(u), grad(v)) - inner(source, v)) * dx
    F += emissivity * 5.67e-8 * inner(u**4 - ambient**4, v) * ds
    parameters = {"emissivity": emissivity, "power": power, "ambient": ambient}
    options = {"outputs": {"mean": u * dx}}
    return NonlinearScript(F, u, parameters, [0.2, 1e4, 250], [0.9, 2e5, 400], options)


@cache
def reaction():
    """The benchmark of Grepl, Maday, Nguyen and Patera (2007)."""
    V, u, v, x = scalar()
    a, b = constants(V.mesh, 1, 1)
    source = 100 * ufl.sin(2 * np.pi * x[0]) * ufl.sin(2 * np.pi * x[1])
    F = (inner(grad(u), grad(v)) + inner(a / b * (ufl.exp(b * u) - 1) - source, v)) * dx
    options = {"bcs": [held(V)], "outputs": {"mean": u * dx}}
    return NonlinearScript(F, u, {"a": a, "b": b}, [0.01, 0.01], [10, 10], options, ramp=3)


@cache
def power_law():
    """A viscosity that thins or thickens with the shear, by an exponent."""
    V, u, v, x = scalar()
    exponent, force = constants(V.mesh, 2, 5)
    viscosity = (0.1 + dot(grad(u), grad(u))) ** ((exponent - 2) / 2)
    F = (viscosity * inner(grad(u), grad(v)) - inner(force * (1 + x[0]), v)) * dx
    parameters = {"exponent": exponent, "force": force}
    return NonlinearScript(F, u, parameters, [1.5, 1], [3.5, 5], {"bcs": [held(V)]}, ramp=4)


@cache
def rubber():
    """A neo-Hookean block that is stretched by up to a half and sheared, under its own weight."""
    domain = mesh.create_box(WORLD, [[0, 0, 0], [2, 1, 1]], [6, 3, 3])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    lame, weight, pull, shear = constants(domain, 2, 0, 0, 0)
    F = ufl.variable(ufl.Identity(3) + grad(u))
    J = ufl.det(F)
    energy = (ufl.tr(F.T * F) - 3) / 2 - ufl.ln(J) + lame / 2 * ufl.ln(J) ** 2
    residual = (inner(ufl.diff(energy, F), grad(v)) + inner(weight, v[2])) * dx
    facets = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 2))
    bcs = [held(V, [0, 0, 0], left)] + [
        fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(axis), 2, facets), V.sub(axis))
        for axis, value in enumerate([pull, shear])
    ]
    parameters = {"lame": lame, "weight": weight, "pull": pull, "shear": shear}
    options = {"bcs": bcs, "outputs": {"energy": energy * dx}}
    low, high = [1, 0, 0.2, 0], [4, 0.2, 1, 0.5]
    return NonlinearScript(residual, u, parameters, low, high, options, ramp=3)


def navier_stokes_terms(u, p, v, q, viscosity):
    momentum = viscosity * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - inner(p, div(v))
    return [momentum * dx, -inner(div(u), q) * dx]


@cache
def channel():
    """Navier-Stokes on a mixed space: a jet enters by a half of the left side."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [3, 1]], [12, 6])
    elements = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))]
    elements += [basix.ufl.element("Lagrange", "triangle", 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    w, (reynolds, speed) = fem.Function(W, name="w"), constants(domain, 10, 1)
    F = sum(navier_stokes_terms(*ufl.split(w), *ufl.TestFunctions(W), 1 / reynolds))
    V, _ = W.sub(0).collapse()
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: (x[0] < 2.99) | (x[1] % 1 == 0))
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, facets)

    def jet(x):
        return [np.maximum(16 * (x[1] - 0.5) * (1 - x[1]), 0) * left(x), 0 * x[0]]

    unit, inflow = fem.Function(V), fem.Function(V)
    unit.interpolate(jet)
    profile = DirichletProfile(speed * unit, dofs, W.sub(0))

    def prepare(mu):
        inflow.x.array[:] = mu[1] * unit.x.array

    options = {"bcs": [profile], "outputs": {"pressure": ufl.split(w)[1] * dx}}
    plain = {"bcs": [fem.dirichletbc(inflow, dofs, W.sub(0))]}
    parameters = {"reynolds": reynolds, "speed": speed}
    low, high = [10, 0.5], [80, 1]
    return NonlinearScript(F, w, parameters, low, high, options, 3, prepare=prepare, plain=plain)


@cache
def cavity():
    """Navier-Stokes in blocks, with a pressure that is fixed only up to a constant."""
    V, Q = (fem.functionspace(square(6), own) for own in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p = fem.Function(V, name="u"), fem.Function(Q, name="p")
    (reynolds,) = constants(V.mesh, 10)
    F = navier_stokes_terms(u, p, ufl.TestFunction(V), ufl.TestFunction(Q), 1 / reynolds)
    lid = fem.Function(V)
    lid.interpolate(lambda x: [4 * x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]])
    bcs, mean = [fem.dirichletbc(lid, boundary_dofs(V))], fem.form(p * dx)
    corner = fem.locate_dofs_geometrical(Q, lambda x: x[0] + x[1] < 1e-9)
    J = [[ufl.derivative(row, own) for own in (u, p)] for row in F]
    J[1][1] = constant(V.mesh, 0) * inner(ufl.TrialFunction(Q), ufl.TestFunction(Q)) * dx

    def finish():
        p.x.array[:] -= WORLD.allreduce(fem.assemble_scalar(mean))

    plain = {"bcs": [*bcs, fem.dirichletbc(constant(V.mesh, 0), corner, Q)], "J": J}
    given = F, [u, p], {"reynolds": reynolds}, [10], [150], {"bcs": bcs}
    return NonlinearScript(*given, ramp=3, finish=finish, plain=plain)


@cache
def discontinuous():
    """Interior penalties, with a conductivity in u on the facets too."""
    V, u, v, x = scalar(6, ("DG", 1))
    (beta, source), n = constants(V.mesh, 1, 1), ufl.FacetNormal(V.mesh)
    k, jump, avg = 1 + beta * u**2, ufl.jump, ufl.avg
    F = (k * inner(grad(u), grad(v)) - inner(source * x[0], v)) * dx
    F += inner(100 * avg(k) * jump(u, n) - avg(k * grad(u)), jump(v, n)) * dS
    F += inner(100 * u - k * dot(grad(u), n), v) * ds
    return NonlinearScript(F, u, {"beta": beta, "source": source}, [0, 5], [3, 30], ramp=2)


@cache
def allen_cahn():
    """Backward Euler, from a state that holds a parameter."""
    V, u, v, x = scalar()
    u_n, (width, level), step = fem.Function(V, name="u_n"), constants(V.mesh, 0.05, 0), 0.2
    F = (inner((u - u_n) / step + u**3 - u, v) + width * inner(grad(u), grad(v))) * dx
    initial = {u_n: level + 0.5 * ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1] ** 2)}
    time = TimeSteps(step * np.arange(1, 11), {u_n: u}, initial=initial)

    def start(mu):
        u_n.interpolate(lambda x: mu[1] + 0.5 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1] ** 2))
        u.x.array[:] = u_n.x.array

    options = {"time": time, "outputs": {"well": (1 - u**2) ** 2 * dx}}
    parameters = {"width": width, "level": level}
    return NonlinearScript(F, u, parameters, [0.04, 0], [0.1, 0.2], options, start=start)


@cache
def burgers():
    """Crank-Nicolson, with an inflow that changes with time."""
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 100), ("Lagrange", 1))
    u, u_n, v = fem.Function(V, name="u"), fem.Function(V, name="u_n"), ufl.TestFunction(V)
    (viscosity, speed, t), step = constants(V.mesh, 0.05, 1, 0), 0.04

    def operator(w):
        return viscosity * inner(w.dx(0), v.dx(0)) + inner(w * w.dx(0), v)

    F = (inner((u - u_n) / step, v) + (operator(u) + operator(u_n)) / 2) * dx
    inflow, dofs = constant(V.mesh, 0), boundary_dofs(V, left)

    def prepare(mu):
        inflow.value = mu[1] * np.sin(2 * t.value)

    options = {
        "bcs": [DirichletProfile(speed * ufl.sin(2 * t), dofs, V)],
        "time": TimeSteps(step * np.arange(1, 26), {u_n: u}, t=t),
        "outputs": {"mass": u * dx},
    }
    given = F, u, {"viscosity": viscosity, "speed": speed}, [0.03, 0.5], [0.1, 1.2], options
    return NonlinearScript(
        *given, prepare=prepare, plain={"bcs": [fem.dirichletbc(inflow, dofs, V)]}
    )


@cache
def bratu():
    """It has no solution beyond a fold at about 6.9."""
    V, u, v, _ = scalar()
    (heat,) = constants(V.mesh, 1)
    F = (inner(grad(u), grad(v)) - inner(heat * ufl.exp(u), v)) * dx
    options = {"bcs": [held(V)], "outputs": {"mean": u * dx}}
    return NonlinearScript(F, u, {"heat": heat}, [0.5], [6.5], options)


@cache
def elastica():
    """The angle along a clamped column, by the derivative of its energy. It buckles at π²/4."""
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 40), ("Lagrange", 1))
    u, (load, push) = fem.Function(V, name="angle"), constants(V.mesh, 0, 0.02)
    energy = (u.dx(0) ** 2 / 2 + load * ufl.cos(u) - push * ufl.sin(u)) * dx
    F = ufl.derivative(energy, u, ufl.TestFunction(V))
    options = {"bcs": [held(V, 0, left)], "outputs": {"tip": ufl.sin(u) * dx}}
    parameters = {"load": load, "push": push}
    return NonlinearScript(F, u, parameters, [0, 0.02], [5, 0.1], options, ramp=100)


@cache
def reduced(case, count=200):
    """Tests share it, so those that change it take a copy."""
    script = case()
    return SketchedReducedBasis(script.forms, script.sample(count), error_tol=1e-4)


def full_solves(rb):
    return rb._training.primal.solved
