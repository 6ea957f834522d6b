"""The numberings and the cells of several blocks, as those of one space."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .cells import CellNames, Cells
from .numbering import PortableNumbering

# The keys of block b start at b times this, for dofs and for the rows of Q.
KEYS_PER_BLOCK = 2**44


class JoinedNumbering:
    """The `PortableNumbering` of each block, one after another."""

    def __init__(self, parts: Sequence[PortableNumbering], owned: Sequence[int]) -> None:
        self._parts = parts
        self.keys = np.concatenate([p.keys + b * KEYS_PER_BLOCK for b, p in enumerate(parts)])
        self._owned_ends = np.cumsum(owned)[:-1]
        self._key_ends = np.cumsum([len(part.keys) for part in parts])[:-1]

    def to_portable(self, owned: np.ndarray) -> np.ndarray:
        """The value of each key, from the owned entries."""
        pairs = zip(self._parts, np.split(owned, self._owned_ends), strict=True)
        return np.concatenate([part.to_portable(own) for part, own in pairs])

    def from_portable(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_portable`."""
        pairs = zip(self._parts, np.split(values, self._key_ends), strict=True)
        return np.concatenate([part.from_portable(own) for part, own in pairs])

    def near_boundary(self, as_dolfinx: bool) -> np.ndarray:
        """Which owned dofs belong to a cell with an exterior facet."""
        return np.concatenate([part.near_boundary(as_dolfinx) for part in self._parts])


class JoinedCells:
    """The `Cells` of each block. The block's number is added to the hashes of their places."""

    def __init__(self, parts: Sequence[Cells]) -> None:
        self._parts = parts

    @cached_property
    def digest(self) -> np.ndarray:
        """Those of the blocks, and then the count of all their cells."""
        digests = np.array([part.digest for part in self._parts])
        return np.append(digests, digests[:, -1].sum())

    @cached_property
    def table(self) -> tuple[float, np.ndarray, np.ndarray]:
        """As `Cells.table`, on the finest of their grids."""
        grid = min(part.grid for part in self._parts)
        places, records = zip(*(part.on_grid(grid) for part in self._parts), strict=True)
        salted = [own + block for block, own in enumerate(places)]
        return grid, np.concatenate(salted), np.concatenate(records)

    def renamed(
        self, grid: float, records_at: Callable[[np.ndarray], np.ndarray]
    ) -> list[CellNames] | None:
        """The names for each block, as `Cells.renamed` finds them."""
        names = [
            part.renamed(grid, lambda places, block=block: records_at(places + block))  # type: ignore[misc]
            for block, part in enumerate(self._parts)
        ]
        return None if any(own is None for own in names) else names
