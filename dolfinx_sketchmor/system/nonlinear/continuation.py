"""Full solutions of a nonlinear problem: by Newton's method, or else in smaller steps."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...distributed.ranks import largest
from ...solvers.failures import LackOfMeans, SolveError
from ..affine import AffineSystem

logger = logging.getLogger(__name__)

_AT_ONCE, _IN_A_STEP = 40, 12
_FIRST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.25, 1e-4, 200


class Root(NamedTuple):
    """A whole solution, with the sign of the Jacobian's determinant at each iterate, or 0."""

    values: np.ndarray
    signs: list[int]

    def keeps(self, sign: int | None) -> bool:
        """Whether none is the opposite. From such an iterate, Newton might reach any branch."""
        return not sign or -sign not in self.signs


class Stepper(Protocol):
    """Newton's method. All but `at` and `destroy` are called within `at`."""

    def at(self, point: np.ndarray, states: np.ndarray) -> AbstractContextManager[np.ndarray]:
        """Set the equations of one step, and yield the boundary values."""

    def imbalance(self, values: np.ndarray) -> np.ndarray:
        """The residual at the free dofs."""

    def jacobian(self, values: np.ndarray) -> Any:
        """This rank's rows of it."""

    def require_compatible(self, boundary: np.ndarray) -> None:
        """Refuse a load for which there is no solution."""

    def solve(self, guess: np.ndarray, shift: Any, most: int) -> Root:
        """The root of the residual less `shift`, in at `most` so many iterations."""

    def destroy(self) -> None:
        """Free the set-up."""


class Origin(NamedTuple):
    """Values that solve the problem at a point, or that are merely a start."""

    point: np.ndarray
    values: np.ndarray


class Continuation:
    """Finds the solution on the branch of an origin.

    Attributes:
        first_point: For its owner to keep the μ whose solution names the branch.
        home: The same for that solution, with its sign.
    """

    def __init__(self, newton: Stepper, system: AffineSystem) -> None:
        self.newton, self._system = newton, system
        self.first_point: np.ndarray | None = None
        self.home: tuple[Origin, int] | None = None

    def root(
        self,
        point: np.ndarray,
        states: np.ndarray,
        origin: Origin,
        guess: np.ndarray | None = None,
        sign: int | None = None,
    ) -> Root:
        """The solution for these earlier `states`.

        One whose determinant has not the `sign` lies beyond a fold or a bifurcation, so it is the
        last resort. With 0 that is the sign at the guess, and with ``None`` any will do.
        """
        stray, wanted = None, sign or 0
        with self.newton.at(point, states) as boundary:
            self.newton.require_compatible(boundary)
            try:
                start = self._lifted(origin.values if guess is None else guess, boundary)
                stray = self.newton.solve(start, 0, _AT_ONCE)
                wanted = 0 if sign is None else sign or stray.signs[0]
                if stray.keeps(wanted):
                    return stray
            except LackOfMeans:
                raise
            except SolveError as error:
                logger.info("Newton's method fails (%s); turning to continuation.", error)
        try:
            return self._follow(self._path(point, states, origin), origin.values, sign and wanted)
        except SolveError:
            if stray is None:
                raise
            return stray

    def _lifted(self, values: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """With these boundary values, and smoothly so: a jump would turn cells inside out."""
        system, free = self._system, self._system.layout.free
        gap = (boundary - values) * ~free
        if largest(system.comm, gap) > 1e-8 * largest(system.comm, boundary):
            values = values + system.inner_product.harmonic_extensions(gap[None])[0]
        return np.where(free, values, boundary)

    def _path(
        self, point: np.ndarray, states: np.ndarray, origin: Origin
    ) -> Callable[[float, np.ndarray], Root]:
        """Solves where a share of the way is left, and as much of what the origin leaves open."""
        with self.newton.at(origin.point, states) as first:
            imbalance, gap = self.newton.imbalance(origin.values), origin.values - first
        if largest(self._system.comm, imbalance) == np.inf:
            raise SolveError("F is not finite for the values that it starts from")

        def solve(left: float, guess: np.ndarray) -> Root:
            with self.newton.at(point + left * (origin.point - point), states) as boundary:
                start = self._lifted(guess, boundary + left * gap * ~self._system.layout.free)
                return self.newton.solve(start, left * imbalance, _IN_A_STEP)

        return solve

    def _follow(
        self, solve: Callable[[float, np.ndarray], Root], values: np.ndarray, sign: int | None
    ) -> Root:
        left, step, slope, cause = 1.0, _FIRST_STEP, 0 * values, "it takes too many steps"
        for _ in range(_MOST_STEPS):
            step = min(step, left)
            try:
                found = solve(left - step, values + step * slope)
                sign = sign if sign != 0 else found.signs[0]
                if not found.keeps(sign):
                    raise SolveError("the Jacobian becomes singular")
            except LackOfMeans:
                raise
            except SolveError as error:
                cause = str(error)
                if (step := step / 4) < _SHORTEST_STEP:
                    break
                continue
            if step == left:
                return found
            slope, values = (found.values - values) / step, found.values
            left, step = left - step, 2 * step
        raise SolveError(f"{cause}, and continuation ends after {1 - left:.0%} of the way")

    def destroy(self) -> None:
        """Free the set-up."""
        self.newton.destroy()
