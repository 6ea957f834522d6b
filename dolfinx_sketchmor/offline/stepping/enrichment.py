"""Which vectors a basis takes from the modes of trajectories, and in which groups."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...system.stepping.fields import Companions, Fields
from ..sketcher import NEGLIGIBLE
from .compression import Compressed
from .field_basis import FieldBasis
from .problem import TimeProblem

# A mode of which the basis holds all but this share by now came in as another's companion.
_KNOWN = 0.1


def leading_modes(
    basis: FieldBasis, modes: Sequence[Compressed], scales: np.ndarray, left: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Fields and modes, the largest beside its scale first, until the rest is `left` or less."""
    values = [own.values(basis.sketcher) for own in modes]
    shares = [(own / scale) ** 2 for own, scale in zip(values, scales, strict=True)]
    rest = relative_size(basis, modes, scales) ** 2
    order = [(-share, field, i) for field, own in enumerate(shares) for i, share in enumerate(own)]
    for share, field, index in sorted(order):
        if rest <= left**2:
            return
        rest += share
        least = max(_KNOWN * values[field][index], NEGLIGIBLE * scales[field])
        sketch = modes[field].sketches[index, : basis.sketcher.rows]
        if basis.orthogonalize(sketch, basis.of_field(field))[1] > least:
            yield field, modes[field].vectors[index]


def relative_size(basis: FieldBasis, modes: Sequence[Compressed], scales: np.ndarray) -> float:
    """The norm of all that was compressed, with each field over its scale."""
    squares = [np.sum(own.values(basis.sketcher) ** 2) + own.lost for own in modes]
    return float(np.sqrt(np.sum(squares / scales**2)))


def group_of(
    fields: Fields, basis: FieldBasis, companions: Companions, field: int, vector: np.ndarray
) -> list[np.ndarray]:
    """A vector of one field, after its companions; nothing if the basis has it."""
    masks = fields.masks
    if len(masks) == 1:
        return [vector]
    assert basis.kept is not None
    # It is the new part that needs them, however small it is.
    sketch = basis.sketcher.embed(vector[None], working_only=True)[0]
    weights, rest, size = basis.orthogonalize(sketch, basis.of_field(field))
    if rest <= NEGLIGIBLE * size:
        return []
    vector = (vector - basis.kept.combine(weights)) * masks[field]
    return [*companions.of(vector, field), vector]


def first_vectors(problem: TimeProblem, basis: FieldBasis) -> Iterator[tuple[int, np.ndarray]]:
    """The fields and vectors that a basis must have whatever the trajectories are."""
    masks, norms = problem.fields.masks, basis.system.inner_product.norms
    for vector in (*problem.fields.required, *problem.stepping.seeds):
        sizes = basis.system.comm.bcast(norms(masks * vector))
        for field in np.flatnonzero(sizes > NEGLIGIBLE * sizes.max()):
            yield int(field), vector * masks[field]
