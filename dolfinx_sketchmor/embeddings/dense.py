"""What embeddings with independent entries share: generate a block of Ω, multiply, forget it."""

from abc import abstractmethod

import numpy as np

from .base import Chunk, Entries, SeededEmbedding, Spread

_BLOCK_ENTRIES = 2**16
_MIN_BLOCK_COLUMNS = 64


class DenseEmbedding(SeededEmbedding):
    """An embedding with independent entries of mean 0 and variance 1/k."""

    # Generating Ω costs more than multiplying by it, so many columns share one pass.
    columns_per_pass = 256

    @abstractmethod
    def _fill(self, block: np.ndarray, keys: np.ndarray, first: int, scale: float) -> None:
        """Set block[i] to the column that keys[i] names, from row `first` on, at this `scale`."""

    def entries(self, rows: range, keys: np.ndarray, position: int, spread: Spread) -> Entries:
        """All of them."""
        block = np.empty((len(keys), len(rows)))
        self._fill(block, keys, rows.start, 1 / np.sqrt(self.size))
        return Entries(block)

    def accumulate(self, sums: np.ndarray, chunk: Chunk, spread: Spread) -> None:
        """Multiply the chunk by its columns of Ω."""
        step = max(_BLOCK_ENTRIES // self.size, _MIN_BLOCK_COLUMNS)
        buffer = np.empty((min(step, len(chunk.rows)), self.size))
        for start in range(0, len(chunk.rows), step):
            keys = chunk.keys[start : start + step]
            block = buffer[: len(keys)]
            self._fill(block, keys, 0, 1.0)
            sums += block.T @ chunk.rows[start : start + step]
