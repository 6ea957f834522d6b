"""A damped Newton iteration for a batch of reduced problems.

Steps are judged by the correction that the same Jacobian would make next, so the scaling of the
equations does not matter (Deuflhard, "Newton Methods for Nonlinear Problems", 2004).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..dense import row_norms
from .integrals import Functional

_MOST_ITERATIONS, _MOST_HALVINGS = 30, 8
# Relative to the solution: the error that may be left, and a step that may be only round-off.
_ACCURATE, _NOISE = 1e-10, 1e-7
_SMALL_SOLUTION = 1e-3
_CONTRACTING = 0.25
# A Jacobian costs about one residual for so many basis vectors.
_VECTORS_PER_RESIDUAL = 5
_LARGE, _MOST_CONDITION, _TINY = 24, 1e4, 1e-20


class Roots(NamedTuple):
    """The coordinates x, which are NaN where the iteration failed; and ‖Jx‖, a size of the load."""

    coordinates: np.ndarray
    loads: np.ndarray

    @property
    def found(self) -> np.ndarray:
        """Where it converged."""
        return ~np.isnan(self.loads)

    def put(self, rows: np.ndarray, other: Roots) -> None:
        """Take the results of another attempt at some rows."""
        self.coordinates[rows], self.loads[rows] = other


@dataclass(frozen=True)
class Equations:
    """The Galerkin equations on one basis, with one quadrature.

    Attributes:
        units: For each coordinate, the typical norm of its field.
        orientation: The sign of the Jacobian's determinant on the branch that was trained, or 0
            if there is no one sign. It changes at a fold or a bifurcation.
    """

    residual: Functional
    units: np.ndarray
    orientation: int = 0
    name: ClassVar[str] = "galerkin"

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return len(self.units)

    def first(self, size: int) -> Equations:
        """The same on the first vectors."""
        if size == self.size:
            return self
        width = self.residual.matrices.shape[1] - self.size + size
        return Equations(self.residual.cut(width, size), self.units[:size])

    def oriented(self, points: np.ndarray, slots: np.ndarray) -> Equations:
        """With the orientation of these solutions."""
        with np.errstate(all="ignore"):
            signs = set(orientations(self.residual.linearised(points, slots)[1]).tolist())
        return replace(self, orientation=signs.pop() if len(signs) == 1 else 0)

    def filled(self, slots: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """A copy of the slots, with these coordinates for the new solution."""
        slots = slots.copy()
        slots[:, 0, slots.shape[2] - self.size :] = coordinates
        return slots

    def solve(
        self, points: np.ndarray, slots: np.ndarray, guess: np.ndarray, slack: float = 0.0
    ) -> Roots:
        """The roots near `guess`. They may be off by `slack` times their distance from it."""
        roots = Roots(np.full_like(guess, np.nan), np.full(len(guess), np.nan))
        rows = np.flatnonzero(np.isfinite(guess).all(axis=1))
        x = guess[rows]
        for _ in range(_MOST_ITERATIONS):
            if not len(rows):
                break
            own = points[rows], slots[rows]
            residuals, jacobians, inverses = self._linearised(own[0], self.filled(own[1], x))
            x, errors, lengths = self._damped(*own, x, inverses, residuals)
            if self.orientation:  # From beyond a bifurcation, it might reach any branch.
                errors[orientations(jacobians) == -self.orientation] = np.nan
            allowed = _ACCURATE * np.maximum(self._norms(x), _SMALL_SOLUTION)
            allowed = np.maximum(allowed, slack * self._norms(x - guess[rows]))
            self._correct(*own, x, inverses, errors, lengths, allowed)
            is_done = errors <= allowed
            done = np.flatnonzero(is_done)
            # What is left of a root that is zero would look wrong in every digit.
            x[is_done & (self._norms(x) <= _ACCURATE * _SMALL_SOLUTION)] = 0
            roots.put(rows[done], Roots(x[done], row_norms(times(jacobians[done], x[done]))))
            goes_on = ~is_done & ~np.isnan(errors)
            rows, x = rows[goes_on], x[goes_on]
        return roots

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return row_norms(x / self.units)

    def _linearised(self, points: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        """The residuals, the Jacobians and their inverses.

        Large Jacobians are summed in single precision, unless the inverse would magnify that.
        """
        in_single = self.size >= _LARGE
        residuals, jacobians = self.residual.linearised(points, slots, in_single)
        inverses = inverted(jacobians)
        if in_single:
            sizes = np.abs(jacobians) @ self.units
            conditions = (times(np.abs(inverses), sizes) / self.units).max(axis=1)
            is_sound = (conditions <= _MOST_CONDITION) & (sizes > _TINY * self.units).all(axis=1)
            if len(rows := np.flatnonzero(~is_sound & np.isfinite(residuals).all(axis=1))):
                jacobians[rows] = self.residual.linearised(points[rows], slots[rows])[1]
                inverses[rows] = inverted(jacobians[rows])
        return residuals, jacobians, inverses

    def _damped(
        self,
        points: np.ndarray,
        slots: np.ndarray,
        x: np.ndarray,
        inverses: np.ndarray,
        residuals: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next iterate; its error, infinite if unknown and NaN if stuck; its last change."""
        steps = -times(inverses, residuals)
        steps[~residuals.any(axis=1)] = 0  # A root, even if the Jacobian is singular there.
        lengths, sizes = self._norms(steps), self._norms(x)
        x, errors = x.copy(), np.where(lengths == 0, 0, np.nan)
        rows = np.flatnonzero(np.isfinite(lengths) & (lengths > 0))
        for damping in 0.5 ** np.arange(_MOST_HALVINGS + 1):
            if not len(rows):
                break
            trial = x[rows] + damping * steps[rows]
            rests = self.residual(points[rows], self.filled(slots[rows], trial))
            corrections = -times(inverses[rows], rests)
            ratios = self._norms(corrections) / lengths[rows]
            is_fast = (ratios <= _CONTRACTING) & (damping == 1)
            is_better = ratios <= 1 - damping / 4
            is_noise = ~is_better & (lengths[rows] <= _NOISE * np.maximum(sizes[rows], 1))
            trial[is_fast] += corrections[is_fast]
            x[rows[is_better]] = trial[is_better]
            left = np.where(is_fast, ratios**2 * lengths[rows], np.inf)
            errors[rows[is_better]] = left[is_better]
            errors[rows[is_noise]] = 0
            lengths[rows[is_fast]] *= ratios[is_fast]
            rows = rows[~(is_better | is_noise)]
        return x, errors, lengths

    def _correct(
        self,
        points: np.ndarray,
        slots: np.ndarray,
        x: np.ndarray,
        inverses: np.ndarray,
        errors: np.ndarray,
        lengths: np.ndarray,
        allowed: np.ndarray,
    ) -> None:
        """Improve `x` and its `errors` with the same Jacobian, while a new one would cost more."""
        rows = np.flatnonzero(np.isfinite(errors))
        for _ in range(self.size // _VECTORS_PER_RESIDUAL):
            if not len(rows := rows[errors[rows] > allowed[rows]]):
                break
            rests = self.residual(points[rows], self.filled(slots[rows], x[rows]))
            corrections = times(inverses[rows], rests)
            ratios = self._norms(corrections) / lengths[rows]
            is_fast = ratios <= _CONTRACTING
            rows, ratios = rows[is_fast], ratios[is_fast]
            x[rows] -= corrections[is_fast]
            lengths[rows] *= ratios
            errors[rows] = ratios * lengths[rows]


def orientations(matrices: np.ndarray) -> np.ndarray:
    """The sign of each determinant, or 0 where that is not real."""
    with np.errstate(all="ignore"):
        signs = np.nan_to_num(np.linalg.slogdet(matrices).sign)
    return np.where(np.abs(signs.imag) < 1e-6, np.sign(signs.real), 0).astype(int)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverses; NaN for a matrix that is singular or not finite."""
    inverses = np.full(matrices.shape, np.nan, matrices.dtype)
    rows = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    try:
        inverses[rows] = np.linalg.inv(matrices[rows])
    except np.linalg.LinAlgError:
        for row in rows:
            with suppress(np.linalg.LinAlgError):
                inverses[row] = np.linalg.inv(matrices[row])
    return inverses
