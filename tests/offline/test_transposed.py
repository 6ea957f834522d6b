"""The transposed sketch, against dense matrices and against a solve for each image."""

import logging
from functools import partial

import numpy as np
import pytest
import ufl
from dense_reference import assert_close, dense, sample
from problems import MPI, Problem, always_transposing, thermal_block
from training_runs import press_ctrl_c
from ufl import grad, inner

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.embeddings import KINDS
from dolfinx_sketchmor.offline import fresh_sketch, transposing
from dolfinx_sketchmor.offline.transposing import TransposedSketcher
from dolfinx_sketchmor.system.transposed import lean_transposed, slabs, solve_in_place


@pytest.fixture
def transposed():
    with always_transposing():
        yield


@pytest.fixture
def multigrid(monkeypatch):
    monkeypatch.setattr("dolfinx_sketchmor.system.inner_product.MULTIGRID_DOFS", 100)


def loosen(monkeypatch, slack):
    for name in ("_WORKING_SLACK", "_CHECK_SLACK"):
        monkeypatch.setattr(transposing, name, slack)


def sketcher_of(rb):
    return rb._training.basis.sketcher


def true_residuals(rb, mu):
    system = rb._problem.system
    solutions = rb._basis.combine(rb.evaluate(mu).coefficients)
    rests = [system.residual(*pair) for pair in zip(mu, solutions, strict=True)]
    return system.inner_product.dual_norms(np.array(rests))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "rows"), [("advection", 5), ("helmholtz", 151)])
def test_it_is_the_transpose_of_the_sketch_of_a_representer(kind, name, rows):
    reference, embedding = dense(name), KINDS[kind](rows, 3)
    forms, found = reference.problem.forms, []
    for slab in slabs(forms._problem.system, embedding, 45):
        solve_in_place(forms._problem.system, slab)
        found.append(reference.gather(slab))
    expected = forms.theta(embedding).apply(reference.riesz[slice(*reference.map.local_range)])
    assert_close(np.hstack(found).T, expected, 1e-12)


@pytest.mark.parametrize("name", ["thermal_block", "advection", "helmholtz"])
@pytest.mark.parametrize(
    "options",
    [
        {"dual": True},
        {"projection": "sketched_galerkin", "dual": "improved"},
        {"method": "pod", "reserve": 2},
    ],
    ids=["greedy", "improved", "pod"],
)
def test_the_model_is_that_of_a_solve_for_each_image(name, options):
    problem = dense(name).problem
    options = options | {"tol": 0, "max_size": 4, "sketch_size": 61}
    direct = SketchedReducedBasis(problem.forms, sample(problem, 20), **options)
    with always_transposing():
        rb = SketchedReducedBasis(problem.forms, sample(problem, 20), **options)
    for method in rb._training.methods:
        assert not method.basis.sketcher.is_open
    assert type(sketcher_of(direct)) is not TransposedSketcher
    expected, found = (
        each.evaluate(np.mean(np.split(rb.mu_train, 4), axis=0)) for each in (direct, rb)
    )
    assert_close(found.coefficients, expected.coefficients, 1e-6)
    assert found.residual_norm == pytest.approx(expected.residual_norm, rel=1e-5)
    for output, values in expected.outputs.items():
        assert_close(found.outputs[output], values, 1e-6)


@pytest.mark.usefixtures("transposed", "multigrid")
@pytest.mark.parametrize("again", ["transposed", "direct"])
def test_estimates_hold_down_to_round_off_though_no_two_w_agree(
    monkeypatch, shared_tmp_path, again
):
    problem = thermal_block(8, dim=3)
    problem.outputs["load"] = problem.L
    mu = problem.sample(7).astype(problem.forms._problem.parameters.dtype)
    loosen(monkeypatch, 0.1)
    SketchedReducedBasis(problem.forms, mu, tol=0, max_size=3, dual=True).save(shared_tmp_path)
    loosen(monkeypatch, 0.001)
    if again == "direct":
        monkeypatch.setattr(transposing, "memory_limit", lambda comm: 0)
    rb = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    rb.extend(max_size=7)
    assert isinstance(sketcher_of(rb), TransposedSketcher) == (again == "transposed")
    floor = 1e-13 if again == "transposed" else 1e-9  # That of multigrid.
    assert rb.evaluate(mu).relative_residual.max() < floor
    assert rb._training.duals["load"].basis.residual_at(mu[0]) < floor
    for distance in (1e-2, 1e3 * floor):
        near = mu * (1 + distance * np.arange(8))
        assert rb.evaluate(near).residual_norm == pytest.approx(
            true_residuals(rb, near), rel=0.2, abs=0
        )


