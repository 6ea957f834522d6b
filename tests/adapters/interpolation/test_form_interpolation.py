"""Factors that are not separable."""

from functools import cache

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from form_cases import COMM, arguments, assert_reduces, function, relative_error, square
from problems import Problem, constant, side_dofs
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

from dolfinx_sketchmor import ParametricForms, ReducedModel, SketchedReducedBasis


@cache
def space():
    V = fem.functionspace(square(8), ("Lagrange", 1))
    return V, [fem.dirichletbc(default_scalar_type(1), side_dofs(V, 0, 1), V)]


@cache
def moving_source():
    """The same Gaussian in the load and in an output."""
    V, bcs = space()
    (u, v), centre = arguments(V), constant(V.mesh, [0.5, 0.5])
    offset = ufl.SpatialCoordinate(V.mesh) - centre
    source = ufl.exp(-dot(offset, offset))
    a, outputs = inner(grad(u), grad(v)) * dx, {"absorbed": source * u * dx}
    return Problem(a, inner(source, v) * dx, {"centre": centre}, 0.3, 0.7, bcs, outputs)


@cache
def trained_source():
    return SketchedReducedBasis(moving_source().forms, moving_source().sample(300), tol=1e-7)


def graded(low, high):
    """A conductivity with a Function and a fixed Constant inside the factor."""
    V, bcs = space()
    (u, v), rate, fixed = arguments(V), constant(V.mesh, 1), constant(V.mesh, 2)
    depth = function(V, lambda x: x[0] / 2)
    a = ufl.exp(fixed * rate * depth) * inner(grad(u), grad(v)) * dx
    return Problem(a, inner(depth + fixed, v) * dx, {"rate": rate}, low, high, bcs), depth, fixed


def test_factor_in_the_load_and_an_output():
    assert_reduces(moving_source(), trained_source())


def test_factor_in_the_operator_with_a_lifting():
    problem, *_ = graded(0.5, 3)
    assert_reduces(problem, SketchedReducedBasis(problem.forms, problem.sample(60), tol=1e-7))


def test_a_coefficient_of_high_contrast_is_accurate_where_it_is_small():
    problem, *_ = graded(10, 15)
    operator = problem.forms.fitted(problem.sample(100), tol=1e-4).operator
    mu = problem.sample(1, seed=1)
    problem.assign(mu[0])
    direct = fem.petsc.assemble_matrix(fem.form(problem.a), problem.bcs, diag=0)
    direct.assemble()
    diagonals = [matrix.getDiagonal().array for matrix in operator.tensors]
    found = operator.coefficients(mu.astype(default_scalar_type))[0] @ diagonals
    np.testing.assert_allclose(found, direct.getDiagonal().array, rtol=1e-4)


@pytest.mark.parametrize("kind", ["masked", "cancelled"])
def test_a_load_far_below_its_factor_is_accurate(kind):
    V, _ = space()
    (u, v), rate = arguments(V), constant(V.mesh, 1)
    mask = function(V, lambda x: (x[0] > 0.7) if kind == "masked" else 1 + 0 * x[0])
    one, (low, high) = (0, (5, 20)) if kind == "masked" else (1, (1e-7, 1e-6))
    source = mask * (ufl.exp(-rate * ufl.SpatialCoordinate(V.mesh)[0]) - constant(V.mesh, one))
    a, L = (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(source, v) * dx(degree=2)
    problem = Problem(a, L, {"rate": rate}, low, high)
    rb = SketchedReducedBasis(problem.forms, problem.sample(100), tol=1e-3)
    for mu in problem.sample(5, seed=1):
        assert relative_error(rb.solve(mu), problem.reference(mu)) < 1e-3


@pytest.mark.once
def test_a_macro_element_is_interpolated_at_its_own_quadrature_points():
    V = fem.functionspace(square(2), basix.ufl.element("iso", "triangle", 1))
    (u, v), rate, x = arguments(V), constant(V.mesh, 1), ufl.SpatialCoordinate(V.mesh)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx(degree=2)
    problem = Problem(a, inner(ufl.sin(5 * rate * x[1]), v) * dx(degree=1), {"rate": rate}, 0.5, 2)
    assert_reduces(problem, SketchedReducedBasis(problem.forms, problem.sample(60), tol=1e-7))


def test_data_are_read_once_and_parameters_keep_their_values():
    problem, depth, fixed = graded(0.5, 3)
    forms, expected = problem.forms, problem.reference([2])
    problem.assign([7])
    depth.x.array[:], fixed.value = np.nan, -1
    points = problem.V.mesh.geometry.x
    points *= 2
    try:
        with pytest.warns(UserWarning, match="changed.*the mesh; the Function.*the Constant"):
            rb = SketchedReducedBasis(forms, problem.sample(60), tol=1e-7)
            assert relative_error(rb.solve(2), expected) < 1e-6
            assert relative_error(rb.solve_full(2), expected) < 1e-10
        assert np.isnan(depth.x.array).all() and fixed.value == -1
    finally:
        points /= 2
    assert problem.parameters["rate"].value == 7


@pytest.mark.real_only
def test_cells_facets_and_end_points_share_one_interpolant():
    domain = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("DG", 1))
    (u, v), rate = arguments(V), constant(domain, 1)
    kappa = ufl.exp(rate * function(V, lambda x: x[0]))
    a = kappa * inner(grad(u), grad(v)) * dx + 50 * avg(kappa) * inner(jump(u), jump(v)) * dS
    problem = Problem(a + kappa * inner(u, v) * ds, inner(1, v) * dx, {"rate": rate}, 0.5, 2)
    rb = SketchedReducedBasis(problem.forms, problem.sample(60), tol=1e-7)
    assert_reduces(problem, rb)
    assert repr(rb.forms).count("between its points") == 1


