"""Markers, fixtures and reporting for a suite that runs real and complex, serial and under MPI."""

import argparse
import gc
import os
import shlex
import shutil
import subprocess
import sys
import time
import zlib
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest

TESTS = Path(__file__).resolve().parent
WORLD = MPI.COMM_WORLD
PARALLEL = WORLD.size > 1
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)

# Marker: when its tests run, and whether this run skips them.
MARKERS = {
    "serial": ("runs on one rank only", PARALLEL),
    "real_only": ("runs in the real build only", COMPLEX),
    "complex_only": ("runs in the complex build only", not COMPLEX),
    "once": ("runs on one rank of the real build only", PARALLEL or COMPLEX),
    "any_build": ("runs on one rank; with --share, of the complex build only", PARALLEL),
}

# These layers never see PETSc's scalar type or another rank.
NUMPY_ONLY = ("online", "formulas", "parameters")

# What --quick runs on several ranks: where a rank that is out of step shows soonest.
QUICK_IN_PARALLEL = (
    "test_hurried_use.py",
    "test_checkpoints.py",
    "test_signals.py",
    "test_revised_training.py",
    "test_halo.py",
    "test_theta.py",
)

# A child that inherits these takes itself for a rank of this job.
LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "MPI_LOCAL", "OMPI_COMM_WORLD_")


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        action=argparse.BooleanOptionalAction,
        help="leave some tests to the other build, so that the four runs take less time",
    )
    parser.addoption("--quick", action="store_true", help="run only what `make quick` does")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    for name, (meaning, _) in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    config.addinivalue_line("markers", "in_turns: with --share, each case runs in one build")
    config.addinivalue_line("markers", "slow: takes many seconds, so --quick leaves it out")
    if PARALLEL:
        gc.disable()  # See `garbage_collected_in_step`.
    if WORLD.rank > 0:
        # Other plugins need a reporter, so it is silenced and not removed.
        sink = open(os.devnull, "w")
        config.add_cleanup(sink.close)
        config.pluginmanager.unregister(name="terminalreporter")
        config.pluginmanager.register(pytest.TerminalReporter(config, sink), "terminalreporter")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.path.parent.name in NUMPY_ONLY:
            item.add_marker(pytest.mark.once)
    quick = config.getoption("quick")
    for item in items:
        if quick and not is_quick(item):
            item.add_marker(pytest.mark.skip(reason="not with --quick"))
    if config.getoption("share") and not (quick and PARALLEL):
        share_between_builds(items, all_tests=quick or PARALLEL)
    for item in items:
        for name, (meaning, skipped) in MARKERS.items():
            if skipped and item.get_closest_marker(name):
                item.add_marker(pytest.mark.skip(reason=meaning))


def is_quick(item):
    """Fuzzing and starting another Python take seconds, so they need no marker."""
    is_slow = item.get_closest_marker("slow") or hasattr(item.obj, "hypothesis")
    if is_slow or "run_python" in item.fixturenames:
        return False
    return not PARALLEL or item.path.name in QUICK_IN_PARALLEL


def share_between_builds(items, all_tests):
    """The builds take turns with `in_turns` cases, or with all tests that either can run."""
    for item in items:
        if item.get_closest_marker("any_build"):
            item.add_marker("complex_only")
        if any(map(item.get_closest_marker, MARKERS)):
            continue
        if item.get_closest_marker("in_turns"):
            # Cases with the same first parameter stay together, and share their forms.
            key = item.callspec.id.split("-")[0]
        elif all_tests:
            key = item.nodeid
        else:
            continue
        item.add_marker("complex_only" if zlib.crc32(key.encode()) % 2 else "real_only")


def abort_job_on_failure(report):
    """End every rank, as the others may be waiting for this one in a collective call."""
    if PARALLEL and report.failed:
        title = f"FAILED on rank {WORLD.rank} of {WORLD.size}: {report.nodeid}"
        captured = [f"--- {name} ---\n{text}" for name, text in report.sections]
        print("", title, report.longreprtext, *captured, sep="\n", file=sys.__stderr__, flush=True)
        time.sleep(0.5)  # mpiexec drops output that it has not yet forwarded
        WORLD.Abort(1)


def pytest_collectreport(report):
    abort_job_on_failure(report)


def pytest_runtest_logreport(report):
    abort_job_on_failure(report)


@pytest.fixture(autouse=PARALLEL)
def garbage_collected_in_step():
    """A dropped LinearProblem frees its solver collectively, so all ranks must collect at once.

    Left to itself, Python collects when a rank has allocated enough, and the job then hangs.
    """
    yield
    gc.collect(0)


@pytest.fixture
def shared_tmp_path(tmp_path_factory):
    """An empty folder, the same on all ranks."""
    return WORLD.bcast(tmp_path_factory.mktemp("shared") if WORLD.rank == 0 else None)


@pytest.fixture
def solves(monkeypatch):
    """The full solves so far. `solves.before[n]` is called ahead of solve n, counted from 1."""
    from dolfinx_sketchmor.system.snapshots import SnapshotSolver

    class Solves:
        count, before = 0, {}

    original = SnapshotSolver.solve

    def solve(*arguments):
        Solves.count += 1
        Solves.before.pop(Solves.count, lambda: None)()
        return original(*arguments)

    monkeypatch.setattr(SnapshotSolver, "solve", solve)
    return Solves


@pytest.fixture(scope="session")
def run_python():
    """A function that runs this environment's Python as a job of its own and returns its stdout.

    Its first argument is a script's path, source code as a string, or a list of arguments for
    Python. `env` adds to the environment. A job that fails or overruns fails the test.
    """

    def run(script_or_args, ranks=1, timeout=240, env=None, cwd=None):
        command = [sys.executable, *python_arguments(script_or_args)]
        if ranks > 1:
            command = [find_mpiexec(), "-n", str(ranks), *command]
        with subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=child_environment(env or {}),
            cwd=cwd,
        ) as job:
            try:
                stdout, stderr = job.communicate(timeout=timeout)
                problem = f"exited with status {job.returncode}" if job.returncode else None
            except subprocess.TimeoutExpired:
                stdout, stderr = stop(job)
                problem = f"did not finish in {timeout} s"
            except BaseException:
                stop(job)
                raise
        if problem:
            output = f"--- stdout ---\n{stdout}\n--- stderr ---\n{stderr}"
            pytest.fail(f"{shlex.join(command)} {problem}\n{output}", pytrace=False)
        return stdout

    return run


def python_arguments(script_or_args):
    if isinstance(script_or_args, list | tuple):
        return [str(argument) for argument in script_or_args]
    text = str(script_or_args)
    is_path = isinstance(script_or_args, os.PathLike) or (text.endswith(".py") and "\n" not in text)
    return [text] if is_path else ["-c", text]


def find_mpiexec():
    """The launcher beside this Python, if any: one from another MPI starts unrelated processes."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def child_environment(additions):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_VARIABLES)}
    search_path = filter(None, [str(TESTS.parent), str(TESTS), os.environ.get("PYTHONPATH")])
    inherited["PYTHONPATH"] = os.pathsep.join(search_path)
    return inherited | {name: str(value) for name, value in additions.items()}


def stop(job):
    """End a job and return its output. SIGTERM comes first so that mpiexec can end its ranks."""
    job.terminate()
    try:
        return job.communicate(timeout=10)
    except subprocess.TimeoutExpired:
        job.kill()
        return "", "(killed; output lost)"
