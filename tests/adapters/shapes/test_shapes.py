"""Shapes on each kind of mesh against the mesh really moved; folds; and what is written."""

import re
from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from form_cases import COMM, arguments, square
from problems import constant, side_dofs
from script_cases import data_on_a_submesh
from shape_cases import bulged, hinged, reshaped, twisted
from ufl import curl, ds, dx, grad, inner
from user_scripts import Script, tags_of

from dolfinx_sketchmor import (
    DirichletProfile,
    ParametricForms,
    Piecewise,
    PointValue,
    ReducedModel,
    SketchedReducedBasis,
)


def diffusion(domain, element=("P", 1), weight=1):
    (u, v), k = arguments(fem.functionspace(domain, element)), constant(domain, 1)
    x, slope = ufl.SpatialCoordinate(domain), curl if element[0] == "N1curl" else grad
    a = (inner(slope(u), slope(v)) + k * weight * inner(u, v)) * dx
    L = inner(x if v.ufl_shape else x[0], v) * ds
    return Script(a, L, {"k": k}, 0.5, 2), (domain,), x


def curved(degree=2):
    cells = np.array([[0, 1, 2, 3, 4, 5], [1, 6, 2, 7, 3, 8]])[: 2 * (COMM.rank == 0)]
    points = [
        [0, 0],
        [1, 0],
        [0, 1],
        [0.5, 0.55],
        [0, 0.5],
        [0.5, -0.1],
        [1, 1],
        [0.5, 1],
        [1, 0.5],
    ]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", degree, shape=(2,)))
    return mesh.create_mesh(COMM, cells, element, np.array(points)[: 9 * (COMM.rank == 0)])


def roof():
    cube = mesh.create_unit_cube(COMM, 2, 2, 1)
    top = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[2], 1))
    return mesh.create_submesh(cube, 2, top)[0]


def lifted(lib, x, s):
    return [*hinged(lib, x, s), x[2] + s[0] * x[0]]


def turned(lib, x, s):
    cos, sin = lib.cos(s[0]), lib.sin(s[0])
    return [cos * x[0] - 2 * sin * x[1], sin * x[0] + 2 * cos * x[1]]


def sized():
    domain = square(2)
    sizes = ufl.CellVolume, ufl.Circumradius, ufl.MinCellEdgeLength
    script, meshes, x = diffusion(domain, weight=sum(size(domain) for size in sizes))
    script.L = inner(ufl.FacetArea(domain), script.L.arguments()[0]) * ds
    return script, meshes, x


def sized_quadrilaterals():
    domain = square(2, mesh.CellType.quadrilateral)
    return diffusion(domain, weight=ufl.CellDiameter(domain) + ufl.MinCellEdgeLength(domain))


