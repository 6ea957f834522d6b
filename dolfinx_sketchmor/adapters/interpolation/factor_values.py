"""The values of a factor f(x, μ) among which empirical interpolation chooses."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...distributed.ranks import any_rank
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ZERO, Expression, apply, table
from ..meshes import bounding_box
from ..regions import Region
from ..sampling import Sampler

# A formula of many steps is several times faster on pieces that stay in the cache.
_PIECE = 256


class FactorValues:
    """A scalar at this rank's quadrature points.

    Attributes:
        count: The number of values for one μ.
        order: A number for each. Symmetric meshes make ties, which this breaks on any partition.
        no_points: An empty stack of what `point` gives.
    """

    def __init__(self, text: str, sampler: Sampler, regions: Sequence[Region]) -> None:
        self.text, self._sampler = text, sampler
        self._fields, self.order = self._sample(list(dict.fromkeys(regions)))
        rows = range(0, len(self._fields), _PIECE)
        pieces = (slice(row, row + _PIECE) for row in rows)
        self._pieces = [(own, Coefficients(self._formulas(self._fields[own]))) for own in pieces]
        self.count = len(self.order)
        self.no_points = np.empty((0, self._fields.shape[1] + 1), self._fields.dtype)

    def _sample(self, regions: list[Region]) -> tuple[np.ndarray, np.ndarray]:
        fields = np.concatenate([_rows(self._sampler.fields(own, True)[0]) for own in regions])
        return fields, np.nan_to_num(fields.real) @ np.cos(1.0 + np.arange(fields.shape[1]))

    def _formulas(self, fields: np.ndarray) -> list[Expression]:
        return self._sampler.formulas(lambda column: table(fields[:, [column]]))

    def values(self, mu: np.ndarray) -> np.ndarray:
        """Shape (parameter values, count)."""
        components = self.count // max(len(self._fields), 1)
        values = np.empty((len(mu), components, len(self._fields)), mu.dtype)
        for own, formulas in self._pieces:
            for component, found in enumerate(formulas.unchecked(mu)):
                values[:, component, own].T[:] = found
        return values.reshape(len(mu), self.count)

    def point(self, index: int) -> np.ndarray:
        """All that `at` needs to know of one value: its fields, and then its component."""
        component, row = divmod(index, len(self._fields))
        return np.append(self._fields[row], component)

    def at(self, points: np.ndarray) -> Expression:
        """The factor at some points: it evaluates to (points, parameter values)."""
        return self._formulas(points)[0]


class JointValues(FactorValues):
    """The components of a `Joint`, one after another.

    `chosen` says which points of each entity count, if not all do; there is then one region.
    """

    def __init__(
        self, text: str, sampler: Sampler, regions: Sequence[Region], chosen: Any = None
    ) -> None:
        self._chosen = chosen
        super().__init__(text, sampler, regions)

    def _sample(self, regions: list[Region]) -> tuple[np.ndarray, np.ndarray]:
        rows, places = [], []
        for region in regions:
            fields, x = self._sampler.fields(region, True)
            if self._chosen is not None:
                fields, x = fields[self._chosen][:, None], x[self._chosen][:, None]
            elif not any_rank(region.mesh.comm, (fields != fields[:, :1]).any()):
                fields, x = fields[:, :1], x.mean(axis=1, keepdims=True)
            rows.append(_rows(fields))
            places.append(_rows(x))
        low, high = bounding_box(regions[0].mesh)
        x = np.concatenate(places)
        within = (x - low[: x.shape[1]]) @ np.cos(1.0 + np.arange(x.shape[1])) / (high - low).max()
        components = np.arange(len(self._sampler.formulas(lambda _: table(np.ones((1, 1))))))
        return np.concatenate(rows), (4.0 * components[:, None] + within).ravel()

    def _formulas(self, fields: np.ndarray) -> list[Expression]:
        # Most entries of a Jacobian are zero in most terms.
        return self._sampler.formulas(
            lambda column: table(fields[:, [column]]) if fields[:, column].any() else ZERO
        )

    def at(self, points: np.ndarray) -> Expression:
        """Each point's own component."""
        components, formulas = points[:, -1:].real, self._formulas(points)
        result = table(np.zeros_like(components))
        for component in np.unique(components):
            is_own = table(1.0 * (components == component))
            result = apply("where", is_own, formulas[int(component)], result)
        return result


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])
