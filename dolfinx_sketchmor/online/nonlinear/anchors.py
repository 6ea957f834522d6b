"""Stored solutions from which a query starts, and the way from there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...parameters.sets import Distances
from .newton import Roots

_SHORTEST_STEP, _MOST_STEPS = 1e-4, 100


@dataclass(frozen=True)
class Anchors:
    """Parameter values, and the coordinates of the solution there, or of its first step."""

    mu: np.ndarray
    coordinates: np.ndarray

    @cached_property
    def _distances(self) -> Distances:
        return Distances(self.mu)

    def nearest(self, mu: np.ndarray) -> np.ndarray:
        """The index of an anchor for each row of `mu`."""
        return self._distances(mu, self.mu).argmin(axis=1)

    def follow(
        self, mu: np.ndarray, size: int, solve: Callable[[np.ndarray, np.ndarray], Roots]
    ) -> Roots:
        """The roots on the branch of the nearest anchor: at once, or else in shorter steps.

        `solve` takes parameter values and guesses.
        """
        roots = Roots(np.full((len(mu), size), np.nan, mu.dtype), np.full(len(mu), np.nan))
        if not len(self.mu):
            return roots
        nearest, rows = self.nearest(mu), np.arange(len(mu))
        origins, guesses = self.mu[nearest], self.coordinates[nearest, :size]
        left, steps = np.ones(len(mu)), np.ones(len(mu))
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            rest = np.maximum(left[rows] - steps[rows], 0)
            tried = solve(mu[rows] + rest[:, None] * (origins[rows] - mu[rows]), guesses[rows])
            found, has_arrived = tried.found, tried.found & (rest == 0)
            roots.put(rows[has_arrived], Roots(*(own[has_arrived] for own in tried)))
            steps[rows] = (left[rows] - rest) * np.where(found, 2, 0.25)
            left[rows[found]], guesses[rows[found]] = rest[found], tried.coordinates[found]
            rows = rows[~has_arrived & (steps[rows] >= _SHORTEST_STEP)]
        return roots
