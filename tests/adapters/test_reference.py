"""`solve_full` and `validate` answer to DOLFINx, whatever the package has made of the forms."""

import pickle
import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from form_cases import relative_error
from problems import Problem, advection, constant, integral, side_dofs
from ufl import dx, grad, inner

from dolfinx_sketchmor import DirichletProfile, ReducedModel, SketchedReducedBasis
from dolfinx_sketchmor.adapters.forms import problem_of
from dolfinx_sketchmor.formulas.coefficients import Coefficients


@pytest.mark.parametrize(
    ("argument", "terms"),
    [
        ("a", lambda system: system.operator),
        ("L", lambda system: system.load),
        ("bcs", lambda system: system.lifting),
        (r"outputs\['moment'\]", lambda system: system.outputs["moment"]),
    ],
    ids=["a", "L", "bcs", "output"],
)
def test_a_fault_in_reading_the_forms_shows(argument, terms):
    problem = advection(8)
    misread = terms(problem_of(problem.forms).system)
    first, *others = misread.coefficients
    misread.coefficients = Coefficients([2 * first, *others])
    rb, mu = SketchedReducedBasis(problem.forms, problem.sample(30), tol=1e-7), problem.sample(1)[0]
    expected = problem.reference(mu)
    with pytest.warns(UserWarning, match=f"terms of {argument} differ from DOLFINx's"):
        assert relative_error(rb.solve_full(mu), expected) < 1e-10
    with pytest.warns(UserWarning, match=f"terms of {argument} differ from DOLFINx's"):
        check = rb.validate([mu])
    np.testing.assert_allclose(check.errors, problem.norm(expected, rb.solve(mu)), atol=1e-10)
    exact = problem.reference_output("moment", expected)
    np.testing.assert_allclose(check.outputs["moment"], exact, rtol=1e-10)
    assert check.output_errors["moment"] > 1e-3 * abs(exact)


def test_a_fault_too_small_to_be_named_is_not_in_the_full_solution_either():
    problem = advection(8)
    load, mu = problem_of(problem.forms).system.load, problem.sample(1)[0]
    load.coefficients = Coefficients((1 + 1e-9) * theta for theta in load.coefficients)
    solution = SketchedReducedBasis(problem.forms, mu).solve_full(mu)
    assert relative_error(solution, problem.reference(mu)) < 1e-13


