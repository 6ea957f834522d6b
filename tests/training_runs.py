"""Small runs of training that the tests of checkpoints and interruptions share."""

import signal
from functools import cache

from mpi4py import MPI

import numpy as np
from problems import advection, thermal_block

from dolfinx_sketchmor import SketchedReducedBasis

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


def press_ctrl_c():
    if WORLD.rank == WORLD.size - 1:
        signal.raise_signal(signal.SIGINT)
