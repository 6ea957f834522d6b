"""Training resumes from its checkpoints, and its sketch grows with the basis."""

import os
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from problems import advection
from training_runs import assert_same_model, flow, press_ctrl_c, train

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.offline import greedy, settings
from dolfinx_sketchmor.storage import checkpoints, sharing

WORLD = MPI.COMM_WORLD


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
    assert solves.count == len(unbroken._training.primal.basis)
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
