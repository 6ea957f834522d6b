"""Projections and corrected outputs against the paper's formulas in dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dense_reference import assert_close, dense, sample
from problems import constant
from scipy.linalg import eigh

from dolfinx_sketchmor import ParametricForms, SketchedReducedBasis
from dolfinx_sketchmor.offline.given_basis import GivenBasis
from dolfinx_sketchmor.offline.greedy import Greedy
from dolfinx_sketchmor.offline.sketcher import Stream
from dolfinx_sketchmor.online.projections import PROJECTIONS, MinimalResidual
from dolfinx_sketchmor.online.residual import SketchedResidual
from dolfinx_sketchmor.system.snapshots import SnapshotSolver

ROWS = 60


def train(name, size=4, **options):
    problem = dense(name).problem
    options = {"tol": 0, "max_size": size, "sketch_size": ROWS} | options
    return SketchedReducedBasis(problem.forms, sample(problem, 30), **options)


def inner_points(problem):
    return (sample(problem, 30)[:2] + sample(problem, 30)[2:4]) / 2


def dual_basis(reference, rb, name):
    basis = rb._training.duals[name].basis.kept
    return np.transpose([reference.gather(basis[i]) for i in range(len(basis))])


@pytest.fixture
def solves(monkeypatch):
    """The parameter values of all full solves."""
    calls, solve = [], SnapshotSolver.solve

    def counted(self, mu, *more, **options):
        calls.append(mu)
        return solve(self, mu, *more, **options)

    monkeypatch.setattr(SnapshotSolver, "solve", counted)
    return calls


@pytest.mark.parametrize("projection", PROJECTIONS)
@pytest.mark.parametrize("name", ["thermal_block", "advection", "helmholtz"])
def test_projection_and_estimate_follow_their_formulas(name, projection):
    reference, rb = dense(name), train(name, projection=projection)
    U, theta, check = reference.basis(rb), reference.theta(ROWS), reference.theta(0, Stream.CHECK)
    assert_close((theta @ U).conj().T @ theta @ U, np.eye(4), 1e-8)
    for mu in inner_points(reference.problem):
        A, lifting, b = reference.at(mu)
        coordinates, result = reference.project(projection, U, A, b, theta), rb.evaluate(mu)
        assert_close(result.coefficients, coordinates)
        assert_close(reference.gather(rb.solve(mu).x.array), lifting + U @ coordinates)
        residual = check @ reference.riesz @ (b - A @ U @ coordinates)
        assert_close(result.residual_norm, np.linalg.norm(residual), 1e-6)
        for output, value in result.outputs.items():
            assert_close(value, np.vdot(reference.output(output), lifting + U @ coordinates))


@pytest.mark.once
@pytest.mark.parametrize("scalar", [1, 1j])
@pytest.mark.parametrize("terms", [3, 30])
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e7, 1e9, 1e11])
def test_minres_loses_digits_like_qr_and_not_like_normal_equations(condition, terms, scalar):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.standard_normal(shape) + scalar * rng.standard_normal(shape)

    left, right = np.linalg.qr(draw(80, 12))[0], np.linalg.qr(draw(12, 12))[0]
    matrix = left * np.geomspace(1, 1 / condition, 12) @ right
    theta, images, expected = draw(1, terms), 0.1 * draw(12, terms, 80), draw(12)
    images[:, 0] += (matrix.T - theta[0] @ images) / theta[0, 0]
    residual = SketchedResidual(images, (expected @ (theta[0] @ images))[None])
    found = MinimalResidual(residual).solve(theta, np.ones((1, 1), theta.dtype))[0]
    assert_close(found, expected, 1e-14 * condition)


@pytest.mark.parametrize(
    "projection",
    ["galerkin", pytest.param("sketched_galerkin", marks=pytest.mark.serial), "sketched_minres"],
)
@pytest.mark.parametrize("kind", ["classical", "sketched", "improved"])
@pytest.mark.parametrize("name", ["advection", "helmholtz"])
def test_corrections_follow_their_formulas(name, kind, projection):
    reference, rb = dense(name), train(name, projection=projection, dual=kind)
    U, theta = reference.basis(rb), reference.theta(ROWS)
    for mu in inner_points(reference.problem):
        A, lifting, b = reference.at(mu)
        primal = U @ reference.project(projection, U, A, b, theta)
        residual = (b - A @ primal) * reference.free
        for output, value in rb.evaluate(mu).outputs.items():
            l, W = reference.output(output), dual_basis(reference, rb, output)
            dual = W @ reference.project(projection, W, A.conj().T, -l, theta)
            coarse = W[:, : {"classical": 4, "improved": 2, "sketched": 0}[kind]]
            w = coarse @ np.linalg.lstsq(theta @ coarse, theta @ dual)[0]
            correction = np.vdot(w, residual)
            correction += np.vdot(theta @ (dual - w), theta @ reference.riesz @ residual)
            assert_close(value, np.vdot(l, lifting + primal) - correction, 1e-11)


def test_sketched_correction_when_only_the_dual_sketch_has_grown(monkeypatch):
    for method in (GivenBasis, Greedy):
        monkeypatch.setattr(method, "rows", staticmethod(lambda _, size: 20 if size < 2 else ROWS))
    reference = dense("advection")
    own = [reference.problem.reference(sample(reference.problem, 1)[0])]
    rb = train("advection", basis=own, sketch_size=None, dual="sketched")
    assert rb._training.duals["moment"].basis.sketcher.rows == ROWS
    mu, theta = inner_points(reference.problem)[0], reference.theta(20)
    (A, lifting, b), l = reference.at(mu), reference.output("moment")
    W, result = dual_basis(reference, rb, "moment"), rb.evaluate(mu)
    dual = W @ reference.project("sketched_minres", W, A.conj().T, -l, reference.theta(ROWS))
    primal = reference.basis(rb) @ result.coefficients
    correction = np.vdot(theta @ dual, theta @ reference.riesz @ (b - A @ primal))
    assert_close(result.outputs["moment"], np.vdot(l, lifting + primal) - correction)


@pytest.mark.serial
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_corrected_error_is_within_the_product_of_the_two_errors(method):
    reference = dense("advection")
    rb, plain = (train("advection", 6, dual=dual, method=method) for dual in (True, False))
    U, theta, errors = reference.basis(rb), reference.theta(ROWS), []
    for mu in sample(reference.problem, 30)[:8]:
        solution, (A, lifting, _) = reference.solve(mu), reference.at(mu)
        field_error = reference.norms(solution - U @ rb.evaluate(mu).coefficients)
        for name in reference.problem.outputs:
            l, W = reference.output(name), dual_basis(reference, rb, name)
            rest = l + A.conj().T @ W @ reference.project(
                rb.model.projection, W, A.conj().T, -l, theta
            )
            exact = np.vdot(l, lifting + solution)
            errors.append([abs(exact - each.evaluate(mu).outputs[name]) for each in (rb, plain)])
            bound = reference.norms(reference.riesz @ rest) * field_error
            assert errors[-1][0] <= bound + 1e-13 * abs(exact)
    corrected, uncorrected = np.max(errors, axis=0)
    assert corrected < uncorrected / 10


@pytest.mark.serial
@pytest.mark.parametrize("name", ["advection", "helmholtz"])
def test_sketched_correction_is_within_the_bound_of_the_paper(name):
    """With the ε by which Θ does distort the span of the dual solution and the residual."""
    reference, rb = dense(name), train(name, projection="sketched_minres", dual="sketched")
    U, theta, riesz = reference.basis(rb), reference.theta(ROWS), reference.riesz
    root = np.linalg.cholesky(reference.R[reference.free][:, reference.free]).conj().T
    for mu in inner_points(reference.problem):
        solution, (A, lifting, b), result = reference.solve(mu), reference.at(mu), rb.evaluate(mu)
        scaled = np.linalg.inv(root).conj().T @ A[reference.free][:, reference.free]
        eta = np.linalg.svdvals(scaled @ np.linalg.inv(root))[-1]
        residual = riesz @ (b - A @ U @ result.coefficients)
        for output, value in result.outputs.items():
            l, W = reference.output(output), dual_basis(reference, rb, output)
            dual = W @ reference.project("sketched_minres", W, A.conj().T, -l, theta)
            span = np.column_stack([dual, residual])
            grams = (theta @ span).conj().T @ theta @ span, span.conj().T @ reference.R @ span
            eps = np.abs(eigh(*grams, eigvals_only=True) - 1).max()
            dual_residual, size = reference.norms(
                riesz @ np.column_stack([l + A.conj().T @ dual, l])
            )
            bound = reference.norms(residual) / eta * ((1 + eps) * dual_residual + eps * size)
            assert abs(np.vdot(l, lifting + solution) - value) <= bound


@pytest.mark.parametrize("dual", ["classical", "sketched"])
def test_output_that_vanishes_on_the_training_set_has_an_empty_dual_basis(dual, solves):
    problem = dense("advection").problem
    weight, mu = constant(problem.V.mesh, 0), sample(problem, 10)
    outputs = {"plain": problem.outputs["outline"], "off": weight * problem.outputs["outline"]}
    problem = replace(problem, parameters=problem.parameters | {"weight": weight}, outputs=outputs)
    mu = np.column_stack([mu, np.zeros(10)])
    rb, plain = (
        SketchedReducedBasis(problem.forms, mu, tol=0, max_size=3, dual=each)
        for each in (dual, False)
    )
    assert not rb.evaluate(mu).outputs["off"].any()
    slope = plain.evaluate(mu[0]).outputs["plain"]
    assert_close(rb.model.output_gradients(mu[0])["off"], [0, 0, 0, slope])
    assert len(solves) == 3 * 3


@pytest.mark.parametrize("name", ["advection", "helmholtz"])
def test_sketched_correction_needs_no_basis(name):
    kept = train(name, projection="sketched_minres", dual="sketched")
    with pytest.warns(UserWarning, match="can be worse than none"):
        streamed = train(name, dual=True, keep_basis=False)
    mu = inner_points(dense(name).problem)
    for output, values in kept.evaluate(mu).outputs.items():
        assert_close(streamed.evaluate(mu).outputs[output], values)


@pytest.mark.parametrize("keep_basis", [True, False])
@pytest.mark.parametrize(("name", "dual_solves"), [("thermal_block", 4), ("helmholtz", 0)])
def test_compliant_outputs_cost_no_solve(name, dual_solves, keep_basis, solves):
    """Only the thermal block's mean is not compliant. Helmholtz is complex symmetric."""
    train(name, dual=keep_basis or "sketched", keep_basis=keep_basis)
    assert len(solves) == 4 + dual_solves


