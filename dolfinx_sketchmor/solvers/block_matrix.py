"""A real sparse matrix applied to several interleaved vectors in one pass."""

from contextlib import nullcontext
from itertools import pairwise

from petsc4py import PETSc

import numpy as np
from numba import njit
from scipy import sparse

from ..distributed.arrays import to_local
from ..distributed.halo import Halo
from ..distributed.ranks import thread_count
from ..embeddings.lanes import ROW_LANES, add, broadcast_row, load_like, multiply, store, subtract
from ..embeddings.threads import side_by_side

WIDTH = ROW_LANES
_ENTRIES_PER_THREAD = 100_000


class BlockMatrix:
    """This rank's rows of a scaled Mat, for blocks (rows, `WIDTH`) of either precision.

    A block that it multiplies has `source_rows`: the owned ones, then room for the ghosts. The
    result has `owned_rows`. `precision` is that of the entries and of the arithmetic.
    """

    def __init__(self, matrix: PETSc.Mat, precision: type, scale: float = 1.0) -> None:
        comm, local = matrix.comm.tompi4py(), to_local(matrix)
        starts = matrix.getOwnershipRangesColumn()
        first, owned = starts[comm.rank], starts[comm.rank + 1] - starts[comm.rank]
        columns = local.indices - first
        is_ghost = (columns < 0) | (columns >= owned)
        ghosts, places = np.unique(local.indices[is_ghost], return_inverse=True)
        columns[is_ghost] = owned + places
        self._halo = Halo(comm, owned, first, ghosts, np.searchsorted(starts, ghosts, "right") - 1)
        # The rows that read no ghost come first, and are worked on while the ghosts travel.
        waits = np.diff(np.append(0, np.cumsum(is_ghost))[local.indptr]) > 0
        rows, inner = np.argsort(waits, kind="stable"), np.count_nonzero(~waits)
        values = (scale * local.data.real).astype(precision)
        shape = local.shape[0], self._halo.local_size
        ordered = sparse.csr_array((values, columns, local.indptr), shape)[rows]
        self._csr = (
            rows.astype(np.uint32),
            ordered.indptr.astype(np.uint64),
            ordered.indices.astype(np.uint32),
            ordered.data,
        )
        self.owned_rows, self.source_rows = shape
        threads = max(1, min(thread_count(comm), local.nnz // _ENTRIES_PER_THREAD))
        self._shares = list(pairwise(np.linspace(0, inner, threads + 1).astype(int).tolist()))

    def update(
        self,
        target: np.ndarray,
        source: np.ndarray,
        scales: np.ndarray | None = None,
        rhs: np.ndarray | None = None,
        base: np.ndarray | None = None,
    ) -> None:
        """Set target = base + scales·(rhs - A source), or base + A source without `rhs`."""
        blocks = [
            None if block is None else block.reshape(-1) for block in (target, source, rhs, base)
        ]

        def work(rows: tuple[int, int]) -> None:
            _update(*rows, *self._csr, scales, *blocks)

        with self._halo.updating(source) if self._halo.comm.size > 1 else nullcontext():
            side_by_side(work, self._shares)
        work((self._shares[-1][1], self.owned_rows))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _update(
    start: int,
    stop: int,
    rows: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray | None,
    target: np.ndarray,
    source: np.ndarray,
    rhs: np.ndarray | None,
    base: np.ndarray | None,
) -> None:
    zero = broadcast_row(values.dtype.type(0))
    for index in range(start, stop):
        row, total = np.intp(rows[index]), zero
        for entry in range(indptr[index], indptr[index + 1]):
            term = load_like(source, np.intp(indices[entry]) * WIDTH, zero)
            total = add(total, multiply(broadcast_row(values[entry]), term))
        if rhs is not None:
            total = subtract(load_like(rhs, row * WIDTH, zero), total)
        if scales is not None:
            total = multiply(total, broadcast_row(scales[row]))
        if base is not None:
            total = add(total, load_like(base, row * WIDTH, zero))
        store(target, row * WIDTH, total)


@njit(cache=True, nogil=True, fastmath={"contract"})
def column_dots(rows: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of each column of one block with the same column of another."""
    x, y, result = first.reshape(-1), second.reshape(-1), np.empty(WIDTH)
    total = broadcast_row(0.0)
    for place in range(0, rows * WIDTH, WIDTH):
        total = add(total, multiply(load_like(x, place, total), load_like(y, place, total)))
    store(result, 0, total)
    return result


@njit(cache=True, nogil=True, fastmath={"contract"})
def add_columns(
    rows: int,
    target: np.ndarray,
    base: np.ndarray,
    weights: np.ndarray,
    source: np.ndarray,
    copy: np.ndarray | None = None,
) -> None:
    """Set target = base + source·diag(weights), and `copy` to the same."""
    z, x, y = target.reshape(-1), base.reshape(-1), source.reshape(-1)
    if copy is not None:
        also = copy.reshape(-1)
    factors = load_like(weights, 0, broadcast_row(0.0))
    for place in range(0, rows * WIDTH, WIDTH):
        total = add(load_like(x, place, factors), multiply(factors, load_like(y, place, factors)))
        store(z, place, total)
        if copy is not None:
            store(also, place, total)


@njit(cache=True, nogil=True)
def scale_rows(target: np.ndarray, scales: np.ndarray, source: np.ndarray) -> None:
    """Set target = diag(scales)·source."""
    z, x = target.reshape(-1), source.reshape(-1)
    for row in range(len(scales)):
        scale = broadcast_row(scales[row])
        store(z, row * WIDTH, multiply(scale, load_like(x, row * WIDTH, scale)))
