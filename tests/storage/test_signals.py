"""Ctrl-C and SIGTERM end training on all ranks, and lose no finished step."""

import signal
import sys
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from problems import thermal_block
from training_runs import assert_same_model, flow, press_ctrl_c, train

from dolfinx_sketchmor import SketchedReducedBasis

WORLD = MPI.COMM_WORLD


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


def test_a_second_ctrl_c_acts_at_once_and_spares_the_earlier_model(solves):
    rb, mu = train(), flow().sample(1)[0]
    before = rb.solve(mu)
    solves.before[solves.count + 2] = lambda: [signal.raise_signal(signal.SIGINT) for _ in "12"]
    with pytest.raises(KeyboardInterrupt):
        rb.extend(tol=1e-6)
    np.testing.assert_array_equal(rb.solve(mu).x.array, before.x.array)
    with pytest.raises(ValueError, match="load a checkpoint"):
        rb.extend()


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
    rb = train(reserve=0)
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
