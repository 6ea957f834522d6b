"""Counter-based random bits: any entry of Ω can be had without generating those before it."""

import numpy as np
from numba import njit

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


@njit(cache=True, nogil=True)
def random_bits(salt: np.uint64, counter: int | np.uint64) -> np.uint64:
    """Word number `counter` of the SplitMix64 stream that starts at `salt`."""
    bits = salt + np.uint64(counter) * _GOLDEN_RATIO
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@njit(cache=True, nogil=True)
def sign_of_bit(bits: np.uint64, bit: int) -> float:
    """-1 if that bit is set, else +1."""
    return -1.0 if (bits >> np.uint64(bit)) & np.uint64(1) else 1.0
