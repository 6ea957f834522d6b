"""Time-dependent problems, each with the loop that its author has."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import constant
from time_loops import Loop
from ufl import div, dx, grad, inner
from user_scripts import boundary_dofs, tags_of

from dolfinx_sketchmor import (
    DirichletProfile,
    Piecewise,
    PointLoad,
    PointValue,
    SketchedReducedBasis,
    TimeSteps,
)

WORLD = MPI.COMM_WORLD
# For what adds nothing on several ranks, and is still to be shared between the builds.
one_rank = pytest.mark.skipif(WORLD.size > 1, reason="runs on one rank only")
DT = 0.02
TIMES = DT * np.arange(1, 31)


@cache
def square(n=16):
    return mesh.create_unit_square(WORLD, n, n)


def scalar(n=16, element=("Lagrange", 1)):
    V = fem.functionspace(square(n), element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def constants(domain, *values):
    return [constant(domain, value) for value in values]


def left(x):
    return np.isclose(x[0], 0)


def shift(*functions):
    """The loop's update where each Function takes the values of the one before."""

    def update(values):
        for function in functions:
            function.x.array[:], values = values, function.x.array.copy()

    return update


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0])


@cache
def backward_euler():
    """Heat in two materials, with a power and a wall temperature as signals."""
    V, u, v, x = scalar()
    u_n, kappa = fem.Function(V, name="u_n"), fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    level, power, wall, t = constants(V.mesh, 1, 0, 0, 0)
    signals = {"power": (power, 1.0 * (TIMES < 0.3)), "wall": (wall, np.sin(5 * TIMES))}
    time = TimeSteps(TIMES, {u_n: u}, t=t, initial={u_n: level * (1 + x[1])}, signals=signals)
    outputs = {
        "mean": (1 + t) * u * dx,
        "corner": PointValue(u, (1, 1)),
        "rate": (u - u_n) / DT * dx,
    }
    return Loop(
        (inner(u, v) / DT + kappa * inner(grad(u), grad(v))) * dx,
        inner(u_n / DT + 5 * power * x[0] * x[1], v) * dx,
        {"kappa": Piecewise(kappa, tags_of(V.mesh, lambda x: 1 + (x[1] > 0.5))), "level": level},
        [0.3, 0.3, -1],
        [2, 2, 1],
        {
            "bcs": [fem.dirichletbc(wall, boundary_dofs(V, left), V)],
            "outputs": outputs,
            "time": time,
        },
        start=lambda mu: u_n.interpolate(lambda x: mu[2] * (1 + x[1])),
        update=shift(u_n),
    )


