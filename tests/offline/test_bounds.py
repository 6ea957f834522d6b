"""Certified bounds against dense solves, and stability bounds against dense eigenvalues."""

import warnings
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense_reference import DenseProblem
from dolfinx import default_scalar_type, fem, mesh
from problems import (
    COMPLEX,
    Problem,
    advection,
    constant,
    helmholtz,
    side_dofs,
    thermal_block,
    unit_mesh,
)
from scipy.linalg import eigvalsh
from ufl import grad, inner

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.embeddings import single_vector_size
from dolfinx_sketchmor.offline.certify import distortion_bound
from dolfinx_sketchmor.system.spectrum import Spectrum

WORLD = MPI.COMM_WORLD
QUERIES, SEEDS = (40, 1) if WORLD.size > 1 else (200, 2) if COMPLEX else (1200, 3)


def anisotropic(**changes):
    """Coercive, with a term that is indefinite and a coefficient of either sign."""
    domain = unit_mesh(WORLD, 6, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    along, shear = constant(domain, 1), constant(domain, 0)
    conductivity = ufl.as_matrix([[along, shear], [shear, 1]])
    options = {
        "low": [0.8, -0.8],
        "high": [4, 0.8],
        "bcs": [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 1, 1), V)],
        "outputs": {"mean": u * ufl.dx},
        "inner_product": "h1_semi",
        "stability": "scm",
    }
    a = inner(conductivity * grad(u), grad(v)) * ufl.dx
    return Problem(a, inner(1, v) * ufl.ds, {"along": along, "shear": shear}, **options | changes)


def block_with_stability(factor=1):
    problem = thermal_block(6)
    kappa = [ufl.real(entry) for entry in problem.parameters["kappa"]]
    problem.stability = factor * ufl.min_value(ufl.min_value(*kappa[:2]), ufl.min_value(*kappa[2:]))
    return problem


PROBLEMS = {
    "block": lambda: thermal_block(8),
    "advection": lambda: advection(8),
    "anisotropic": anisotropic,
    "given": block_with_stability,
}


@cache
def dense(name):
    return DenseProblem(PROBLEMS[name]())


def sample(name, count, seed=0):
    """In the complex build, the coefficients of Hermitian terms and of loads are complex."""
    mu = dense(name).problem.sample(count, seed)
    turns = np.exp(0.5j * np.random.default_rng(seed + 99).uniform(-1, 1, mu.shape))
    if name == "advection":
        turns[:, 1] = 1
    return mu * turns if COMPLEX else mu


def truth_at(reference, mu):
    """The solutions without their lifting, as columns, and each output."""
    solutions, outputs = [], {name: [] for name in reference.problem.outputs}
    free = np.ix_(reference.free, reference.free)
    for value in mu:
        A, lifting, b = reference.at(value)
        b[reference.free] = np.linalg.solve(A[free], b[reference.free])
        solutions.append(b)
        for name, values in outputs.items():
            values.append(np.vdot(reference.output(name), b + lifting))
    return np.transpose(solutions), outputs


@cache
def truth(name, count=QUERIES):
    mu = sample(name, count, seed=1)
    return mu, *truth_at(dense(name), mu)


def assert_bounds_hold(name, rb, model=None, count=QUERIES):
    """Return the effectivities of the error bound."""
    mu, solutions, outputs = truth(name, count)
    model = model or rb.model
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* well outside the training range")
        result = model.evaluate(mu)
    basis = dense(name).basis(rb)[:, : model.size]
    errors = dense(name).norms(solutions - basis @ result.coefficients.T)
    assert (result.error_bound >= errors).all()
    for output, values in outputs.items():
        assert (result.output_bounds[output] >= np.abs(values - result.outputs[output])).all()
    return result.error_bound / errors


def coercivity(reference, mu):
    free = np.ix_(reference.free, reference.free)
    A = reference.at(mu)[0][free]
    return eigvalsh((A + A.conj().T) / 2, reference.R[free])[0]


def stability_bound(rb, mu):
    parts = rb.model._parts
    mu = np.asarray(mu, default_scalar_type)
    return parts.certificate.stability(mu, parts.operator(mu))


