"""From forms to a model, against LinearProblem and dense NumPy."""

import logging
import pickle

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector, set_bc
from hard_problems import hard_problem
from problems import DIRECT, advection, helmholtz, thermal_block
from ufl import grad, inner

from dolfinx_sketchmor import ParametricForms, SketchedReducedBasis, SolveError
from dolfinx_sketchmor.online.projections import PROJECTIONS


@pytest.fixture(scope="module")
def block():
    return thermal_block()


def largest_errors(problem, rb, mu_test):
    """Of the field and of the first output, each relative to its largest value."""
    name, rows = next(iter(problem.outputs)), []
    for mu in mu_test:
        reference = problem.reference(mu)
        output = problem.reference_output(name, reference)
        error = abs(output - rb.evaluate(mu).outputs[name])
        rows.append([problem.norm(reference, rb.solve(mu)), error, problem.norm(reference), output])
    field_error, output_error, field, output = np.abs(rows).max(axis=0)
    return field_error / field, output_error / output


class TrueResidual:
    """The dual norm of the residual, from DOLFINx's assembly of the thermal block's forms."""

    def __init__(self, problem):
        self.problem, self.solution = problem, fem.Function(problem.V)
        v, u = problem.a.arguments()
        self.riesz = LinearProblem(
            inner(grad(u), grad(v)) * ufl.dx,
            problem.L - ufl.action(problem.a, self.solution),
            bcs=problem.bcs,
            petsc_options=DIRECT,
            petsc_options_prefix="riesz_",
        )
        self.riesz.solve()  # The matrix is assembled and factorised only this once.

    def __call__(self, mu, solution):
        self.problem.assign(mu)
        self.solution.x.array[:] = solution.x.array
        load, bcs = assemble_vector(self.riesz.L), self.problem.bcs
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        set_bc(load, bcs)
        self.riesz.solver.solve(load, self.riesz.u.x.petsc_vec)
        load.destroy()
        return self.problem.norm(self.riesz.u)


@pytest.mark.once
@pytest.mark.slow
def test_thermal_block_meets_the_accuracy_of_the_paper():
    problem = thermal_block(20, dim=3)
    iterative = {"ksp_type": "cg", "pc_type": "icc"}
    rb = SketchedReducedBasis(
        problem.forms, problem.sample(2000), tol=0, max_size=100, petsc_options=iterative
    )
    assert (rb.size, rb.model.projection) == (100, "galerkin")
    field, output = largest_errors(problem, rb, problem.sample(30, seed=1))
    assert field < 3e-3
    assert output < 1e-4

    mu_test, true_residual = problem.sample(200, seed=2), TrueResidual(problem)
    truth = [true_residual(mu, rb.solve(mu)) for mu in mu_test]
    ratios = rb.evaluate(mu_test).residual_norm / truth
    assert 0.75 < ratios.min() and ratios.max() < 1.33
    assert abs(np.median(ratios) - 1) < 0.1


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_estimate_is_unbiased_even_with_a_tight_sketch(projection):
    problem = thermal_block(8, dim=3)
    rb = SketchedReducedBasis(
        problem.forms, problem.sample(60), tol=0, max_size=20, projection=projection, sketch_size=80
    )
    mu_test, true_residual = problem.sample(20, seed=1), TrueResidual(problem)
    ratios = rb.evaluate(mu_test).residual_norm / [true_residual(m, rb.solve(m)) for m in mu_test]
    assert abs(np.median(ratios) - 1) < 0.1


@pytest.mark.parametrize("make", [thermal_block, advection, helmholtz])
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_each_projection_matches_linear_problem(make, projection):
    problem = make()
    mu_train = problem.sample(100)
    rb = SketchedReducedBasis(problem.forms, mu_train, tol=1e-7, projection=projection, max_size=60)
    assert rb.converged
    assert rb.evaluate(mu_train).relative_residual.max() <= 1e-7
    assert [step.size for step in rb.history] == list(range(1, rb.size + 1))
    assert max(largest_errors(problem, rb, problem.sample(3, seed=1))) < 1e-5


@pytest.mark.parametrize("embedding", ["srht", "gaussian", "rademacher"])
def test_each_embedding_matches_linear_problem(block, embedding):
    rb = SketchedReducedBasis(
        block.forms, block.sample(100), tol=1e-6, max_size=30, embedding=embedding
    )
    assert max(largest_errors(block, rb, block.sample(3, seed=1))) < 1e-5


