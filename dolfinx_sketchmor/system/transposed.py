"""The sketch of a residual, transposed: ΘR⁻¹y = Wᵀy with W = R⁻¹Θᵀ, for a real inner product.

That takes one solve for each row of Θ, in place of one for each vector y. W is an array (owned
dofs, rows).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from numba import njit

from ..distributed.arrays import SCALAR, destroying, to_local
from ..distributed.ranks import any_rank, summed, thread_count
from ..embeddings.base import SeededEmbedding
from ..embeddings.threads import side_by_side
from .affine import AffineSystem

_SLAB = 32
_SOLVED_TOGETHER = 16
_DOFS_IN_CACHE = 128
_IMAGE_ENTRIES = 2**21
# Single precision may be magnified by this much, and hold numbers this far from 1.
_SINGLE_GAIN = 1e3
_SINGLE_RANGE = 1e30


def slabs(system: AffineSystem, embedding: SeededEmbedding, width: int) -> Iterator[np.ndarray]:
    """Θᵀ on the free dofs, `width` columns at a time. Each slab overwrites the one before."""
    factor = system.inner_product.factor
    memory = np.empty(factor.halo.local_size * min(width, embedding.size))
    for start in range(0, embedding.size, width):
        rows = range(start, min(start + width, embedding.size))
        slab = memory[: factor.halo.local_size * len(rows)].reshape(-1, len(rows))
        slab.fill(0)
        for factors, dofs, keys, position in factor.pieces(width // 4):
            values, places = embedding.entries(rows, keys, position, factor.spread)
            if places is None:
                _add_dense(slab, factors, dofs, values)
            else:
                _add_sparse(slab, factors, dofs, values, places)
        slab = factor.halo.collect(slab)
        slab[~system.layout.free] = 0
        yield slab


def solve_in_place(system: AffineSystem, slab: np.ndarray, rtol: float = 0.0) -> None:
    """Turn columns of Θᵀ into those of W. A complex build solves for two in one vector."""
    for start in range(0, slab.shape[1], _SOLVED_TOGETHER):
        columns = slab[:, start : start + _SOLVED_TOGETHER]
        if SCALAR.kind == "f":
            columns[:] = system.inner_product.riesz(columns.T, rtol).T
            continue
        packed = np.pad(columns, [(0, 0), (0, columns.shape[1] % 2)]).view(SCALAR)
        packed[:] = system.inner_product.riesz(packed.T, rtol).T
        columns[:] = packed.view(float)[:, : columns.shape[1]]


def lean_transposed(
    system: AffineSystem, embeddings: Sequence[tuple[SeededEmbedding, float]]
) -> np.ndarray:
    """W for some stacked embeddings, in single precision if that will do.

    Each comes with the most by which loose solves may change its sketch of a residual, relative to
    that. Such a W is merely another linear map. So residuals still cancel down to round-off, if all
    their terms go through this very W and the products are summed in double precision.
    """
    matrix, done, total = np.empty((0, 0)), 0, sum(each.size for each, _ in embeddings)
    for embedding, distortion in embeddings:
        # The columns of W have squared norms that add up to about the number of dofs.
        rtol = distortion / np.sqrt(system.layout.size)
        for slab in slabs(system, embedding, _SLAB):
            solve_in_place(system, slab, rtol)
            if not done:
                matrix = np.empty((len(slab), total), _precision(system, slab, embedding.size))
            matrix[:, done : done + slab.shape[1]] = slab
            done += slab.shape[1]
    return matrix


def _precision(system: AffineSystem, slab: np.ndarray, rows: int) -> type:
    """Rounding row j of W changes a sketch by √(Rⱼⱼ (R⁻¹)ⱼⱼ) units, and its norm shows (R⁻¹)ⱼⱼ."""
    with destroying(system.inner_product.free_matrix.getDiagonal()) as (diagonal,):
        roots = np.sqrt(diagonal.array_r.real)
    gains = roots * np.sqrt(np.vecdot(slab, slab) * rows / slab.shape[1])
    fits = (gains < _SINGLE_GAIN) & (roots < _SINGLE_RANGE) & (roots > 1 / _SINGLE_RANGE)
    return np.float64 if any_rank(system.comm, not fits.all()) else np.float32


class TermProducts:
    """Takes the products of W with the terms of a residual, on the dofs where they have entries."""

    def __init__(self, system: AffineSystem) -> None:
        self._system = system

    @cached_property
    def _supports(self) -> list[np.ndarray]:
        matrices = map(to_local, self._system.operator.tensors)
        return [np.flatnonzero(np.diff(matrix.indptr)).astype(np.uint32) for matrix in matrices]

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """All supports in a row, and where each term's part of each range of dofs begins there."""
        edges = np.arange(0, self._system.layout.owned + _DOFS_IN_CACHE, _DOFS_IN_CACHE)
        starts = np.cumsum([0, *map(len, self._supports)])[:-1, None]
        bounds = starts + [np.searchsorted(support, edges) for support in self._supports]
        return np.concatenate(self._supports), np.ascontiguousarray(bounds.T)

    def loads(self, matrix: np.ndarray) -> np.ndarray:
        """Wᵀbᵢ, shape (l, rows)."""
        owned = self._system.layout.owned
        edges = np.append(np.arange(0, owned, _DOFS_IN_CACHE), owned)[:, None]
        loads = self._system.vectors(self._system.load)
        return self._products(matrix, loads, np.arange(owned, dtype=np.uint32), edges)[:, 0]

    def images(self, matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
        """WᵀAᵢu for a block of vectors, shape (count, m, rows)."""
        system, (dofs, bounds) = self._system, self._runs
        images = np.empty((len(block), len(system.operator), matrix.shape[1]), SCALAR)
        step = _IMAGE_ENTRIES // max(system.comm.allreduce(len(dofs), MPI.MAX), 1) + 1
        for start in range(0, len(block), step):
            values = self._on_supports(block[start : start + step])
            images[start : start + step] = self._products(matrix, values, dofs, bounds)
        return images

    def _on_supports(self, block: np.ndarray) -> np.ndarray:
        terms, (dofs, bounds) = self._system.operator.tensors, self._runs
        values = np.empty((len(block), len(dofs)), SCALAR)
        with destroying(*terms[0].createVecs()) as (x, y):
            for vector, own in zip(block, values, strict=True):
                x.array_w[:] = vector
                for term, start, stop in zip(terms, bounds[0], bounds[-1], strict=True):
                    term.mult(x, y)
                    own[start:stop] = y.array_r.take(dofs[start:stop])
        return values

    def _products(
        self, matrix: np.ndarray, values: np.ndarray, dofs: np.ndarray, bounds: np.ndarray
    ) -> np.ndarray:
        comm, is_complex = self._system.comm, SCALAR.kind == "c"
        parts = np.vstack([values.real, values.imag]) if is_complex else values
        cuts = np.linspace(0, len(bounds) - 1, thread_count(comm) + 1).astype(int)
        shares = [bounds[start : stop + 1] for start, stop in pairwise(cuts)]
        local = side_by_side(lambda share: _products(matrix, parts, dofs, share), shares)
        total = summed(comm, np.sum(local, axis=0))
        return total[: len(values)] + 1j * total[len(values) :] if is_complex else total


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_dense(slab: np.ndarray, factors: np.ndarray, dofs: np.ndarray, values: np.ndarray) -> None:
    """Add to `slab` the product of some elements' Qᵀ with their part of Ωᵀ, three rows at once."""
    count, rank, d = factors.shape
    for e in range(count):
        for first in range(0, rank, 3):
            # Past the last row, repeat it with no weight.
            second, third = min(first + 1, rank - 1), min(first + 2, rank - 1)
            a, b, c = e * rank + first, e * rank + second, e * rank + third
            for j in range(d):
                x, y, z = factors[e, first, j], factors[e, second, j], factors[e, third, j]
                y, z, dof = y * (second > first), z * (third > second), dofs[e, j]
                for k in range(values.shape[1]):
                    slab[dof, k] += x * values[a, k] + y * values[b, k] + z * values[c, k]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_sparse(
    slab: np.ndarray, factors: np.ndarray, dofs: np.ndarray, values: np.ndarray, places: np.ndarray
) -> None:
    count, rank, d = factors.shape
    for e in range(count):
        for i in range(rank):
            for k in range(values.shape[1]):
                value, place = values[e * rank + i, k], places[e * rank + i, k]
                for j in range(d):
                    slab[dofs[e, j], place] += factors[e, i, j] * value


@njit(cache=True, nogil=True, fastmath={"contract"})
def _products(
    matrix: np.ndarray, values: np.ndarray, dofs: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Each range of W is read from memory once, for all terms and vectors."""
    width = matrix.shape[1]
    totals, sums = np.zeros((len(values), bounds.shape[1], width)), np.empty(width)
    for part in range(len(bounds) - 1):
        for term in range(bounds.shape[1]):
            start, stop = bounds[part, term], bounds[part + 1, term]
            for vector in range(len(values) if start < stop else 0):
                y, rest = values[vector], stop - (stop - start) % 4
                sums[:] = 0  # Short sums keep the round-off low.
                for i in range(start, rest, 4):
                    a, b, c, d = dofs[i], dofs[i + 1], dofs[i + 2], dofs[i + 3]
                    p, q, r, s = y[i], y[i + 1], y[i + 2], y[i + 3]
                    for k in range(width):
                        first = p * matrix[a, k] + q * matrix[b, k]
                        sums[k] += first + (r * matrix[c, k] + s * matrix[d, k])
                for i in range(rest, stop):
                    a, p = dofs[i], y[i]
                    for k in range(width):
                        sums[k] += p * matrix[a, k]
                for k in range(width):
                    totals[vector, term, k] += sums[k]
    return totals
