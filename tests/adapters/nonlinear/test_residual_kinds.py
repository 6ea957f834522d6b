"""What else a residual may hold, each against NonlinearProblem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from nonlinear_cases import held, scalar
from nonlinear_scripts import NonlinearScript
from time_cases import WORLD, constants, left
from ufl import ds, dx, grad, inner
from user_scripts import tags_of

from dolfinx_sketchmor import Piecewise, PointLoad, SketchedReducedBasis, TimeSteps

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


def linear():
    V, u, v, x = scalar(6)
    (k,) = constants(V.mesh, 1)
    F = ((1 + k * x[0]) * inner(grad(u), grad(v)) - inner(x[1], v)) * dx
    return NonlinearScript(F, u, {"k": k}, [0], [5], {"bcs": [held(V)]})


def moving_source():
    """A load that is not separable, and data that hold a parameter, on curved quadrilaterals."""
    domain = mesh.create_unit_square(WORLD, 6, 6, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 1] *= 1 + domain.geometry.x[:, 0] ** 2
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, wall, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, (place,) = ufl.SpatialCoordinate(domain), constants(domain, 0.5)
    source = 5 * ufl.exp(-4 * (x[0] - place) ** 2)
    F = (inner(grad(u), grad(v)) + inner(u**3 - source, v)) * dx(degree=4)
    options = {"bcs": [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, left))]}
    options["data"] = {wall: ufl.sin(place * x[1])}

    def prepare(mu):
        wall.interpolate(lambda x: np.sin(mu[0] * x[1]))

    return NonlinearScript(F, u, {"place": place}, [0], [1], options, prepare=prepare)


def submesh():
    """A reaction on one edge, with a field of its own."""
    V, u, v, _ = scalar(6)
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[1], 0))
    edge, edge_map, *_ = mesh.create_submesh(V.mesh, 1, facets)
    Q = fem.functionspace(edge, ("Lagrange", 1))
    m, q, (rate,) = fem.Function(Q), ufl.TestFunction(Q), constants(V.mesh, 1)
    bottom = ds(1, domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, facets, 1))
    exchange = rate * u * (1 - m)
    F = [
        inner(grad(u), grad(v)) * dx + inner(exchange, v) * bottom,
        inner(m - exchange, q) * bottom,
    ]
    options = {"bcs": [held(V, 1, left)], "entity_maps": [edge_map]}
    return NonlinearScript(F, [u, m], {"rate": rate}, [0.5], [5], options)


def semi_implicit():
    """BDF2, whose conductivity is that of the last step; a signal heats it."""
    V, u, v, x = scalar(6)
    u_n, u_nn, (beta, power) = fem.Function(V), fem.Function(V), constants(V.mesh, 1, 0)
    rate, times = (1.5 * u - 2 * u_n + 0.5 * u_nn) / 0.1, 0.1 * np.arange(1, 7)
    F = (inner(rate - power * x[0], v) + (1 + beta * u_n**2) * inner(grad(u), grad(v))) * dx
    (t,) = constants(V.mesh, 0)
    time = TimeSteps(times, {u_n: u, u_nn: u_n}, t=t, signals={"power": (power, 20 * times)})

    def prepare(_):
        power.value = 20 * t.value

    options = {"bcs": [held(V, 0, left)], "time": time}
    return NonlinearScript(F, u, {"beta": beta}, [0], [2], options, prepare=prepare)


@pytest.mark.in_turns
@pytest.mark.parametrize(
    "case", [linear, moving_source, submesh, semi_implicit], ids=lambda case: case.__name__
)
def test_against_the_script(case):
    script = case()
    rb = SketchedReducedBasis(script.forms, np.linspace(script.low, script.high, 20), tol=1e-4)
    for mu in script.sample(3):
        assert script.compare(rb, mu)[0].max() < 2e-4
    assert (rb._parts.projection.residual.point_count == 0) == (case is linear)


@pytest.mark.once
def test_a_penalty_for_an_obstacle():
    V, u, v, _ = scalar(8)
    (load,) = constants(V.mesh, 1)
    F = (inner(grad(u), grad(v)) + inner(1e3 * ufl.max_value(u - 0.1, 0) - load, v)) * dx
    script = NonlinearScript(F, u, {"load": load}, [1], [5], {"bcs": [held(V)]})
    rb = SketchedReducedBasis(script.forms, np.linspace(1, 5, 50), error_tol=1e-3)
    assert max(script.compare(rb, mu)[0].max() for mu in script.sample(5)) < 2e-3


def test_materials_and_point_loads():
    """In one dimension, the flux is known, and so u + u³/3 is a broken line."""
    domain = mesh.create_unit_interval(WORLD, 20)
    V, cells = (fem.functionspace(domain, own) for own in (("Lagrange", 1), ("DG", 0)))
    u, k, v = fem.Function(V), fem.Function(cells), ufl.TestFunction(V)
    (power,), tags = constants(domain, 1), tags_of(domain, lambda x: 1 + (x[0] > 0.5))
    k.x.array[:] = 1
    F = k * (1 + u**2) * inner(u.dx(0), v.dx(0)) * dx
    options = {"bcs": [held(V, 0, left)], "point_loads": [PointLoad(v, (1,), power)]}
    parameters = {"k": Piecewise(k, tags), "power": power}
    script = NonlinearScript(F, u, parameters, [1, 1, 1], [2, 2, 2], options)
    rb = SketchedReducedBasis(script.forms, script.sample(40), error_tol=1e-5)
    found, x = rb.solve([1.2, 1.7, 1.5]).x.array, V.tabulate_dof_coordinates()[:, 0]
    expected = 1.5 * (np.minimum(x, 0.5) / 1.2 + np.maximum(x - 0.5, 0) / 1.7)
    np.testing.assert_allclose(found + found**3 / 3, expected, atol=3e-5)
