"""Θ = ΩQ, which embeds the finite element space with its inner product into ℓ₂."""

from typing import Any

import numpy as np

from ..distributed.ranks import summed, thread_count
from ..embeddings.base import Embedding, sketch_chunks
from ..embeddings.columns import Columns
from .factor import ElementFactor


class Theta:
    """An embedding of the space: ⟨Θu, Θv⟩ ≈ ⟨u, v⟩_U. Neither Ω nor Qu is ever held whole.

    The sketches of `more_embeddings` are stacked below the first, and `size` counts all their rows.
    Qu is computed once for all. Give each its own seed.
    """

    def __init__(
        self, factor: ElementFactor, embedding: Embedding, *more_embeddings: Embedding
    ) -> None:
        self.factor = factor
        self.embeddings = (embedding, *more_embeddings)
        for each in self.embeddings:
            if not isinstance(each, Embedding):
                raise ValueError(f"embedding is {each!r}; give an object such as SparseSign(1000).")
        self.size = sum(each.size for each in self.embeddings)

    def __repr__(self) -> str:
        return f"Theta({', '.join(map(repr, self.embeddings))})"

    def apply(self, x: Any) -> np.ndarray:
        """Compute Θx. Collective, with one allreduce.

        Args:
            x: This rank's owned entries, shape (n,) or (n, p), a PETSc Vec, or a list of p Vecs.
                Every rank gives the same p and scalar type.

        Returns:
            An array of shape (size,) or (size, p), the same on every rank.
        """
        factor, halo = self.factor, self.factor.halo
        columns = Columns(x)
        dtype = np.complex128 if columns.is_complex else factor.dtype
        length, is_single = columns.length, columns.is_single
        fits = length == halo.owned_size
        if not fits:
            # Keep in step with the other ranks; the allreduce tells them.
            columns = Columns(np.broadcast_to(0.0, (halo.owned_size, columns.count)))
        threads = thread_count(factor.comm)
        message: np.ndarray = np.empty(self.size * columns.count + 1, dtype=dtype)
        message[-1] = not fits
        sketch = message[:-1].reshape(self.size, columns.count)
        for part in columns.passes(max(e.columns_per_pass for e in self.embeddings), dtype):
            packed = columns.packed(slice(None), part, dtype, halo.local_size - halo.owned_size)
            if factor.comm.size > 1:
                halo.update(packed)
            chunks = factor.chunks(packed)
            local = sketch_chunks(self.embeddings, chunks, packed.shape[1], factor.spread, threads)
            sketch[:, part] = local.view(dtype)[:, : part.stop - part.start]
        message = summed(factor.comm, message)
        if message[-1]:
            here = "" if fits else f" ({length} for {halo.owned_size} here)"
            raise ValueError(
                f"x does not have one row for each owned dof on every rank{here}; "
                "pass vectors of the inner product's space, without their ghost entries."
            )
        sketch = message[:-1].reshape(self.size, columns.count)
        return sketch[:, 0] if is_single else sketch
