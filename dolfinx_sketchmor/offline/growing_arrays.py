"""Arrays that grow a row at a time: small ones on every rank, and distributed vectors."""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import SCALAR, multiply
from ..distributed.ranks import summed

_BLOCK_ROWS = 32


class GrowingArray:
    """One contiguous array whose earlier views stay valid."""

    def __init__(self, *row_shape: int) -> None:
        self._buffer = np.empty((0, *row_shape), SCALAR)
        self.values = self._buffer

    def extend(self, rows: np.ndarray) -> None:
        """Append `rows`."""
        count, total = len(self.values), len(self.values) + len(rows)
        if total > len(self._buffer):
            self._buffer = np.empty((max(total, 2 * count), *self.values.shape[1:]), SCALAR)
            self._buffer[:count] = self.values
        self._buffer[count:total] = rows
        self.values = self._buffer[:total]

    def first(self, count: int) -> Self:
        """A view of the first rows, which moves to its own memory if it grows."""
        view = copy.copy(self)
        view._buffer = view.values = self.values[:count]
        return view


class VectorStore:
    """Distributed vectors in blocks, so that growing never copies them."""

    def __init__(self, comm: MPI.Comm, owned: int) -> None:
        self._comm, self._owned = comm, owned
        self._blocks: list[np.ndarray] = []
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> np.ndarray:
        return self._blocks[index // _BLOCK_ROWS][index % _BLOCK_ROWS]

    def extend(self, vectors: np.ndarray) -> None:
        """Append a block of vectors."""
        for vector in vectors:
            if self._count % _BLOCK_ROWS == 0:
                self._blocks.append(np.empty((_BLOCK_ROWS, self._owned), SCALAR))
            self[self._count][:] = vector
            self._count += 1

    def first(self, count: int) -> Self:
        """A view of the first vectors. If it grows, it overwrites our later ones."""
        view = copy.copy(self)
        view._count, view._blocks = count, self._blocks[: -(-count // _BLOCK_ROWS)]
        return view

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Views of the vectors from `start` to `stop`, each with the indices that it covers."""
        stop = self._count if stop is None else stop
        while start < stop:
            offset = start % _BLOCK_ROWS
            end = min(stop, start - offset + _BLOCK_ROWS)
            yield (
                slice(start, end),
                self._blocks[start // _BLOCK_ROWS][offset : offset + end - start],
            )
            start = end

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """Combinations of the first vectors, one for each row of `weights`."""
        total = np.zeros((*weights.shape[:-1], self._owned), SCALAR)
        for indices, block in self.blocks(stop=weights.shape[-1]):
            total += weights[..., indices] @ block
        return total

    def products(self, vectors: np.ndarray, start: int = 0) -> np.ndarray:
        """uⱼᴴ y for each stored uⱼ from `start` on and each vector y, with j as the last axis."""
        result = np.empty((*vectors.shape[:-1], self._count), SCALAR)
        conjugates = vectors.conj() if SCALAR.kind == "c" else vectors
        for indices, block in self.blocks(start):
            result[..., indices] = (conjugates @ block.T).conj()
        return summed(self._comm, result[..., start:])

    def project(
        self, matrices: Sequence[PETSc.Mat], right: Self, start: int = 0, product: str = "mult"
    ) -> np.ndarray:
        """Uᴴ Aᵢ W for the vectors W of `right` from `start` on, shape (matrices, U, W)."""
        result = np.empty((len(matrices), self._count, len(right) - start), SCALAR)
        for column in range(start, len(right)):
            for first in range(0, len(matrices), _BLOCK_ROWS):
                group = slice(first, first + _BLOCK_ROWS)
                images = multiply(matrices[group], right[column][None], product)[0]
                result[group, :, column - start] = self.products(images)
        return result
