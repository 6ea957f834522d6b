"""Distributed tables in one file for each writing rank, readable on any number of ranks.

A file holds some keys, and then rows with a value for each key. Readers take equal shares of all
keys, whatever files those are in, and have one file open at a time.
"""

import os
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..distributed.ranks import collectively
from ..parameters.options import require_integer

KEY = np.dtype("<i8")
_NAME = re.compile(r"(?:vectors|cells)-([0-9a-f]{16})-\d+\.bin")
_CHUNK_BYTES = 2**22
_CRC_POLYNOMIAL = 0xEDB88320


def _path(folder: Path, kind: str, token: str, part: int) -> Path:
    name = f"{kind}-{token}-{part}.bin"
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name!r:.80} is not the name of a vector file")
    return folder / name


def write_table(
    comm: MPI.Comm,
    folder: Path,
    kind: str,
    token: str,
    keys: np.ndarray,
    rows: Iterable[np.ndarray],
) -> dict[str, Any]:
    """Write this rank's keys and blocks of rows, and return the index of all files."""
    path, checksum = _path(folder, kind, token, comm.rank), 0

    def append(piece: np.ndarray) -> None:
        nonlocal checksum
        data = piece.astype(piece.dtype.newbyteorder("<"), copy=False).tobytes()
        with collectively(comm), path.open("ab") as file:
            file.write(data)
        checksum = zlib.crc32(data, checksum)

    try:
        append(keys.astype(KEY))
        for block in rows:
            append(block)
        with collectively(comm), path.open("ab") as file:
            os.fsync(file.fileno())
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    return {"token": token, "parts": comm.allgather([len(keys), checksum])}


def remove_tables(folder: Path, only: str | None = None, spare: str | None = None) -> None:
    """Delete the files of the token `only`, or of every token but `spare`."""
    for path in folder.glob("*.bin"):
        found = _NAME.fullmatch(path.name)
        if found and found[1] != spare and only in (None, found[1]):
            with suppress(OSError):
                path.unlink()


def check_index(index: dict[str, Any]) -> dict[str, Any]:
    """The index from a file, if it has the right form."""
    _path(Path(), "vectors", index["token"], 0)
    for length, checksum in index["parts"]:
        require_integer("the length of a vector file", length, 0, 2**40)
        require_integer("a checksum", checksum, 0, 2**32 - 1)
    return index


class TableShare:
    """This rank's share of a table with `rows` rows of `dtype`. Opening checks it, collectively.

    Attributes:
        bounds: Where each rank's share starts among the keys of all files, and where the last ends.
    """

    def __init__(
        self, comm: MPI.Comm, folder: Path, kind: str, index: dict[str, Any], rows: int, dtype: Any
    ) -> None:
        self._dtype = np.dtype(dtype).newbyteorder("<")
        lengths, expected = np.array(index["parts"], np.int64).reshape(-1, 2).T
        starts = np.append(0, np.cumsum(lengths))
        self.bounds = starts[-1] * np.arange(comm.size + 1) // comm.size
        first, last = self.bounds[comm.rank : comm.rank + 2]
        begins, ends = (np.clip(end - starts[:-1], 0, lengths) for end in (first, last))
        width, checksums = KEY.itemsize + rows * self._dtype.itemsize, np.zeros_like(expected)
        self._pieces: list[tuple[Path, int, int, int]] = []
        with collectively(comm):
            for part in np.flatnonzero(begins < ends).tolist():
                path = _path(folder, kind, index["token"], part)
                length, begin, end = (int(array[part]) for array in (lengths, begins, ends))
                if not path.is_file() or path.stat().st_size != length * width:
                    raise ValueError(
                        f"Cannot read {str(path)!r}: it is missing or cut. Copy the whole folder, "
                        "to where all ranks see it."
                    )
                checksums[part] = _checksum_term(path, begin * width, end * width, length * width)
                self._pieces.append((path, length, begin, end))
        comm.Allreduce(MPI.IN_PLACE, checksums, MPI.BXOR)
        for part in np.flatnonzero(checksums != expected).tolist():
            path = _path(folder, kind, index["token"], part)
            raise ValueError(f"Cannot read {str(path)!r}: it is corrupt, as its checksum shows.")
        self._comm, self._size = comm, int(last - first)

    def keys(self) -> np.ndarray:
        """The keys of this share."""
        return self._read(0, KEY, range(1))[0]

    def rows(self, numbers: range) -> np.ndarray:
        """The values of those keys in some rows."""
        return self._read(KEY.itemsize, self._dtype, numbers)

    def _read(self, skipped: int, dtype: np.dtype, numbers: range) -> np.ndarray:
        """Rows that start after `skipped` bytes for each key of a file."""
        block, done = np.empty((len(numbers), self._size), dtype), 0
        with collectively(self._comm):
            for path, length, begin, end in self._pieces:
                with path.open("rb") as file:
                    for row, number in zip(block, numbers, strict=True):
                        file.seek(length * skipped + (number * length + begin) * dtype.itemsize)
                        data = file.read((end - begin) * dtype.itemsize)
                        row[done : done + end - begin] = np.frombuffer(data, dtype)
                done += end - begin
        return block.astype(dtype.newbyteorder("="), copy=False)


def _checksum_term(path: Path, start: int, stop: int, size: int) -> int:
    """What some bytes add to a file's CRC-32, which is the XOR of such terms.

    A CRC is a remainder of polynomials, so each later byte multiplies it by x⁸.
    """
    checksum = 0
    with path.open("rb") as file:
        file.seek(start)
        for position in range(start, stop, _CHUNK_BYTES):
            checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, stop - position)), checksum)
    power, later = 1 << 23, size - stop  # x⁸: the highest bit stands for x⁰.
    while later:
        if later & 1:
            checksum = _product(checksum, power)
        power, later = _product(power, power), later >> 1
    return checksum


def _product(first: int, second: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        product ^= second * (first >> bit & 1)
        second = (second >> 1) ^ (_CRC_POLYNOMIAL * (second & 1))
    return product
