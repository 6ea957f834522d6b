"""Q with QᴴQ = R_U, stacked from the Cholesky factors of the element matrices."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numba import njit

from ..distributed.halo import Halo
from ..embeddings.base import Chunk, Spread, chunk_bounds
from ..embeddings.lanes import LANES, add, aligned_empty, broadcast, load, multiply, store

# The first pivot within this factor of the best is taken. Symmetric cells have exact ties, which
# round-off would break at random; the factor is no simple fraction, so it makes no new ones.
_PIVOT_SLACK = 0.9173


class PivotedFactors(NamedTuple):
    """Factors F of a stack of matrices A, and how far FᴴF is from A.

    Attributes:
        factors: Shape (m, rank, d), with the largest rank in the stack; spare rows are zero.
        is_hermitian: Whether every A is Hermitian up to round-off.
        is_semidefinite: Whether the Hermitian part of every A is FᴴF up to round-off.
    """

    factors: np.ndarray
    is_hermitian: bool
    is_semidefinite: bool


def semidefinite_cholesky(matrices: np.ndarray) -> PivotedFactors:
    """Factor the Hermitian parts of a stack of finite matrices, shape (m, d, d), with pivoting.

    Each unknown is measured against those it is coupled to, so the fields of a mixed element may
    differ in scale by any amount, while a diagonal entry that is only round-off is no pivot.
    The factors are real if the entries are.
    """
    precision = float(np.finfo(matrices.dtype).eps)
    is_real = not (np.iscomplexobj(matrices) and matrices.imag.any())
    dtype = np.float64 if is_real else np.complex128
    matrices = np.ascontiguousarray(matrices.real if is_real else matrices, dtype=dtype)
    factors = np.zeros_like(matrices)
    rank, asymmetry, defect = _factor_stack(matrices, factors, 16 * matrices.shape[1] * precision)
    tolerance = precision**0.625
    return PivotedFactors(factors[:, :rank].copy(), asymmetry <= tolerance, defect <= tolerance)


class ElementGroup(NamedTuple):
    """Elements with the same number of dofs.

    Attributes:
        factors: Shape (m, rank, d).
        dofs: Indices into the owned-and-ghost entries, shape (m, d).
        keys: Row i of element e is named keys[e] + i, whatever the partition. Shape (m,).
    """

    factors: np.ndarray
    dofs: np.ndarray
    keys: np.ndarray


class ElementFactor:
    """The matrix Q. Each rank holds the rows of its own elements; construction is collective.

    Attributes:
        is_real: Whether Q is real on every rank.
        spread: How the rows are spread over the ranks.
    """

    def __init__(self, halo: Halo, groups: Sequence[ElementGroup]) -> None:
        self.halo = halo
        self.comm = halo.comm
        is_complex = any(np.iscomplexobj(g.factors) and g.factors.imag.any() for g in groups)
        self.is_real = not self.comm.allreduce(bool(is_complex), MPI.LOR)
        self.dtype: type = np.float64 if self.is_real else np.complex128
        self.groups = [
            ElementGroup(
                np.ascontiguousarray(factors.real if self.is_real else factors, dtype=self.dtype),
                np.ascontiguousarray(dofs, dtype=np.uint32),
                np.ascontiguousarray(keys, dtype=np.uint64),
            )
            for factors, dofs, keys in groups
            if factors.size
        ]
        rows = sum(len(group.factors) * group.factors.shape[1] for group in self.groups)
        self.spread = Spread(self.comm.rank, self.comm.size, self.comm.allreduce(rows, MPI.MAX))

    def row_blocks(self, block: np.ndarray) -> Iterator[np.ndarray]:
        """This rank's rows of Q·block, a few at a time, for owned entries (n, p). Collective."""
        local, columns = self.halo.forward(block), block.shape[1]
        for group in self.groups:
            step = max(1024, 4 * columns) // group.factors.shape[1] + 1
            for start in range(0, len(group.factors), step):
                part = slice(start, start + step)
                yield (group.factors[part] @ local[group.dofs[part]]).reshape(-1, columns)

    def chunks(self, packed: np.ndarray) -> list[Callable[[], Chunk]]:
        """Functions that each compute a chunk of Q·x, from x's packed owned and ghost rows."""
        return [partial(self._chunk, packed, *part) for part in self._ranges(packed.shape[1])]

    def pieces(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
        """Q a few elements at a time: their factors and dofs, their rows' keys and position."""
        for group, start, stop, position in self._ranges(width):
            keys = _row_keys(group.keys[start:stop], group.factors.shape[1])
            yield group.factors[start:stop], group.dofs[start:stop], keys, position

    def _ranges(self, width: int) -> list[tuple[ElementGroup, int, int, int]]:
        """Cache-sized ranges of elements, each with the position of its first row."""
        ranges, position = [], 0
        for group in self.groups:
            count, rank, _ = group.factors.shape
            for start, stop in chunk_bounds(count, max(width, 1), rank):
                ranges.append((group, start, stop, position + start * rank))
            position += count * rank
        return ranges

    def _chunk(
        self, packed: np.ndarray, group: ElementGroup, start: int, stop: int, position: int
    ) -> Chunk:
        factors, dofs = group.factors[start:stop], group.dofs[start:stop]
        rows = aligned_empty(len(factors) * factors.shape[1], packed.shape[1])
        if self.is_real:
            _multiply_real(rows, factors, dofs, packed)
        else:
            products = factors @ packed.view(np.complex128)[dofs]
            rows.view(np.complex128)[:] = products.reshape(len(rows), -1)
        return Chunk(rows, _row_keys(group.keys[start:stop], factors.shape[1]), position)


@njit(cache=True, nogil=True, error_model="numpy")
def _factor_stack(
    matrices: np.ndarray, factors: np.ndarray, threshold: float
) -> tuple[int, float, float]:
    """Fill `factors`; return the largest rank, scaled asymmetry and scaled remainder."""
    d = matrices.shape[1]
    rest = np.empty((d, d), dtype=matrices.dtype)
    scales, candidates = np.empty(d), np.empty(d)
    row = np.empty(d, dtype=matrices.dtype)
    rank, asymmetry, defect = 0, 0.0, 0.0
    for e in range(len(matrices)):
        for i in range(d):
            largest = 0.0
            for j in range(d):
                coupling = max(abs(matrices[e, i, j]), abs(matrices[e, j, i]))
                if coupling > 0:
                    largest = max(largest, coupling, abs(matrices[e, j, j]))
            scales[i] = np.sqrt(largest) if largest > 0 else 1.0
        for i in range(d):
            for j in range(d):
                entry, mirror = matrices[e, i, j], np.conj(matrices[e, j, i])
                weight = 1.0 / (scales[i] * scales[j])
                asymmetry = max(asymmetry, abs(entry - mirror) * weight)
                rest[i, j] = 0.5 * weight * (entry + mirror)
        for step in range(d):
            # The scales jump when round-off turns a zero into a coupling, so they only say
            # which pivots are eligible; the unscaled diagonal says which comes first.
            best = 0.0
            for i in range(d):
                diagonal = rest[i, i].real
                candidates[i] = diagonal * scales[i] ** 2 if diagonal > threshold else 0.0
                best = max(best, candidates[i])
            if best == 0.0:
                break
            pivot = 0
            while candidates[pivot] < _PIVOT_SLACK * best:
                pivot += 1
            weight = 1.0 / np.sqrt(rest[pivot, pivot].real)
            for j in range(d):
                row[j] = weight * rest[pivot, j]
                factors[e, step, j] = row[j] * scales[j]
            for i in range(d):
                multiple = np.conj(row[i])
                for j in range(d):
                    rest[i, j] -= multiple * row[j]
            for j in range(d):
                rest[pivot, j] = rest[j, pivot] = 0.0
            rank = max(rank, step + 1)
        for i in range(d):
            for j in range(d):
                defect = max(defect, abs(rest[i, j]))
    return rank, asymmetry, defect


@njit(inline="always")
def _multiply_elements(
    target: np.ndarray,
    factors: np.ndarray,
    dofs: np.ndarray,
    source: np.ndarray,
    width: int,
    rank: int,
    d: int,
) -> None:
    """Three rows of an element at a time, so that each gathered entry is used three times."""
    for e in range(len(factors)):
        for first in range(0, rank, 3):
            # Past the last row, repeat it.
            second, third = min(first + 1, rank - 1), min(first + 2, rank - 1)
            if width == 1:
                x = y = z = 0.0
                for j in range(d):
                    value = source[dofs[e, j]]
                    x += factors[e, first, j] * value
                    y += factors[e, second, j] * value
                    z += factors[e, third, j] * value
                target[np.uint64(e * rank + first)] = x
                target[np.uint64(e * rank + second)] = y
                target[np.uint64(e * rank + third)] = z
                continue
            for lane in range(0, width, LANES):
                a = b = c = broadcast(0.0)
                for j in range(d):
                    values = load(source, np.intp(dofs[e, j]) * width + lane)
                    a = add(a, multiply(broadcast(factors[e, first, j]), values))
                    b = add(b, multiply(broadcast(factors[e, second, j]), values))
                    c = add(c, multiply(broadcast(factors[e, third, j]), values))
                store(target, (e * rank + first) * width + lane, a)
                store(target, (e * rank + second) * width + lane, b)
                store(target, (e * rank + third) * width + lane, c)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _multiply_real(rows: np.ndarray, factors: np.ndarray, dofs: np.ndarray, x: np.ndarray) -> None:
    _, rank, d = factors.shape
    source, target = x.reshape(-1), rows.reshape(-1)
    # Loops this short pay only when unrolled, so the stiffness of P1 tetrahedra has its own copy.
    if rank == 3 and d == 4:
        _multiply_elements(target, factors, dofs, source, x.shape[1], 3, 4)
    else:
        _multiply_elements(target, factors, dofs, source, x.shape[1], rank, d)


@njit(cache=True, nogil=True)
def _row_keys(keys: np.ndarray, rank: int) -> np.ndarray:
    row_keys = np.empty((len(keys), rank), dtype=np.uint64)
    for i in range(rank):
        for e in range(len(keys)):
            row_keys[e, i] = keys[e] + np.uint64(i)
    return row_keys.reshape(-1)
