"""The fields of a space, as a stable basis needs to know them."""

import numpy as np

from ...distributed.arrays import SCALAR
from ...solvers.layout import Layout
from ...system.stepping.fields import Fields
from ..space import Space
from .states import Place


def fields_of_space(space: Space, layout: Layout) -> Fields:
    """Those of the `layout`, and then any hidden multipliers."""
    places = [Place(space, field) for field in space.fields() if field.block < len(space.shown)]
    groups: dict[tuple, list[int]] = {}
    for index, (_, V, _) in enumerate(place.field for place in places):
        groups.setdefault((V.mesh, V.ufl_element()), []).append(index)

    def copied(vector: np.ndarray, source: int, target: int) -> np.ndarray:
        return places[target].whole(places[source].entries(vector))

    is_hidden = ~layout.field_masks.any(axis=0)
    counts = space.comm.allgather(int(is_hidden.sum()))
    first, required = sum(counts[: space.comm.rank]), np.zeros((sum(counts), space.owned), SCALAR)
    required[first + np.arange(is_hidden.sum()), is_hidden] = 1
    masks = np.vstack([layout.field_masks, *[is_hidden] * bool(len(required))])
    return Fields(masks, [group for group in groups.values() if group[1:]], copied, required)
