"""The rescaled Rademacher embedding."""

import numpy as np
from numba import njit

from .dense import DenseEmbedding
from .hashing import random_bits, sign_of_bit


class Rademacher(DenseEmbedding):
    """Independent entries ±1/√k. `gaussian_size` says how many rows suffice."""

    def _fill(self, block: np.ndarray, keys: np.ndarray) -> None:
        _fill_signs(block, keys, self._salt)


@njit(cache=True, nogil=True)
def _fill_signs(block: np.ndarray, keys: np.ndarray, salt: np.uint64) -> None:
    for i in range(len(keys)):
        stream = random_bits(salt, keys[i])
        for start in range(0, block.shape[1], 64):
            bits = random_bits(stream, start)
            entries = block[i, start : start + 64]
            for bit in range(len(entries)):
                entries[bit] = sign_of_bit(bits, bit)
