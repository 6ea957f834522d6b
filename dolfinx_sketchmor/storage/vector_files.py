"""Distributed vectors in one file for each writing rank, readable on any number of ranks."""

import os
import re
import secrets
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.ranks import collectively
from ..offline.growing_arrays import VectorStore
from ..offline.problem import Problem
from ..parameters.options import require_integer

_NAME = re.compile(r"vectors-([0-9a-f]{16})-\d+\.bin")
_KEY, _VALUE = np.dtype("<i8"), SCALAR.newbyteorder("<")
_BLOCK = 16


def _path(folder: Path, token: str, part: int) -> Path:
    name = f"vectors-{token}-{part}.bin"
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name!r:.80} is not the name of a vector file")
    return folder / name


def write_vectors(folder: Path, problem: Problem, stores: Sequence[VectorStore]) -> dict[str, Any]:
    """Write new files, which touch no earlier ones, and return their index."""
    comm, numbering = problem.comm, problem.space.numbering
    token = comm.bcast(secrets.token_hex(8))
    path, checksum = _path(folder, token, comm.rank), 0

    def pieces() -> Iterator[np.ndarray]:
        yield numbering.keys.astype(_KEY)
        for store in stores:
            for _, block in store.blocks():
                yield np.ascontiguousarray(numbering.to_portable(block.T).T, _VALUE)

    try:
        with collectively(comm):
            path.touch()
        for piece in pieces():
            with collectively(comm), path.open("ab") as file:
                file.write(piece.tobytes())
            checksum = zlib.crc32(piece.tobytes(), checksum)
        with collectively(comm), path.open("ab") as file:
            os.fsync(file.fileno())
    except OSError as error:
        error.filename = error.filename or str(path)
        remove_vectors(folder, only=token)
        raise
    return {"token": token, "parts": comm.allgather([len(numbering.keys), checksum])}


def remove_vectors(folder: Path, only: str | None = None, spare: str | None = None) -> None:
    """Delete the files of the token `only`, or of every token but `spare`."""
    for path in folder.glob("vectors-*.bin"):
        found = _NAME.fullmatch(path.name)
        if found and found[1] != spare and only in (None, found[1]):
            with suppress(OSError):
                path.unlink()


def read_vectors(
    folder: Path, problem: Problem, index: dict[str, Any], stores: Sequence[tuple[VectorStore, int]]
) -> None:
    """Append to each store its number of vectors. Each rank reads only its own entries."""
    comm, numbering, sources = problem.comm, problem.space.numbering, []
    total, keys = sum(count for _, count in stores), numbering.keys
    with collectively(comm):
        for part, (length, checksum) in enumerate(index["parts"]):
            path = _path(folder, index["token"], part)
            _check_file(path, length, total, checksum if part % comm.size == comm.rank else None)
            if length and total and len(keys):
                stored = np.memmap(path, _KEY, "r", shape=(length,))
                places = np.minimum(np.searchsorted(stored, keys), length - 1)
                own = np.flatnonzero(stored[places] == keys)
                if len(own):
                    values = np.memmap(path, _VALUE, "r", stored.nbytes, (total, length))
                    sources.append((values, own, places[own]))
        if total and sum(len(own) for _, own, _ in sources) != len(keys):
            raise ValueError(f"Cannot read {str(folder)!r}: its vectors are of another space")
    row = 0
    for store, count in stores:
        for start in range(0, count, _BLOCK):
            block = np.zeros((min(_BLOCK, count - start), len(keys)), SCALAR)
            for values, own, places in sources:
                block[:, own] = values[row : row + len(block), places]
            store.extend(numbering.from_portable(block.T).T)
            row += len(block)


def check_index(index: dict[str, Any]) -> dict[str, Any]:
    """The index from a file, if it has the right form."""
    _path(Path(), index["token"], 0)
    for length, checksum in index["parts"]:
        require_integer("the length of a vector file", length, 0)
        require_integer("a checksum", checksum, 0)
    return index


def _check_file(path: Path, length: int, count: int, checksum: int | None) -> None:
    expected = length * (_KEY.itemsize + count * _VALUE.itemsize)
    if not path.is_file() or path.stat().st_size != expected:
        raise ValueError(f"Cannot read {str(path)!r}: it is missing or cut. Copy the whole folder.")
    if checksum is not None:
        found = 0
        with path.open("rb") as file:
            while data := file.read(1 << 22):
                found = zlib.crc32(data, found)
        if found != checksum:
            raise ValueError(f"Cannot read {str(path)!r}: it is corrupt, as its checksum shows.")