def rod(source, **options):
    """-u'' = source(k), with u(0) = 0. The mean of u is a third of the source."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 2))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1)
    bcs = [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 0), V)]
    a, L = inner(grad(u), grad(v)) * dx, inner(source(k, ufl.SpatialCoordinate(V.mesh)), v) * dx
    return replace(Problem(a, L, {"k": k}, 0, 1.9, bcs, {"mean": u * dx}), **options)


def test_round_off_at_a_zero_of_a_coefficient_is_no_fault():
    problem = rod(lambda k, x: k * (x[0] + 0.1) / 3 - 0.7 * x[0] / 3 - 0.07 / 3)
    rb = SketchedReducedBasis(problem.forms, problem.sample(5))
    assert abs(integral(rb.solve_full(0.7) * dx)) < 1e-15


def test_a_full_solve_where_the_forms_are_not_defined():
    problem = rod(lambda k, x: 1 / k)
    with pytest.raises(ValueError, match=r"L is not finite at mu = \(k = 0.0\)"):
        SketchedReducedBasis(problem.forms, [1, 2]).solve_full(0)


def test_a_profile_that_dolfinx_cannot_compile_is_still_solved_for():
    problem = rod(lambda k, x: 1)
    value = ufl.bessel_I(0, ufl.real(problem.parameters["k"]))
    problem.bcs = [DirichletProfile(value, side_dofs(problem.V, 0, 0), problem.V)]
    rb = SketchedReducedBasis(problem.forms, [1, 2])
    assert integral(rb.solve_full(1.5) * dx) == pytest.approx(np.i0(1.5) + 1 / 3)


def agrees_or_warns(model, problem, mu):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = model.evaluate(mu).outputs["mean"]
    has_warned = any("on its branch cut" in str(warning.message) for warning in caught)
    agrees = np.isclose(found, integral(problem.reference([mu]) * dx), rtol=1e-4)
    assert agrees or has_warned
    return has_warned


@pytest.mark.complex_only
def test_a_branch_cut_that_only_a_query_reaches(shared_tmp_path):
    problem = rod(lambda k, x: ufl.sqrt(4 - k**2))
    rb = SketchedReducedBasis(problem.forms, np.linspace(0, 1.9, 9))
    rb.model.save(path := shared_tmp_path / f"model{MPI.COMM_WORLD.rank}")
    for model in (rb, ReducedModel.load(path), pickle.loads(pickle.dumps(rb.model))):
        assert agrees_or_warns(model, problem, 2.2)
        assert not agrees_or_warns(model, problem, 1.95)
        assert not agrees_or_warns(model, problem, 2.2 + 1e-9j)
    for call in (rb.solve, rb.model.output_gradients, lambda mu: rb.evaluate([1, mu, 1])):
        with pytest.warns(UserWarning, match=r"sqrt\(4 - k\*\*2\) on its branch cut at \(k = 2.2"):
            call(2.2)
    with pytest.warns(UserWarning, match="terms of L differ from DOLFINx's"):
        assert relative_error(rb.solve_full(2.2), problem.reference([2.2])) < 1e-10


@pytest.mark.complex_only
def test_agreement_on_a_cut_holds_only_for_the_same_signs(shared_tmp_path):
    """The zero in k*k has the sign of k, so DOLFINx takes one branch at 2.2 and one at -2.2."""
    problem = rod(lambda k, x: ufl.sqrt(4 - k * k))
    (side,) = (s for s in (1, -1) if integral(problem.reference([2.2 * s]) * dx).imag > 0)
    with pytest.raises(ValueError, match=r"L has sqrt.* on its branch cut"):
        SketchedReducedBasis(problem.forms, [2.2 * side, -2.2 * side])
    rb = SketchedReducedBasis(problem.forms, [2.2 * side, -1.9 * side])
    rb.save(shared_tmp_path)
    for model in (rb.model.truncate(1), SketchedReducedBasis.load(shared_tmp_path, problem.forms)):
        assert not agrees_or_warns(model, problem, 2.1 * side)
        assert agrees_or_warns(model, problem, -2.1 * side)


@pytest.mark.complex_only
@pytest.mark.parametrize(
    "source",
    [
        lambda k, x: ufl.conditional(ufl.real(k) < 2, ufl.sqrt(4 - k**2), 1j * ufl.sqrt(k**2 - 4)),
        lambda k, x: ufl.cos(ufl.sqrt(4 - k**2)),
    ],
    ids=["conditional", "even"],
)
def test_a_cut_that_makes_no_difference_does_not_warn(source):
    problem = rod(source)
    rb = SketchedReducedBasis(problem.forms, [0.1, 1.9])
    assert not agrees_or_warns(rb, problem, 2.2)


@pytest.mark.complex_only
def test_cuts_in_interpolated_factors_and_in_profiles():
    problem = rod(lambda k, x: ufl.sqrt(4.5 + x[0] / 10 - k**2))
    rb = SketchedReducedBasis(problem.forms, np.linspace(0, 1.9, 40))
    assert agrees_or_warns(rb, problem, 2.3)
    assert not agrees_or_warns(rb, problem, 1.8)
    problem = rod(lambda k, x: 1)
    k = problem.parameters["k"]
    problem.bcs = [DirichletProfile(ufl.sqrt(4 - k * k), side_dofs(problem.V, 0, 0), problem.V)]
    with pytest.raises(ValueError, match=r"bcs has sqrt.* on its branch cut"):
        SketchedReducedBasis(problem.forms, [2.2, -2.2])


@pytest.mark.complex_only
def test_a_factor_that_was_interpolated_on_its_cut_is_doubted_off_it():
    problem = rod(lambda k, x: ufl.sqrt((4 - k**2) * (1 + x[0])))
    rb = SketchedReducedBasis(problem.forms, np.linspace(2.01, 3, 20))
    assert not agrees_or_warns(rb, problem, 2.5)
    assert agrees_or_warns(rb, problem, 1.9)


@pytest.mark.complex_only
def test_a_cut_of_fixed_data_that_only_some_values_reach():
    def source(k, x):
        return ufl.conditional(ufl.real(k) > 3, ufl.sqrt(1 - constant(k.ufl_domain(), 2) ** 2), 1)

    problem = rod(source)
    assert agrees_or_warns(SketchedReducedBasis(problem.forms, [1, 2.9]), problem, 3.1)
    with pytest.raises(ValueError, match=r"L has sqrt.* on its branch cut"):
        SketchedReducedBasis(problem.forms, [1, 4])


@pytest.mark.complex_only
def test_a_cut_in_a_small_part_of_a_form_is_refused_too():
    problem = rod(lambda k, x: 1 + 1e-7 * ufl.sqrt(4 - k * k))
    with pytest.raises(ValueError, match=r"L has sqrt.* on its branch cut"):
        SketchedReducedBasis(problem.forms, [2.2, -2.2])
