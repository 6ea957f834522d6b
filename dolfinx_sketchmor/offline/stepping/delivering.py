"""A basis for trajectories that runs ahead of the few vectors that are delivered."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...online.stepping.parts import TrajectoryParts
from ...parameters.names import TrainingRange
from ...system.stepping.fields import Companions
from .. import reserve
from ..basis import Basis
from .enrichment import first_vectors
from .grouping import GroupingMethod
from .model import LeanModels, finished_model
from .problem import TimeProblem
from .survey import Survey, error_measure, relative_residual

_LEAST_PLAN = 16


class DeliveringMethod(GroupingMethod):
    """A subclass finds the vectors. Those that are not delivered are the reserve.

    Attributes:
        floor: The relative error that was left where the basis lacked nothing.
    """

    problem: TimeProblem

    def __post_init__(self) -> None:
        self.floor = 0.0
        super().__post_init__()

    def _forget(self) -> None:
        super()._forget()
        self.stops = [stop for stop in self.stops if stop <= len(self.basis)]
        self._residuals, self._errors = (Survey(self.problem, self.mu_train) for _ in range(2))
        self._was_cut = False
        self._settled: tuple[int, int] | None = None
        self._models: tuple[Any, LeanModels] | None = None

    @property
    def _lean(self) -> LeanModels:
        basis, key = self.basis, (len(self.basis), self.basis.sketcher, self.basis.kept)
        if self._models is None or self._models[0] != key:
            self._models = key, LeanModels(self.problem.stepping, basis)
        return self._models[1]

    @property
    def _first_theta(self) -> np.ndarray:
        """The weights of the slots at the first step of the first training point."""
        return next(self.problem.stepping.scheme.drives(self.mu_train[:1], 1)).theta[0, 0]

    def _add_first_vectors(self) -> None:
        """All of them are one group."""
        stops = list(self.stops)
        self._add(first_vectors(self.problem, self.basis), None, self._first_theta, np.inf)
        self.stops = sorted({*stops, len(self.basis)})

    def _add(
        self,
        vectors: Iterable[tuple[int, np.ndarray]],
        mu: np.ndarray | None,
        theta: np.ndarray,
        most: float,
    ) -> None:
        """Append vectors of single fields with their companions, until there are `most`.

        They come from `mu`, where a step has the weights `theta`.
        """
        problem, basis, companions = self.problem, self.basis, None
        for field, vector in vectors:
            if len(basis) >= most or not reserve.has_room(basis):
                break
            if companions is None:
                companions = Companions(problem.system, problem.fields, theta)
                planned = most if most < np.inf else max(2 * len(basis), _LEAST_PLAN)
                basis.expect(int(planned) - len(basis))
            self._add_group(problem.fields, companions, field, vector, mu)

    def _deliver(self, can_grow: bool) -> bool:
        """Deliver more vectors until they meet the goal, and say whether no more are needed."""
        count, asked = len(self.basis), self.asked_reserve
        if self._settled == (self.size, count):
            return True

        def leaves_a_reserve(size: int) -> bool:
            return size + (reserve.least_reserve(size) if asked is None else asked) <= count

        allowed = [stop for stop in self.stops if self.size <= stop <= self.limit] or [self.size]
        if not (sizes := [size for size in allowed if not can_grow or leaves_a_reserve(size)]):
            return False
        while not (is_met := self._meets_goal(sizes[0])) and sizes[1:]:
            first = len(sizes) - 1
            if self._meets_goal(sizes[-1]):
                first = bisect_left(sizes, True, 1, first, key=self._meets_goal)
            sizes = sizes[first:]
        if sizes[0] != self.size:
            self.spare, self.worst = count - sizes[0], None
        if is_done := is_met or self._is_at_limit or not can_grow:
            self._settled = self.size, count
        return is_done

    @property
    def _is_at_limit(self) -> bool:
        """Also if the next group of vectors would pass it."""
        later = [stop for stop in self.stops if stop > self.size]
        return self.size >= self.limit or bool(later and later[0] > self.limit) or self._was_cut

    def _meets_goal(self, size: int) -> bool:
        settings, stopping = self.settings, self.stopping
        if not settings.finest:
            return False
        found = self._measure_at(size, settings.target) if settings.heeds_tol else 0.0
        if found > settings.target:
            return False
        if self.asked_reserve == 0 or not len(self.basis):
            return True
        if not stopping.target(settings):
            if not stopping.overrules(settings, self._estimated(size), found):
                return True
        return self._estimated(size, stopping.target(settings)) <= 1

    def _measure_at(self, size: int, limit: float) -> float:
        """What `tol` is compared with; or anything above `limit`."""
        with self.basis.sketcher.watch("sweep"):
            return self._residuals.largest(self._lean.of(size), relative_residual, limit)

    def _estimated(self, size: int, target: float | None = None) -> float:
        """The largest estimated error; with a `target`, only whether it is above: above one."""
        gains = self.stopping.interpolation_gains
        measure = error_measure(self.settings, 1 if gains is None else gains[0], self.floor, target)
        model = self._lean.of(size, self._width(size))
        with self.basis.sketcher.watch("sweep"):
            return self._errors.largest(model, measure, 1 if target else np.inf)

    def _measure(self) -> np.ndarray:
        with self.basis.sketcher.watch("sweep"):
            self.worst = self._residuals.largest(self._lean.of(self.size), relative_residual)
        return np.array([self.worst])

    def _seal(self) -> None:
        """Note the error that is left, and cut the reserve to what was asked for."""
        has_estimates = self.asked_reserve != 0
        estimated = self._estimated(self.size) if has_estimates and len(self.basis) else 0.0
        self.stopping.estimated = min(estimated, 1e300) if has_estimates else None
        self._was_cut = self._is_at_limit
        self._cut_reserve(self._width(self.size) - self.size)
        self.stops = [stop for stop in self.stops if stop <= len(self.basis)]
        self.is_complete, self._models = bool(self.floor), None
        super()._seal()

    def parts(self, duals: dict[str, Basis]) -> TrajectoryParts:
        """The model as it stands. It estimates its error only with a reserve that was tested."""
        problem, is_tested = self.problem, self.mismatch is not None
        basis = self.basis if is_tested else self.delivered
        step = problem.model(basis, duals, self.mu_train, self.settings)
        assert step.scales is not None
        floors, gains = (
            np.full(1 + len(step.outputs), self.floor),
            self.stopping.interpolation_gains,
        )
        step = replace(
            step, scales=replace(step.scales, interpolation_gains=gains, round_off=floors)
        )
        parts = finished_model(problem.stepping, self.basis, step, self.size, is_tested)
        notes = {"sketch": f"{basis.sketcher.rows} rows", "trajectories": f"{self.solved:,} solved"}
        box = TrainingRange.around(self.mu_train)
        return replace(parts, training_range=box, notes=step.notes | notes)
