"""The rescaled Gaussian embedding, drawn by the ziggurat method of Marsaglia and Tsang."""

import math

import numpy as np
from numba import njit

from .dense import DenseEmbedding
from .hashing import random_bits

_LAYERS = 256
# Where the tail must start for 256 layers of equal area to end exactly at the mode.
_TAIL = 3.6541528853610088


class Gaussian(DenseEmbedding):
    """Independent normal entries of variance 1/k. `gaussian_size` says how many rows suffice."""

    def _fill(self, block: np.ndarray, keys: np.ndarray, first: int, scale: float) -> None:
        _fill_normals(block, keys, self._salt, first, scale)


def _layer_widths() -> np.ndarray:
    """Half-widths of the boxes that cover exp(-x²/2), from the bottom one, which has the tail."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@njit(cache=True, nogil=True)
def _point_in_box(bits: np.uint64) -> tuple[int, float]:
    layer = int(np.int64(bits) & (_LAYERS - 1))
    return layer, float(np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer]


@njit(cache=True, nogil=True)
def _uniform(bits: np.uint64) -> float:
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@njit(cache=True, nogil=True)
def _normal_by_rejection(bits: np.uint64) -> float:
    """Finish the one draw in seventy whose point is not plainly under the density."""
    while True:
        layer, x = _point_in_box(bits)
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            while True:
                excess = -math.log(_uniform(random_bits(bits, 1))) / _TAIL
                if -2 * math.log(_uniform(random_bits(bits, 2))) > excess**2:
                    return math.copysign(_TAIL + excess, x)
                bits = random_bits(bits, 3)
        rise = _uniform(random_bits(bits, 1)) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if _HEIGHTS[layer] + rise < math.exp(-x * x / 2):
            return x
        bits = random_bits(bits, 2)


@njit(cache=True, nogil=True)
def _fill_normals(
    block: np.ndarray, keys: np.ndarray, salt: np.uint64, first: int, scale: float
) -> None:
    for i in range(len(keys)):
        stream = random_bits(salt, keys[i])
        for j in range(block.shape[1]):
            bits = random_bits(stream, first + j)
            layer, x = _point_in_box(bits)
            block[i, j] = scale * (x if abs(x) < _WIDTHS[layer + 1] else _normal_by_rejection(bits))