def train(name, **options):
    options = {"tol": 1e-2} | options
    return SketchedReducedBasis(dense(name).problem.forms, sample(name, 150), **options)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize(
    ("name", "dual", "stability", "loosest"),
    [("block", False, "min-theta", 60), ("advection", True, "min-theta", 20)],
)
@pytest.mark.slow
def test_no_bound_is_below_the_true_error(name, dual, stability, loosest, seed):
    rb = train(name, seed=seed, dual=dual)
    report = rb.certify(embedding=("rademacher", "gaussian")[seed % 2])
    assert report.stability == stability
    assert rb.model.why_no_bounds is None
    assert np.median(assert_bounds_hold(name, rb)) < loosest
    assert_bounds_hold(name, rb, rb.model.truncate(3))


@pytest.mark.parametrize(("name", "stability"), [("anisotropic", "scm"), ("given", "given")])
@pytest.mark.slow
def test_bounds_hold_with_the_other_stability_bounds(name, stability):
    rb = train(name)
    assert rb.certify().stability == stability
    assert np.isfinite(assert_bounds_hold(name, rb, count=40)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"dual": "sketched", "projection": "sketched_galerkin"},
        {"dual": "improved", "method": "pod"},
        {"dual": True, "tol": 0, "max_size": 40},
    ],
    ids=["sketched", "improved", "round-off"],
)
@pytest.mark.serial
def test_bounds_hold_for_each_correction_and_at_round_off(options):
    rb = train("advection", **options)
    rb.certify()
    assert_bounds_hold("advection", rb, count=40)


@pytest.mark.serial
def test_output_bound_is_the_product_of_two_residuals():
    plain, corrected = (train("advection", tol=1e-3, dual=dual) for dual in (False, True))
    bounds = []
    for rb in (plain, corrected):
        rb.certify()
        bounds.append(rb.evaluate(sample("advection", 150)).output_bounds["moment"])
    # A plain bound has the norm of l where a corrected one has that of the dual residual.
    assert (bounds[1] < 3e-3 * bounds[0] + 1e-10).all()


@pytest.mark.parametrize(
    ("name", "sharpness"), [("block", 0.3), ("advection", 0.1), ("anisotropic", 0.4)]
)
def test_stability_bound_is_below_the_dense_eigenvalue_and_near_it(name, sharpness):
    """Min-θ loses at most the spread of θ over its anchor, which is 10 for the advection."""
    rb, mu = train(name, tol=0, max_size=2), sample(name, 25, seed=2)
    rb.certify()
    ratios = stability_bound(rb, mu) / [coercivity(dense(name), value) for value in mu]
    assert sharpness < ratios.min() and ratios.max() <= 1


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.serial
@pytest.mark.slow
def test_stability_bound_holds_for_coefficients_of_any_sign(name):
    rb, rng = train(name, tol=0, max_size=2), np.random.default_rng(0)
    rb.certify()
    mu = sample(name, 30, seed=3)
    mu = mu * rng.choice([-1, -1e-3, 0, 1, 1, 1, 50], mu.shape)
    if name == "advection" and not COMPLEX:
        mu[:, 1] = np.abs(mu[:, 1])  # The load has its square root.
    eta = stability_bound(rb, mu)
    exact = np.array([coercivity(dense(name), value) for value in mu])
    assert (exact < 0).any() and (eta > 0).any()
    assert (eta[eta > 0] <= exact[eta > 0] * (1 + 1e-10)).all()
    with pytest.warns(UserWarning, match="outside the training range|on its branch cut"):
        result = rb.evaluate(mu)
    for bound in (result.error_bound, *result.output_bounds.values()):
        np.testing.assert_array_equal(np.isinf(bound), eta <= 0)


@pytest.mark.complex_only
@pytest.mark.serial
def test_a_fixed_complex_number_in_the_form_does_not_prevent_bounds():
    V = anisotropic().V
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1)
    x = ufl.SpatialCoordinate(V.mesh)
    a = ((k * x[0] + 0.3) * inner(grad(u), grad(v)) + (1 + 0.5j) * inner(u, v)) * ufl.dx
    problem = Problem(a, inner(1, v) * ufl.ds, {"k": k}, 1, 2)
    rb = SketchedReducedBasis(problem.forms, problem.sample(10), tol=1e-2)
    rb.certify()
    error = problem.norm(problem.reference([1.5]), rb.solve(1.5))
    assert error < rb.evaluate(1.5).error_bound < 20 * error


