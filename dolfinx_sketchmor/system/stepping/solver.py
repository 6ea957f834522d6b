"""Solves the steps of a trajectory, and keeps what serves the next ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...distributed.arrays import SCALAR, multiply
from ...distributed.ranks import summed
from ...solvers.linear import LinearSolver
from ..affine import AffineSystem
from ..snapshots import ACCURATE, SnapshotSolver

_EXACT_ENOUGH = 1e-12
_ROUND_OFF = 1e-14
_MOST_RECYCLED = 32
# A solve goes this far beyond what its step needs, or the next steps would all need one too.
_MARGIN = 0.03


class StepSolver(SnapshotSolver):
    """A factorisation or multigrid is kept for as long as the matrix stays the same.

    An iterative solver then starts from the best combination of its earlier solutions (Fischer,
    1998). Where the trajectory is smooth, most steps need nothing else.
    """

    def __init__(self, system: AffineSystem, petsc_options: Mapping[str, Any] | None) -> None:
        super().__init__(system, petsc_options)
        self._may_condense, self._is_trusted = False, False
        self._theta = np.empty(0)
        self._recycled = np.empty((2, 0, system.layout.owned), SCALAR)
        self.begin(ACCURATE, 0)

    def begin(self, rtol: float, steps: int) -> None:
        """Start a trajectory. An iterative solver leaves `rtol` of the mean change in a step."""
        self._rtol, self.expected = min(rtol, float(self._chosen.get("ksp_rtol") or 1)), steps
        self._last: np.ndarray | None = None
        self._last_load, self._changes, self._known = np.zeros(()), np.zeros(2), 0

    def next_step(self, point: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The solution without its lifting."""
        theta = self._system.operator.coefficients(point[None])[0]
        if is_new := not np.array_equal(theta, self._theta):
            self._theta, self._is_trusted, self._known = theta, False, 0
        self._changes += self._norm(load - self._last_load), 1
        if is_new or not (self._affine or (self._solver and not self._solver.is_direct)):
            self._last = self.solve_for(point, load, self._last, self._rtol)
        else:
            self._last = self._solve_recycling(point, load)
        self._last_load = load
        return self._last

    def _norm(self, vector: np.ndarray) -> float:
        comm = self._system.comm
        return float(np.sqrt(comm.allreduce(np.vdot(vector, vector).real)))

    def _solve_recycling(self, point: np.ndarray, load: np.ndarray) -> np.ndarray:
        if not self._recycled.shape[1]:
            self._recycled = np.empty((2, _MOST_RECYCLED, len(load)), SCALAR)
        if self._known in (0, _MOST_RECYCLED) and self._last is not None:
            self._known = 0
            self._recycle(self._last)
        solution, rest = self._projected(load)
        allowed = self._rtol * self._changes[0] / self._changes[1] + _ROUND_OFF * self._norm(load)
        if (size := self._norm(rest)) > allowed:
            rtol = max(_MARGIN * allowed / size, _EXACT_ENOUGH)
            solution += (step := self.solve_for(point, rest, None, rtol))
            self._recycle(step)
        return solution

    def _projected(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The combination of the recycled vectors with the least residual, and that residual."""
        vectors, images = self._recycled[:, : self._known]
        weights = summed(self._system.comm, np.dot(images, load.conj()).conj())
        return np.dot(weights, vectors), load - np.dot(weights, images)

    def _recycle(self, vector: np.ndarray) -> None:
        """Keep it, such that the images of all that are kept are orthonormal."""
        image = np.dot(self._theta, multiply(self._system.operator.tensors, vector[None])[0])
        known, rest = self._projected(image)
        if (size := self._norm(rest)) > 0.1 * self._norm(image):
            self._recycled[:, self._known] = (vector - known) / size, rest / size
            self._known += 1

    def _solve_directly(self, solver: LinearSolver, load: np.ndarray) -> np.ndarray:
        """Once a factorisation has proved accurate, its solutions are not refined."""
        if self._is_trusted:
            return solver.apply(load)
        solution = solver.solve(load)
        self._is_trusted = solver.refinement <= _EXACT_ENOUGH
        return solution

    def destroy(self) -> None:
        """Free the matrix and the solver; the next solve sets them up again."""
        super().destroy()
        self._theta, self._recycled = np.empty(0), self._recycled[:, :0].copy()
