"""The rescaled Rademacher embedding."""

import numpy as np
from numba import njit

from .dense import DenseEmbedding
from .hashing import random_bits, sign_of_bit


class Rademacher(DenseEmbedding):
    """Independent entries ±1/√k. `gaussian_size` says how many rows suffice."""

    def _fill(self, block: np.ndarray, keys: np.ndarray, first: int, scale: float) -> None:
        _fill_signs(block, keys, self._salt, first, scale)


@njit(cache=True, nogil=True)
def _fill_signs(
    block: np.ndarray, keys: np.ndarray, salt: np.uint64, first: int, scale: float
) -> None:
    for i in range(len(keys)):
        stream = random_bits(salt, keys[i])
        for start in range(first - first % 64, first + block.shape[1], 64):
            bits = random_bits(stream, start) >> np.uint64(max(first - start, 0))
            entries = block[i, max(start - first, 0) : start + 64 - first]
            for bit in range(len(entries)):
                entries[bit] = scale * sign_of_bit(bits, bit)
