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


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_an_exchange_does_not_wait_for_ranks_that_are_no_neighbours():
    """Rank 0 has no neighbour, and exchanges only once the others are done."""
    ghosts = np.arange(1, COMM.size)[: None if COMM.rank else 0]
    halo = Halo(COMM, 1, COMM.rank, ghosts, ghosts)
    if COMM.rank == 0:
        COMM.barrier()
    found = halo.forward(np.array([COMM.rank]))
    if COMM.rank:
        COMM.barrier()
    assert found.tolist() == [COMM.rank, *ghosts]


def test_the_owned_rows_may_change_while_the_ghosts_travel(halo):
    owned, ghosts = local_indices(COMM.rank)
    local = np.r_[owned, -np.ones_like(ghosts)]
    with halo.updating(local):
        local[: len(owned)] = 0
    assert local.tolist() == [0] * len(owned) + ghosts.tolist()
