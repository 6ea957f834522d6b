"""A basis that grows by vectors of single fields, each with its companions."""

import numpy as np

from ...system.stepping.fields import Companions, Fields
from ..method import Method, Step
from .enrichment import group_of
from .field_basis import FieldBasis


class GroupingMethod(Method):
    """Its models never cut such a group.

    Attributes:
        stops: The sizes at which no vector lacks its companions.
        solved: The number of full solutions or trajectories.
    """

    basis: FieldBasis

    def __post_init__(self) -> None:
        self.stops, self.solved = [0], 0
        super().__post_init__()

    def _add_group(
        self,
        fields: Fields,
        companions: Companions | None,
        field: int,
        vector: np.ndarray,
        mu: np.ndarray | None,
    ) -> None:
        """Append to the reserve a vector that comes from `mu`."""
        basis = self.basis
        group = group_of(fields, basis, companions, field, vector) if companions else [vector]
        for member in group:
            if basis.add(member):
                self.history.append(Step(len(basis), None if mu is None else mu.copy(), np.nan))
                self.spare += 1
        self.stops = sorted({*self.stops, len(basis)})

    def _width(self, size: int) -> int:
        """How many vectors estimate the error on the first `size`."""
        if (asked := self.asked_reserve) is None:
            return len(self.basis)
        return next((stop for stop in self.stops if stop >= size + asked), len(self.basis))