@pytest.mark.usefixtures("transposed", "multigrid")
def test_one_seed_gives_one_model_on_any_ranks():
    answers = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        problem = thermal_block(8, dim=3, comm=comm)
        rb = SketchedReducedBasis(problem.forms, problem.sample(200), tol=0, max_size=12)
        answers.append(rb.evaluate(problem.sample(5, seed=1)))
    assert_close(answers[1].coefficients, answers[0].coefficients)
    assert answers[1].residual_norm == pytest.approx(answers[0].residual_norm, rel=1e-4)


@pytest.mark.usefixtures("transposed")
def test_only_a_galerkin_projection_with_the_default_size_saves_rows():
    def rows(**options):
        problem = dense("thermal_block").problem
        rb = SketchedReducedBasis(problem.forms, problem.sample(9), tol=0, max_size=2, **options)
        return rb._training.basis.working().images.shape[2]

    assert rows() == transposing.CHOOSING_ROWS
    assert rows(sketch_size=300) == rows(projection="sketched_minres") == 300
    assert rows(dual="improved") == 300


@pytest.mark.real_only
@pytest.mark.usefixtures("transposed")
def test_an_operator_that_proves_indefinite_gets_all_rows_back(caplog):
    reference = dense("helmholtz")
    problem, mu = reference.problem, reference.problem.sample(5, seed=1)
    with caplog.at_level(logging.INFO, "dolfinx_sketchmor"):
        rb = SketchedReducedBasis(problem.forms, problem.sample(20), tol=0, max_size=3)
    assert "384 rows" in caplog.text
    assert rb.model.projection == "sketched_minres"
    U, theta = reference.basis(rb), reference.theta(300)
    for value, found in zip(mu, rb.evaluate(mu).coefficients, strict=True):
        A, _, b = reference.at(value)
        assert_close(found, reference.project("sketched_minres", U, A, b, theta), 1e-6)


@pytest.mark.usefixtures("transposed")
def test_w_is_not_held_without_a_basis_or_without_room(monkeypatch):
    problem = dense("thermal_block").problem
    lean = SketchedReducedBasis(
        problem.forms, problem.sample(9), tol=0, max_size=2, keep_basis=False
    )
    monkeypatch.setattr(transposing, "memory_limit", lambda comm: 10**5)
    tight = SketchedReducedBasis(problem.forms, problem.sample(9), tol=0, max_size=2)
    assert not any(isinstance(sketcher_of(rb), TransposedSketcher) for rb in (lean, tight))


@pytest.mark.parametrize(
    ("options", "pays"),
    [
        ({"tol": 0, "max_size": 60}, True),
        ({"tol": 0, "max_size": 10}, False),
        ({"tol": 0.3, "reserve": 0}, False),
        ({"tol": 1e-5, "reserve": 0}, True),
    ],
    ids=repr,
)
@pytest.mark.real_only
def test_the_expected_size_decides(monkeypatch, options, pays):
    monkeypatch.setattr(transposing, "LEAST_ENTRIES", 0)
    problem = thermal_block(4, dim=3) if options["tol"] != 0.3 else dense("thermal_block").problem
    rb = SketchedReducedBasis(problem.forms, problem.sample(100), **options)
    assert isinstance(sketcher_of(rb), TransposedSketcher) == pays


