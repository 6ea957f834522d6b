"""When the greedy ends: once the residual meets `tol`, and a full solve does not contradict it.

A small residual need not mean a small error. A penalty term, a stiff inclusion or a field in other
units can dwarf the rest of the load. The first few basis vectors then remove nearly all of the
residual, and little of the error.
"""

import logging
from dataclasses import dataclass

import numpy as np

from ..distributed.ranks import largest
from ..online.residual import ROUND_OFF
from .basis import Basis
from .method import Method
from .sketcher import NEGLIGIBLE

logger = logging.getLogger(__name__)

# A well-scaled problem has an error within this factor of its relative residual.
_ORDINARY_RATIO = 10
_MISLEADING_RATIO = 1000
# Whatever is smaller than this, relative to the solution, may be the error of the full solve.
_NOISE = 1e-9


@dataclass
class Stopping:
    """The rule, and what its checks have found.

    Attributes:
        checks: Whether to compare with a full solve at all.
        true_error: The relative error of the present basis at one point; 0 before a check.
        understatement: The largest ratio of such an error, above `tol`, to its relative residual.
    """

    checks: bool = True
    true_error: float = 0.0
    understatement: float = 0.0

    def candidates(self, greedy: Method, worst: float) -> np.ndarray:
        """Which training points are worth a full solve, if the largest residual is `worst`."""
        if worst > greedy.settings.target:
            return np.full(len(greedy.mu_train), len(greedy.basis) < greedy.settings.max_size)
        # At round-off, the largest residual may be that of a snapshot in the basis.
        chosen = {step.mu.tobytes() for step in greedy.history if step.mu is not None}
        return np.array([self.checks and mu.tobytes() not in chosen for mu in greedy.mu_train])

    def ends_with(
        self, greedy: Method, mu: np.ndarray, snapshot: np.ndarray, residual: float, worst: float
    ) -> bool:
        """Whether the snapshot at `mu` was only a check, after which training ends."""
        basis, settings, target = greedy.basis, greedy.settings, greedy.settings.target
        if worst > target:
            return False
        rtol = float((settings.petsc_options or {}).get("ksp_rtol") or 0)
        self.true_error = error = _relative_error(basis, mu, snapshot, rtol)
        logger.info("size %d: true relative error %.3e at %s", len(basis), error, mu)
        if error > target:
            self.understatement = max(self.understatement, error / max(residual, ROUND_OFF))
        # Once the residual has proved misleading, one lucky point should not end training.
        was_misled = any(step.error <= target for step in greedy.history[:-1])
        is_accurate = error <= target if was_misled else self.is_content(target)
        return is_accurate or len(basis) >= settings.max_size

    def is_content(self, target: float) -> bool:
        """Whether the last check, if any, found an error that is ordinary for this residual."""
        return self.true_error <= _ORDINARY_RATIO * target

    def doubts(self) -> list[str]:
        """A warning if the residual has been far below the error."""
        doubt = (
            f"relative_residual understates the error, by a factor of up to "
            f"{self.understatement:.0e}, so training checked itself with full solves. Do not judge "
            "answers by it; use validate. The usual cause is a penalty term or a very stiff part. "
            "If it is a nearly zero field that does not matter to you, pass an inner_product such "
            "as 'h1': then only the error of the whole solution counts."
        )
        return [doubt] if self.understatement > _MISLEADING_RATIO else []


def _relative_error(basis: Basis, mu: np.ndarray, snapshot: np.ndarray, rtol: float) -> float:
    """The error of the reduced solution, relative to the full one, in the field that is worst.

    `rtol` is what the user has asked of an iterative solver, or 0.
    """
    system, coordinates = basis.system, basis.coordinates(mu)
    norms = system.inner_product.norms
    solutions = (snapshot + system.vector_at(system.lifting, mu))[None]
    if basis.kept is None:
        # Sketches cannot tell fields apart, and only the snapshot's entries are known.
        sketched = basis.sketcher.embed(snapshot[None], working_only=True)[0]
        rests = snapshot[None]
        errors = np.linalg.norm(sketched - coordinates @ basis.sketched, keepdims=True)
    else:
        masks = system.layout.field_masks if system.judges_fields else np.ones((1, 1))
        solutions = masks * solutions
        rests = masks * (snapshot - basis.kept.combine(coordinates))
        errors = norms(rests)
    sizes, worst = norms(solutions), 0.0
    whole = np.linalg.norm(sizes)
    # A field that should be zero holds whatever the solver leaves.
    least_size = np.clip(100 * rtol, _NOISE, 0.1) * whole
    for rest, solution, error, size in zip(rests, solutions, errors, sizes, strict=True):
        # The entries tell round-off where the norm cannot, as for a constant in a seminorm.
        is_visible = largest(system.comm, rest) > _NOISE * largest(system.comm, solution)
        if is_visible and size > least_size and error > max(_NOISE * size, NEGLIGIBLE * whole):
            worst = max(worst, float(error / size))
    return system.comm.bcast(worst)
