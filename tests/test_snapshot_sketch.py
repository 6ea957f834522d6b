"""Snapshots taken one at a time, by one group of ranks, by several, or by separate jobs."""

import pickle
import tracemalloc
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense_reference import assert_close, dense, sample
from dolfinx import fem
from problems import advection, side_dofs, thermal_block

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis, SnapshotSketch
from dolfinx_sketchmor.adapters.forms import problem_of, with_problem
from dolfinx_sketchmor.system.snapshots import SnapshotSolver

WORLD = MPI.COMM_WORLD
OPTIONS = {"sketch_size": 60}


@pytest.fixture(scope="module")
def problem():
    return dense("advection").problem


@pytest.fixture(scope="module")
def mu(problem):
    return sample(problem, 35)


@pytest.fixture(scope="module")
def whole(problem, mu):
    return solved(problem.forms, mu)


@pytest.fixture(scope="module")
def group():
    """Two groups of ranks if there are several; of unequal sizes if their number is odd."""
    comm = WORLD.Split(WORLD.rank % 2)
    yield comm
    comm.Free()


def solved(forms, mu, **options):
    sketch = SnapshotSketch(forms, **OPTIONS | options)
    sketch.solve(mu)
    return sketch


def model_of(sketch):
    return sketch.pod(tol=0, max_size=5)[0]


def assert_same_answers(model, expected, mu):
    first, second = model.evaluate(mu), expected.evaluate(mu)
    assert_close(list(first.outputs.values()), list(second.outputs.values()))
    assert_close(first.residual_norm, second.residual_norm, 1e-7)
    assert not first.outside_training_range.any()


@pytest.mark.parametrize("projection", ["sketched_minres", "sketched_galerkin"])
def test_model_is_that_of_the_dense_formulas(problem, mu, whole, projection):
    reference, (model, summary) = (
        dense("advection"),
        whole.pod(tol=0, max_size=5, projection=projection),
    )
    S, theta = np.transpose([reference.solve(value) for value in mu]), reference.theta(60)
    _, values, right = np.linalg.svd(theta @ S)
    U = S @ right[:5].conj().T
    assert_close(summary.singular_values[:10], values[:10])
    A, lifting, b = reference.at(mu[3])
    solution = lifting + U @ reference.project(projection, U, A, b, theta)
    for name, value in model.evaluate(mu[3]).outputs.items():
        assert_close(value, np.vdot(reference.output(name), solution))


@pytest.mark.parametrize("kind", ["Function", "Vec", "Function without mu"])
def test_own_solutions_with_dirichlet_data(problem, mu, whole, kind):
    sketch, reused = SnapshotSketch(problem.forms, **OPTIONS), fem.Function(problem.V)
    for value in mu:
        reused.x.array[:] = before = problem.reference(value).x.array
        sketch.add(reused.x.petsc_vec if kind == "Vec" else reused, None if "mu" in kind else value)
        assert np.array_equal(reused.x.array, before)
    assert len(sketch) == len(mu)
    assert_same_answers(model_of(sketch), model_of(whole), mu)


def test_model_meets_its_tolerance_and_can_be_saved(problem, mu, whole, tmp_path):
    model, summary = whole.pod(tol=1e-3, max_size=15)
    assert summary.relative_errors()[model.size] <= 1e-3 < summary.relative_errors()[model.size - 1]
    exact = problem.reference_output("moment", problem.reference(mu[0]))
    assert_close(model.evaluate(mu[0]).outputs["moment"], exact, 1e-3)
    model.save(tmp_path / "model.npz")
    assert_same_answers(ReducedModel.load(tmp_path / "model.npz"), model, mu)
    assert "needs the basis vectors" in model.why_no_bounds
    assert f"{summary.relative_errors()[model.size]:.1e}" in repr(summary)
    with pytest.warns(UserWarning, match="max_size=2 leaves an error"):
        whole.pod(tol=1e-3, max_size=2)


def test_zero_snapshots_give_an_empty_basis(problem, mu):
    sketch = SnapshotSketch(problem.forms, **OPTIONS)
    sketch.add(fem.Function(problem.V))
    model, summary = sketch.pod()
    assert model.size == summary.indicator == 0
    assert_close(model.evaluate(mu).relative_residual, 1)


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_fields_are_refused_without_the_basis(problem, mu, method, shared_tmp_path):
    options = {"tol": 0, "max_size": 4, "method": method, "projection": "sketched_minres"}
    rb, kept = (
        SketchedReducedBasis(problem.forms, mu[:10], keep_basis=keep, **options)
        for keep in (False, True)
    )
    assert_same_answers(rb.model, kept.model, mu[:10])
    calls = {
        "solve": [mu[0]],
        "basis_function": [0],
        "validate": [mu],
        "certify": [],
        "write": [shared_tmp_path / "u.pvd", mu],
    }
    for name, arguments in calls.items():
        with pytest.raises(ValueError, match=f"{name} needs the basis.*keep_basis=False"):
            getattr(rb, name)(*arguments)