# The problem, its map, and whether its terms are exact.
MESHES = {
    "interval": (
        lambda: diffusion(mesh.create_unit_interval(COMM, 6)),
        lambda lib, x, s: [x[0] + s[0] * abs(x[0] - 0.5) + s[1]],
        True,
    ),
    "tetrahedra": (
        lambda: diffusion(mesh.create_unit_cube(COMM, 2, 1, 1), ("N1curl", 1)),
        lifted,
        True,
    ),
    "quadrilaterals": (lambda: diffusion(square(2, mesh.CellType.quadrilateral)), hinged, True),
    "curved": (lambda: diffusion(curved(), ("P", 2)), bulged, False),
    "surface": (lambda: diffusion(roof()), lifted, True),
    "dome": (lambda: diffusion(roof()), lambda lib, x, s: [x[0], x[1], s[0] * x[0] * x[1]], False),
    "turned": (lambda: diffusion(square(2)), turned, True),
    "sizes": (sized, hinged, True),
    "bent_sizes": (sized, bulged, False),
    "bent_quadrilaterals": (sized_quadrilaterals, bulged, False),
    "twisted_quadrilaterals": (sized_quadrilaterals, twisted, False),
    "sheared_quadrilaterals": (sized_quadrilaterals, hinged, True),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.in_turns
def test_the_answer_is_that_of_the_moved_mesh(name):
    problem, formula, is_exact = MESHES[name]
    count = 2 if formula in (hinged, lifted) or name == "interval" else 1
    script = reshaped(*problem(), formula, [0] * count, [0.3] * count)
    nodes = script.meshes[0].geometry.x.copy()
    rb = SketchedReducedBasis(script.forms, script.sample(60), error_tol=1e-6)
    script.assert_matches(rb)
    assert (rb.evaluate(script.sample(1)).interpolation_error is None) == is_exact
    assert np.array_equal(script.meshes[0].geometry.x, nodes)


@cache
def halves():
    """The interface moves to s, and the map is written half by half."""
    script, (domain,), x = diffusion(square(4))
    s = constant(domain, 0.5)
    along = ufl.conditional(x[0] < 0.5, 2 * s * x[0], s + (1 - s) * (2 * x[0] - 1))
    return script.changed(parameters={"k": script.parameters["k"], "s": s}, shape=[along, x[1]])


def test_a_stretch_has_few_terms_and_rigorous_bounds():
    assert len(halves().operator) == 6  # Two slopes and a mass, on each half.
    mu = np.random.default_rng(0).uniform([0.5, 0.2], [2, 0.8], (30, 2))
    rb = SketchedReducedBasis(halves(), mu[4:], tol=0, max_size=3)
    assert rb.certify().stability == "min-theta"
    assert (rb.validate(mu[:4]).effectivities > 1).all()


def test_a_fold_is_refused_in_training_and_in_a_stored_model(shared_tmp_path):
    with pytest.raises(ValueError, match=r"shape folds or flattens a cell at mu = \(k.*s ?= ?1"):
        SketchedReducedBasis(halves(), [[1, 0.5], [1, 1]])
    rb = SketchedReducedBasis(halves(), [[1, 0.3], [2, 0.7]])
    rb.model.save(path := shared_tmp_path / f"model{COMM.rank}.npz")
    for call in (ReducedModel.load(path).evaluate, rb.solve_full, lambda mu: rb.extend([mu])):
        with pytest.raises(ValueError, match="shape folds"):
            call([1, -0.1])


@pytest.mark.parametrize("formula", [bulged, lambda lib, x, s: [x[0] + lib.sin(s[0] * x[0]), x[1]]])
def test_a_smooth_map_that_folds_one_cell_is_refused(formula):
    script = reshaped(*diffusion(square(4)), formula, [0], [0.1])
    with pytest.raises(ValueError, match=r"shape folds.*-1\.2"):
        SketchedReducedBasis(script.forms, [[1, s] for s in np.linspace(0, 0.1, 20)] + [[1, -1.2]])


def test_materials_and_functions_may_describe_the_map():
    script, (domain,), x = diffusion(square(4))
    slope = fem.Function(fem.functionspace(domain, ("DG", 0)))
    slope.x.array[:] = 1
    stretches = Piecewise(slope, tags_of(domain, lambda x: 1 + (x[0] > 0.5)))
    shape = [0.5 + slope * (x[0] - 0.5), x[1]]
    script = Script(script.a, script.L, script.parameters | {"slopes": stretches}, 0.5, 2)
    script.options, script.meshes = {"shape": shape}, (domain,)
    script.move = lambda x, mu: [0.5 + np.where(x[0] < 0.5, *mu[1:]) * (x[0] - 0.5), x[1], x[2]]
    assert len(script.forms.operator) == 6
    script.assert_matches(SketchedReducedBasis(script.forms, script.sample(60), error_tol=1e-6))


def test_a_mesh_may_shrink_to_micrometres_or_lie_far_from_the_origin():
    script, (domain,), x = diffusion(square(8))
    k, (v, u) = script.parameters["k"], script.a.arguments()
    given = {"a": inner(u, v) * dx, "L": inner(1, v) * dx, "outputs": {"area": u * dx}}
    tiny = SketchedReducedBasis(script.changed(**given, shape=5e-7 * k * x), [1, 2])
    assert tiny.evaluate(2).outputs["area"] == pytest.approx(1e-12, rel=1e-9, abs=0)
    domain.geometry.x[:, :2] += 5e6
    shape = [x[0] + k * abs(x[0] - 5e6 - 0.5) / 4, x[1]]
    far = SketchedReducedBasis(
        script.changed(outputs=given["outputs"], shape=shape), np.linspace(1, 2, 9)
    )
    assert far.validate([1.3]).relative_errors[0] < 1e-3


@pytest.mark.parametrize("formula", [lambda y: 1 / y, lambda y: ufl.exp(35 * (1 - y))])
def test_boundary_values_may_be_huge_elsewhere(formula):
    script, _, x = diffusion(square(4))
    k, V = script.parameters["k"], script.forms.function_space
    dofs = side_dofs(V, 1, 1)
    forms = script.changed(
        bcs=[DirichletProfile(k * formula(x[1]), dofs, V)], shape=[k * x[0], x[1]]
    )
    np.testing.assert_allclose(SketchedReducedBasis(forms, [1, 2]).solve(2).x.array[dofs], 2)


def test_a_term_that_is_tiny_at_first_is_not_taken_for_absent():
    script, _, x = diffusion(square(2), weight=1e-17)
    forms = script.changed(L=inner(1, script.L.arguments()[0].dx(0)) * dx, shape=[2 * x[0], x[1]])
    with pytest.raises(ValueError, match=r"leaves a constant open near .* typical values"):
        SketchedReducedBasis(forms, [1e17, 2e17])


def test_data_on_a_submesh_move_with_it():
    script = data_on_a_submesh.__wrapped__()
    domain, (f,) = script.forms.function_space.mesh, script.L.coefficients()
    x, k = ufl.SpatialCoordinate(domain), script.parameters["k"]
    script.options["data"] = {f: k * x[0] + x[1]}
    script.prepare = lambda mu: f.interpolate(lambda x: mu[0] * x[0] + x[1])
    script = reshaped(script, (domain, f.function_space.mesh), x, turned, [0], [0.3])
    script.assert_matches(SketchedReducedBasis(script.forms, script.sample(80), error_tol=1e-5))


def test_write_shows_each_moved_shape(shared_tmp_path):
    script, (domain,), x = diffusion(square(2))
    k, nodes = script.parameters["k"], domain.geometry.x.copy()
    rb = SketchedReducedBasis(script.changed(shape=[k * x[0], x[1]]), [1, 2, 3, 4], tol=1e-2)
    rb.write(shared_tmp_path / "u.pvd", [2, 3])
    COMM.barrier()
    for step, width in enumerate([2, 3]):
        texts = (path.read_text() for path in shared_tmp_path.glob(f"u_p*_{step:06}.vtu"))
        found = " ".join(re.search(r"<Points>\s*<[^>]*>([^<]*)", text)[1] for text in texts)
        assert np.array(found.split(), float)[::3].max() == pytest.approx(width)
    assert np.array_equal(domain.geometry.x, nodes)


def test_what_a_shape_cannot_follow_is_refused():
    script, (domain,), x = diffusion(square(2))
    k, thickness = script.parameters["k"], fem.Function(fem.functionspace(domain, ("DG", 0)))
    thickness.x.array[:] = 1
    layers = {"k": k, "t": Piecewise(thickness, tags_of(domain, lambda x: 1 + (x[0] > 0.5)))}
    with pytest.raises(ValueError, match="would tear the mesh"):
        script.changed(parameters=layers, shape=[x[0], thickness * x[1]])
    u, v = arguments(fem.functionspace(domain, ("RT", 1)))
    outputs = {"s": PointValue(u[0], (0.3, 0.3))}
    with pytest.raises(ValueError, match="at a point of a Piola-mapped element"):
        ParametricForms(inner(u, v) * dx, 0, {"k": k}, outputs=outputs, shape=k * x)
    with pytest.raises(ValueError, match="shape must move several meshes"):
        other = arguments(fem.functionspace(square(3), ("P", 1)))
        a = [[inner(u, v) * dx, None], [None, inner(*other) * dx]]
        ParametricForms(a, 0, {"k": k}, shape=k * x)
