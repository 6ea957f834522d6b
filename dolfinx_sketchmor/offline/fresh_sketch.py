"""Kept bases and their residuals under a dense embedding that training has not seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.progress_bars import progress_bar
from ..embeddings.base import SeededEmbedding
from ..online.residual import SketchedResidual
from ..system.affine import AffineSystem
from ..system.transposed import TermProducts, slabs, solve_in_place
from .growing_arrays import VectorStore
from .progress import Stopwatch
from .sketcher import Sketcher

# Costs beside that of a solve with the inner product: of one row of a dense Θ on one vector, and of
# making and solving for one row of the transposed Θ.
_PRODUCT_COST = 0.005
_ROW_COST = 1.3
_SLAB = 128

Space = tuple[AffineSystem, VectorStore]


class FreshSketch(NamedTuple):
    """ΘU, shape (r, k), and the residual."""

    vectors: np.ndarray
    residual: SketchedResidual


def sketch_afresh(
    spaces: Sequence[Space], embedding: SeededEmbedding, watch: Stopwatch
) -> list[FreshSketch]:
    """The very same vectors, not orthonormalised again. The spaces share an inner product."""
    columns = sum(len(basis) * len(system.operator) + len(system.load) for system, basis in spaces)
    direct = columns * SCALAR.itemsize / 8 * (1 + _PRODUCT_COST * embedding.size)
    is_transposed = (
        spaces[0][0].inner_product.factor.is_real and _ROW_COST * embedding.size < direct
    )
    return (_transposed if is_transposed else _direct)(spaces, embedding, watch)


def _direct(
    spaces: Sequence[Space], embedding: SeededEmbedding, watch: Stopwatch
) -> list[FreshSketch]:
    found = []
    with progress_bar("certificate", total=sum(len(basis) for _, basis in spaces)) as bar:
        for system, basis in spaces:
            sketcher, fresh = Sketcher(system, [embedding], watch), _blank(system, basis, embedding)
            fresh.residual.loads[:] = sketcher.loads
            for own, block in basis.blocks():
                fresh.vectors[own], fresh.residual.images[own] = sketcher(block)[:2]
                bar.update(len(block))
            found.append(fresh)
    return found


def _transposed(
    spaces: Sequence[Space], embedding: SeededEmbedding, watch: Stopwatch
) -> list[FreshSketch]:
    """With accurate solves and in double precision, so only a few rows are held at a time."""
    found = [_blank(*space, embedding) for space in spaces]
    products, done = [TermProducts(system) for system, _ in spaces], 0
    with progress_bar("certificate", total=embedding.size, unit="row") as bar:
        for slab in slabs(spaces[0][0], embedding, _SLAB):
            rows, done = slice(done, done + slab.shape[1]), done + slab.shape[1]
            with watch("theta"):
                for fresh, (_, basis) in zip(found, spaces, strict=True):
                    fresh.vectors[:, rows] = basis.products(slab.T).T.conj()
            with watch("riesz"):
                solve_in_place(spaces[0][0], slab)
            with watch("theta"):
                for fresh, terms, (_, basis) in zip(found, products, spaces, strict=True):
                    fresh.residual.loads[:, rows] = terms.loads(slab)
                    for own, block in basis.blocks():
                        fresh.residual.images[own, :, rows] = terms.images(slab, block)
            bar.update(slab.shape[1])
    return found


def _blank(system: AffineSystem, basis: VectorStore, embedding: SeededEmbedding) -> FreshSketch:
    shapes = (len(basis),), (len(basis), len(system.operator)), (len(system.load),)
    vectors, *residual = (np.empty((*shape, embedding.size), SCALAR) for shape in shapes)
    return FreshSketch(vectors, SketchedResidual(*residual))