@cache
def crank_nicolson():
    """Transport by a flow that turns with time, from an initial state that is not separable."""
    V, u, v, x = scalar()
    u_n, (speed, width, t) = fem.Function(V, name="u_n"), constants(V.mesh, 1, 9, 0)
    flow = speed * ufl.as_vector([ufl.cos(2 * t), ufl.sin(2 * t)])

    def operator(w):
        return (0.02 * inner(grad(w), grad(v)) + inner(ufl.dot(flow, grad(w)), v)) * dx

    blob = ufl.exp(-width * ((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2))
    time = TimeSteps(TIMES, {u_n: u}, t=t, initial={u_n: blob})
    bcs = [fem.dirichletbc(constant(V.mesh, 0), boundary_dofs(V, left), V)]
    return Loop(
        inner(u, v) * dx + DT / 2 * operator(u),
        inner(u_n, v) * dx - DT / 2 * operator(u_n),
        {"speed": speed, "width": width},
        [0.3, 10],
        [0.8, 20],
        {"bcs": bcs, "outputs": {"square": inner(u, u) * dx}, "time": time},
        start=lambda mu: u_n.interpolate(
            lambda x: np.exp(-mu[1] * ((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2))
        ),
        update=shift(u_n),
    )


@cache
def bdf2():
    """A source that moves, and boundary values that travel."""
    V, u, v, x = scalar()
    u_n, u_nn, g = (fem.Function(V, name=name) for name in ("u_n", "u_nn", "g"))
    kappa, speed, t = constants(V.mesh, 1, 1, 0)
    source = 20 * ufl.exp(-10 * ((x[0] - 0.2 - speed * t) ** 2 + (x[1] - 0.5) ** 2))
    u_n.interpolate(lambda x: np.sin(3 * x[1]))
    u_nn.interpolate(u_n)
    return Loop(
        (1.5 / DT * inner(u, v) + kappa * inner(grad(u), grad(v))) * dx,
        inner((2 * u_n - 0.5 * u_nn) / DT + source, v) * dx(degree=4),
        {"kappa": kappa, "speed": speed},
        [0.1, 0.5],
        [0.5, 1],
        {
            "bcs": [fem.dirichletbc(g, boundary_dofs(V, left))],
            "data": {g: ufl.sin(3 * x[1] - 4 * t)},
            "outputs": {"moment": x[0] * u * dx},
            "time": TimeSteps(TIMES, {u_n: u, u_nn: u_n}, t=t),
        },
        prepare=lambda mu: g.interpolate(lambda x: np.sin(3 * x[1] - 4 * t.value)),
        update=shift(u_n, u_nn),
    )


@cache
def central_differences(steps=60):
    """An undamped membrane, explicit."""
    (V, u, v, x), dt = scalar(), 0.01
    u_n, u_nn = fem.Function(V, name="u_n"), fem.Function(V, name="u_nn")
    c = constant(V.mesh, [1, 1])
    stiffness = ufl.conditional(ufl.real(x[0]) < 0.5, c[0], c[1]) ** 2

    def start(_):
        u_n.interpolate(bump)
        u_nn.interpolate(bump)

    start(None)
    energy = (inner(u - u_n, u - u_n) / dt**2 + stiffness * inner(grad(u), grad(u_n))) * dx
    return Loop(
        inner(u, v) * dx,
        (inner(2 * u_n - u_nn, v) - dt**2 * stiffness * inner(grad(u_n), grad(v))) * dx,
        {"c": c},
        0.7,
        1.2,
        {
            "bcs": [fem.dirichletbc(constant(V.mesh, 0), boundary_dofs(V), V)],
            "outputs": {"energy": energy},
            "time": TimeSteps(dt * np.arange(1, steps + 1), {u_n: u, u_nn: u_n}),
        },
        update=shift(u_n, u_nn),
    )


def beam(steps, alpha_m, alpha_f, damping):
    """Generalised-α, which is Newmark's trapezoidal rule where both α are zero."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [3, 1]], [18, 6], mesh.CellType.quadrilateral)
    V, dt = fem.functionspace(domain, ("Lagrange", 1, (2,))), 0.5
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u_n, v_n, a_n = (fem.Function(V, name=name) for name in ("u_n", "v_n", "a_n"))
    lame, density, t = constants(domain, 1, 1, 0)
    gamma = 0.5 + alpha_f - alpha_m
    beta = (gamma + 0.5) ** 2 / 4

    def advanced(u, u_n, v_n, a_n):
        a = (u - u_n - dt * v_n) / (beta * dt**2) - (0.5 / beta - 1) * a_n
        return u, v_n + dt * ((1 - gamma) * a_n + gamma * a), a

    def stiffness(u, v):
        return 2 * inner(ufl.sym(grad(u)), grad(v)) + lame * inner(div(u), div(v))

    def update(values):
        states = [state.x.array for state in (u_n, v_n, a_n)]
        for state, new in zip(states, advanced(values, *states), strict=True):
            state[:] = new

    _, v_new, a_new = advanced(u, u_n, v_n, a_n)
    form = density * inner((1 - alpha_m) * a_new + alpha_m * a_n, v)
    form += stiffness((1 - alpha_f) * u + alpha_f * u_n + damping * v_new, v)
    bent = ufl.as_vector([0, 0.01 * x[0] ** 2])
    previous = {u_n: u, v_n: v_new, a_n: a_new}
    time = TimeSteps(dt * np.arange(1, steps + 1), previous, t=t, initial={v_n: bent})
    energy = (density * inner(v_new, v_new) + stiffness(u, u)) * dx
    options = {
        "bcs": [fem.dirichletbc(constant(domain, [0, 0]), boundary_dofs(V, left), V)],
        "outputs": {"tip": PointValue(u[1], (3, 1)), "energy": energy},
        "time": time,
    }
    a, L = ufl.system((form - damping * inner(ufl.as_vector([ufl.sin(t) / 9, 0]), v)) * dx)
    return Loop(
        a,
        L,
        {"lame": lame, "density": density},
        [1, 1],
        [3, 1.5],
        options,
        start=lambda _: v_n.interpolate(lambda x: [0 * x[0], 0.01 * x[0] ** 2]),
        update=update,
    )


@cache
def newmark(steps=40):
    return beam(steps, 0, 0, 0)


@cache
def generalised_alpha():
    return beam(40, 0.2, 0.4, 0.05)


@cache
def first_order_wave(steps=40):
    """A displacement and a velocity in one mixed space, by the midpoint rule."""
    element = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(square(10), basix.ufl.mixed_element([element, element]))
    (u, p), (v, q), w_n = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W, name="w_n")
    (u_n, p_n), c, x = ufl.split(w_n), constant(W.mesh, 1), ufl.SpatialCoordinate(W.mesh)
    w_n.sub(0).interpolate(bump)
    stiffness = 1 + c * x[0]
    form = inner((u - u_n) / 0.05 - (p + p_n) / 2, v) + inner((p - p_n) / 0.05, q)
    form += stiffness * inner(grad(u + u_n) / 2, grad(q))
    walls = [fem.dirichletbc(constant(W.mesh, 0), boundary_dofs(V), V) for V in map(W.sub, (0, 1))]
    options = {
        "bcs": walls,
        "outputs": {"energy": (inner(p, p) + stiffness * inner(grad(u), grad(u))) * dx},
        "time": TimeSteps(0.05 * np.arange(1, steps + 1), {w_n: ufl.TrialFunction(W)}),
    }
    return Loop(*ufl.system(form * dx), {"c": c}, 0.5, 1, options, update=shift(w_n))


def taylor_hood():
    return [
        basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "triangle", 1),
    ]


@cache
def stokes():
    """A channel with a pulsing inflow. The state is the velocity alone, in a space of its own."""
    W = fem.functionspace(square(8), basix.ufl.mixed_element(taylor_hood()))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    V, places = W.sub(0).collapse()
    u_n, g = fem.Function(V, name="u_n"), fem.Function(V, name="g")
    nu, swirl, t = constants(W.mesh, 1, 1, 0)
    facets = mesh.locate_entities_boundary(W.mesh, 1, lambda x: x[0] < 0.99)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))
    a = inner(u, v) / DT + nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    inflow = ufl.as_vector([4 * x[1] * (1 - x[1]) * ufl.sin(6 * t), 0])
    return Loop(
        a * dx,
        inner(u_n / DT + swirl * ufl.as_vector([x[1] ** 2, -x[0]]), v) * dx,
        {"nu": nu, "swirl": swirl},
        [0.05, -5],
        [1, 5],
        {
            "bcs": [bc],
            "data": {g: inflow},
            "outputs": {"pressure": p * dx},
            "time": TimeSteps(TIMES, {u_n: u}, t=t),
        },
        prepare=lambda _: g.interpolate(
            lambda x: [4 * x[1] * (1 - x[1]) * np.sin(6 * t.value), 0 * x[0]]
        ),
        update=lambda values: shift(u_n)(values[np.ravel(places)]),
    )


@cache
def stokes_in_blocks():
    """A cavity of any width, whose pressure has zero mean, by BDF2."""
    domain = mesh.create_unit_square(WORLD, 6, 6)
    V, Q = (fem.functionspace(domain, element) for element in taylor_hood())
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    u_n, u_nn = fem.Function(V, name="u_n"), fem.Function(V, name="u_nn")
    nu, width, t = constants(domain, 1, 1, 0)
    a = 1.5 / DT * inner(u, v) + nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    force = ufl.as_vector([ufl.cos(5 * t) * x[1] ** 2, x[0] * t])
    L = [inner((2 * u_n - u_nn / 2) / DT + force, v) * dx, ufl.ZeroBaseForm((q,))]
    bcs = [fem.dirichletbc(constant(domain, [0, 0]), boundary_dofs(V), V)]
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    pinned = {"bcs": [*bcs, fem.dirichletbc(constant(domain, 0), corner, Q)]}
    pinned["a"] = ufl.extract_blocks((a + constant(domain, 0) * inner(p, q)) * dx)
    pressure = fem.Function(Q)
    integrals = fem.form([pressure * dx, constant(domain, 1) * dx])

    def centre(solution):
        pressure.x.array[:] = solution[1].x.array
        total, area = (WORLD.allreduce(fem.assemble_scalar(form)) for form in integrals)
        solution[1].x.array[:] -= total / area

    return Loop(
        ufl.extract_blocks(a * dx),
        L,
        {"nu": nu, "width": width},
        [0.1, 0.8],
        [1, 1.5],
        {
            "bcs": bcs,
            "shape": [width * x[0], x[1]],
            "outputs": {"energy": inner(u, u) * dx},
            "time": TimeSteps(TIMES, {u_n: u, u_nn: u_n}, t=t),
        },
        move=lambda x, mu: [mu[1] * x[0], x[1], x[2]],
        meshes=(domain,),
        finish=centre,
        plain=pinned,
        update=lambda velocity, _: shift(u_n, u_nn)(velocity),
    )


@cache
def growing_rod():
    """Steps that grow longer, on a mesh that does too, under a point load."""
    domain = mesh.create_unit_interval(WORLD, 60)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u_n, end = fem.Function(V, name="u_n"), fem.Function(V)
    rate, dt, t = constants(domain, 1, 0.01, 0)
    lengths = np.geomspace(0.002, 0.05, 25)
    end.x.array[boundary_dofs(V, lambda x: x[0] > 0.5)] = 1
    a, L = (inner(u, v) + dt * inner(grad(u), grad(v))) * dx, inner(u_n, v) * dx
    tip = ufl.conditional(ufl.real(end) > 0.5, dt * ufl.cos(9 * t), 0)
    return Loop(
        a,
        L,
        {"rate": rate},
        0,
        2,
        {
            "bcs": [DirichletProfile(rate * t, boundary_dofs(V, left), V)],
            "shape": [x[0] * (1 + rate * t)],
            "point_loads": [PointLoad(v, [1], dt * ufl.cos(9 * t))],
            "outputs": {"heat": u * dx},
            "time": TimeSteps(np.cumsum(lengths), {u_n: u}, t=t, signals={"dt": (dt, lengths)}),
        },
        move=lambda x, mu: [x[0] * (1 + mu[0] * t.value.real), x[1], x[2]],
        meshes=(domain,),
        prepare=lambda mu: setattr(wall, "value", mu[0] * t.value),
        plain={
            "L": L + inner(tip, v) * ufl.ds,
            "bcs": [fem.dirichletbc(wall := constant(domain, 0), boundary_dofs(V, left), V)],
        },
        update=shift(u_n),
    )


@cache
def schroedinger(steps=40):
    """A wave packet in a well, by Crank-Nicolson."""
    domain = mesh.create_unit_interval(WORLD, 60)
    V, dt = fem.functionspace(domain, ("Lagrange", 1)), 0.002
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u_n, depth = fem.Function(V, name="u_n"), constant(domain, 1)
    u_n.interpolate(lambda x: np.sin(np.pi * x[0]) ** 4 * np.exp(6j * x[0]))
    mean = (u + u_n) / 2
    form = 1j * inner(u - u_n, v) / dt - inner(grad(mean), grad(v)) / 2
    form -= depth * inner((x[0] - 0.5) ** 2 * mean, v)
    options = {
        "bcs": [fem.dirichletbc(constant(domain, 0), boundary_dofs(V), V)],
        "outputs": {"energy": inner(u, u) * dx, "position": inner(x[0] * u, u) * dx},
        "time": TimeSteps(dt * np.arange(1, steps + 1), {u_n: u}),
    }
    return Loop(*ufl.system(form * dx), {"depth": depth}, 0, 400, options, update=shift(u_n))


CASES = [
    *(backward_euler, crank_nicolson, bdf2, central_differences, newmark, generalised_alpha),
    *(first_order_wave, stokes, stokes_in_blocks, growing_rod),
    pytest.param(schroedinger, marks=pytest.mark.complex_only),
]


@cache
def reduced(case):
    return SketchedReducedBasis(case().forms, case().sample(40), error_tol=1e-4)