@pytest.mark.usefixtures("transposed")
def test_a_resumed_run_takes_the_steps_of_an_unbroken_one(monkeypatch, shared_tmp_path, solves):
    problem = dense("thermal_block").problem
    train = partial(SketchedReducedBasis, problem.forms, problem.sample(200), tol=0, max_size=12)
    solves.before[4] = press_ctrl_c
    with pytest.raises(KeyboardInterrupt) as caught:
        train(checkpoint=shared_tmp_path)
    assert not sketcher_of(caught.value.reduced_basis).is_open
    unbroken = train()
    monkeypatch.setattr(transposing, "ROW_COST", np.inf)  # As if little were left to gain.
    found, expected = (
        rb.evaluate(rb.mu_train) for rb in (train(checkpoint=shared_tmp_path), unbroken)
    )
    assert_close(found.coefficients, expected.coefficients)
    assert_close(found.residual_norm, expected.residual_norm)


@pytest.mark.usefixtures("transposed")
def test_one_w_is_held_at_a_time_and_short_extensions_soon_stop_making_them(monkeypatch):
    problem, opened, open_it = thermal_block(8), [], TransposedSketcher.open
    problem.outputs |= {"load": problem.L, "twice": 2 * problem.L}

    def open_alone(sketcher):
        assert not any(other.is_open for other in opened)
        opened.append(sketcher)
        return open_it(sketcher)

    monkeypatch.setattr(TransposedSketcher, "open", open_alone)
    SketchedReducedBasis(problem.forms, problem.sample(30), tol=0, max_size=3, dual=True)
    rb = SketchedReducedBasis(problem.forms, problem.sample(30), tol=0, max_size=3)
    monkeypatch.setattr(transposing, "ROW_COST", 0.5)
    before = len(opened)
    for size in range(4, 9):
        rb.extend(max_size=size)
    assert (before, len(opened)) == (5, 6)


@pytest.mark.usefixtures("transposed")
def test_few_working_rows_do_not_hide_a_false_stability(monkeypatch):
    monkeypatch.setattr(transposing, "CHOOSING_ROWS", 2)
    problem = thermal_block(8)
    first, second, third, fourth = map(ufl.real, problem.parameters["kappa"])
    problem.stability = 1.5 * ufl.min_value(
        ufl.min_value(first, second), ufl.min_value(third, fourth)
    )
    rb = SketchedReducedBasis(problem.forms, problem.sample(50), tol=0, max_size=15)
    with pytest.raises(ValueError, match="stability constant there is at most"):
        rb.certify()


@pytest.mark.parametrize(("mass", "scale"), [(1, 1), (1e-7, 1), (1, 1e80)])
def test_single_precision_is_used_only_where_it_will_do(mass, scale):
    block = thermal_block(8)
    (v, u), embedding = block.a.arguments(), KINDS["sparse_sign"](64)
    norm = scale * (inner(grad(u), grad(v)) + mass * inner(u, v)) * ufl.dx
    a = block.a + inner(u, v) * ufl.dx
    forms = Problem(a, block.L, block.parameters, 1, 2, inner_product=norm).forms
    matrix = lean_transposed(forms._problem.system, [(embedding, 1e-3)])
    assert (matrix.dtype == np.float32) == (mass == scale == 1)


@pytest.mark.parametrize("name", ["thermal_block", "advection"])
@pytest.mark.parametrize("embedding", ["rademacher", "gaussian"])
def test_a_certificate_is_the_same_either_way(monkeypatch, name, embedding):
    problem, found = dense(name).problem, []
    mu = problem.sample(10)
    for cost in (0, np.inf):
        monkeypatch.setattr(fresh_sketch, "_ROW_COST", cost)
        rb = SketchedReducedBasis(problem.forms, mu, tol=0, max_size=3, dual=True)
        report, answer = rb.certify(embedding=embedding), rb.evaluate((mu[:5] + mu[5:]) / 2)
        distortions = report.basis_distortion, report.residual_distortion
        found.append(np.hstack([answer.error_bound, *answer.output_bounds.values(), distortions]))
    assert found[0] == pytest.approx(found[1], rel=1e-8, abs=0)
