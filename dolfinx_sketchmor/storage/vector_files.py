"""The files of a reduction that grow with the mesh: its vectors, and its table of cells."""

import secrets
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.directory import look_up
from ..distributed.halo import Halo
from ..distributed.ranks import any_rank
from ..offline.growing_arrays import VectorStore
from ..offline.problem import Problem
from .tables import KEY, TableShare, remove_tables, write_table

_BLOCK = 16


def write_vectors(folder: Path, problem: Problem, stores: Sequence[VectorStore]) -> dict[str, Any]:
    """Write new files, which touch no earlier ones, and return their entries for the header."""
    comm, numbering = problem.comm, problem.space.numbering
    token, (grid, places, records) = comm.bcast(secrets.token_hex(8)), problem.space.cells.table
    blocks = (numbering.to_portable(block.T).T for store in stores for _, block in store.blocks())
    try:
        return {
            "vectors": write_table(comm, folder, "vectors", token, numbering.keys, blocks),
            "cells": write_table(comm, folder, "cells", token, places, [records]) | {"grid": grid},
        }
    except OSError:
        remove_tables(folder, only=token)
        raise


def read_vectors(
    folder: Path, problem: Problem, index: dict[str, Any], stores: Sequence[tuple[VectorStore, int]]
) -> None:
    """Append to each store its number of vectors."""
    comm, numbering = problem.comm, problem.space.numbering
    share = TableShare(comm, folder, "vectors", index, sum(count for _, count in stores), SCALAR)
    first, last = share.bounds[comm.rank : comm.rank + 2]
    positions = look_up(comm, share.keys(), np.arange(first, last), numbering.keys)
    if any_rank(comm, (positions < 0).any()):
        raise ValueError(f"Cannot read {str(folder)!r}: its vectors are of another space")
    readers = np.searchsorted(share.bounds, positions, side="right") - 1
    halo, row = Halo(comm, last - first, first, positions, readers), 0
    for store, count in stores:
        for start in range(row, row + count, _BLOCK):
            block = share.rows(range(start, min(start + _BLOCK, row + count)))
            store.extend(numbering.from_portable(halo.forward(block.T)[last - first :]).T)
        row += count


def stored_cell_names(folder: Path, problem: Problem, index: dict[str, Any]) -> Any:
    """What the writer called the problem's cells; ``None`` if its mesh lacks any of them."""
    share = TableShare(problem.comm, folder, "cells", index, 1, KEY)
    records_at = partial(look_up, problem.comm, share.keys(), share.rows(range(1))[0])
    try:
        return problem.space.cells.renamed(index["grid"], records_at)
    except ValueError as error:
        raise ValueError(f"Cannot read {str(folder)!r}: {error}.") from None