@pytest.mark.parametrize(
    ("make", "keep_basis", "expected"),
    [
        (thermal_block, True, "galerkin"),
        (thermal_block, False, "sketched_minres"),
        (advection, True, "sketched_minres"),
        (helmholtz, True, "sketched_minres"),
    ],
)
def test_auto_is_galerkin_only_for_a_definite_operator(make, keep_basis, expected):
    problem = make()
    rb = SketchedReducedBasis(problem.forms, problem.sample(20), keep_basis=keep_basis)
    assert rb.model.projection == expected


@pytest.mark.complex_only
def test_complex_parameter_values(block):
    mu = block.sample(103) * np.exp(1j * np.random.default_rng(0).uniform(-1, 1, (103, 4)))
    rb = SketchedReducedBasis(block.forms, mu[:100], tol=1e-7)
    assert rb.model.projection == "sketched_minres"
    assert max(largest_errors(block, rb, mu[100:])) < 1e-5


@pytest.mark.complex_only
def test_galerkin_model_answers_a_complex_query_and_flags_it(block):
    rb = SketchedReducedBasis(block.forms, block.sample(100), tol=1e-8)
    mu = np.array([1 + 0.2j, 2, 0.5 - 0.1j, 1])
    with pytest.warns(UserWarning, match="outside the training range"):
        assert max(largest_errors(block, rb, [mu])) < 1e-5


def test_lazy_sweep_picks_what_a_full_sweep_picks(block):
    mu_train = block.sample(700)
    options = {"tol": 0, "max_size": 12, "projection": "sketched_minres"}
    rb = SketchedReducedBasis(block.forms, mu_train, **options)
    residual = rb.model._parts.projection.residual
    for size, step in enumerate(rb.history[1:], 1):
        images, load = residual.images[:size], residual.loads[0]
        fits = (np.linalg.lstsq((mu @ images).T, load) for mu in mu_train)
        assert np.array_equal(step.mu, mu_train[np.argmax([fit[1][0] for fit in fits])])


def test_basis_is_orthonormal_under_theta_and_matches_its_sketch(block):
    rb = SketchedReducedBasis(block.forms, block.sample(100), tol=1e-9, max_size=60)
    sketch = rb._training.basis
    theta = block.forms.theta(sketch.sketcher.embeddings[0])
    functions = [rb.basis_function(index) for index in range(rb.size)]
    sketched = theta.apply([function.x.petsc_vec for function in functions])
    assert np.allclose(sketched.conj().T @ sketched, np.eye(rb.size), atol=1e-8)
    assert np.allclose(sketched.T, sketch.sketched, atol=1e-13)


@pytest.mark.parametrize("keep_basis", [True, False])
def test_a_snapshot_that_adds_nothing_ends_training(block, keep_basis):
    scaled_alike = np.outer([1, 2, 5], [1, 3, 0.5, 2])
    rb = SketchedReducedBasis(block.forms, scaled_alike, tol=0, max_size=9, keep_basis=keep_basis)
    assert rb.size == 1
    assert rb.evaluate(scaled_alike).relative_residual.max() < 1e-12


def test_missing_tol_warns_and_extend_meets_it(block):
    with pytest.warns(UserWarning, match="max_size=3"):
        rb = SketchedReducedBasis(block.forms, block.sample(50), max_size=3)
    assert (rb.size, rb.converged) == (3, False)
    rb.extend(block.sample(50, seed=3), max_size=50, tol=1e-6)
    assert rb.converged
    assert max(largest_errors(block, rb, block.sample(2, seed=1))) < 1e-5


def test_solve_full_matches_and_constants_and_ghosts_are_in_order(block):
    rb = SketchedReducedBasis(block.forms, block.sample(20))
    mu = block.sample(20)[3]
    reference = block.reference(mu)
    block.assign(np.full(4, 7.0))
    assert np.allclose(rb.solve_full({"kappa": mu}).x.array, reference.x.array, atol=1e-12)
    assert np.allclose(rb.solve(mu).x.array, reference.x.array, atol=1e-3)
    assert np.all(block.parameters["kappa"].value == 7)


