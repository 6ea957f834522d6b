"""A basis whose vectors each lie in one field."""

from typing import Any

import numpy as np

from ...distributed.ranks import summed
from ..basis import Basis
from ..sketcher import Sketcher


class FieldBasis(Basis):
    """They are orthonormal under Θ only within a field.

    Θ keeps two fields only nearly orthogonal. To mend that would mix their equations, and lose the
    smaller one where the units differ widely. `masks` has the owned dofs of each field.
    """

    def __init__(self, sketcher: Sketcher, keep: bool) -> None:
        super().__init__(sketcher, keep)
        masks = self.system.layout.field_masks
        self.masks, self._owners = np.vstack([masks, ~masks.any(axis=0)]), np.empty(0, int)

    def of_field(self, field: int) -> np.ndarray:
        """The indices of its vectors. Hidden multipliers are a last field."""
        assert self.kept is not None
        new = [self._field_of(self.kept[i]) for i in range(len(self._owners), len(self))]
        self._owners = np.append(self._owners, np.array(new, int))
        return np.flatnonzero(self._owners == field)

    def _field_of(self, vector: np.ndarray) -> int:
        return int(summed(self.system.comm, self.masks @ np.abs(vector)).argmax())

    def _peers(self, vector: np.ndarray) -> Any:
        return self.of_field(self._field_of(vector))

    def _cut(self, size: int) -> None:
        super()._cut(size)
        self._owners = self._owners[:size]

    def coordinates_of(self, block: np.ndarray) -> np.ndarray:
        """Those of the projections of whole vectors."""
        found = np.zeros((len(block), len(self)), block.dtype)
        for field, mask in enumerate(self.masks if len(block) else ()):
            found += self.rests(self.sketcher.embed(block * mask), field)[0]
        return self.system.comm.bcast(found)

    def rests(
        self, sketches: np.ndarray, field: int, size: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For sketches of one field: the weights of the first `size` vectors, and what is left."""
        own = self.of_field(field)
        own = own[own < (len(self) if size is None else size)]
        known, rows = self._vectors.values[own], self.sketcher.rows
        weights = np.zeros((len(sketches), len(self)), sketches.dtype)
        for _ in range(2):
            step = sketches[:, :rows] @ known[:, :rows].conj().T
            weights[:, own] += step
            sketches = sketches - step @ known
        return weights, sketches
