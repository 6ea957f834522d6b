"""Ghost exchange against indexing an array that every rank knows."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_sketchmor.distributed.halo import Halo

COMM = MPI.COMM_WORLD
# Rank 1 owns nothing.
OWNERS = np.repeat(np.arange(COMM.size), [0 if r == 1 else 7 + r for r in range(COMM.size)])


def local_indices(rank):
    ghosts = np.random.default_rng(rank).permutation(np.flatnonzero(rank != OWNERS))[:6]
    return np.flatnonzero(rank == OWNERS), ghosts


@pytest.fixture
def halo():
    owned, ghosts = local_indices(COMM.rank)
    return Halo(COMM, len(owned), np.sum(COMM.rank > OWNERS), ghosts, OWNERS[ghosts])


@pytest.mark.parametrize("dtype", [np.int64, np.float32, np.complex128])
@pytest.mark.parametrize("columns", [(), (0,), (3,)])
def test_forward_appends_the_ghosts(halo, dtype, columns):
    whole = np.random.default_rng(0).integers(100, size=(len(OWNERS), *columns)).astype(dtype)
    owned, ghosts = local_indices(COMM.rank)
    local = halo.forward(np.asfortranarray(whole[owned]))
    np.testing.assert_array_equal(local, whole[np.r_[owned, ghosts]], strict=True)


@pytest.mark.parametrize(("op", "neutral"), [(np.add, 0.0), (np.minimum, np.inf)])
def test_reverse_combines_every_copy(halo, op, neutral):
    values = np.random.default_rng(0).normal(size=(COMM.size, len(OWNERS), 2))
    expected = np.full((len(OWNERS), 2), neutral)
    for rank in range(COMM.size):
        held = np.concatenate(local_indices(rank))
        expected[held] = op(expected[held], values[rank, held])
    owned, ghosts = local_indices(COMM.rank)
    result = halo.reverse(values[COMM.rank, np.r_[owned, ghosts]], op)
    np.testing.assert_allclose(result, expected[owned])