@pytest.fixture(scope="module")
def large():
    return thermal_block(100)


@pytest.mark.once
@pytest.mark.filterwarnings("ignore:sketch_size|An independent sketch")
@pytest.mark.parametrize("method", ["pod", "greedy"])
@pytest.mark.slow
def test_peak_memory_is_flat_as_the_snapshots_grow_tenfold(large, method, monkeypatch):
    solve, solvers = SnapshotSolver.solve, []

    def solve_and_forget_the_set_up(self, *arguments, **options):
        solution = solve(self, *arguments, **options)
        if not solvers:  # Its passing peak would hide many vectors.
            solvers.append(self)
            tracemalloc.reset_peak()
        return solution

    monkeypatch.setattr(SnapshotSolver, "solve", solve_and_forget_the_set_up)

    def peak(count, keep_basis=False):
        """In large vectors."""
        mu = large.sample(count if method == "pod" else 50)
        options = {"max_size": 3 if method == "pod" else count, "keep_basis": keep_basis}
        solvers.clear()
        tracemalloc.start()
        try:
            rb = SketchedReducedBasis(
                large.forms, mu, method=method, tol=0, sketch_size=120, **options
            )
            assert rb.size == options["max_size"]
            return tracemalloc.get_traced_memory()[1] / (8 * 101**2)
        finally:
            tracemalloc.stop()

    peak(3)  # Caches fill on first use.
    few, many, kept = peak(3), peak(30), peak(30, keep_basis=True)
    # The 27 further sketches weigh 5 vectors, and twice that while their arrays grow.
    assert many < few + 12 < kept


def test_groups_give_the_result_of_one_group(group, mu, whole):
    groups = min(2, WORLD.size)
    own = solved(advection(8, comm=group).forms, np.array_split(mu, groups)[WORLD.rank % 2])
    count, merged = len(own), own.allgather(WORLD)
    assert (len(merged), len(own)) == (len(mu), count)
    assert_same_answers(model_of(merged), model_of(whole), mu)
    assert_close(*(model_of(each).evaluate(mu).coefficients for each in (merged, whole)))


def test_a_group_may_have_no_snapshots(group, mu, whole):
    own = solved(advection(8, comm=group).forms, mu[:0] if WORLD.rank % 2 else mu)
    assert_same_answers(model_of(own.allgather(WORLD)), model_of(whole), mu)


class CountingComm(MPI.Intracomm):
    """Counts the bytes that this rank hands to MPI."""

    sent = 0

    def allgather(self, item):
        self.sent += len(pickle.dumps(item))
        return super().allgather(item)

    def bcast(self, item, root):
        self.sent += len(pickle.dumps(item))
        return super().bcast(item, root)


def test_bytes_sent_do_not_depend_on_the_mesh(group, mu):
    sent = []
    for cells in (16, 50):  # 289 and 2601 dofs
        comm, sketch = CountingComm(WORLD), solved(advection(cells, comm=group).forms, mu[:3])
        sketch.allgather(comm)
        sent.append(comm.sent)
    assert sent[0] == sent[1]
    assert sketch.nbytes < sent[0] < sketch.nbytes + 10_000 if group.rank == 0 else sent[0] < 100


@pytest.mark.skipif(WORLD.size == 1, reason="needs two groups")
def test_groups_that_differ_are_refused_on_all_ranks(group, whole):
    with pytest.raises(ValueError, match="another group was made with another seed"):
        SnapshotSketch(advection(8, comm=group).forms, seed=WORLD.rank % 2).allgather(WORLD)
    with pytest.raises(ValueError, match="comm does not hold all ranks"):
        whole.allgather(MPI.COMM_SELF)
    with pytest.raises(ValueError, match="other lives on only some"):
        whole.merge(SnapshotSketch(advection(8, comm=group).forms, **OPTIONS))


def test_jobs_on_other_partitions_are_saved_and_merged(problem, mu, whole, shared_tmp_path):
    paths = [shared_tmp_path / f"job_{index}.npz" for index in range(2)]
    if WORLD.rank == 0:
        solved(advection(8, comm=MPI.COMM_SELF).forms, mu[:20]).save(paths[0])
    solved(problem.forms, mu[20:-1]).save(paths[1])
    merged = SnapshotSketch.load(paths[0], problem.forms)
    merged.merge(SnapshotSketch.load(paths[1], problem.forms))
    merged.solve(mu[-1])
    assert_same_answers(model_of(merged), model_of(whole), mu)
    assert repr(merged) == repr(whole)
    assert repr(whole).startswith("SnapshotSketch of 35 snapshots in")


def with_rotated_terms(forms):
    """The forms as another job may find them: UFL's order of a sum depends on the process."""
    system = problem_of(forms).system
    sums = [system.operator, system.load, system.lifting, *system.outputs.values()]
    rotated = system.reordered([np.roll(range(len(terms)), 1).tolist() for terms in sums])
    return with_problem(forms, problem_of(forms).with_system(rotated))


