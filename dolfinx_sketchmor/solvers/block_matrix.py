"""A real sparse matrix applied to one or several interleaved vectors in one pass.

A block is an array (rows, width) of either precision. One that is multiplied has the owned rows,
and then room for the ghosts. The rows that read no ghost are worked on while the ghosts travel.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI

import numpy as np
from numba import njit
from scipy import sparse

from ..distributed.halo import Halo
from ..embeddings.lanes import add, broadcast_row, load_like, multiply, store, subtract

# Rows this close are taken in the order of their lengths, which spares the processor wrong guesses.
_WINDOW = 256


class _Rows:
    """This rank's rows of a matrix, with local columns. It has `owned_columns` of them."""

    def __init__(self, comm: MPI.Comm, local: sparse.csr_array, owned_columns: int) -> None:
        starts = np.cumsum([0, *comm.allgather(owned_columns)])
        first = starts[comm.rank]
        self._columns = local.indices - first
        is_ghost = (self._columns < 0) | (self._columns >= owned_columns)
        ghosts, places = np.unique(local.indices[is_ghost], return_inverse=True)
        self._columns[is_ghost] = owned_columns + places
        owners = np.searchsorted(starts, ghosts, "right") - 1
        self._halo = Halo(comm, owned_columns, first, ghosts, owners)
        self._waits = np.diff(np.append(0, np.cumsum(is_ghost))[local.indptr]) > 0
        self._inner = int(np.count_nonzero(~self._waits))
        self.owned_rows, self.source_rows = local.shape[0], self._halo.local_size

    def _exchanging(self, source: np.ndarray) -> AbstractContextManager:
        return self._halo.updating(source) if self._halo.has_neighbours else nullcontext()

    def _part(self, indptr: np.ndarray, order: np.ndarray, mask: np.ndarray | None = None) -> tuple:
        """Where some entries come from, and their pointers and columns, with rows in this order."""
        entries = np.arange(
            len(self._columns), dtype=np.int32 if len(self._columns) < 2**31 else int
        )
        columns = self._columns
        if mask is not None:
            entries, columns, indptr = (
                entries[mask],
                columns[mask],
                np.append(0, np.cumsum(mask))[indptr],
            )
        part = sparse.csr_array((entries, columns, indptr), (self.owned_rows, self.source_rows))[
            order
        ]
        return part.data, part.indptr.astype(np.uint32), part.indices.astype(np.uint32)


class BlockMatrix(_Rows):
    """`precision` is that of its entries and of the arithmetic."""

    def __init__(
        self, comm: MPI.Comm, local: sparse.csr_array, owned_columns: int, precision: type
    ) -> None:
        super().__init__(comm, local, owned_columns)
        windows = np.arange(self.owned_rows) // _WINDOW
        order = np.lexsort([np.diff(local.indptr), windows, self._waits])
        self._sources, *structure = self._part(local.indptr, order)
        self._order = order.astype(np.uint32)
        self._csr = *structure, np.empty(local.nnz, precision)
        del self._columns
        self.set_values(local.data, 1.0)

    def set_values(self, data: np.ndarray, scale: float) -> None:
        """Take `scale` times these entries, in the order of the matrix that it was made from."""
        _gather(self._csr[2], self._sources, np.real(data), scale)

    def multiply(self, target: np.ndarray, source: np.ndarray, adding: bool = False) -> None:
        """Set `target` to the product with `source`, or add that to it."""
        arguments = self._order, self._csr, *flat(target, source), adding
        with self._exchanging(source):
            _multiply(0, self._inner, *arguments)
        _multiply(self._inner, self.owned_rows, *arguments)


