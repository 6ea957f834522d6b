"""Exchange of ghost entries for blocks of vectors, with plain MPI."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from .ranks import private_comm

# Each neighbour, with its run of rows.
_Runs = list[tuple[int, slice]]


class Halo:
    """Moves rows between the rank that owns them and the ranks that hold them as ghosts.

    Only its construction involves all ranks; an exchange is one message to and from each
    neighbour. A neighbourhood collective would need a communicator for each halo, and a star
    forest a PETSc object, which someone would have to free in step. `first_index` and `ghosts` are
    global indices, the latter in their local order.
    """

    def __init__(
        self, comm: MPI.Comm, owned: int, first_index: int, ghosts: np.ndarray, owners: np.ndarray
    ) -> None:
        self.comm = private_comm(comm)  # No message of the user's can be mistaken for ours.
        self.owned_size = int(owned)
        self.local_size = self.owned_size + len(ghosts)
        owners = np.asarray(owners, dtype=np.int64)
        by_owner = np.argsort(owners, kind="stable")
        # A slice is several times faster than a list of rows.
        is_sorted = bool((np.diff(owners) >= 0).all())
        self._ghosts = slice(owned, self.local_size) if is_sorted else owned + by_owner
        ghost_counts = np.bincount(owners, minlength=comm.size)
        shared_counts = np.empty_like(ghost_counts)
        comm.Alltoall(ghost_counts, shared_counts)
        wanted = np.asarray(ghosts, dtype=np.int64)[by_owner]
        self._shared = exchange(comm, wanted, ghost_counts, shared_counts) - first_index
        self._owners, self._holders = _runs(ghost_counts), _runs(shared_counts)
        self.has_neighbours = bool(self._owners or self._holders)

    def forward(self, owned: np.ndarray) -> np.ndarray:
        """A new array of the owned rows, shape (n,) or (n, p), followed by the ghost rows."""
        local = np.empty((self.local_size, *owned.shape[1:]), dtype=owned.dtype)
        local[: self.owned_size] = owned
        self.update(local)
        return local

    def update(self, local: np.ndarray) -> None:
        """Overwrite the ghost rows of an owned-and-ghost array with their owners' values."""
        with self.updating(local):
            pass

    @contextmanager
    def updating(self, local: np.ndarray) -> Iterator[None]:
        """The same while the block runs, which must not read the ghost rows."""
        # A view, if the ghosts are in the order in which they arrive.
        arriving = np.ascontiguousarray(local[self._ghosts])
        leaving = local.take(self._shared, axis=0)
        requests = self._start(leaving, self._holders, arriving, self._owners)
        try:
            yield
        finally:
            MPI.Request.Waitall(requests)
        local[self._ghosts] = arriving

    def reverse(self, local: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """A new array of the owned rows, each combined by `op` with all its ghost copies."""
        return self.collect(local.copy(), op)

    def collect(self, local: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """The same in place: the result is a view of `local`."""
        copies = np.empty((len(self._shared), *local.shape[1:]), local.dtype)
        leaving = np.ascontiguousarray(local[self._ghosts])
        MPI.Request.Waitall(self._start(leaving, self._owners, copies, self._holders))
        for _, run in self._holders:
            local[self._shared[run]] = op(local[self._shared[run]], copies[run])
        return local[: self.owned_size]

    def _start(
        self, leaving: np.ndarray, targets: _Runs, arriving: np.ndarray, sources: _Runs
    ) -> list[MPI.Request]:
        receives = [self.comm.Irecv(arriving[run], rank) for rank, run in sources]
        return receives + [self.comm.Isend(leaving[run], rank) for rank, run in targets]


def _runs(counts: np.ndarray) -> _Runs:
    ends = np.cumsum(counts).tolist()
    ranks = np.flatnonzero(counts).tolist()
    return [(rank, slice(ends[rank] - int(counts[rank]), ends[rank])) for rank in ranks]


def exchange(
    comm: MPI.Comm, rows: np.ndarray, send_counts: np.ndarray, receive_counts: np.ndarray
) -> np.ndarray:
    """Send consecutive runs of `rows` to ranks 0, 1, ...; return the runs that arrive."""
    received = np.empty((receive_counts.sum(), *rows.shape[1:]), dtype=rows.dtype)
    row_bytes = rows.itemsize * math.prod(rows.shape[1:])
    if row_bytes:
        # Counting rows, not bytes, keeps wide blocks within MPI's 32-bit counts.
        row = MPI.BYTE.Create_contiguous(row_bytes).Commit()
        try:
            comm.Alltoallv(
                [np.ascontiguousarray(rows), send_counts, row], [received, receive_counts, row]
            )
        finally:
            row.Free()
    return received
