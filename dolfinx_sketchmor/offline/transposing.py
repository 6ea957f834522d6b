"""Sketches images with the transposed Θ, where that is cheaper than a solve for each of them."""

from __future__ import annotations

import logging

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.memory import memory_limit
from ..system.affine import AffineSystem
from ..system.transposed import TermProducts, lean_transposed
from .sketcher import CHECK_ROWS, Sketcher

logger = logging.getLogger(__name__)

# Enough to choose the next snapshot, which is all that a Galerkin projection needs of them.
CHOOSING_ROWS = 128
# What loose solves may do to a sketch at the very worst; it is commonly a thirtieth of that. They
# depend on the partition, which must not change the greedy's choice.
_WORKING_SLACK, _CHECK_SLACK = 3e-6, 1e-3
# What a row of W costs, beside the solve and the Θ of a real image.
ROW_COST = 0.5
# Fewer entries than this, in all images together, are solved for in under a second.
LEAST_ENTRIES = 3_000_000
# W may have this many rows whatever the mesh, or else this many entries.
_MOST_ROWS, _MOST_ENTRIES = 512, 2**26
_SHARE_OF_MEMORY = 0.25


class TransposedSketcher(Sketcher):
    """Holds W ≈ R⁻¹Θᵀ from `open` to `release`.

    No W can be made again to the last digit, as on other ranks. Images from two of them would not
    cancel in a residual, so a basis that is to grow under a new one is sketched again first.
    `repeats` counts how often that has happened to it.
    """

    def __init__(self, like: Sketcher, image_rows: int, repeats: int = 0) -> None:
        super().__init__(like.system, like.embeddings, like.watch, bool(len(like.field_masks)))
        self.image_rows, self.repeats = image_rows, repeats
        self._products = TermProducts(self.system)
        self._matrix: np.ndarray | None = None

    @property
    def is_open(self) -> bool:
        """Whether it can sketch images."""
        return self._matrix is not None

    def open(self) -> TransposedSketcher:
        """Make W, and sketch the loads with it."""
        working, check = self.embeddings
        with self.watch("riesz"):
            shorter = type(working)(self.image_rows, working.seed)
            self._matrix = lean_transposed(
                self.system, [(shorter, _WORKING_SLACK), (check, _CHECK_SLACK)]
            )
            self.loads = self._products.loads(self._matrix)
        return self

    def direct(self) -> Sketcher:
        """The same Θ, in a sketcher that solves for each image."""
        return Sketcher(self.system, self.embeddings, self.watch, bool(len(self.field_masks)))

    def release(self) -> None:
        """Free W for good."""
        self._matrix = None

    def images(self, block: np.ndarray) -> np.ndarray:
        """WᵀAᵢu for a block of vectors."""
        assert self._matrix is not None
        with self.watch("theta"):
            return self._products.images(self._matrix, block)


def cheapest(sketcher: Sketcher, size: int, coming: int, only_chooses: bool) -> Sketcher:
    """The sketcher for `coming` more vectors, of a kept basis that has `size` under `sketcher`.

    `only_chooses` says that the working rows of images serve for nothing but the greedy's choice.
    """
    system, pays, repeats = sketcher.system, False, 0
    rows = min(sketcher.rows, CHOOSING_ROWS) if only_chooses else sketcher.rows
    if isinstance(sketcher, TransposedSketcher) and sketcher.image_rows < rows:
        coming += size
    elif isinstance(sketcher, TransposedSketcher):
        if sketcher.is_open:
            return sketcher
        # The choice stands, so that a resumed run takes the steps of an unbroken one. But short
        # extensions each need a W, until those have cost as much as solving for all images once.
        rows, repeats = sketcher.image_rows, sketcher.repeats + 1
        pays = repeats == 1 or _pays(system, repeats * (rows + CHECK_ROWS), size)
    sketcher.release()
    total = rows + CHECK_ROWS
    if not ((pays or _pays(system, total, coming)) and _fits(system, total)):
        return sketcher.direct()
    logger.info("Transposing a sketch of %d rows.", total)
    return TransposedSketcher(sketcher, rows, repeats).open()


def _pays(system: AffineSystem, rows: int, vectors: int) -> bool:
    """It rests on counts and not on timings, so that a run can be repeated on any ranks."""
    real_images = vectors * len(system.operator) * SCALAR.itemsize // 8
    return real_images >= max(ROW_COST * rows, LEAST_ENTRIES / system.layout.size)


def _fits(system: AffineSystem, rows: int) -> bool:
    entries = rows * system.layout.size
    is_lean = rows <= _MOST_ROWS or entries <= _MOST_ENTRIES
    if not (is_lean and system.inner_product.factor.is_real):
        return False
    needed = entries / system.comm.size * np.dtype(np.float32).itemsize
    return needed <= _SHARE_OF_MEMORY * memory_limit(system.comm)
