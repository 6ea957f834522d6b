"""POD-greedy (Haasdonk and Ohlberger, 2008) on sketched residuals."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...parameters.sets import between
from ...solvers.failures import SolveError
from ...system.stepping.solver import StepSolver
from .. import reserve, sweep
from ..greedy import Greedy
from ..problem import Solver
from ..sketcher import Stream, seed_for
from .delivering import DeliveringMethod
from .enrichment import leading_modes, relative_size
from .survey import FIRST_BATCH, indicator, relative_residual
from .trial import Trial, run_trial

logger = logging.getLogger(__name__)

# A trajectory gives modes until the basis lacks only this share of what it did.
_LEFT = 0.25
_CUT, _MOST_MODES = 1e-2, 48
# The share of a true error that the reserve may miss, in so many tests in a row.
_MISSED, _TESTS = 0.4, 2
_TESTED_POINTS = 32


class PodGreedy(DeliveringMethod):
    """Adds the leading modes of what the basis lacks of the worst trajectory.

    Once the goal is met, it does so for the reserve, until that has passed its tests.

    Attributes:
        stale: The last residual of the whole basis in each scenario, at each training point.
        gains: For each scenario, its last true error over its residual. Infinite before the first,
            and zero once it has nothing more to add.
        tests: A row for each: by which factor the estimate missed, and whether the reserve passed.
    """

    label = "trajectories"
    rows = staticmethod(Greedy.rows)

    def _forget(self) -> None:
        super()._forget()
        count = len(self.problem.stepping.scenarios)
        self.stale = np.full((count, len(self.mu_train)), np.inf)
        self.gains, self.tests = np.full(count, np.inf), np.empty((0, 2))

    @property
    def progress(self) -> tuple[int, int]:
        """The trajectories so far. Nobody knows how many are to come."""
        return self.solved, 0

    def step(self, solver: Solver) -> str | None:
        """Solve one trajectory, for the goal or else to test the reserve."""
        assert isinstance(solver, StepSolver)
        self._grow_sketch()
        self._add_first_vectors()
        has_failed = len(self.tests) and not self.tests[-1, 1] and self._reserve_may_grow
        can_grow = bool(self.gains.any()) and reserve.has_room(self.basis)
        if not has_failed and not self._deliver(can_grow):
            return f"size {len(self.basis)}, residual {self._learn(solver):.1e}"
        if self._needs_test:
            self._test(solver)
            return f"size {self.size}, reserve of {self.spare}"
        return None

    def _choosers(self) -> list[sweep.Indicator]:
        model, schemes = self._lean.choosing(), self.problem.stepping.scenarios
        return [indicator(replace(model, scheme=own), relative_residual) for own in schemes]

    def _worst_scenario(self, stale: np.ndarray) -> int:
        """That with the largest error to be expected, whose largest `stale` is then current."""
        gains, choosers, current = self.gains, self._choosers(), set()
        while True:
            expected = np.minimum(gains, 1e100) * np.minimum(stale.max(axis=1), 1e100)
            if (scenario := int(np.argmax(np.where(gains > 0, expected, -1)))) in current:
                return scenario
            request = choosers[scenario], self.mu_train, stale[scenario], FIRST_BATCH
            with self.basis.sketcher.watch("sweep"):
                sweep.refresh_largest(self.problem.comm, *request)
            current.add(scenario)

    def _learn(self, solver: StepSolver) -> float:
        """Take the worst trajectory of the training set, and give its residual."""
        stale = self.stale.copy()  # So that a step that is given up is repeated exactly.
        scenario = self._worst_scenario(stale)
        mu, residual = self.mu_train[sweep.worst_point(stale[scenario])], stale[scenario].max()
        self._record(len(self.basis), float(residual))
        trial = self._trial(solver, scenario, mu, residual)
        error = min(trial.errors[0], 1.0)
        logger.info("size %d: residual %.3e, error %.3e", len(self.basis), residual, error)
        gain = np.clip(error / max(residual, 1e-300), 1e-30, 1e30)
        self.gains[scenario] = gain if self._enrich(trial, mu) else 0
        self.stale, self.solved = stale, self.solved + 1
        return residual

    def _trial(
        self, solver: StepSolver, scenario: int, mu: np.ndarray, residual: float, *sizes: int
    ) -> Trial:
        """With the errors on the whole basis, which has this `residual`, and on parts of it."""
        models = [self._lean.of(size) for size in (len(self.basis), *sizes)]
        level = min(self.settings.finest or 1, min(self.gains[scenario] or 1, 1) * residual)
        request = solver, self.problem.stepping.scenarios[scenario], mu, models, level
        return run_trial(self.problem, self.basis, self.settings, *request, _CUT, _MOST_MODES)

    def _enrich(self, trial: Trial, mu: np.ndarray) -> bool:
        """Whether the trajectory had anything new."""
        basis, before = self.basis, len(self.basis)
        left = _LEFT * relative_size(basis, trial.modes, trial.scales)
        modes = leading_modes(basis, trial.modes, trial.scales, left)
        most = np.inf if self.settings.finest else self.limit + (self.asked_reserve or 0)
        self._add(modes, mu, trial.theta, most)
        if len(basis) == before and reserve.has_room(basis):
            self.floor = max(self.floor, min(trial.errors[0], 1.0))
        return len(basis) > before

    @property
    def _reserve_may_grow(self) -> bool:
        is_short = self.spare < self.size + 20 and reserve.has_room(self.basis)
        return self.asked_reserve is None and is_short

    @property
    def _needs_test(self) -> bool:
        if self.asked_reserve == 0 or not len(self.basis):
            return False
        last = self.tests[-_TESTS:, 1]
        return len(last) < _TESTS or (self._reserve_may_grow and not last.all())

    def _test(self, solver: StepSolver) -> None:
        """At the worst of some unseen points; every other time, of the training points."""
        if len(self.tests) % 2 == 0:
            rng = np.random.default_rng(seed_for(self.settings.seed, Stream.BETWEEN, self.solved))
            points = between(self.mu_train, _TESTED_POINTS, rng)
            if len(points := self.problem.stepping.where_defined(points)):
                with suppress(SolveError):  # Nobody has promised that it is well posed there.
                    return self._test_at_worst(solver, points)
        worst = np.argsort(-self.stale.max(axis=0), kind="stable")[:_TESTED_POINTS]
        self._test_at_worst(solver, self.mu_train[worst])

    def _test_at_worst(self, solver: StepSolver, points: np.ndarray) -> None:
        comm, size, width = self.problem.comm, self.size, self._width(self.size)
        with self.basis.sketcher.watch("sweep"):
            residuals = np.array([sweep.evaluate(comm, own, points) for own in self._choosers()])
        gains = np.where(np.isfinite(self.gains) & (self.gains > 0), self.gains, 1)
        scenario, row = divmod(sweep.worst_point(residuals * gains[:, None]), len(points))
        mu, scheme = points[row], self.problem.stepping.scenarios[scenario]
        found = replace(self._lean.of(size, width), scheme=scheme).measure(mu[None])
        trial = self._trial(solver, scenario, mu, residuals[scenario, row], size, width)
        noise = max(reserve.NOISE, reserve.solver_noise(self.settings), 2 * self.floor)
        estimate = comm.bcast(found["gap_norm"][0, 0]) * np.sqrt(scheme.steps) / trial.size
        true, estimate = np.clip(np.nan_to_num([trial.errors[1], estimate], nan=1e30), noise, 1e30)
        logger.info("size %d: error %.3e, estimated as %.3e", size, true, estimate)
        has_passed = trial.errors[2] <= max(_MISSED * true, noise)
        if not has_passed and self.asked_reserve is None:
            has_passed = not self._enrich(trial, mu)
        self.tests = np.vstack([self.tests, [max(true / estimate, estimate / true), has_passed]])
        self.solved += 1

    def _seal(self) -> None:
        super()._seal()
        self.mismatch = float(np.median(self.tests[-_TESTS:, 0])) if len(self.tests) else None

    def doubts(self, subject: str) -> list[str]:
        """Also a misleading residual, and what it costs to serve any signal."""
        if not (reserve.has_room(self.basis) or self.converged) and self.settings.finest:
            rows = self.basis.sketcher.rows
            return [f"{subject} has missed its goal, as {rows} rows are full. Raise sketch_size."]
        found = super().doubts(subject)
        if self._missed_goal(subject) and self._is_at_limit and len(self.gains) > 1:
            found[0] += (
                " It is trained to serve any signal; one that need not be replaced is cheaper as a "
                "formula of t."
            )
        return found + self.stopping.doubts()
