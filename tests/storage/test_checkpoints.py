"""Training survives kills, Ctrl-C and failed solves, and its sketch grows with the basis."""

import os
import shutil
import signal
import sys
from functools import cache, partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from problems import advection, thermal_block

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch, SolveError
from dolfinx_sketchmor.offline import greedy, settings
from dolfinx_sketchmor.storage import checkpoints, sharing
from dolfinx_sketchmor.system.snapshots import SnapshotSolver

WORLD = MPI.COMM_WORLD


@cache
def flow():
    return advection(8)


@cache
def block():
    return thermal_block(8)


def train(count=12, **options):
    options = {"tol": 3e-3, "max_size": 30, "checkpoint_interval": 0} | options
    return SketchedReducedBasis(flow().forms, flow().sample(count), **options)


def assert_same_model(rb, unbroken):
    np.testing.assert_equal([s.mu for s in rb.history], [s.mu for s in unbroken.history])
    np.testing.assert_allclose([s.error for s in rb.history], [s.error for s in unbroken.history])
    ours, theirs = (each.evaluate(flow().sample(12)) for each in (rb, unbroken))
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=1e-10)
    np.testing.assert_allclose(ours.outputs["moment"], theirs.outputs["moment"], rtol=1e-10)
    np.testing.assert_allclose(ours.residual_norm, theirs.residual_norm, atol=1e-12)
    assert rb.converged


@pytest.fixture
def solves(monkeypatch):
    """The full solves so far. `solves.before[n]` is called ahead of solve n, counted from 1."""

    class Solves:
        count, before = 0, {}

    original = SnapshotSolver.solve

    def solve(*arguments):
        Solves.count += 1
        Solves.before.pop(Solves.count, lambda: None)()
        return original(*arguments)

    monkeypatch.setattr(SnapshotSolver, "solve", solve)
    return Solves


def press_ctrl_c():
    if WORLD.rank == WORLD.size - 1:
        signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    "options",
    [
        {"dual": True, "tol": 3e-2},
        {"projection": "sketched_galerkin", "keep_basis": False},
        {"method": "pod", "count": 4},
    ],
    ids=["duals", "no basis", "pod"],
)
def test_every_checkpoint_resumes_to_the_unbroken_model(options, shared_tmp_path, solves):
    folder = shared_tmp_path / "running"
    for done in range(50) if WORLD.rank == 0 else ():
        copy = shared_tmp_path / str(done)
        solves.before[done + 1] = lambda copy=copy: shutil.copytree(folder, copy)
    unbroken = train(checkpoint=folder, **options)
    total = solves.count
    solves.before.clear()
    shutil.copytree(folder, shared_tmp_path / str(total)) if WORLD.rank == 0 else None
    for done in range(0, total + 1, 1 if WORLD.size == 1 else 3):
        solves.count = done
        resumed = train(checkpoint=shared_tmp_path / str(done), checkpoint_interval=60, **options)
        assert_same_model(resumed, unbroken)
        assert solves.count == total