@pytest.mark.parametrize("name", ["thermal_block", "advection"])
def test_jobs_that_list_their_terms_in_another_order_are_merged(name, group, shared_tmp_path):
    problem = dense(name).problem
    mu, rotated = sample(problem, 8), with_rotated_terms(problem.forms)
    expected, path = model_of(solved(problem.forms, mu)), shared_tmp_path / "rotated.npz"
    merged = solved(problem.forms, mu[:4])
    merged.merge(solved(rotated, mu[4:]))
    assert_same_answers(model_of(merged), expected, mu)
    solved(rotated, mu).save(path)
    assert_same_answers(model_of(SnapshotSketch.load(path, problem.forms)), expected, mu)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two groups")
def test_groups_agree_on_interpolated_factors_and_on_the_order_of_terms(group, mu):
    def fitted(comm):
        plain = advection(8, comm=comm)
        v, x = plain.a.arguments()[0], ufl.SpatialCoordinate(plain.V.mesh)
        source = ufl.inner(ufl.sin(plain.parameters["speed"] * x[0] + x[1]), v) * ufl.dx
        return replace(plain, L=source).forms.fitted(mu)

    forms = with_rotated_terms(fitted(group)) if WORLD.rank % 2 else fitted(group)
    merged = solved(forms, mu[WORLD.rank % 2 :: 2]).allgather(WORLD)
    assert_same_answers(model_of(merged), model_of(solved(fitted(WORLD), mu)), mu)


def test_empty_sketch_is_saved_and_loaded(problem, shared_tmp_path):
    SnapshotSketch(problem.forms).save(shared_tmp_path / "empty.npz")
    assert len(SnapshotSketch.load(shared_tmp_path / "empty.npz", problem.forms)) == 0


@pytest.mark.parametrize("change", [{"seed": 1}, {"sketch_size": 61}, {"embedding": "rademacher"}])
def test_merge_refuses_other_options(problem, mu, whole, change):
    with pytest.raises(ValueError, match=f"other was made with another {next(iter(change))}"):
        whole.merge(solved(problem.forms, mu[:1], **change))
    assert len(whole) == len(mu)


@pytest.mark.parametrize(
    ("change", "aspect"),
    [
        (lambda _: advection(9), "mesh"),
        (lambda p: replace(p, outputs={}), "set of outputs"),
        (lambda p: replace(p, L=p.parameters["nu"] * p.L), "form L"),
        (lambda p: replace(p, a=p.parameters["nu"] * p.a), "form a"),
        (
            lambda p: replace(
                p, bcs=[fem.dirichletbc(p.parameters["inflow"], side_dofs(p.V, 1, 0), p.V)]
            ),
            "set of boundary",
        ),
    ],
)
def test_other_problems_are_refused(problem, whole, change, aspect, shared_tmp_path):
    forms = change(problem).forms
    with pytest.raises(ValueError, match=f"another {aspect}"):
        whole.merge(SnapshotSketch(forms, **OPTIONS))
    whole.save(shared_tmp_path / "sketch.npz")
    with pytest.raises(ValueError, match=f"another {aspect}"):
        SnapshotSketch.load(shared_tmp_path / "sketch.npz", forms)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two partitions")
def test_srht_on_another_partition_is_refused(problem, shared_tmp_path):
    SnapshotSketch(problem.forms, embedding="srht", **OPTIONS).save(shared_tmp_path / "srht.npz")
    with pytest.raises(ValueError, match="another partition"):
        SnapshotSketch.load(shared_tmp_path / "srht.npz", advection(8, comm=MPI.COMM_SELF).forms)


def test_cut_file_is_refused(problem, whole, shared_tmp_path):
    path = shared_tmp_path / "sketch.npz"
    whole.save(path)
    if WORLD.rank == 0:
        path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"sketch\.npz"):
        SnapshotSketch.load(path, problem.forms)


def test_bad_arguments_leave_the_sketch_as_it_was(problem, mu):
    sketch, function = SnapshotSketch(problem.forms, **OPTIONS), fem.Function(problem.V)
    broken = function.copy()
    broken.x.array[0] = np.nan if WORLD.rank == 0 else 0
    calls = {
        "has no snapshots": sketch.pod,
        "projection is 'galerkin'": lambda: sketch.pod(projection="galerkin"),
        "tol is -1": lambda: sketch.pod(tol=-1),
        "snapshot is a ndarray": lambda: sketch.add(function.x.array),
        "another space": lambda: sketch.add(fem.Function(dense("helmholtz").problem.V)),
        "finite": lambda: sketch.add(broken),
        "takes one": lambda: sketch.add(function, mu),
        "Pass another SnapshotSketch": lambda: sketch.merge(sketch),
        "comm does not hold": lambda: sketch.allgather(None),
        "sketch_size is 0": lambda: SnapshotSketch(problem.forms, sketch_size=0),
        "forms is a Form": lambda: SnapshotSketch(problem.a),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert len(sketch) == 0