@pytest.mark.complex_only
def test_upwinding_with_a_parametric_direction():
    domain = square(3)
    V = fem.functionspace(domain, ("DG", 0))
    (u, v), angle = arguments(V), constant(domain, 1)
    flow = dot(ufl.as_vector([ufl.cos(angle), ufl.sin(angle)]), ufl.FacetNormal(domain))
    outflow = (flow + abs(flow)) / 2 * u
    a = inner(u, v) * dx + inner(jump(outflow), jump(v)) * dS + inner(outflow, v) * ds
    problem = Problem(a, inner(1, v) * dx, {"angle": angle}, 0.1, 1.4)
    assert_reduces(problem, SketchedReducedBasis(problem.forms, problem.sample(99), tol=1e-7))


def test_the_error_is_reported_and_follows_tol():
    problem = moving_source()
    mu, sizes = problem.sample(20, seed=1), []
    for rb in (
        SketchedReducedBasis(problem.forms, problem.sample(300), tol=1e-3),
        trained_source(),
    ):
        tol = rb.forms._problem.fit[1]
        assert tol / 1e4 < rb.evaluate(mu).interpolation_error.max() < tol / 10
        sizes.append(len(rb.forms.outputs["absorbed"]))
    assert sizes[0] < sizes[1]
    assert "on the training set" in repr(trained_source())


def test_a_value_that_the_interpolant_misses_gets_a_warning():
    with pytest.warns(UserWarning) as caught:
        answer = trained_source().evaluate([3, -2])
    assert answer.interpolation_error > 1e-3
    assert any("interpolated to only" in str(warning.message) for warning in caught)


def test_no_bound_is_called_rigorous():
    with pytest.warns(UserWarning, match="not separable"):
        trained_source().certify()
    assert trained_source().evaluate([0.5, 0.5]).error_bound is None


@pytest.mark.once
def test_the_stored_model_needs_no_dolfinx(run_python, tmp_path):
    path, mu = tmp_path / "source.npz", [0.4, 0.6]
    trained_source().model.save(path)
    printed = run_python(
        "import sys; from dolfinx_sketchmor import ReducedModel\n"
        f"print(ReducedModel.load({str(path)!r}).evaluate({mu}).outputs['absorbed'])\n"
        "assert not {'dolfinx', 'ufl', 'petsc4py'} & set(sys.modules)"
    )
    expected = moving_source().reference_output("absorbed", moving_source().reference(mu))
    assert float(printed) == pytest.approx(expected, 1e-6)
    assert ReducedModel.load(path).evaluate(mu).interpolation_error < 1e-8


def test_terms_are_refused_before_the_forms_are_fitted():
    assert "to interpolate: exp(" in repr(moving_source().forms)
    with pytest.raises(ValueError, match=r"exp\(.*centre\[0\].*fitted"):
        len(moving_source().forms.load)


def test_a_sparse_training_set_gets_a_warning():
    with pytest.warns(UserWarning, match="denser mu_train"):
        moving_source().forms.fitted(moving_source().sample(4), tol=1e-7)


def test_a_moving_interface_is_refused():
    V, bcs = space()
    (u, v), x, front = arguments(V), ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 0.5)
    L = inner(ufl.conditional(x[0] + x[1] / np.e < ufl.real(front), 1, 0), v) * dx
    forms = ParametricForms(inner(grad(u), grad(v)) * dx, L, {"front": front}, bcs=bcs)
    with pytest.raises(ValueError, match=r"L contains .*front.* between its points"):
        forms.fitted(np.linspace(0.1, 0.9, 20))
