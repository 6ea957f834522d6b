"""An output at each step. It may hold the states, as the velocity in an energy does.

Arrays of extended coordinates have the shape (count, steps, slots, fixed vectors + r).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...formulas.coefficients import Coefficients
from ..outputs import Output
from .scheme import Scheme


def reads_states(part: Output, scheme: Scheme) -> bool:
    """Whether a part of an output depends on more than the new solution."""
    return not part.coefficients.columns.isdisjoint(scheme.inputs.selectors[0])


class BlockOutput:
    """One output at a block of points, where its coefficients may be changed by `formulas`."""

    def __init__(
        self,
        output: Output,
        scheme: Scheme,
        points: np.ndarray,
        formulas: Callable[[Coefficients], Coefficients] = lambda own: own,
    ) -> None:
        self._shape, self._parts = points.shape[:2], []
        for part in (output, *output.rest):
            degree, own = len(part.places), formulas(part.coefficients)
            if reads_states(part, scheme):
                weights = scheme.by_slot(own, points, degree)
            else:
                weights = np.expand_dims(scheme.at(own, points), tuple(range(2, 2 + degree)))
            self._parts.append((part, weights))

    def parts(self, extended: np.ndarray) -> list[np.ndarray]:
        """The value (count, steps) of each part."""
        return [_product(*own, [extended] * 2) + np.zeros(self._shape) for own in self._parts]

    def slope(self, extended: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The derivative along `step`."""
        total = np.zeros(self._shape, extended.dtype)
        for part, weights in self._parts:
            for factors in [(step, extended), (extended, step)][: len(part.places)]:
                total += _product(part, weights, factors)
        return total

    def change(self, extended: np.ndarray, step: np.ndarray) -> np.ndarray:
        """By how much it moves when `step` is added. No two large values cancel in that."""
        return self.slope(extended + step / 2, step)


def _product(part: Output, weights: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    placed = [
        (own.conj() if is_conjugated else own)[:, :, : weights.shape[2]]
        for own, is_conjugated in zip(factors, part.places, strict=False)
    ]
    terms = np.tensordot(placed[-1], part.factors, (3, -1)) if placed else part.factors
    if len(placed) == 2:
        terms = np.einsum("cnie,cnjqe->cnijq", placed[0], terms)
    return np.sum(weights * terms, axis=tuple(range(2, weights.ndim)))
