"""POD-greedy (Haasdonk and Ohlberger, 2008) on sketched residuals."""

from __future__ import annotations

import logging
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...online.stepping.parts import TrajectoryParts
from ...parameters.names import TrainingRange
from ...parameters.sets import between
from ...solvers.failures import SolveError
from ...system.stepping.fields import Companions
from ...system.stepping.solver import StepSolver
from .. import reserve, sweep
from ..basis import Basis
from ..greedy import Greedy
from ..method import Method, Step
from ..problem import Solver
from ..sketcher import NEGLIGIBLE, Stream, seed_for
from .enrichment import first_vectors, group_of, leading_modes, relative_size
from .model import ESTIMATING_ROWS, LeanModels, seed_coordinates, with_reserve
from .problem import TimeProblem
from .survey import FIRST_BATCH, Measure, Survey, error_measure, indicator, relative_residual
from .trial import Trial, run_trial

logger = logging.getLogger(__name__)

# A trajectory gives modes until the basis lacks only this share of what it did.
_LEFT = 0.25
_CUT, _MOST_MODES = 1e-2, 48
# The share of a true error that the reserve may miss, in so many tests in a row.
_MISSED, _TESTS = 0.4, 2
_POINTS_BETWEEN = 32


class PodGreedy(Method):
    """Adds the leading modes of what the basis lacks of the worst trajectory.

    The whole basis runs ahead, and as few of its vectors are delivered as meet the goal. The rest
    is the reserve. It grows until it has passed its tests at points that it has not seen.

    Attributes:
        stops: The sizes at which no vector lacks its companions.
        solved: The number of full trajectories.
        stale: The last residual of the whole basis in each scenario, at each training point.
        gains: For each scenario, its last true error over its residual. Infinite before the first,
            and zero once it has nothing more to add.
        tests: A row for each: by which factor the estimate missed, and whether the reserve passed.
        floor: The relative error that was left where the basis lacked nothing.
    """

    problem: TimeProblem
    label = "trajectories"
    rows = staticmethod(Greedy.rows)

    def __post_init__(self) -> None:
        self.stops, self.solved, self.floor = [0], 0, 0.0
        super().__post_init__()

    def _forget(self) -> None:
        super()._forget()
        count = len(self.problem.stepping.scenarios)
        self.stale = np.full((count, len(self.mu_train)), np.inf)
        self.gains, self.tests = np.full(count, np.inf), np.empty((0, 2))
        self.stops = [stop for stop in self.stops if stop <= len(self.basis)]
        self._surveys = [Survey(self.problem, self.mu_train) for _ in range(2)]
        self._settled: tuple[int, int] | None = None
        self._models: tuple[Any, LeanModels] | None = None

    @property
    def progress(self) -> tuple[int, int]:
        """The trajectories so far. Nobody knows how many are to come."""
        return self.solved, 0

    def step(self, solver: Solver) -> str | None:
        """Solve one trajectory, for the goal or else to test the reserve."""
        assert isinstance(solver, StepSolver)
        self._grow_sketch()
        self._add(first_vectors(self.problem, self.basis), None, as_one=True)
        has_failed = len(self.tests) and not self.tests[-1, 1] and self._reserve_may_grow
        if not has_failed and not self._deliver():
            scenario, mu, residual = self._worst_training_point()
            self._learn(self._trial(solver, scenario, mu, residual), scenario, mu, residual)
            return f"size {len(self.basis)}, residual {residual:.1e}"
        if self._needs_test:
            self._test(solver)
            return f"size {self.size}, reserve of {self.spare}"
        return None

    # What is delivered.

    @property
    def _lean(self) -> LeanModels:
        basis, key = self.basis, (len(self.basis), self.basis.sketcher, self.basis.kept)
        if self._models is None or self._models[0] != key:
            self._models = key, LeanModels(self.problem.stepping, basis)
        return self._models[1]

    @property
    def _is_spent(self) -> bool:
        return not self.gains.any() or not reserve.has_room(self.basis)

    def _width(self, size: int) -> int:
        """How many vectors estimate the error on the first `size`."""
        if (asked := self.asked_reserve) is None:
            return len(self.basis)
        return next((stop for stop in self.stops if stop >= size + asked), len(self.basis))

    def _deliver(self) -> bool:
        """Deliver more vectors until they meet the goal, and say whether no more are needed."""
        if self._settled == (self.size, len(self.basis)):
            return True
        asked, is_spent = self.asked_reserve, self._is_spent
        allowed = [stop for stop in self.stops if self.size <= stop <= self.limit] or [self.size]
        sizes = [
            size
            for size in allowed
            if is_spent
            or size + (reserve.least_reserve(size) if asked is None else asked) <= len(self.basis)
        ]
        if not sizes:
            return False
        while not (is_met := self._meets_goal(sizes[0])) and sizes[1:]:
            first = len(sizes) - 1
            if self._meets_goal(sizes[-1]):
                first = bisect_left(sizes, True, 1, first, key=self._meets_goal)
            sizes = sizes[first:]
        if sizes[0] != self.size:
            self.spare, self.worst = len(self.basis) - sizes[0], None
        is_last = is_spent or (self.size == allowed[-1] and self.stops[-1] >= self.limit)
        if is_met or is_last:
            self._settled = self.size, len(self.basis)
        return is_met or is_last

    def _largest(self, model: TrajectoryParts, measure: Measure, limit: float = np.inf) -> float:
        with self.basis.sketcher.watch("sweep"):
            return self._surveys[measure is not relative_residual].largest(model, measure, limit)

    def _measure_at(self, size: int, limit: float) -> float:
        """What `tol` is compared with; or anything above `limit`."""
        return self._largest(self._lean.of(size), relative_residual, limit)

    def _estimated(self, size: int, target: float | None = None) -> float:
        """The largest estimated error; or whether it is above `target`, by being above one."""
        gains = self.stopping.interpolation_gains
        measure = error_measure(self.settings, 1 if gains is None else gains[0], self.floor, target)
        return self._largest(
            self._lean.of(size, self._width(size)), measure, 1 if target else np.inf
        )

    def _meets_goal(self, size: int) -> bool:
        settings, stopping, found = self.settings, self.stopping, 0.0
        if not settings.finest:
            return False
        if (
            settings.heeds_tol
            and (found := self._measure_at(size, settings.target)) > settings.target
        ):
            return False
        if self.asked_reserve == 0 or not len(self.basis):
            return not settings.error_tol or self._is_spent
        if not stopping.target(settings):
            return not stopping.overrules(settings, self._estimated(size), found)
        return self._estimated(size, stopping.target(settings)) <= 1

    # What is learnt.

    def _choosers(self) -> list[sweep.Indicator]:
        model, schemes = self._lean.choosing(), self.problem.stepping.scenarios
        return [indicator(replace(model, scheme=own), relative_residual) for own in schemes]

    def _worst_training_point(self) -> tuple[int, np.ndarray, float]:
        """The scenario with the largest error to be expected, its worst point, and the residual."""
        gains, choosers, is_current = self.gains, self._choosers(), np.zeros(len(self.gains), bool)
        self._fresh = stale = self.stale.copy()  # So that a step that is given up can be repeated.
        while True:
            expected = np.minimum(gains, 1e100) * np.minimum(stale.max(axis=1), 1e100)
            scenario = int(np.argmax(np.where(gains > 0, expected, -1)))
            if is_current[scenario]:
                break
            request = choosers[scenario], self.mu_train, stale[scenario], FIRST_BATCH
            with self.basis.sketcher.watch("sweep"):
                sweep.refresh_largest(self.problem.comm, *request)
            is_current[scenario] = True
        row = sweep.worst_point(stale[scenario])
        self._record(len(self.basis), float(stale[is_current].max()))
        return scenario, self.mu_train[row], float(stale[scenario, row])

    def _trial(
        self, solver: StepSolver, scenario: int, mu: np.ndarray, residual: float, *sizes: int
    ) -> Trial:
        """With the errors on the whole basis, which has this `residual`, and on parts of it."""
        models = [self._lean.of(size) for size in (len(self.basis), *sizes)]
        level = min(self.settings.finest or 1, min(self.gains[scenario] or 1, 1) * residual)
        request = solver, self.problem.stepping.scenarios[scenario], mu, models, level
        return run_trial(self.problem, self.basis, self.settings, *request, _CUT, _MOST_MODES)

    def _learn(self, trial: Trial, scenario: int, mu: np.ndarray, residual: float) -> None:
        is_new = self._enrich(trial, mu)
        error = min(trial.errors[0], 1.0)
        self.gains[scenario] = np.clip(error / max(residual, 1e-300), 1e-30, 1e30) * is_new
        self.stale, self.solved = self._fresh, self.solved + 1
        logger.info("size %d: residual %.3e, error %.3e", len(self.basis), residual, error)

    def _enrich(self, trial: Trial, mu: np.ndarray) -> bool:
        """Whether the trajectory had anything new."""
        basis, before = self.basis, len(self.basis)
        left = _LEFT * relative_size(basis, trial.modes, trial.scales)
        noise = NEGLIGIBLE * trial.size
        self._add(leading_modes(basis, trial.modes, trial.scales, noise, left), mu, trial.theta)
        if len(basis) == before and reserve.has_room(basis):
            self.floor = max(self.floor, min(trial.errors[0], 1.0))
        return len(basis) > before

    def _add(
        self,
        vectors: Iterable[tuple[int, np.ndarray]],
        mu: np.ndarray | None,
        theta: np.ndarray | None = None,
        as_one: bool = False,
    ) -> None:
        """Append vectors of single fields with their companions. `mu` is where they come from."""
        problem, basis, companions = self.problem, self.basis, None
        most = np.inf if self.settings.finest or as_one else self.limit + (self.asked_reserve or 0)
        for field, vector in vectors:
            if len(basis) >= most or not reserve.has_room(basis):
                break
            if companions is None:
                if theta is None:
                    theta = next(problem.stepping.scheme.drives(self.mu_train[:1], 1)).theta[0, 0]
                companions = Companions(problem.system, problem.fields, theta)
                basis.expect(
                    int(min(most, self.limit, max(2 * len(basis), 16) if most == np.inf else most))
                    - len(basis)
                )
            for member in group_of(problem, basis, companions, field, vector):
                if basis.add(member):
                    self.history.append(Step(len(basis), None if mu is None else mu.copy(), np.nan))
                    self.spare += 1
            if not as_one and self.stops[-1] < len(basis):
                self.stops.append(len(basis))
        if self.stops[-1] < len(basis):
            self.stops.append(len(basis))

    # The reserve.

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
        rng = np.random.default_rng(seed_for(self.settings.seed, Stream.BETWEEN, self.solved))
        points = self.problem.stepping.where_defined(between(self.mu_train, _POINTS_BETWEEN, rng))
        seen = self.mu_train[np.argsort(-self.stale.max(axis=0), kind="stable")[:_POINTS_BETWEEN]]
        if len(points) and len(self.tests) % 2 == 0:
            # Nobody has promised that the problem is well posed there.
            with suppress(SolveError):
                return self._test_at_worst(solver, points)
        self._test_at_worst(solver, seen)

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
        has_passed = trial.errors[2] <= max(_MISSED * true, noise)
        if not has_passed and self.asked_reserve is None:
            has_passed = not self._enrich(trial, mu)
        logger.info("size %d: error %.3e, estimated as %.3e", size, true, estimate)
        self.tests = np.vstack([self.tests, [max(true / estimate, estimate / true), has_passed]])
        self.solved += 1

    # The end.

    def _measure(self) -> np.ndarray:
        self.worst = self._largest(self._lean.of(self.size), relative_residual)
        return np.array([self.worst])

    def _seal(self) -> None:
        self.stopping.estimated = None
        if len(self.tests):
            self.stopping.estimated = self._estimated(self.size)
            self.mismatch = float(np.median(self.tests[-_TESTS:, 0]))
        elif not len(self.basis) and self.asked_reserve != 0:
            self.stopping.estimated = 0.0
        self.is_complete = bool(self.floor) and self.stopping.estimated is not None
        width = self._width(self.size)
        if width < len(self.basis):
            self._cut_reserve(width - self.size)
            self.mismatch = float(np.median(self.tests[-_TESTS:, 0])) if len(self.tests) else None
            self.stops = [stop for stop in self.stops if stop <= width]
        self._models = None
        super()._seal()

    def parts(self, duals: dict[str, Basis]) -> TrajectoryParts:
        """The model as it stands. It estimates its error only with a reserve that was tested."""
        stepping = self.problem.stepping
        basis = self.delivered if self.mismatch is None else self.basis
        step = self.problem.model(basis, duals, self.mu_train, self.settings)
        assert step.scales is not None
        floors = np.full(1 + len(step.outputs), self.floor)
        gains = self.stopping.interpolation_gains
        scales = replace(step.scales, interpolation_gains=gains, round_off=floors)
        step = replace(step, scales=scales, estimator=step.estimator.shortened(ESTIMATING_ROWS))
        notes = step.notes | {"sketch": f"{basis.sketcher.rows} rows"}
        notes["trajectories"] = f"{self.solved:,} solved"
        return TrajectoryParts(
            stepping.scheme,
            with_reserve(step, self.size, None if self.mismatch is None else len(basis)),
            seed_coordinates(stepping, self.basis)[:, : len(basis)],
            TrainingRange.around(self.mu_train),
            notes=notes,
        )

    def doubts(self, subject: str) -> list[str]:
        """Also a misleading residual, and what it costs to serve any signal."""
        found = super().doubts(subject)
        if self._missed_goal(subject) and len(self.gains) > 1:
            found[0] += (
                " It is trained to serve any signal; one that need not be replaced is cheaper as a "
                "formula of t."
            )
        return found + self.stopping.doubts()
