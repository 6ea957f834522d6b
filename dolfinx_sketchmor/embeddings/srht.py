"""The partial subsampled randomised Hadamard transform (P-SRHT), pruned to its sampled rows."""

from typing import NamedTuple

import numpy as np
from numba import njit

from . import lanes
from .base import Chunk, Entries, SeededEmbedding, Spread
from .hashing import random_bits, sign_of_bit
from .lanes import LANES, add, add_product, broadcast, load, multiply, store, subtract

_MIN_BLOCK = 1024


class _Draw(NamedTuple):
    """One rank's realisation: the rows R, the salt of the signs D, the factors applied last."""

    sampled: np.ndarray
    salt: np.uint64
    scales: np.ndarray


class SRHT(SeededEmbedding):
    """The first n columns of R H_s D / √k. `srht_size` says how many rows suffice.

    D holds random signs, H_s is the Walsh-Hadamard matrix, R samples k rows without replacement,
    and s is the least power of two that is at least n and k. Since H_s = H_{s/b} ⊗ H_b, blocks
    of b ≈ k entries are transformed in cache and only their sampled rows are summed, which takes
    O(n log k) operations.

    Across ranks it is the block SRHT (arXiv:2210.11295): the ranks share R, and each has its own
    signs before and after the transform. Ω therefore depends on the partition.
    """

    partition_independent = False

    def __init__(self, size: int, seed: int | np.random.SeedSequence = 0) -> None:
        super().__init__(size, seed)
        self._draws: dict[Spread, _Draw] = {}

    def accumulate(self, sums: np.ndarray, chunk: Chunk, spread: Spread) -> None:
        """Transform the blocks that the chunk overlaps and add their sampled rows."""
        draw = self._draw(spread)
        block = min(max(_power_of_two(self.size), _MIN_BLOCK), _power_of_two(len(chunk.rows)))
        buffer = lanes.aligned_empty(block, max(chunk.rows.shape[1], LANES))
        _add_blocks(sums, chunk.rows, chunk.position, draw.sampled, draw.salt, buffer)

    def finish(self, sums: np.ndarray, spread: Spread) -> np.ndarray:
        """Scale by 1/√k and, across ranks, by this rank's signs."""
        return self._draw(spread).scales[:, None] * sums

    def entries(self, rows: range, keys: np.ndarray, position: int, spread: Spread) -> Entries:
        """All of them."""
        draw, own = self._draw(spread), slice(rows.start, rows.stop)
        return Entries(
            _entries(len(keys), position, draw.sampled[own], draw.salt, draw.scales[own])
        )

    def _draw(self, spread: Spread) -> _Draw:
        if spread not in self._draws:
            order = _power_of_two(max(spread.longest, self.size))
            shared = np.random.default_rng([int(self._salt), 0])
            own = np.random.default_rng([int(self._salt), 1, spread.rank])
            salt = own.integers(2**64, dtype=np.uint64)
            signs = own.choice([-1.0, 1.0], self.size) if spread.ranks > 1 else np.ones(self.size)
            sampled = shared.choice(order, self.size, replace=False)
            self._draws[spread] = _Draw(sampled, salt, signs / np.sqrt(self.size))
        return self._draws[spread]


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


@njit(cache=True, nogil=True)
def _hadamard_entry(row: int, column: int) -> float:
    """(-1)^popcount(row & column)."""
    bits = row & column
    for level in range(6):
        bits ^= bits >> (1 << level)
    return -1.0 if bits & 1 else 1.0


@njit(cache=True, nogil=True)
def _entries(
    count: int, position: int, sampled: np.ndarray, salt: np.uint64, scales: np.ndarray
) -> np.ndarray:
    values = np.empty((count, len(sampled)))
    for i in range(count):
        word, bit = divmod(position + i, 64)
        sign = sign_of_bit(random_bits(salt, word), bit)
        for j in range(len(sampled)):
            values[i, j] = sign * scales[j] * _hadamard_entry(sampled[j], position + i)
    return values


@njit(cache=True, nogil=True)
def _transform(data: np.ndarray, stride: int) -> None:
    """Multiply by H in place, along an axis whose entries are `stride` apart."""
    while 4 * stride <= len(data):
        for start in range(0, len(data), 4 * stride):
            for i in range(start, start + stride, LANES):
                a, b = load(data, i), load(data, i + stride)
                c, d = load(data, i + 2 * stride), load(data, i + 3 * stride)
                a, b, c, d = add(a, b), subtract(a, b), add(c, d), subtract(c, d)
                store(data, i, add(a, c))
                store(data, i + stride, add(b, d))
                store(data, i + 2 * stride, subtract(a, c))
                store(data, i + 3 * stride, subtract(b, d))
        stride *= 4
    if stride < len(data):
        for i in range(0, stride, LANES):
            a, b = load(data, i), load(data, i + stride)
            store(data, i, add(a, b))
            store(data, i + stride, subtract(a, b))


@njit(cache=True, nogil=True)
def _copy_with_signs(
    target: np.ndarray, source: np.ndarray, width: int, position: int, salt: np.uint64
) -> None:
    """Apply D to flat rows that start at `position`. One word holds the signs of 64 rows."""
    done, count = 0, len(source) // width
    while done < count:
        word, first = divmod(position + done, 64)
        bits = random_bits(salt, word) >> np.uint64(first)
        run = min(64 - first, count - done)
        if width == 1:
            for i in range(run):
                target[np.uint64(done + i)] = sign_of_bit(bits, i) * source[np.uint64(done + i)]
        else:
            for i in range(run):
                sign = broadcast(sign_of_bit(bits, i))
                for at in range((done + i) * width, (done + i + 1) * width, LANES):
                    store(target, at, multiply(sign, load(source, at)))
        done += run


@njit(cache=True, nogil=True)
def _add_blocks(
    sums: np.ndarray,
    rows: np.ndarray,
    position: int,
    sampled: np.ndarray,
    salt: np.uint64,
    buffer: np.ndarray,
) -> None:
    width, stride = rows.shape[1], buffer.shape[1]
    source, data = rows.reshape(-1), buffer.reshape(-1)
    block = len(data) // width
    # A single column is folded into vectors of four rows; their H₄ waits until after sampling.
    folded = width == 1
    target = np.zeros(len(sampled) * LANES) if folded else sums.reshape(-1)
    offsets = np.empty(len(sampled), dtype=np.int64)
    for i in range(len(sampled)):
        offsets[i] = (sampled[i] & (block - 1)) * width & -LANES
    signs = np.empty(len(sampled))
    end = position + len(rows)
    for origin in range(position - position % block, end, block):
        first, last = max(origin, position), min(origin + block, end)
        if last - first < block:
            data[:] = 0.0
        part = source[(first - position) * width : (last - position) * width]
        _copy_with_signs(data[(first - origin) * width :], part, width, first, salt)
        _transform(data, stride)
        for i in range(len(sampled)):
            signs[i] = _hadamard_entry(sampled[i], origin)
        for lane in range(0, stride, LANES):
            for i in range(len(sampled)):
                values = load(data, offsets[i] + lane)
                add_product(target, i * stride + lane, broadcast(signs[i]), values)
    if folded:
        for i in range(len(sampled)):
            odd, upper = 1.0 - 2.0 * (sampled[i] & 1), 1.0 - (sampled[i] & 2)
            a, b, c, d = target[4 * i], target[4 * i + 1], target[4 * i + 2], target[4 * i + 3]
            sums[i, 0] += a + odd * b + upper * (c + odd * d)
