"""The efficient sketched greedy algorithm (Algorithm 2 of Balabanov and Nouy, 2019)."""

import logging
from dataclasses import dataclass, field

import numpy as np

from ..system.snapshots import ACCURATE
from . import sweep
from .basis import NotDefinite
from .method import Method, Step
from .problem import Solver
from .settings import ROWS_PER_VECTOR, Settings
from .sketcher import Sketcher, Stream, seed_for
from .stopping import Stopping

logger = logging.getLogger(__name__)

_PLANNED_SIZE = 200
# A snapshot improves on the reduced solution by at least this factor.
_LOOSEST_RTOL = 1e-7


@dataclass(eq=False)
class Greedy(Method):
    """Adds the solution at the worst training point, until the model meets `tol` at every one.

    Attributes:
        stale: The last value of the indicator at each training point.
        confirmed: The last values of the model's own estimate, once it has overruled the indicator.
    """

    stopping: Stopping = field(default_factory=Stopping)
    confirmed: np.ndarray | None = None
    label = "greedy"

    def step(self, solver: Solver) -> str | None:
        """One pass through the loop of Algorithm 2, whose steps the comments number."""
        # 5, 6. The sketched residual at the training points. Only sketched Galerkin draws a Γ;
        # the other projections skip the points that cannot be the worst.
        residuals, are_confirmed = self._residuals()
        worst = float(residuals.max())
        self._record(worst)
        logger.info("size %d: largest relative residual %.3e", len(self.basis), worst)

        # The condition of the loop.
        candidates = self.stopping.candidates(self, worst)
        if not candidates.any():
            return None

        # 7. The next parameter value is where the residual is largest.
        index = sweep.worst_point(np.where(candidates, residuals, -1.0))
        mu = self.mu_train[index]

        # 3. Solve the full problem there.
        snapshot = self._snapshot(solver, mu, worst)
        if self.stopping.ends_with(self, mu, snapshot, float(residuals[index]), worst):
            return None

        # 2, 3, 4. Enlarge the basis, and with it the affine factors of its sketch.
        if not self.basis.add(snapshot):
            logger.info("The snapshot at %s adds nothing to the basis.", mu)
            return None
        self.history.append(Step(len(self.basis), mu.copy(), np.nan))
        self.worst, self.stopping.true_error = None, 0.0
        # Only now, so that a step that was given up is repeated exactly.
        setattr(self, "confirmed" if are_confirmed else "stale", residuals)
        return f"residual {worst:.1e}"

    def _residuals(self) -> tuple[np.ndarray, bool]:
        """Values of which at least the largest is current, and whether they are the model's own."""
        if len(self.basis) >= self.settings.max_size:
            return self._measure(), True
        self._grow_sketch()
        residuals = self._search()
        if residuals.max() <= self.settings.target:
            return self._measure(), True
        return residuals, self.confirmed is not None

    def _search(self) -> np.ndarray:
        """Bring the largest residuals up to date.

        The estimate's rows stay out of the choice, so that the basis does not adapt to them, until
        they have found a training point above `tol` that the working rows let pass.
        """
        basis, gamma = self.basis, seed_for(self.settings.seed, Stream.GAMMA, len(self.basis))
        if self.confirmed is None:
            indicator, residuals = basis.indicator(gamma), self.stale.copy()
        else:
            indicator, residuals = basis.estimate(), self.confirmed.copy()
        if basis.residual_may_jump:
            residuals[:] = np.inf  # Stale values bound nothing.
        try:
            with basis.sketcher.watch("sweep"):
                sweep.refresh_largest(self.problem.comm, indicator, self.mu_train, residuals)
        except NotDefinite:
            basis.give_up_galerkin()
            self._forget()
            return self._search()
        return residuals

    def _snapshot(self, solver: Solver, mu: np.ndarray, worst: float) -> np.ndarray:
        """The solution at `mu`, accurate enough to take the residual from `worst` to `tol`."""
        basis, target = self.basis, self.settings.target
        with basis.sketcher.watch("snapshots"):
            if not basis.kept:
                return solver.solve(mu)
            # What the solver leaves is part of the vector that is sketched, so estimates see it.
            gap = target / max(worst, target)
            rtol = _LOOSEST_RTOL if gap < ACCURATE else min(_LOOSEST_RTOL, max(gap / 10, ACCURATE))
            return solver.solve(mu, basis.kept.combine(basis.coordinates(mu)), rtol)

    @staticmethod
    def rows(settings: Settings, size: int) -> int:
        """A kept basis can be sketched again, so a huge `max_size` need not be paid for now."""
        planned = max(_PLANNED_SIZE, 2 * size) if settings.keep_basis else settings.max_size
        return settings.rows(min(planned, settings.max_size))

    @staticmethod
    def other_sketches(points: int, settings: Settings) -> tuple[int, int]:
        """The residuals of one batch of the search."""
        return 0, min(points, sweep.FIRST_BATCH)

    def _grow_sketch(self) -> None:
        old, rows = self.basis.sketcher, self.rows(self.settings, len(self.basis))
        is_outgrown = ROWS_PER_VECTOR * len(self.basis) >= old.rows
        if is_outgrown and rows > old.rows and self.basis.kept is not None:
            logger.info("Growing the sketch to %d rows.", rows)
            sketcher = Sketcher.for_training(old.system, self.settings, rows, old.watch)
            self.resketch(self.problem, sketcher)

    def _forget(self) -> None:
        super()._forget()
        self.stale = np.full(len(self.mu_train), np.inf)
        self.confirmed = None
        self.stopping.true_error = 0.0

    @property
    def converged(self) -> bool:
        """Whether it has met `tol`, and no full solve has said otherwise."""
        return super().converged and self.stopping.is_content(self.settings.target)

    def accuracy(self) -> str:
        """The largest residual, and the last check with a full solve."""
        error = self.stopping.true_error
        return super().accuracy() + (f"; true error {error:.1e} at one of them" if error else "")

    def doubts(self, subject: str) -> list[str]:
        """A missed `tol`, by the true error where that is known, and a misleading residual."""
        error = self.error if self.converged else self.stopping.true_error or self.error
        return self._missed_tol(subject, error) + self.stopping.doubts()