@pytest.mark.complex_only
@pytest.mark.serial
def test_a_complex_coefficient_of_a_term_that_is_not_hermitian_gives_no_bound():
    rb = train("advection")
    rb.certify()
    with pytest.warns(UserWarning, match="outside"):
        assert rb.evaluate([0.5, 1 + 1j, 1]).error_bound == np.inf
    rb.extend([[0.5, 1 + 1j, 1]])
    with pytest.warns(UserWarning, match="not Hermitian has a complex coefficient"):
        rb.certify()


@pytest.mark.parametrize("weakest", [0.97, 1e-3, 1e-7, 0, -1e-2] if WORLD.size == 1 else [0])
def test_one_eigenvalue_below_all_others_is_found(weakest):
    """The conductivity is one, but for the cells around one node."""
    domain = unit_mesh(WORLD, 30, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, nu = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 1)
    field = fem.Function(fem.functionspace(domain, ("DG", 0)))
    distances = np.abs(field.function_space.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1)
    field.x.array[:] = np.where(distances < 1 / 30, weakest, 1)
    bcs = [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 1, 1), V)]
    a, L = nu * field * inner(grad(u), grad(v)) * ufl.dx, inner(1, v) * ufl.dx
    spectrum = Spectrum(Problem(a, L, {"nu": nu}, 1, 2, bcs, {}, "h1_semi").forms._problem.system)
    lower, upper = spectrum.interval(0)
    assert weakest - 1e-3 < lower <= weakest and 1 <= upper < 1.001
    if weakest > 0:
        assert 0.999 * weakest < spectrum.minimum(np.ones(1), 0)[0] <= weakest


def test_a_badly_conditioned_coercivity_constant_is_found():
    """In the L² norm it is π²/4, and the largest eigenvalue is 10⁶ times that."""
    domain = mesh.create_unit_interval(WORLD, 500)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, nu = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 1)
    bcs = [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 0), V)]
    a, L = nu * inner(grad(u), grad(v)) * ufl.dx, inner(1, v) * ufl.dx
    problem = Problem(a, L, {"nu": nu}, 1, 2, bcs, inner_product="l2")
    rb = SketchedReducedBasis(problem.forms, problem.sample(3))
    rb.certify()
    assert 0.99 < stability_bound(rb, [[1]])[0] / (np.pi**2 / 4) <= 1


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: anisotropic(stability=None), "θ = shear is indefinite.*'scm'"),
        (lambda: anisotropic(low=[0.8, -3], high=[1, 3]), "not coercive where"),
        pytest.param(lambda: helmholtz(4), "negative at some training", marks=pytest.mark.once),
    ],
    ids=["indefinite term", "not coercive", "helmholtz"],
)
def test_without_a_stability_bound_the_model_says_why(make, reason):
    problem = make()
    rb = SketchedReducedBasis(problem.forms, problem.sample(20), tol=0, max_size=2)
    assert "not certified" in rb.model.why_no_bounds
    with pytest.warns(UserWarning, match=reason):
        assert rb.certify().stability is None
    result = rb.evaluate(problem.sample(20))
    assert result.error_bound is None and result.output_bounds is None
    assert rb.model.why_no_bounds in repr(rb) and "Pass ParametricForms" in repr(rb)


def test_a_false_stability_is_refuted_and_a_useless_one_warns():
    false, useless = block_with_stability(3), block_with_stability(-1)
    rb = SketchedReducedBasis(false.forms, false.sample(50))
    with pytest.raises(ValueError, match=r"stability is .* at most"):
        rb.certify()
    assert rb.model.why_no_bounds
    rb = SketchedReducedBasis(useless.forms, useless.sample(5))
    with pytest.warns(UserWarning, match="not positive at 100%"):
        rb.certify()


@pytest.mark.serial
def test_each_certificate_is_fresh_and_training_withdraws_it():
    rb, mu = train("block"), sample("block", 1)[0]
    bounds = []
    for _ in range(2):
        rb.certify()
        bounds.append(rb.evaluate(mu).error_bound)
    assert bounds[0] != bounds[1]
    earlier = rb.model
    rb.extend(tol=1e-3)
    assert rb.evaluate(mu).error_bound is None
    assert earlier.evaluate(mu).error_bound == bounds[1]


