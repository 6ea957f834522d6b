"""The product of two embeddings."""

import numpy as np

from .base import Chunk, Embedding, Spread


class Product(Embedding):
    """Ω = outer · inner, such as a small Gaussian matrix after a fast but larger P-SRHT.

    Args:
        outer: Applied second; gives the size.
        inner: Applied first, to the long vectors.
    """

    def __init__(self, outer: Embedding, inner: Embedding) -> None:
        for name, factor in (("outer", outer), ("inner", inner)):
            if not isinstance(factor, Embedding):
                raise ValueError(f"{name} is {factor!r}; give an embedding such as Gaussian(100).")
        self.outer, self.inner = outer, inner
        self.size = outer.size
        self.partition_independent = inner.partition_independent
        self.columns_per_pass = inner.columns_per_pass

    def __repr__(self) -> str:
        return f"Product({self.outer!r}, {self.inner!r})"

    def new_sums(self, width: int) -> np.ndarray:
        """The zero array that `accumulate` adds to."""
        return self.inner.new_sums(width)

    def accumulate(self, sums: np.ndarray, chunk: Chunk, spread: Spread) -> None:
        """Add the chunk to the inner sketch."""
        self.inner.accumulate(sums, chunk, spread)

    def finish(self, sums: np.ndarray, spread: Spread) -> np.ndarray:
        """Apply the outer embedding before the ranks are summed, so that less is sent."""
        return self.outer.apply(self.inner.finish(sums, spread))
