"""Exchange of ghost entries for blocks of vectors, with plain MPI."""

import math

from mpi4py import MPI

import numpy as np


class Halo:
    """Moves rows between the rank that owns them and the ranks that hold them as ghosts.

    It creates no communicator and no PETSc object, so it needs no clean-up. Construction and
    both exchanges are collective. `first_index` and `ghosts` are global indices, the latter in
    their local order.
    """

    def __init__(
        self, comm: MPI.Comm, owned: int, first_index: int, ghosts: np.ndarray, owners: np.ndarray
    ) -> None:
        self.comm = comm
        self.owned_size = int(owned)
        self.local_size = self.owned_size + len(ghosts)
        owners = np.asarray(owners, dtype=np.int64)
        by_owner = np.argsort(owners, kind="stable")
        # A slice is several times faster than a list of rows.
        is_sorted = bool((np.diff(owners) >= 0).all())
        self._ghosts = slice(owned, self.local_size) if is_sorted else owned + by_owner
        self._ghost_counts = np.bincount(owners, minlength=comm.size)
        self._shared_counts = np.empty_like(self._ghost_counts)
        comm.Alltoall(self._ghost_counts, self._shared_counts)
        wanted = np.asarray(ghosts, dtype=np.int64)[by_owner]
        self._shared = exchange(comm, wanted, self._ghost_counts, self._shared_counts) - first_index

    def forward(self, owned: np.ndarray) -> np.ndarray:
        """A new array of the owned rows, shape (n,) or (n, p), followed by the ghost rows."""
        local = np.empty((self.local_size, *owned.shape[1:]), dtype=owned.dtype)
        local[: self.owned_size] = owned
        self.update(local)
        return local

    def update(self, local: np.ndarray) -> None:
        """Overwrite the ghost rows of an owned-and-ghost array with their owners' values."""
        shared = local.take(self._shared, axis=0)
        local[self._ghosts] = exchange(self.comm, shared, self._shared_counts, self._ghost_counts)

    def reverse(self, local: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """A new array of the owned rows, each combined by `op` with all its ghost copies."""
        owned = local[: self.owned_size].copy()
        copies = exchange(self.comm, local[self._ghosts], self._ghost_counts, self._shared_counts)
        op.at(owned, self._shared, copies)
        return owned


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
