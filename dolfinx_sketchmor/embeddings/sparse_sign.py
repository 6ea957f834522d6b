"""The sparse sign embedding: eight entries in each column."""

from typing import Any

import numpy as np
from numba import njit

from .base import Chunk, Entries, SeededEmbedding, Spread
from .hashing import random_bits
from .lanes import LANES, add_product, aligned_zeros, broadcast, load

_ENTRIES = 8
_BATCH = 1024
_SIGNS = np.array([1.0, -1.0])


class SparseSign(SeededEmbedding):
    """An embedding whose cost does not grow with its size.

    The rows form z = min(8, k) bands of nearly equal height, and each column has one entry
    ±1/√z in each band (the block construction of Kane and Nelson). In practice it embeds like a
    Gaussian matrix, but the a priori sizes do not cover it.
    """

    def __init__(self, size: int, seed: int | np.random.SeedSequence = 0) -> None:
        super().__init__(size, seed)
        # The kernel always writes eight entries; those beyond k go to rows that `finish` drops.
        self._height = max(_ENTRIES, self.size)
        edges = np.arange(_ENTRIES + 1) * self._height // _ENTRIES
        odd = np.random.SeedSequence(int(self._salt)).generate_state(2 * _ENTRIES) | 1
        # For each band: two hash multipliers, its first row and its height.
        self._bands = np.column_stack([odd.reshape(-1, 2), edges[:-1], np.diff(edges)])
        self._bands = self._bands.astype(np.uint32)

    def new_sums(self, width: int) -> np.ndarray:
        """The zero array that `accumulate` adds to."""
        return aligned_zeros(self._height, width)

    def accumulate(self, sums: np.ndarray, chunk: Chunk, spread: Spread) -> None:
        """Add each row, with a sign, to one row of each band."""
        _scatter(sums, chunk.rows, chunk.keys, self._salt, self._bands)

    def finish(self, sums: np.ndarray, spread: Spread) -> np.ndarray:
        """Scale the columns of Ω to unit length."""
        return sums[: self.size] / np.sqrt(min(_ENTRIES, self.size))

    def entries(self, rows: range, keys: np.ndarray, position: int, spread: Spread) -> Entries:
        """One for each band that meets `rows`; it is zero if it lies outside them."""
        starts, heights = self._bands[:, 2], self._bands[:, 3]
        bands = self._bands[(starts < rows.stop) & (starts + heights > rows.start)]
        scale = 1 / np.sqrt(min(_ENTRIES, self.size))
        return Entries(*_entries(keys, self._salt, bands, rows.start, rows.stop, scale))


@njit(cache=True, nogil=True)
def _hash(hashes: np.ndarray, keys: np.ndarray, salt: np.uint64) -> None:
    for i in range(len(keys)):
        bits = random_bits(salt, keys[i])
        hashes[0, i], hashes[1, i] = np.uint32(bits), np.uint32(bits >> np.uint64(32))


@njit(cache=True, nogil=True)
def _draw(codes: np.ndarray, hashes: np.ndarray, band: np.ndarray, count: int) -> None:
    """From the halves of each key's hash, twice its row in one band plus its sign bit."""
    low, high, first = band[0], band[1], np.int32(2 * band[2])
    scale = np.float32(2 * band[3] * 2.0**-23)
    # The casts keep the arithmetic in 32 bits, where it vectorises best.
    for i in range(count):
        word = np.uint32(hashes[0, i] * low + hashes[1, i] * high)
        codes[i] = first + np.int32(np.float32(np.int32(word >> np.uint32(9))) * scale)


@njit(cache=True, nogil=True)
def _entries(
    keys: np.ndarray, salt: np.uint64, bands: np.ndarray, first: int, last: int, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    hashes, codes = np.empty((2, len(keys)), np.uint32), np.empty(len(keys), np.uint32)
    values, places = np.empty((len(keys), len(bands))), np.empty((len(keys), len(bands)), np.uint32)
    _hash(hashes, keys, salt)
    for band in range(len(bands)):
        _draw(codes, hashes, bands[band], len(keys))
        for i in range(len(keys)):
            row = np.int64(codes[i]) >> 1
            is_inside = (first <= row) & (row < last)
            values[i, band] = is_inside * scale * _SIGNS[codes[i] & 1]
            places[i, band] = is_inside * (row - first)
    return values, places


@njit(inline="always")
def _decode(code: int, width: int, lane: int) -> tuple[np.int64, Any]:
    return (np.int64(code) >> 1) * width + lane, broadcast(_SIGNS[code & 1])


@njit(inline="always")
def _add_rows(
    sums: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    count: int,
    width: int,
    lane: int,
    vectors: int,
) -> None:
    """Add `vectors` vectors of each row to two bands. Inlined, so that the loops unroll."""
    for i in range(count):
        first, first_sign = _decode(codes[0, i], width, lane)
        second, second_sign = _decode(codes[1, i], width, lane)
        for offset in range(0, vectors * LANES, LANES):
            values = load(rows, i * width + lane + offset)
            add_product(sums, first + offset, first_sign, values)
            add_product(sums, second + offset, second_sign, values)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _scatter(
    sums: np.ndarray, rows: np.ndarray, keys: np.ndarray, salt: np.uint64, bands: np.ndarray
) -> None:
    width, flat_sums = rows.shape[1], sums.reshape(-1)
    hashes = np.empty((2, _BATCH), dtype=np.uint32)
    codes = np.empty((2, _BATCH), dtype=np.uint32)
    # A single column sums its positive and negative terms apart, which saves decoding.
    by_code = np.zeros(2 * len(sums) if width == 1 else 0)
    for start in range(0, len(rows), _BATCH):
        batch, batch_keys = rows[start : start + _BATCH].reshape(-1), keys[start : start + _BATCH]
        count = len(batch_keys)
        _hash(hashes, batch_keys, salt)
        # Two bands at a time fit in the first-level cache, where all eight would not.
        for pair in range(0, _ENTRIES, 2):
            for half in range(2):
                _draw(codes[half], hashes, bands[pair + half], count)
            if width == 1:
                for i in range(count):
                    value = batch[i]
                    by_code[codes[0, i]] += value
                    by_code[codes[1, i]] += value
                continue
            for lane in range(0, width, 3 * LANES):
                if width - lane >= 3 * LANES:
                    _add_rows(flat_sums, batch, codes, count, width, lane, 3)
                elif width - lane == 2 * LANES:
                    _add_rows(flat_sums, batch, codes, count, width, lane, 2)
                else:
                    _add_rows(flat_sums, batch, codes, count, width, lane, 1)
    for row in range(len(by_code) // 2):
        flat_sums[row] += by_code[2 * row] - by_code[2 * row + 1]