@pytest.mark.once
def test_the_folder_is_whole_at_every_moment_of_a_write(tmp_path, monkeypatch):
    folder, copies = tmp_path / "running", []
    rb = train(tol=0, max_size=2, checkpoint=folder)
    rb.extend(max_size=3)

    def copying_first(function):
        def call(*arguments, **keywords):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))
            return function(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        steps = (Path, "open"), (Path, "unlink"), (os, "fsync"), (os, "replace")
        for owner, name in (*steps, (np.lib.format, "write_array")):
            patch.setattr(owner, name, copying_first(getattr(owner, name)))
        rb.save(folder)
    sizes = [SketchedReducedBasis.load(copy, flow().forms).size for copy in copies]
    assert sizes == sorted(sizes) and (sizes[0], sizes[-1]) == (2, 3)


@pytest.mark.once
def test_a_run_killed_in_the_middle_of_a_write_resumes(run_python, tmp_path, solves):
    script = f"""
import os, signal
from problems import advection
from dolfinx_sketchmor import SketchedReducedBasis

replace, writes = os.replace, []
def replace_or_die(source, target):
    writes.extend([target] * str(target).endswith("reduction.npz"))
    if len(writes) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = replace_or_die
problem = advection(8)
options = dict(tol=3e-3, max_size=30, checkpoint={str(tmp_path)!r}, checkpoint_interval=0)
SketchedReducedBasis(problem.forms, problem.sample(12), **options)
"""
    unbroken = train()
    with pytest.raises(pytest.fail.Exception, match="exited with status"):
        run_python(script, ranks=2)
    assert len(os.listdir(tmp_path)) == 10  # two indices, each with two files of each rank
    with pytest.warns(UserWarning, match="cut short"):
        assert SketchedReducedBasis.load(tmp_path, flow().forms).size == 3
    solves.count = 3
    assert_same_model(train(checkpoint=tmp_path), unbroken)
    assert solves.count == unbroken.size + 1
    assert len(os.listdir(tmp_path)) == 3


def test_checkpoints_follow_their_interval(shared_tmp_path, monkeypatch, solves):
    """Each solve takes 25 s by the clock, so every third is followed by a checkpoint."""
    sizes, save = [], checkpoints.folders.save

    def record(folder, training, parts):
        sizes.append(len(training.basis))
        save(folder, training, parts)

    monkeypatch.setattr(checkpoints.folders, "save", record)
    monkeypatch.setattr(checkpoints, "monotonic", lambda: 25.0 * solves.count)
    train(tol=0, max_size=7, checkpoint=shared_tmp_path, checkpoint_interval=60)
    assert sizes == [0, 3, 6, 7]


def test_a_checkpoint_of_another_run_is_refused(shared_tmp_path):
    size = train(checkpoint=shared_tmp_path).size
    for options, name in [({"seed": 1}, "seed"), ({"count": 11}, "mu_train")]:
        with pytest.raises(ValueError, match=f"another {name}"):
            train(checkpoint=shared_tmp_path, **options)
    assert SketchedReducedBasis.load(shared_tmp_path, flow().forms).size == size


def test_extend_resumes_its_own_checkpoint(shared_tmp_path, solves):
    unbroken, rb, options = train(), train(), {"tol": 1e-5, "checkpoint": shared_tmp_path}
    solves.count = 0
    unbroken.extend(tol=1e-5)
    total, solves.count, solves.before[2] = solves.count, 0, press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        rb.extend(**options)
    rb, solves.count = train(), 2
    rb.extend(**options)
    assert solves.count == total
    assert_same_model(rb, unbroken)
    rb.extend(flow().sample(2, seed=1), tol=1e-6, checkpoint=shared_tmp_path)
    assert SketchedReducedBasis.load(shared_tmp_path, flow().forms).size == rb.size


def test_extend_never_goes_back_to_an_earlier_checkpoint(shared_tmp_path):
    rb = train(checkpoint=shared_tmp_path)
    rb.extend(tol=1e-6)
    size = rb.size
    rb.extend(tol=3e-3, checkpoint=shared_tmp_path)
    assert rb.size == SketchedReducedBasis.load(shared_tmp_path, flow().forms).size == size


def test_extend_leaves_the_checkpoint_of_another_run_alone(shared_tmp_path):
    size, other = train(checkpoint=shared_tmp_path).size, advection(7)
    runs = {
        "seed": train(seed=1, tol=1e-4),
        "tol": train(tol=1e-1),
        "problem": SketchedReducedBasis(other.forms, flow().sample(12), tol=1e-4, max_size=30),
    }
    for name, rb in runs.items():
        with pytest.raises(ValueError, match=f"holds a run with another {name}"):
            rb.extend(tol=1e-6, checkpoint=shared_tmp_path)
        assert rb.converged
    assert SketchedReducedBasis.load(shared_tmp_path, flow().forms).size == size


def test_extend_changes_nothing_if_its_checkpoint_cannot_be_written():
    rb = train()
    rb.certify()
    with pytest.raises(OSError, match="running"):
        rb.extend(tol=1e-6, checkpoint=Path(__file__) / "running")
    assert rb.converged and rb.model.why_no_bounds is None


def test_a_checkpoint_that_fails_warns_and_training_goes_on(shared_tmp_path, solves):
    folder = shared_tmp_path / "running"

    def block_the_folder():
        shutil.rmtree(folder)
        folder.touch()

    if WORLD.rank == 0:
        solves.before[2] = block_the_folder
    with pytest.warns(UserWarning, match="checkpoint is out of date"):
        assert train(checkpoint=folder).converged
    solves.count = 10
    with pytest.raises(OSError, match="running"):
        train(checkpoint=folder)
    assert solves.count == 10


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_ctrl_c_on_one_rank_leaves_a_usable_basis(method, shared_tmp_path, solves):
    solves.before[3] = press_ctrl_c
    with pytest.raises(KeyboardInterrupt) as caught:
        train(method=method, checkpoint=shared_tmp_path, checkpoint_interval=1000)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    rb, mu = caught.value.reduced_basis, flow().sample(1)[0]
    assert (rb.size, rb.converged) == (3, False)
    assert "cut short" in repr(rb)
    reference = flow().reference(mu)
    assert flow().norm(reference, rb.solve(mu)) < 0.01 * flow().norm(reference)
    rb.extend()
    unbroken = train(method=method)
    assert_same_model(rb, unbroken)
    assert_same_model(train(method=method, checkpoint=shared_tmp_path), unbroken)


def test_an_own_basis_need_not_meet_tol_until_it_is_extended(shared_tmp_path, solves):
    """Warnings are errors here, and these two vectors miss `tol`."""
    own = {"basis": [flow().reference(mu) for mu in flow().sample(2)], "dual": True}
    solves.before[1] = press_ctrl_c
    with pytest.raises(KeyboardInterrupt) as caught:
        train(checkpoint=shared_tmp_path / "first", **own)
    caught.value.reduced_basis.extend()
    for _ in ("resumed", "finished"):
        rb = train(checkpoint=shared_tmp_path / "first", **own)
        assert (rb.size, rb.converged) == (2, False)
    for _ in ("extended", "read back"):
        with pytest.warns(UserWarning, match="reached max_size=2"):
            train(basis=own["basis"]).extend(tol=1e-6, max_size=2, checkpoint=shared_tmp_path / "2")


def test_a_second_ctrl_c_acts_at_once_and_spares_the_earlier_model(solves):
    rb, mu = train(), flow().sample(1)[0]
    before = rb.solve(mu)
    solves.before[solves.count + 2] = lambda: [signal.raise_signal(signal.SIGINT) for _ in "12"]
    with pytest.raises(KeyboardInterrupt):
        rb.extend(tol=1e-6)
    np.testing.assert_array_equal(rb.solve(mu).x.array, before.x.array)
    with pytest.raises(ValueError, match="load a checkpoint"):
        rb.extend()


@pytest.mark.parametrize("good", [0, 3])
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_singular_training_point_leaves_a_usable_basis(method, good, shared_tmp_path):
    mu_train = np.vstack([block().sample(good), np.zeros(4)])
    with pytest.raises(SolveError, match=r"kappa = \[0.0, 0.0, 0.0, 0.0\]") as caught:
        SketchedReducedBasis(block().forms, mu_train, method=method)
    rb = caught.value.reduced_basis
    assert not rb.converged and rb.size <= good
    rb.save(shared_tmp_path)
    with pytest.warns(UserWarning, match="cut short"):
        loaded = SketchedReducedBasis.load(shared_tmp_path, block().forms)
    for mu in mu_train[: rb.size if method == "pod" else 0]:
        assert block().norm(block().reference(mu), loaded.solve(mu)) < 1e-9


@pytest.mark.parametrize(
    "options", [{}, {"method": "pod"}, {"method": "pod", "keep_basis": False}], ids=repr
)
def test_the_point_that_failed_is_dropped_as_the_error_says(options, shared_tmp_path):
    good, options = block().sample(8), {"tol": 1e-2} | options
    mu_train = np.insert(good, 3, 0, axis=0)
    with pytest.raises(SolveError, match=r"extend\(drop=error.mu\)") as caught:
        SketchedReducedBasis(block().forms, mu_train, checkpoint=shared_tmp_path, **options)
    rb = caught.value.reduced_basis
    rb.extend(drop=caught.value.mu)
    rb.extend(checkpoint=shared_tmp_path)  # The folder has an earlier state, with that point.
    rb = SketchedReducedBasis.load(shared_tmp_path, block().forms)
    rb.extend(drop=caught.value.mu, checkpoint=shared_tmp_path)  # As a script that is run again.
    expected = SketchedReducedBasis(block().forms, good, **options).evaluate(good).outputs["mean"]
    for each in (rb, SketchedReducedBasis.load(shared_tmp_path, block().forms)):
        assert each.converged
        accuracy = 1e-10 if "method" in options else 2e-2
        np.testing.assert_allclose(each.evaluate(good).outputs["mean"], expected, rtol=accuracy)


@pytest.mark.parametrize("keep_basis", [True, False])
def test_a_pod_forgets_the_snapshots_of_dropped_points(keep_basis, solves):
    mu, options = block().sample(8), {"method": "pod", "tol": 0, "max_size": 2}
    rb = SketchedReducedBasis(block().forms, mu[:6], keep_basis=keep_basis, **options)
    rb.extend(mu[6:], drop={"kappa": mu[[0, 4, 7]]})
    assert solves.count == 7
    rest = SketchedReducedBasis(block().forms, mu[[1, 2, 3, 5, 6]], **options)
    np.testing.assert_allclose(rb.pod.singular_values, rest.pod.singular_values)


def test_points_that_cannot_be_dropped_are_refused():
    rb = train()
    for drop, message in [([1, 1, 1], "no training point"), (flow().sample(12), "leaves no")]:
        with pytest.raises(ValueError, match=f"drop.*{message}"):
            rb.extend(drop=drop)
    assert rb.converged


@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_extension_that_is_repeated_adds_its_points_once(is_loaded, shared_tmp_path, solves):
    more, options = flow().sample(4, seed=1), {"method": "pod", "count": 4, "tol": 3e-2}
    unbroken, rb = train(**options), train(**options)
    unbroken.extend(more)
    solves.count, solves.before[2] = 0, press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        rb.extend(more, checkpoint=shared_tmp_path)
    if is_loaded:
        with pytest.warns(UserWarning, match="cut short"):
            rb = SketchedReducedBasis.load(shared_tmp_path, flow().forms)
    rb.extend(more, checkpoint=shared_tmp_path)
    rb.extend(np.vstack([more, flow().sample(4)]))
    assert solves.count == len(more)
    assert_same_model(rb, unbroken)


def test_a_sketch_does_not_solve_twice_at_one_value():
    sketch, good = SnapshotSketch(block().forms, sketch_size=40), block().sample(4)
    with pytest.raises(SolveError):
        sketch.solve(np.insert(good, 2, 0, axis=0))
    sketch.solve(good)
    assert len(sketch) == 4


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_a_folder_that_is_not_shared_is_refused(tmp_path, shared_tmp_path, monkeypatch, solves):
    rb = train(checkpoint=shared_tmp_path / "first")
    solves.count = 0
    monkeypatch.setattr(sharing, "_PATIENCE_SECONDS", 0)
    monkeypatch.chdir(tmp_path if WORLD.rank else shared_tmp_path)
    for call in (
        lambda: train(checkpoint="local"),
        lambda: rb.extend(tol=1e-6, checkpoint="local"),
        lambda: rb.save("local"),
        lambda: train(checkpoint="first"),
        lambda: SketchedReducedBasis.load("first", flow().forms),
    ):
        with pytest.raises(ValueError, match="is not shared"):
            call()
    WORLD.barrier()
    assert solves.count == 0 and rb.converged and not os.listdir("local")


@pytest.fixture
def own_handler():
    """A handler of SIGTERM that ends the script, as the default one ends the process."""
    earlier = signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    yield
    signal.signal(signal.SIGTERM, earlier)


def terminate():
    if WORLD.rank == WORLD.size - 1:
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("options", [{"dual": True}, {"method": "pod"}], ids=repr)
def test_sigterm_on_one_rank_saves_the_last_whole_state(
    options, own_handler, shared_tmp_path, solves
):
    unbroken, handler = train(**options), signal.getsignal(signal.SIGTERM)
    total, options = solves.count, options | {"checkpoint_interval": 1000}
    for number in (3, total):
        folder, solves.count, solves.before[number] = shared_tmp_path / str(number), 0, terminate
        with pytest.raises(SystemExit, match="terminated"):
            train(checkpoint=folder, **options)
        assert solves.count == number and signal.getsignal(signal.SIGTERM) is handler
        assert_same_model(train(checkpoint=folder, **options), unbroken)
        assert solves.count == total + 1  # The interrupted step is the one loss.


@pytest.mark.serial
@pytest.mark.slow
def test_a_step_that_sigterm_cuts_short_is_repeated_exactly(own_handler, tmp_path, solves):
    """With this many points, the lazy search leaves most residuals stale."""
    problem = thermal_block(6)
    run = partial(SketchedReducedBasis, problem.forms, problem.sample(400), tol=0.1)
    unbroken = [step.mu for step in run().history]
    for number in range(1, len(unbroken) + 1):
        solves.before[solves.count + number] = terminate
        with pytest.raises(SystemExit):
            run(checkpoint=tmp_path / str(number))
        np.testing.assert_equal(
            [s.mu for s in run(checkpoint=tmp_path / str(number)).history], unbroken
        )


@pytest.mark.parametrize("kind", [SystemExit, TimeoutError])
def test_sigterm_does_not_wait_for_an_iterative_solve(kind, own_handler, shared_tmp_path, solves):
    def handler(*_):
        raise kind("terminated")

    signal.signal(signal.SIGTERM, handler)
    endless = {"ksp_type": "richardson", "pc_type": "none", "ksp_richardson_scale": 1e-12}
    rb = train()
    solves.before[solves.count + 1] = terminate
    with pytest.raises(kind, match="terminated"):
        rb.extend(
            tol=1e-6, petsc_options=endless | {"ksp_max_it": 10**9}, checkpoint=shared_tmp_path
        )
    with pytest.warns(UserWarning, match="cut short"):
        assert SketchedReducedBasis.load(shared_tmp_path, flow().forms).size == rb.size


def test_training_goes_on_if_the_handler_of_the_script_returns(
    own_handler, shared_tmp_path, solves
):
    calls, solves.before[2], solves.before[4] = [], terminate, terminate
    signal.signal(signal.SIGTERM, lambda *_: calls.append(solves.count))
    assert_same_model(train(checkpoint=shared_tmp_path, checkpoint_interval=1000), train())
    assert calls == [2, 4]


@pytest.mark.once
@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_ends_the_job_after_the_save(ranks, run_python, tmp_path):
    script = f"""
import logging, os, signal
from problems import advection
from dolfinx_sketchmor import SketchedReducedBasis

class Terminator(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("size 4"):
            os.kill(os.getpid(), signal.SIGTERM)

logging.basicConfig(level=logging.INFO, handlers=[Terminator()])
problem = advection(8)
SketchedReducedBasis(problem.forms, problem.sample(12), tol=1e-8, checkpoint={str(tmp_path)!r})
"""
    with pytest.raises(pytest.fail.Exception, match=r"exited with status (-?15|143)\n"):
        run_python(script, ranks=ranks)
    with pytest.warns(UserWarning, match="cut short"):
        assert SketchedReducedBasis.load(tmp_path, flow().forms).size == 4


def test_another_solver_takes_over_from_one_that_failed(shared_tmp_path):
    weak = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(SolveError) as caught:
        train(petsc_options=weak, checkpoint=shared_tmp_path)
    rb, unbroken = caught.value.reduced_basis, train()
    with pytest.raises(ValueError, match="petsc_options"):
        rb.extend(petsc_options={"ksp_type": "misspelt"})
    rb.extend(petsc_options={})
    assert_same_model(rb, unbroken)
    assert_same_model(train(checkpoint=shared_tmp_path), unbroken)


def sketch_rows(rb):
    return rb._training.basis.sketcher.rows


@pytest.fixture
def small_plans(monkeypatch):
    monkeypatch.setattr(greedy, "_PLANNED_SIZE", 3)
    monkeypatch.setattr(settings, "_FEWEST_ROWS", 30)


def test_the_sketch_grows_with_the_basis_also_across_a_checkpoint(
    small_plans, shared_tmp_path, solves
):
    options = {"tol": 1e-5, "dual": "sketched"}
    unbroken = train(**options)
    assert unbroken.size > 6 and sketch_rows(unbroken) >= 10 * unbroken.size
    mu = flow().sample(1)[0]
    reference = flow().reference(mu)
    assert flow().norm(reference, unbroken.solve(mu)) < 1e-4 * flow().norm(reference)
    exact = flow().reference_output("moment", reference)
    np.testing.assert_allclose(unbroken.evaluate(mu).outputs["moment"], exact, rtol=1e-5)
    solves.before[solves.count + 6] = press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=shared_tmp_path, checkpoint_interval=60, **options)
    assert_same_model(
        train(checkpoint=shared_tmp_path, checkpoint_interval=60, **options), unbroken
    )


@pytest.mark.parametrize("method", ["greedy", "pod"])
@pytest.mark.serial
def test_the_sketch_grows_in_extend(small_plans, method):
    rb = train(tol=0, max_size=2, method=method)
    assert sketch_rows(rb) == 30
    rb.extend(max_size=11)
    assert (rb.size, sketch_rows(rb)) == (11, 110)
    assert rb.validate(flow().sample(3)).relative_errors.max() < 1e-4


@pytest.mark.serial
def test_a_sketch_that_is_too_small_warns(small_plans):
    with pytest.warns(UserWarning, match="sketch_size=20 is too small.* at least 32"):
        train(tol=0, max_size=8, sketch_size=20)
    rb = train(tol=0, max_size=2, keep_basis=False)
    with pytest.warns(UserWarning, match="cannot grow"):
        rb.extend(max_size=9)
