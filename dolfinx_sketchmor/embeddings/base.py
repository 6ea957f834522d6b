"""What every embedding offers, and the loop that feeds embeddings with chunks of rows."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..parameters.options import require_integer
from .columns import Columns
from .lanes import aligned_zeros, padded_width
from .threads import side_by_side

_CHUNK_ENTRIES = 2**16
_MIN_CHUNK_ROWS = 1024
_MIN_CHUNKS_PER_THREAD = 4
_NO_KEYS = np.empty(0, dtype=np.uint64)


class Spread(NamedTuple):
    """How rows are spread: this rank, the number of ranks, and the most rows on any of them."""

    rank: int
    ranks: int
    longest: int


class Chunk(NamedTuple):
    """Consecutive rows of one rank's part of the vectors to be sketched.

    Attributes:
        rows: Contiguous float64, shape (m, w), with w as `padded_width` gives.
        keys: A uint64 name for each row, the same however the rows are partitioned.
        position: How many rows come before these on this rank.
    """

    rows: np.ndarray
    keys: np.ndarray
    position: int


class Entries(NamedTuple):
    """Some columns of Ω, within a range of its rows.

    Attributes:
        values: A row for each column of Ω.
        places: For each value, its place in the range; ``None`` if all places have a value.
    """

    values: np.ndarray
    places: np.ndarray | None = None


class Embedding(ABC):
    """A real random matrix Ω with `size` rows and any number of columns; E‖Ωx‖² = ‖x‖².

    Attributes:
        size: The number of rows, k.
        partition_independent: Whether one seed gives the same Ω on any number of ranks.
        columns_per_pass: How many real columns are worth sketching together.
    """

    size: int
    partition_independent: bool = True
    columns_per_pass: int = 32

    def apply(self, x: Any) -> np.ndarray:
        """Compute Ωx.

        Args:
            x: An array of shape (s,) or (s, p), a PETSc Vec, or a list of p Vecs; real or
                complex. With Vecs the call is collective and takes one allreduce.

        Returns:
            An array of shape (k,) or (k, p), the same on every rank.
        """
        columns = Columns(x)
        dtype = np.complex128 if columns.is_complex else np.float64
        spread, first_key = Spread(0, 1, columns.length), 0
        if columns.vec is not None:
            comm = columns.vec.getComm().tompi4py()
            ranges = columns.vec.getOwnershipRanges()
            spread = Spread(comm.rank, comm.size, int(np.diff(ranges).max()))
            first_key = int(ranges[comm.rank])

        def read(part: slice, start: int, stop: int) -> Chunk:
            keys = _NO_KEYS
            if self.partition_independent:
                keys = np.arange(first_key + start, first_key + stop, dtype=np.uint64)
            return Chunk(columns.packed(slice(start, stop), part, dtype), keys, start)

        sketch = np.empty((self.size, columns.count), dtype=dtype)
        for part in columns.passes(self.columns_per_pass, dtype):
            count = part.stop - part.start
            width = padded_width(count * sketch.itemsize // 8)
            chunks = [
                partial(read, part, *bounds) for bounds in chunk_bounds(columns.length, width)
            ]
            sketch[:, part] = sketch_chunks([self], chunks, width, spread).view(dtype)[:, :count]
        if spread.ranks > 1:
            local, sketch = sketch, np.empty_like(sketch)
            comm.Allreduce(local, sketch)
        return sketch[:, 0] if columns.is_single else sketch

    def new_sums(self, width: int) -> np.ndarray:
        """The zero array that `accumulate` adds to."""
        return aligned_zeros(self.size, width)

    @abstractmethod
    def accumulate(self, sums: np.ndarray, chunk: Chunk, spread: Spread) -> None:
        """Add a chunk's contribution to `sums`. Threads may call this, each with its own sums."""

    def finish(self, sums: np.ndarray, spread: Spread) -> np.ndarray:
        """Turn the sums over a rank's chunks into its term of the sketch, shape (k, w)."""
        return sums / np.sqrt(self.size)


class SeededEmbedding(Embedding):
    """An embedding that its size and a seed determine."""

    def __init__(self, size: int, seed: int | np.random.SeedSequence = 0) -> None:
        """`size` is the number of rows, k. `seed` must be the same on every rank."""
        self.size, self.seed = require_integer("size", size, 1), seed
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(require_integer("seed", seed, 0))
        # Different kinds, or sizes, must not draw the same bits from one seed.
        branch = (zlib.crc32(type(self).__name__.encode()), self.size)
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *branch))
        self._salt: np.uint64 = stream.generate_state(1, np.uint64)[0]

    def __repr__(self) -> str:
        seed = self.seed if isinstance(self.seed, Integral) else "..."
        return f"{type(self).__name__}({self.size}, seed={seed})"

    @abstractmethod
    def entries(self, rows: range, keys: np.ndarray, position: int, spread: Spread) -> Entries:
        """The part of Ω that takes a chunk with these `keys` and `position` to these `rows`."""


def chunk_bounds(count: int, width: int, rows_each: int = 1) -> list[tuple[int, int]]:
    """Split `count` items of `rows_each` rows into ranges whose rows stay in cache."""
    wanted = max(_CHUNK_ENTRIES // width, _MIN_CHUNK_ROWS) / rows_each
    # A power of two lines chunks up with the blocks of the Hadamard transform.
    step = 2 ** max(round(np.log2(wanted)), 0)
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def sketch_chunks(
    embeddings: Sequence[Embedding],
    chunks: Sequence[Callable[[], Chunk]],
    width: int,
    spread: Spread,
    threads: int = 1,
) -> np.ndarray:
    """This rank's term of the stacked sketches. Each chunk is computed once, when it is needed."""
    threads = max(1, min(threads, len(chunks) // _MIN_CHUNKS_PER_THREAD))

    def sum_share(thread: int) -> list[np.ndarray]:
        sums = [embedding.new_sums(width) for embedding in embeddings]
        for read in chunks[len(chunks) * thread // threads : len(chunks) * (thread + 1) // threads]:
            chunk = read()
            for embedding, target in zip(embeddings, sums, strict=True):
                embedding.accumulate(target, chunk, spread)
        return sums

    shares = side_by_side(sum_share, range(threads))
    totals = [sum(rest, first) for first, *rest in zip(*shares, strict=True)]
    return np.vstack([e.finish(total, spread) for e, total in zip(embeddings, totals, strict=True)])