@pytest.mark.parametrize(
    ("projection", "kind"), [("galerkin", "classical"), ("sketched_galerkin", "sketched")]
)
def test_galerkin_has_the_compliant_correction_built_in(projection, kind):
    mu = inner_points(dense("thermal_block").problem)
    plain, corrected = (
        train("thermal_block", projection=projection, dual=dual).evaluate(mu).outputs
        for dual in (False, kind)
    )
    assert_close(corrected["load"], plain["load"], 1e-12)
    assert np.abs(corrected["mean"] / plain["mean"] - 1).max() > 1e-4


def test_compliant_dual_follows_an_extended_basis(solves):
    rb, mu = train("helmholtz", 2, dual=True), inner_points(dense("helmholtz").problem)
    rb.extend(max_size=4)
    assert len(solves) == 4
    expected = train("helmholtz", 4, dual=True).evaluate(mu).outputs["inflow"]
    assert_close(rb.evaluate(mu).outputs["inflow"], expected)


@pytest.mark.once
def test_output_that_is_compliant_on_part_of_a_grid_gets_its_own_dual(solves):
    block = dense("thermal_block").problem
    weight = constant(block.V.mesh, 0)
    forms = ParametricForms(
        block.a,
        block.L + ufl.inner(weight, block.L.arguments()[0]) * ufl.dx,
        block.parameters | {"weight": weight},
        bcs=block.bcs,
        outputs={"flux": block.L},
        inner_product="h1_semi",
    )
    grid = {"kappa": block.sample(100).repeat(2, axis=0), "weight": np.tile([0, 1], 100)}
    SketchedReducedBasis(forms, grid, tol=0, max_size=3, dual=True)
    assert len(solves) == 6


@pytest.mark.parametrize("is_given", [True, False])
def test_the_basis_is_orthonormal_under_theta_however_its_vectors_lean_on_each_other(is_given):
    reference = dense("thermal_block")
    problem, options = reference.problem, {"tol": 0, "max_size": 15, "sketch_size": 100}
    if is_given:
        units = np.eye(reference.size)[reference.free][:13, slice(*reference.map.local_range)]
        vectors = [units[0], *(units[:-1] + 0.01 * units[1:])]
        options["basis"] = [problem.forms._problem.solution(vector) for vector in vectors]
    rb = SketchedReducedBasis(problem.forms, problem.sample(40), **options)
    sketch = reference.theta(100) @ reference.basis(rb)
    assert_close(sketch.conj().T @ sketch, np.eye(rb.size), 1e-8)  # As one pass promises.
