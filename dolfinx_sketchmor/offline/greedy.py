"""The efficient sketched greedy algorithm (Algorithm 2 of Balabanov and Nouy, 2019)."""

import logging
from dataclasses import dataclass

import numpy as np

from ..parameters.sets import is_among
from . import sweep
from .basis import NotDefinite
from .method import Method
from .problem import Solver
from .reserving import TESTS, ReservingMethod
from .settings import Settings
from .sketcher import Stream, seed_for

logger = logging.getLogger(__name__)

_PLANNED_SIZE = 200


@dataclass(eq=False)
class Greedy(ReservingMethod):
    """Adds the solution at the worst training point, until the model meets `tol` at every one.

    The reserve is made of the snapshots that would come next.

    Attributes:
        stale: The last value of the indicator at each training point.
        confirmed: The last values of the model's own estimate, once it has overruled the indicator.
    """

    confirmed: np.ndarray | None = None
    label = "greedy"

    def step(self, solver: Solver) -> str | None:
        """Add a vector for `tol`, or else for the reserve."""
        while True:
            if status := self._step_for_tol(solver) or self._step_for_reserve(solver):
                return status
            if not self._changes_projection() and not self._needs_size:
                return None

    @property
    def _needs_size(self) -> bool:
        is_settled = self._meets_tol or (self.worst is not None and self.size >= self.limit)
        return self.settings.heeds_tol and not is_settled and not self._is_spent

    def _step_for_tol(self, solver: Solver) -> str | None:
        """One pass through the loop of Algorithm 2, whose steps the comments number."""
        while self._needs_size:
            # 5, 6. The sketched residual at the training points. Only sketched Galerkin draws a Γ;
            # the other projections skip the points that cannot be the worst.
            residuals, are_confirmed = self._residuals()
            worst = float(residuals.max())
            self._record(self.size, worst)
            logger.info("size %d: largest relative residual %.3e", self.size, worst)

            # The condition of the loop.
            if not self._needs_size:
                return None

            # 7. The next parameter value is where the residual is largest.
            mu = self.mu_train[sweep.worst_point(residuals)]

            # 2, 3, 4. Solve there, and enlarge the basis and its sketch, unless that is done.
            is_solved = self._reserve_serves(worst)
            if not is_solved:
                self._cut_reserve(0)
                self._is_spent = not self._take(solver, mu, worst)
                if self._is_spent:
                    return None
            self.spare, self.worst = self.spare - 1, None
            self._remember(residuals, are_confirmed)
            if not is_solved:
                return f"residual {worst:.1e}"
        return None

    def _remember(self, residuals: np.ndarray, are_confirmed: bool) -> None:
        """Only after a step, so that one that was given up is repeated exactly."""
        setattr(self, "confirmed" if are_confirmed else "stale", residuals)

    def _reserve_serves(self, worst: float) -> bool:
        """Whether the next vector of the reserve is from a point that is nearly the worst."""
        mu = self.history[self.size].mu if self.spare else None
        if mu is None or not is_among(mu[None], self.mu_train)[0]:
            return False
        return self.problem.comm.bcast(self.delivered.residual_at(mu) > worst / 2)

    def _step_for_reserve(self, solver: Solver) -> str | None:
        self._grow_sketch()
        if not self._missing_vectors():
            return None
        if self._take_unused(solver) or self._take_between(solver):
            return f"reserve of {self.spare}"
        self._missing_vectors(can_grow=False)
        return None

    def _take_unused(self, solver: Solver) -> bool:
        # At round-off, the largest residual may be that of a snapshot in the basis.
        chosen = np.array([step.mu for step in self.history if step.mu is not None])
        is_unused = ~is_among(self.mu_train, chosen)
        if self._is_spent or not is_unused.any():
            return False
        residuals = self._search(len(self.basis))
        worst = float(residuals.max())
        if self.spare:
            self._record(len(self.basis), worst)
        mu = self.mu_train[sweep.worst_point(np.where(is_unused, residuals, -1.0))]
        self._is_spent = not self._take(solver, mu, worst)
        if not self._is_spent:
            self._remember(residuals, self.confirmed is not None)
        return not self._is_spent

    def _residuals(self) -> tuple[np.ndarray, bool]:
        """Values of which at least the largest is current, and whether they are the model's own."""
        if self.size >= self.limit:
            return self._measure(), True
        self._grow_sketch()
        residuals = self._search(self.size)
        if residuals.max() <= self.settings.target:
            return self._measure(), True
        return residuals, self.confirmed is not None

    def _search(self, size: int) -> np.ndarray:
        """Bring the largest residuals on the first `size` vectors up to date.

        The estimate's rows stay out of the choice, so that the basis does not adapt to them, until
        they have found a training point above `tol` that the working rows let pass.
        """
        self.basis.projection()  # So that the first vectors share its matrices.
        basis, gamma = self.basis.first(size), seed_for(self.settings.seed, Stream.GAMMA, size)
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
            self._give_up_galerkin()
            return self._search(size)
        return residuals

    @staticmethod
    def rows(settings: Settings, size: int) -> int:
        """A kept basis can be sketched again, so a huge `max_size` need not be paid for now."""
        planned = max(_PLANNED_SIZE, 2 * size) if settings.keep_basis else settings.max_size
        return settings.rows(min(planned, settings.max_size))

    @staticmethod
    def other_sketches(points: int, settings: Settings) -> tuple[int, int]:
        """The residuals of one batch of the search."""
        return 0, min(points, sweep.FIRST_BATCH)

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """The last vectors of the reserve are chosen again, so that new points can test it."""
        if not is_among(mu_train, self.mu_train).all():
            self._cut_reserve(max(self.spare - TESTS, 0))
        return super().reopened(mu_train, settings)

    def _forget(self) -> None:
        super()._forget()
        self.stale = np.full(len(self.mu_train), np.inf)
        self.confirmed = None
        self._is_spent = False  # Whether the training points have nothing more to add.

    def doubts(self, subject: str) -> list[str]:
        """Also a misleading residual."""
        return super().doubts(subject) + self.stopping.doubts()