@pytest.mark.parametrize(("delta", "rows"), [(1e-6, None), (0.5, None), (1e-3, 3000)])
@pytest.mark.serial
def test_the_fresh_sketch_has_the_proven_size(delta, rows):
    report = train("advection", tol=1e-5).certify(delta, sketch_size=rows)
    # The residual and two outputs share delta.
    needed = single_vector_size(report.epsilon, delta / 3, complex_valued=COMPLEX)
    assert report.sketch_size - 1 <= needed <= report.sketch_size == (rows or report.sketch_size)


def exact_distortion(theta, R, space):
    """From the generalised eigenvalues of the two Gram matrices."""
    space = np.linalg.qr(space)[0]
    sketched = theta @ space
    return np.abs(eigvalsh(sketched.conj().T @ sketched, space.conj().T @ R @ space) - 1).max()


@pytest.mark.parametrize("rows", [40, 1000])
@pytest.mark.serial
def test_reported_distortions_bound_the_exact_ones(rows):
    rb, reference = train("block", tol=0, max_size=8, sketch_size=rows), dense("block")
    theta, basis = reference.theta(rows), reference.basis(rb)
    on_residuals = []
    for mu in sample("block", 150)[::15]:
        A, _, b = reference.at(mu)
        space = reference.riesz @ np.column_stack([A @ basis, b])
        on_residuals.append(exact_distortion(theta, reference.R, space))
    exact = np.array([exact_distortion(theta, reference.R, basis), max(on_residuals)])
    for fresh_rows, slack in ((None, 3), (20_000, 0.15)):
        report = rb.certify(sketch_size=fresh_rows)
        found = np.array([report.basis_distortion, report.residual_distortion])
        assert (exact <= found).all() and (1 + found <= (1 + slack) * (1 + exact)).all()


@pytest.mark.once
@pytest.mark.parametrize("rows", [3, 10, 200])
def test_distortion_bound_holds_on_random_spaces(rows):
    rng, dimension, length = np.random.default_rng(rows), 5, 30
    fresh_rows = single_vector_size(0.3, 1e-4, complex_valued=True)
    for _ in range(50):
        space = rng.standard_normal((length, 2 * dimension)).view(complex)
        theta, fresh = (rng.standard_normal((k, length)) / np.sqrt(k) for k in (rows, fresh_rows))
        # Neither scaling nor repeating columns changes the space.
        columns = np.hstack([space * 10.0 ** rng.uniform(-9, 9, dimension), space[:, :1]])
        bound = distortion_bound(theta @ columns, fresh @ columns, 0.3)
        assert exact_distortion(theta, np.eye(length), space) <= bound + 1e-12


def test_validation_gives_the_true_errors_as_a_table():
    rb, reference = train("advection", dual=True), dense("advection")
    mu, solutions, outputs = truth("advection", 6)
    assert rb.validate(mu).effectivities is None
    rb.certify()
    found, result = rb.validate(mu), rb.evaluate(mu)
    reduced = reference.basis(rb) @ result.coefficients.T
    errors, residuals, sizes = reference.norms(solutions - reduced), [], []
    for value, vector, solution in zip(mu, reduced.T, solutions.T, strict=True):
        A, lifting, b = reference.at(value)
        residuals.append(reference.norms(reference.riesz @ (b - A @ vector)))
        sizes.append(reference.norms(solution + lifting))
    np.testing.assert_allclose(found.errors, errors, rtol=1e-8)
    np.testing.assert_allclose(found.relative_errors, errors / sizes, rtol=1e-8)
    np.testing.assert_allclose(found.residual_norms, residuals, rtol=1e-8)
    np.testing.assert_allclose(found.effectivities, result.error_bound / errors, rtol=1e-8)
    expected = np.abs(outputs["moment"] - result.outputs["moment"])
    np.testing.assert_allclose(found.output_errors["moment"], expected, atol=1e-12)
    rows = {line[:-33].strip(): line[-33:].split() for line in repr(found).split("\n")[:-1]}
    assert rows["6 test values"] == ["min", "median", "max"]
    assert rows["error"][2] == f"{errors.max():.3g}"
    assert {"error bound / error", "moment: bound / error"} <= rows.keys()
    assert f"speed-up {found.full_seconds / found.reduced_seconds:,.0f}" in repr(found)
