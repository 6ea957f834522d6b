"""What a basis for several fields needs, so that the reduced scheme is as stable as the full one.

Each of its vectors lies in one field, so it does not matter how the user has scaled or signed each
equation. Two kinds of coupling ask for more. A constraint is only solvable with a *supremizer* for
each of its multipliers (Ballarin, Manzoni, Quarteroni and Rozza, 2015). And a wave that is written
for a displacement and a velocity keeps its energy only if these *twins* share their vectors (Peng
and Mohseni, 2016).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...distributed.arrays import multiply, random_block
from ...distributed.ranks import largest, summed
from ..affine import AffineSystem


@dataclass(frozen=True)
class Fields:
    """Those of the solution.

    Attributes:
        masks: Their owned dofs, (fields, owned). Hidden multipliers are a last field.
        alike: Groups of fields that have the same element and mesh.
        copied: From a vector and two such fields, the values of the first in the second.
        required: Vectors that every basis needs, as a block: those of the hidden multipliers.
    """

    masks: np.ndarray
    alike: list[list[int]]
    copied: Callable[[np.ndarray, int, int], np.ndarray]
    required: np.ndarray


class Companions:
    """Finds them for the step whose slots have the weights `theta`."""

    def __init__(self, system: AffineSystem, fields: Fields, theta: np.ndarray) -> None:
        self._system, self._fields, self._theta = system, fields, theta
        self._masks = fields.masks & system.layout.free
        self._twins = [group for group in fields.alike if self._must_share(group)]

    def _images(self, weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        images = np.zeros_like(block)
        for weight, matrix in zip(weights, self._system.operator.tensors, strict=True):
            images += weight * multiply([matrix], block)[:, 0] if weight else 0
        return images

    def _products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._system.comm.bcast(summed(self._system.comm, np.vecdot(first, second)))

    def _must_share(self, group: list[int]) -> bool:
        """Not if each pair is coupled by a matrix and its adjoint, or one way and in no circle."""
        weights = np.cos(np.arange(len(self._theta))) @ self._theta
        probes = random_block(self._system.comm, 2, self._system.layout.owned)
        blocks = [probes * self._masks[field] for field in group]
        images = [self._images(weights, block) for block in blocks]
        one_way = np.zeros((len(group), len(group)), bool)
        for i, j in combinations(range(len(group)), 2):
            there, back = self._products(blocks[i], images[j]), self._products(images[i], blocks[j])
            crossed = there * back[::-1]
            if abs(crossed[0] - crossed[1]) > 1e-8 * np.abs(crossed).sum():
                return True
            one_way[i, j], one_way[j, i] = there.any() > back.any(), back.any() > there.any()
        return bool(np.linalg.matrix_power(one_way, len(group)).any())

    def of(self, vector: np.ndarray, field: int) -> Iterator[np.ndarray]:
        """The vectors that must join the basis with one that lies in `field`."""
        group = next((group for group in self._twins if field in group), [field])
        for own in group:
            member = vector if own == field else self._fields.copied(vector, field, own)
            member = member * self._masks[own]
            yield from self._supremizers(member, group)
            if own != field:
                yield self._system.centred(member[None])[0]

    def _supremizers(self, vector: np.ndarray, group: list[int]) -> Iterator[np.ndarray]:
        """Those that hold the vector more firmly than its own equation does."""
        system, weights = self._system, self._theta[0]
        others = [mask for index, mask in enumerate(self._masks) if index not in group]
        image = self._images(weights, vector[None])[0] if others else vector
        for mask in (mask for mask in others if largest(system.comm, image * mask)):
            found = system.centred(system.inner_product.riesz((image * mask)[None]) * mask)[0]
            back = self._images(weights, found[None])[0]
            pairs = [vector, found, vector, found], [image, image, back, back]
            own, there, here, other = np.abs(self._products(*map(np.array, pairs)))
            if here and (own == 0 or 0 < own * other < there * here):
                yield found
