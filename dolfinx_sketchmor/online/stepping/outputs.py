"""An output at each step. It may hold the states, as the velocity in an energy does.

Arrays of extended coordinates have the shape (count, steps, slots, fixed vectors + r).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...formulas.coefficients import Coefficients
from ..outputs import Output
from .scheme import Scheme

_ROUND_OFF = 1e-14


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
        self._shape = points.shape[:2]
        self._parts: list[tuple[Output, Any]] = []
        for part in (output, *output.rest):
            degree, own = len(part.places), formulas(part.coefficients)
            if reads_states(part, scheme):
                weights = scheme.by_slot(own, points, degree)
            else:
                weights = np.expand_dims(scheme.at(own, points), tuple(range(2, 2 + degree)))
            self._parts.append((part, _factored(weights) if degree == 2 else weights))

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


def _factored(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of slots (count, steps, q, rank, slots), whose products have these weights.

    A velocity is a small difference of large slots, which must be taken before it is squared.
    """
    weights = np.moveaxis(weights, 4, 2)
    if weights.shape[3] == 1:
        return weights, np.ones_like(weights)
    left, values, right = np.linalg.svd(weights)
    values[values < _ROUND_OFF * values[..., :1]] = 0
    rank = max(np.count_nonzero(values, axis=3).max(initial=0), 1)
    return (left * values[..., None, :]).swapaxes(3, 4)[..., :rank, :], right[..., :rank, :]


def _product(part: Output, weights: Any, factors: Sequence[np.ndarray]) -> np.ndarray:
    placed = [own.conj() if flag else own for own, flag in zip(factors, part.places, strict=False)]
    if len(placed) == 2:
        left, right = (
            own @ slots[:, :, None, : own.shape[4]]
            for own, slots in zip(weights, placed, strict=True)
        )
        images = (np.tensordot(right[:, :, q], own, (3, 1)) for q, own in enumerate(part.factors))
        found = (np.sum(left[:, :, q] * image, axis=(2, 3)) for q, image in enumerate(images))
        return sum(found, np.zeros(left.shape[:2]))
    terms = placed[0][:, :, : weights.shape[2]] @ part.factors.T if placed else part.factors
    return np.sum(weights * terms, axis=tuple(range(2, weights.ndim)))
