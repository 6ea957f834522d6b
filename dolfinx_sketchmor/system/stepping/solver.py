"""Full trajectories of the affine terms, a few steps at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...distributed.arrays import multiply
from ...distributed.ranks import largest
from ...online.stepping.scheme import Drive, Scheme
from ...online.stepping.tally import grows_too_fast
from ...solvers.failures import SolveError
from ...solvers.linear import LinearSolver
from ..affine import AffineSystem
from ..snapshots import SnapshotSolver
from .terms import Stepping

BLOCK = 32
_EXACT_ENOUGH = 1e-12
_MANY_STEPS = 30
# Growth beyond what a query flags may still be the problem's own.
_PATIENCE = 1e6


class StepSolver(SnapshotSolver):
    """Solves many times with each matrix; about `repeats` times."""

    def __init__(
        self, system: AffineSystem, petsc_options: Mapping[str, Any] | None, repeats: int
    ) -> None:
        super().__init__(system, petsc_options)
        self.expected, self._may_condense = repeats, False
        # A factorisation then pays up to a larger size.
        self._factor_bias = 3 if repeats >= _MANY_STEPS else 1
        self._trusted: np.ndarray | None = None

    def _solve_directly(self, solver: LinearSolver, theta: np.ndarray, load: np.ndarray) -> Any:
        """Once a factorisation has proved accurate, its solutions are not refined."""
        if self._trusted is not None and np.array_equal(theta, self._trusted):
            return solver.apply(load)
        solution = solver.solve(load)
        self._trusted = theta if solver.refinement <= _EXACT_ENOUGH else None
        return solution

    def destroy(self) -> None:
        """Free the matrix and the solver; the next solve sets them up again."""
        super().destroy()
        self._trusted = None


def trajectory(
    stepping: Stepping, scheme: Scheme, mu: np.ndarray, solver: StepSolver
) -> Iterator[tuple[Drive, np.ndarray]]:
    """The weights of `BLOCK` steps at a time, and their solutions without the liftings."""
    system, guess = stepping.system, None
    slots = np.zeros((scheme.inputs.slots, system.layout.owned), mu.dtype)
    slots[1:] = scheme.start(mu[None])[1][0] @ stepping.seeds
    loads, forcing = system.vectors(system.load), 0.0
    for drive in scheme.drives(mu[None], BLOCK):
        block = np.empty((drive.phi.shape[1], system.layout.owned), mu.dtype)
        for step, (point, phi) in enumerate(zip(drive.points[0], drive.phi[0], strict=True)):
            theta, alpha = (own[0, step % own.shape[1]] for own in (drive.theta, drive.alpha))
            own = np.dot(phi, loads)
            load = own - _images(system, theta[1:], slots[1:])
            size = largest(system.comm, load)
            forcing = max(forcing, size if guess is None else largest(system.comm, own))
            try:
                if grows_too_fast(np.array(size), np.array(_PATIENCE * forcing), scheme.steps):
                    raise SolveError(
                        f"The full trajectory blows up, by ({system.parameters.describe(point)}). "
                        "Shorten the step or take an implicit scheme, and check the signs."
                    )
                guess = block[step] = slots[0] = solver.solve_for(point, load, guess)
            except SolveError as error:
                error.mu = mu.copy()
                raise
            slots[1:] = alpha @ slots
        yield drive, block


def _images(system: AffineSystem, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
    total = np.zeros_like(states[0])
    for matrix, weights in zip(system.operator.tensors, theta.T, strict=True):
        if weights.any():
            total += multiply([matrix], np.dot(weights, states)[None])[0, 0]
    return total
