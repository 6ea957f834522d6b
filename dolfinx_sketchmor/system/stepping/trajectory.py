"""Full trajectories of the affine terms, a few steps at a time."""

from collections.abc import Iterator

import numpy as np

from ...distributed.arrays import multiply
from ...distributed.ranks import largest
from ...online.stepping.scheme import Drive, Scheme
from ...online.stepping.tally import PROMPT_STEPS, grows_too_fast
from ...solvers.failures import SolveError
from ..affine import AffineSystem
from ..snapshots import ACCURATE
from .solver import StepSolver
from .terms import Stepping

BLOCK = 32
# Growth beyond what a query flags may still be the problem's own.
_PATIENCE = 1e6


def trajectory(
    stepping: Stepping, scheme: Scheme, mu: np.ndarray, solver: StepSolver, rtol: float = ACCURATE
) -> Iterator[tuple[Drive, np.ndarray]]:
    """The weights of `BLOCK` steps at a time, and their solutions without the liftings."""
    system = stepping.system
    solver.begin(rtol, scheme.steps)
    slots = np.zeros((scheme.inputs.slots, system.layout.owned), mu.dtype)
    slots[1:] = scheme.start(mu[None])[1][0] @ stepping.seeds
    loads, forcing, strongest, age = system.vectors(system.load), 0.0, 0.0, 0
    for drive in scheme.drives(mu[None], BLOCK):
        block = np.empty((drive.phi.shape[1], system.layout.owned), mu.dtype)
        for step, (point, phi) in enumerate(zip(drive.points[0], drive.phi[0], strict=True)):
            theta, alpha = (own[0, step % own.shape[1]] for own in (drive.theta, drive.alpha))
            own = np.dot(phi, loads)
            load = own - _images(system, theta[1:], slots[1:])
            size, given = (largest(system.comm, vector) for vector in (load, own))
            age = 0 if given > 10 * strongest else age + 1
            strongest = given if not age else strongest
            forcing = max(forcing, size if age < PROMPT_STEPS else given)
            try:
                if grows_too_fast(np.array(size), np.array(_PATIENCE * forcing), scheme.steps):
                    raise SolveError(
                        f"The full trajectory blows up at ({system.parameters.describe(point)}). "
                        "Shorten the step or take an implicit scheme, and check the signs."
                    )
                block[step] = slots[0] = solver.next_step(point, load)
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