class GaussSeidel(_Rows):
    """The sweeps of a symmetric matrix, in single precision. Between ranks they are Jacobi's."""

    def __init__(self, comm: MPI.Comm, local: sparse.csr_array) -> None:
        owned = local.shape[0]
        super().__init__(comm, local, owned)
        # Forward, no ghost is needed. Backward, the rows that wait for them then come last.
        order, self._outer = np.argsort(~self._waits, kind="stable"), owned - self._inner
        places = np.full(self.source_rows, owned, np.int32)
        places[order] = np.arange(owned)
        own, others = places[:owned].repeat(np.diff(local.indptr)), places[self._columns]
        self._order = order.astype(np.uint32)
        self._parts = [
            self._part(local.indptr, order, mask) for mask in (others < own, others > own)
        ]
        self._lower, self._upper = [
            (*part[1:], np.empty(len(part[0]), np.float32)) for part in self._parts
        ]
        self._on_diagonal, self._ghosts = (
            (np.flatnonzero(mask), own[mask]) for mask in (others == own, others == owned)
        )
        self._diagonals = np.empty((owned, 2), np.float32)
        del self._columns

    def set_values(self, data: np.ndarray, scale: float) -> None:
        """As for a `BlockMatrix`."""
        data, diagonal = np.real(data), np.zeros(self.owned_rows)
        for part, csr in zip(self._parts, (self._lower, self._upper), strict=True):
            _gather(csr[2], part[0], data, scale)
        diagonal[self._on_diagonal[1]] = scale * data[self._on_diagonal[0]]
        # Jacobi would diverge where the ghosts outweigh the diagonal (Baker et al., 2011).
        ghosts = scale * np.bincount(
            self._ghosts[1], np.abs(data[self._ghosts[0]]), self.owned_rows
        )
        pivots = np.maximum(diagonal, (2 * diagonal + ghosts) / 3)
        self._diagonals[:, 0] = np.divide(1, pivots, out=np.zeros(len(pivots)), where=diagonal > 0)
        self._diagonals[:, 1] = pivots - diagonal
        self.is_positive = bool((diagonal > 0).all())

    def forward(self, solution: np.ndarray, load: np.ndarray, rest: np.ndarray) -> None:
        """One sweep from zero, and the residual that it leaves."""
        _forward(self._order, self._lower, self._diagonals, *flat(solution, load))
        arguments = self._order, self._upper, self._diagonals, *flat(rest, solution)
        with self._exchanging(solution):
            _rest(self._outer, self.owned_rows, *arguments)
        _rest(0, self._outer, *arguments)

    def backward(self, solution: np.ndarray, load: np.ndarray) -> None:
        """The transposed sweep, from `solution`."""
        arguments = self._order, self._lower, self._upper, self._diagonals, *flat(solution, load)
        with self._exchanging(solution):
            _backward(self._outer, self.owned_rows, *arguments)
        _backward(0, self._outer, *arguments)


def flat(*blocks: np.ndarray) -> tuple:
    """Blocks as kernels take them: a tuple whose length is their width, and their entries."""
    return (0,) * blocks[0].shape[1], *(block.reshape(-1) for block in blocks)


@njit(cache=True, nogil=True)
def _gather(values: np.ndarray, sources: np.ndarray, data: np.ndarray, scale: float) -> None:
    for i in range(len(values)):
        values[i] = scale * data[np.uint64(sources[i])]


@njit(inline="always")
def _add_row(total: Any, csr: tuple, index: int, source: np.ndarray, lanes: tuple) -> Any:
    indptr, indices, values = csr
    for entry in range(indptr[np.uint64(index)], indptr[np.uint64(index + 1)]):
        term = load_like(source, np.intp(indices[entry]) * len(lanes), total)
        total = add(total, multiply(broadcast_row(values[entry], lanes), term))
    return total


@njit(cache=True, nogil=True, fastmath={"contract"})
def _multiply(
    start: int,
    stop: int,
    order: np.ndarray,
    csr: tuple,
    lanes: tuple,
    target: np.ndarray,
    source: np.ndarray,
    adding: bool,
) -> None:
    zero = broadcast_row(csr[2].dtype.type(0), lanes)
    for index in range(start, stop):
        place = np.intp(order[np.uint64(index)]) * len(lanes)
        total = load_like(target, place, zero) if adding else zero
        store(target, place, _add_row(total, csr, index, source, lanes))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _forward(
    order: np.ndarray,
    lower: tuple,
    diagonals: np.ndarray,
    lanes: tuple,
    x: np.ndarray,
    b: np.ndarray,
) -> None:
    zero = broadcast_row(diagonals.dtype.type(0), lanes)
    for index in range(len(order)):
        place = np.intp(order[index]) * len(lanes)
        rest = subtract(load_like(b, place, zero), _add_row(zero, lower, index, x, lanes))
        store(x, place, multiply(broadcast_row(diagonals[index, 0], lanes), rest))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _rest(
    start: int,
    stop: int,
    order: np.ndarray,
    upper: tuple,
    diagonals: np.ndarray,
    lanes: tuple,
    rest: np.ndarray,
    x: np.ndarray,
) -> None:
    zero = broadcast_row(diagonals.dtype.type(0), lanes)
    for index in range(np.uint64(start), np.uint64(stop)):
        place = np.intp(order[index]) * len(lanes)
        excess = multiply(broadcast_row(diagonals[index, 1], lanes), load_like(x, place, zero))
        store(rest, place, subtract(excess, _add_row(zero, upper, np.intp(index), x, lanes)))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _backward(
    start: int,
    stop: int,
    order: np.ndarray,
    lower: tuple,
    upper: tuple,
    diagonals: np.ndarray,
    lanes: tuple,
    x: np.ndarray,
    b: np.ndarray,
) -> None:
    zero = broadcast_row(diagonals.dtype.type(0), lanes)
    for index in range(stop - 1, start - 1, -1):
        row = np.uint64(index)
        place = np.intp(order[row]) * len(lanes)
        excess = multiply(broadcast_row(diagonals[row, 1], lanes), load_like(x, place, zero))
        rest = subtract(
            add(load_like(b, place, zero), excess), _add_row(zero, lower, index, x, lanes)
        )
        rest = subtract(rest, _add_row(zero, upper, index, x, lanes))
        store(x, place, multiply(broadcast_row(diagonals[row, 0], lanes), rest))
