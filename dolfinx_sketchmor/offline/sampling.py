"""What methods share that can fill their reserve with snapshots."""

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
from .sketcher import Stream, seed_for

logger = logging.getLogger(__name__)

TESTS = 3
_POINTS_BETWEEN = 64
# A snapshot improves on the reduced solution by at least this factor.
_LOOSEST_RTOL = 1e-7


class SamplingMethod(Method):
    """Each snapshot that it takes for the reserve is also a test of the estimate."""

    def _take(self, solver: Solver, mu: np.ndarray, worst: float) -> bool:
        """Add the solution at `mu` to the reserve, unless it is nothing new."""
        if not self.basis.add(self._snapshot(solver, mu, worst), mu):
            logger.info("The snapshot at %s adds nothing to the basis.", mu)
            return False
        self.history.append(Step(len(self.basis), mu.copy(), np.nan))
        self.spare += 1
        return True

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
            return super()._tests()
        mu = np.array([step.mu for step in steps])
        # The whole basis reproduces them, up to a round-off that is measured by itself.
        solutions = basis.nested_coordinates(mu, [len(basis)])[0] @ basis.checking
        widths = [step.size - 1 for step in steps]
        return reserve.tested(basis, self.size, self.settings, mu, solutions, widths)
