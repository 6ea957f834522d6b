"""The loop that fills a reserve, and delivers from it until the estimated error is small enough."""

import logging
from contextlib import suppress

import numpy as np

from ..online.residual import ROUND_OFF
from ..parameters.sets import between
from ..solvers.failures import SolveError
from ..system.snapshots import ACCURATE
from . import reserve, sweep
from .basis import NotDefinite
from .method import Method, Step
from .problem import Solver
from .resonances import flattens_peaks
from .sketcher import Stream, seed_for

logger = logging.getLogger(__name__)

TESTS = 3
_POINTS_BETWEEN = 64
# The residual often stalls at first, so a basis is expected to grow by at most this factor.
_FARTHEST_GUESS = 4
# A snapshot improves on the reduced solution by at least this factor.
_LOOSEST_RTOL = 1e-7


class ReservingMethod(Method):
    """A method whose model estimates its error.

    A subclass adds vectors to the reserve while `_missing_vectors` asks for them, and goes on if
    `_changes_projection` does. Each snapshot that it takes for that is a test of the estimate.
    """

    def _seal(self) -> None:
        """Cut the reserve to what was asked for, and note whether it can be trusted."""
        self._cut_reserve(self.asked_reserve)
        if self.asked_reserve != 0 and len(self.basis):
            if self.is_complete:
                self.mismatch = 1.0
            elif self.spare:
                self.mismatch = self._tests().mismatch
        super()._seal()

    @staticmethod
    def _typical(errors: np.ndarray) -> float:
        """One figure for the errors on the training set, in the way of `tol`."""
        return float(errors.max(initial=0))

    @property
    def _checks_tol(self) -> bool:
        return self.stopping.checks and self._meets_tol

    def _missing_vectors(self, can_grow: bool = True) -> int:
        """Deliver as many vectors as the estimate asks for, until the reserve has to grow."""
        if self.worst is None and self.settings.heeds_tol:
            self._measure()
        while True:
            if can_grow and not self.is_complete and (missing := self._shortfall()):
                return missing
            if not self._must_deliver_more(can_grow):
                return 0
            self.spare -= 1

    def _shortfall(self) -> int:
        if asked := self.asked_reserve:
            self._cut_reserve(asked)
            return asked - self.spare
        if not reserve.has_room(self.basis):
            return 0
        if asked == 0:  # One vector still checks `tol`, and is dropped in the end.
            return int(not self.spare and self._checks_tol)
        return reserve.shortfall(self.basis, self.size, self._tests)

    def _must_deliver_more(self, can_grow: bool) -> bool:
        """If not, the errors on the training set are known, as far as they can be."""
        settings, stopping = self.settings, self.stopping
        stopping.estimated = None
        # A basis that holds all training solutions needs no reserve to be judged at their points.
        has_reserve = self.spare or self.is_complete or not can_grow
        if not (has_reserve and (self.asked_reserve != 0 or self._checks_tol)):
            return False
        can_deliver = self.spare > 0 and self.size < self.limit
        target = stopping.target(settings) if can_deliver else None
        errors = stopping.survey(self.basis, self.size, self.mu_train, settings, target)
        if errors is None:
            return True
        if stopping.target(settings) or not self._checks_tol:
            return False
        is_misled = stopping.overrules(settings, self._typical(errors), self._measure_of_tol)
        return is_misled and can_deliver

    def _changes_projection(self) -> bool:
        """Measure the model as it stands, and say whether that has led to another projection."""
        basis, settings, name = self.basis, self.settings, self.basis.projection_name
        if self.worst is None or self.stopping.target(settings):
            self._measure()
        is_ours = settings.projection == "auto" and name == "sketched_minres"
        goal = settings.finest if self.stopping.estimated is not None else 0
        if is_ours and goal and flattens_peaks(basis, self.size, self.mu_train, goal):
            logger.info("Minres flattens a resonance; switching to galerkin.")
            basis.switch_to("galerkin")
            self.stopping.understatement = 0.0
            self._forget()
        return basis.projection_name != name

    def _take(self, solver: Solver, mu: np.ndarray, worst: float) -> bool:
        """Add the solution at `mu` to the reserve, unless it is nothing new."""
        solver.expected = self._vectors_to_come(worst)
        snapshot = self._snapshot(solver, mu, worst)
        self.basis.expect(solver.expected)
        if not self.basis.add(snapshot, mu):
            logger.info("The snapshot at %s adds nothing to the basis.", mu)
            return False
        self.history.append(Step(len(self.basis), mu.copy(), np.nan))
        self.spare += 1
        return True

    def _vectors_to_come(self, worst: float) -> int:
        """A guess, which has the residual fall from `worst` as it did over the later steps."""
        size, goal = len(self.basis), self.settings.finest
        steps = float(min(self.limit, len(self.mu_train)) - self.size)
        if goal and size:
            earlier = self.history[size // 2].error
            rate = np.log(earlier / worst) / (size / 2) if earlier > worst > 0 else 0.0
            needed = np.log(max(worst / goal, 1)) / max(rate, 1e-9)
            steps = min(steps, needed, _FARTHEST_GUESS * size)
        count = 0 if goal and not size else int(steps)
        return max(count + self._reserve_to_come(self.size + count), 1)

    def _reserve_to_come(self, size: int) -> int:
        """What the reserve lacks at least, for a basis that delivers `size` vectors."""
        asked = self.asked_reserve
        return max((reserve.least_reserve(size) if asked is None else asked) - self.spare, 0)

    def _take_between(self, solver: Solver) -> bool:
        """Once the basis holds all training solutions, the errors lie between their points."""
        points = self._points_between()
        if self.asked_reserve == 0 or not len(points):
            return False
        # Nobody has promised that the problem is definite there, or even well posed.
        with suppress(SolveError, NotDefinite):
            residuals = sweep.evaluate(self.problem.comm, self.basis.estimate(), points)
            mu, worst = points[sweep.worst_point(residuals)], float(residuals.max())
            self.is_complete = bool(worst <= ROUND_OFF) or not self._take(solver, mu, worst)
            return not self.is_complete
        return False

    def _points_between(self) -> np.ndarray:
        rng = np.random.default_rng(seed_for(self.settings.seed, Stream.BETWEEN, len(self.basis)))
        return self.problem.system.where_defined(between(self.mu_train, _POINTS_BETWEEN, rng))

    def _snapshot(self, solver: Solver, mu: np.ndarray, worst: float) -> np.ndarray:
        """The solution at `mu`, accurate enough to take the residual from `worst` to `tol`."""
        basis, target = self.basis, max(self.settings.finest, ROUND_OFF)
        with basis.sketcher.watch("snapshots"):
            if not basis.kept:
                return solver.solve(mu)
            # What the solver leaves is part of the vector that is sketched, so estimates see it.
            gap = target / max(worst, target)
            rtol = _LOOSEST_RTOL if gap < ACCURATE else min(_LOOSEST_RTOL, max(gap / 10, ACCURATE))
            return solver.solve(mu, basis.kept.combine(basis.coordinates(mu)), rtol)

    def _tests(self) -> reserve.Tests:
        """At the last snapshots, by the reserve before each: where that was at its worst."""
        basis = self.basis
        steps = [step for step in self.history[self.size + 1 :] if step.mu is not None][-TESTS:]
        if not steps:
            return reserve.Tests(np.empty(0), np.empty(0))
        mu = np.array([step.mu for step in steps])
        # The whole basis reproduces them, up to a round-off that is measured by itself.
        solutions = basis.nested_coordinates(mu, [len(basis)])[0] @ basis.checking
        widths = [step.size - 1 for step in steps]
        return reserve.tested(basis, self.size, self.settings, mu, solutions, widths)
