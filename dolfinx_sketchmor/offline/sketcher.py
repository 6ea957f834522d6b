"""Applies Θ to vectors and to the Riesz representers of their images."""

from __future__ import annotations

import copy
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..distributed.arrays import SCALAR, multiply
from ..distributed.memory import memory_limit
from ..distributed.ranks import summed
from ..embeddings import KINDS
from ..embeddings.base import SeededEmbedding
from ..system.affine import AffineSystem
from ..system.theta import Theta
from .progress import Stopwatch
from .settings import Settings

# An estimate from k rows has a relative spread of 1/sqrt(2k), here 4.4 %.
CHECK_ROWS = 256
# A vector that keeps less of its norm than this, beside the others, is round-off.
NEGLIGIBLE = 1e-11
_COLUMNS = 32


class Stream(IntEnum):
    """The independent uses of one seed."""

    WORKING = 0
    CHECK = 1
    GAMMA = 2
    CERTIFICATE = 3
    BETWEEN = 4
    QUADRATURE = 5


def seed_for(seed: int, stream: Stream, *more: int) -> np.random.SeedSequence:
    """The child of `seed` that ``SeedSequence.spawn`` would give at this position."""
    return np.random.SeedSequence(seed, spawn_key=(int(stream), *more))


def require_room(system: AffineSystem, rows: int, vectors: int, bare: int = 0) -> None:
    """Refuse a sketch size with which `vectors` and their images, and `bare` others, cannot fit."""
    # Growing an array, making a model and saving each need a second copy.
    columns = 2 * (vectors * (1 + len(system.operator)) + bare) + len(system.load)
    needed, limit = rows * columns * SCALAR.itemsize, memory_limit(system.comm)
    if needed > limit:
        raise ValueError(
            f"sketch_size is {rows:,}, with which the sketches need {needed / 1e9:,.1f} GB on "
            f"each rank, and there are {limit / 1e9:,.1f} GB. Pass a smaller sketch_size: ten rows "
            "for each basis vector are enough. If it is the default, lower max_size."
        )


class Sketches(NamedTuple):
    """All that a model needs of some vectors. It is linear in them.

    Attributes:
        vectors: Θu, shape (count, rows).
        images: Θ R⁻¹ Aᵢ u, shape (count, m, rows).
        outputs: The terms lᵀu of all linear outputs side by side, shape (count, terms).
        fields: Each field of u by itself under the estimate's rows, shape (count, fields, rows).
            There are none unless the sketcher tells them apart.
    """

    vectors: np.ndarray
    images: np.ndarray
    outputs: np.ndarray
    fields: np.ndarray

    def combine(self, weights: np.ndarray) -> Sketches:
        """The sketches of the combinations that the rows of `weights` give."""
        return Sketches(*(np.tensordot(weights, array, 1) for array in self))


class Sketcher:
    """Θ for one system. The rows of its embeddings are stacked, the working one first.

    Attributes:
        rows: The working rows of a vector's sketch.
        image_rows: Those of the sketch of an image or a load.
    """

    def __init__(
        self,
        system: AffineSystem,
        embeddings: list[SeededEmbedding],
        watch: Stopwatch,
        by_field: bool = False,
    ) -> None:
        self.system, self.embeddings, self.watch = system, embeddings, watch
        self.field_masks = system.judged_fields[: None if by_field else 0]
        self.rows = self.image_rows = embeddings[0].size
        self._all = Theta(system.inner_product.factor, *embeddings)
        self._working = Theta(system.inner_product.factor, embeddings[0])
        self._last = Theta(system.inner_product.factor, embeddings[-1])
        self.total_rows = self._all.size

    @classmethod
    def for_training(
        cls, system: AffineSystem, settings: Settings, rows: int, watch: Stopwatch, by_field: bool
    ) -> Sketcher:
        """A working embedding of `rows` rows, and an independent one that only estimates."""
        kind, seed = KINDS[settings.embedding], settings.seed
        working = kind(rows, seed_for(seed, Stream.WORKING))
        check = kind(CHECK_ROWS, seed_for(seed, Stream.CHECK))
        return cls(system, [working, check], watch, by_field)

    def __deepcopy__(self, memo: dict[int, Any]) -> Sketcher:
        other = copy.copy(self)  # Only the stopwatch changes.
        other.watch = copy.deepcopy(self.watch, memo)
        return other

    def direct(self) -> Sketcher:
        """The same Θ, in a sketcher that solves for each image."""
        return self

    def release(self) -> None:
        """Free what only the sketching of further vectors needs."""

    def embed(self, block: np.ndarray, working_only: bool = False) -> np.ndarray:
        """Θ of each vector, (count, rows)."""
        with self.watch("theta"):
            theta = self._working if working_only else self._all
            return np.ascontiguousarray(theta.apply(block.T).T, SCALAR)

    def _riesz(self, functionals: np.ndarray) -> np.ndarray:
        with self.watch("riesz"):
            return self.system.inner_product.riesz(functionals)

    @cached_property
    def loads(self) -> np.ndarray:
        """Θ R⁻¹ bᵢ, shape (l, rows)."""
        return self.embed(self._riesz(self.system.vectors(self.system.load)))

    @cached_property
    def _output_vectors(self) -> np.ndarray:
        system = self.system
        blocks = [system.vectors(system.outputs[name]) for name in system.linear_outputs]
        return np.concatenate([np.empty((0, system.layout.owned), SCALAR), *blocks])

    def __call__(self, block: np.ndarray, embedded: np.ndarray | None = None) -> Sketches:
        """The sketches of a block of vectors. `embedded` is what `embed` gives, if it is known."""
        outputs = summed(self.system.comm, block @ self._output_vectors.T)
        embedded = self.embed(block) if embedded is None else embedded
        return Sketches(embedded, self.images(block), outputs, self._fields(block))

    def images(self, block: np.ndarray) -> np.ndarray:
        """Θ R⁻¹ Aᵢ u for a block of vectors."""
        matrices = self.system.operator.tensors
        result = np.empty((len(block), len(matrices), self.total_rows), SCALAR)
        step = max(1, _COLUMNS // max(len(matrices), 1))
        for own in (slice(start, start + step) for start in range(0, len(block), step)):
            for terms in (slice(i, i + _COLUMNS) for i in range(0, len(matrices), _COLUMNS)):
                images = multiply(matrices[terms], block[own])
                count, width, owned = images.shape
                sketched = self.embed(self._riesz(images.reshape(count * width, owned)))
                result[own, terms] = sketched.reshape(count, width, self.total_rows)
        return result

    def _fields(self, block: np.ndarray) -> np.ndarray:
        fields = np.empty((len(block), len(self.field_masks), CHECK_ROWS), SCALAR)
        for index, vector in enumerate(block) if fields.size else ():
            with self.watch("theta"):
                fields[index] = self._last.apply((self.field_masks * vector).T).T
        return fields
