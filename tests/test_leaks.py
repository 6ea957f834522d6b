"""Dropped reductions give back their memory and their communicators."""

import contextlib
import gc
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from problems import COMPLEX, thermal_block

from dolfinx_sketchmor import SketchedReducedBasis

WORLD = MPI.COMM_WORLD
STATUS = Path("/proc/self/status")


def resident_bytes():
    (line,) = (line for line in STATUS.read_text().splitlines() if line.startswith("VmRSS"))
    return 1024 * int(line.split()[1])


def free_communicators():
    """How many more MPI can make. MPICH has 2,048 in all."""
    comms = []
    with contextlib.suppress(MPI.Exception):
        while len(comms) < 2048:
            comms.append(MPI.COMM_SELF.Dup())
    for comm in comms:
        comm.Free()
    return len(comms)


@pytest.mark.slow
@pytest.mark.skipif(not STATUS.exists(), reason="reads the memory from Linux")
def test_reductions_leak_nothing(shared_tmp_path):
    count = 300 if WORLD.size == 1 and not COMPLEX else 11

    def build_and_drop(count):
        for index in range(count):
            if index % 10 == 0:
                problem = thermal_block(4)
            rb = SketchedReducedBasis(problem.forms, problem.sample(2), max_size=2)
            rb.solve_full(problem.sample(1))
            if index % 10 == 0:
                rb.certify()
                rb.save(shared_tmp_path)
                SketchedReducedBasis.load(shared_tmp_path, problem.forms).solve(problem.sample(1))
        del rb, problem
        gc.collect()
        return resident_bytes(), sys.getallocatedblocks(), free_communicators()

    # PETSc keeps spare communicators, as many as were in use at once while two problems lived.
    before, after = build_and_drop(11), build_and_drop(count)
    memory, blocks, comms = (late - early for early, late in zip(before, after, strict=True))
    assert memory < 4e6
    assert blocks < 200 + 2 * count
    assert comms >= 0