def test_a_batch_gives_what_single_values_give(block):
    rb = SketchedReducedBasis(block.forms, block.sample(1200))
    mu = block.sample(1200)
    batch, one = rb.evaluate(mu), pickle.loads(pickle.dumps(rb.model)).evaluate(mu[700])
    assert batch.coefficients.shape == (1200, rb.size)
    assert np.isscalar(one.outputs["mean"]) and np.isscalar(one.residual_norm)
    assert one.outputs["mean"] == pytest.approx(batch.outputs["mean"][700], rel=1e-12)
    assert one.error_bound is None and one.output_bounds is None
    assert rb.evaluate(mu[:0]).outputs["mean"].shape == (0,)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
    ],
)
def test_a_failed_solve_raises_and_names_mu(block, options):
    with pytest.raises(SolveError, match=r"kappa = \[1.0, 2.0, 3.0, 4.0\]"):
        SketchedReducedBasis(block.forms, [[1, 2, 3, 4]], petsc_options=options)


def test_an_unused_petsc_option_warns(block):
    with pytest.warns(UserWarning, match="ksp_rtoll"):
        SketchedReducedBasis(block.forms, [[1, 2, 3, 4]], petsc_options={"ksp_rtoll": 1e-3})


def test_large_definite_3d_problems_get_multigrid(monkeypatch, caplog):
    monkeypatch.setattr("dolfinx_sketchmor.system.snapshots.MULTIGRID_DOFS", 100)
    monkeypatch.setattr("dolfinx_sketchmor.system.inner_product.MULTIGRID_DOFS", 100)
    problem = thermal_block(8, dim=3)
    mu_train = problem.sample(12)
    with caplog.at_level(logging.DEBUG, "dolfinx_sketchmor"):
        rb = SketchedReducedBasis(problem.forms, mu_train, tol=1e-6)
    assert any(message.startswith("cg took") for message in caplog.messages)
    assert any(message.startswith("multigrid took") for message in caplog.messages)
    assert max(largest_errors(problem, rb, mu_train[:2])) < 1e-5
    mu = mu_train.mean(axis=0)
    assert 0.75 < rb.evaluate(mu).residual_norm / TrueResidual(problem)(mu, rb.solve(mu)) < 1.33


def test_progress_goes_to_rank_zero_only(block, capsys):
    SketchedReducedBasis(block.forms, block.sample(5), progress=True)
    captured = capsys.readouterr()
    assert captured.out == ""
    assert ("greedy" in captured.err) == (MPI.COMM_WORLD.rank == 0)


@pytest.mark.parametrize("progress", [True, False, None])
def test_set_up_interpolation_and_certify_show_their_progress(block, capsys, progress):
    def shows(*names):
        text = capsys.readouterr().err
        is_shown = progress and MPI.COMM_WORLD.rank == 0  # Here it is no terminal.
        return all(name in text for name in names) if is_shown else not text

    source = hard_problem("moving_source")
    forms = ParametricForms(
        source.a, source.L, source.parameters, bcs=source.bcs, progress=progress
    )
    assert shows("set-up", "assembling a")
    SketchedReducedBasis(forms, source.sample(500), tol=0.5, reserve=0, progress=progress)
    assert shows("interpolation", "assembling L")
    rb = SketchedReducedBasis(block.forms, block.sample(5), progress=progress)
    assert shows("greedy")
    rb.certify()
    assert shows("stability", "certificate")
    rb.certify(progress=False)
    assert not capsys.readouterr().err


@pytest.mark.any_build
def test_one_seed_gives_one_model_on_1_2_and_3_ranks(run_python, tmp_path):
    script = """
import sys
import numpy as np
from problems import MPI, helmholtz, thermal_block
from dolfinx_sketchmor import SketchedReducedBasis
results = []
for problem in (thermal_block(8, dim=3), helmholtz()):
    rb = SketchedReducedBasis(problem.forms, problem.sample(300), tol=0, max_size=10, seed=5)
    result = rb.evaluate(problem.sample(300)[::30] * 0.5 + problem.sample(300)[1::30] * 0.5)
    results += [result.coefficients, result.residual_norm, *result.outputs.values()]
if MPI.COMM_WORLD.rank == 0:
    np.savez(sys.argv[1], *results)
"""
    for ranks in (1, 2, 3):
        run_python(["-c", script, tmp_path / f"{ranks}.npz"], ranks)
    serial, *parallel = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2, 3))
    for other in parallel:
        for name in serial:
            assert np.abs(other[name] - serial[name]).max() < 1e-6 * np.abs(serial[name]).max()
