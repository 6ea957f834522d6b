"""Proper orthogonal decomposition of the nonlinear solutions at all training points."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...parameters.sets import Distances, is_among
from ..decomposition import PodSummary
from ..method import Method
from ..settings import Settings
from ..sketcher import NEGLIGIBLE
from .greedy import NonlinearGreedy
from .snapshot import Source

# Of the goal: what the basis may lack of a solution while it gathers them, and of all in the end.
_GATHERED, _LEFT = 0.01, 0.03


class NonlinearPod(NonlinearGreedy):
    """Gathers a basis that holds every solution, and turns it into their modes.

    Each solution counts alike, whatever its norm. The greedy then delivers, tests and adds to them.
    """

    @property
    def _waiting(self) -> np.ndarray:
        return self.mu_train[~is_among(self.mu_train, self.taken.mu)]

    @property
    def progress(self) -> tuple[int, int]:
        """The full solutions so far, and the training points."""
        return self.solved, len(self.mu_train)

    def step(self, solver: Any) -> str | None:
        """Solve at the nearest training point that is left; after the last, decompose."""
        if self.summary is None and len(waiting := self._waiting):
            known = self.taken.mu[-8:] if len(self.taken) else self._first_points(1)
            gaps = Distances(self.mu_train)(waiting, known).min(axis=1)
            snapshot = self._snapshot(solver, waiting[self.problem.comm.bcast(gaps.argmin())])
            self._enrich(solver, snapshot, _GATHERED * self._aim)
            self.solved += 1
            return ""
        if self.summary is None:
            self._decompose(solver)
        return super().step(solver)

    def _decompose(self, solver: Any) -> None:
        problem, old, course = self.problem, self.basis, self.problem.course
        projector = self._projector(len(old))
        other: NonlinearPod = self.blank()  # This one stays whole until all is done.
        assert old.kept is not None
        other.basis.sketcher, taken = old.sketcher, projector.taken
        scales = taken.scales(course, projector.norms)[:, None, projector.norms.fields]
        rows = (taken.coordinates / scales).reshape(len(taken) * course.steps, len(old))
        modes = []
        for field in range(len(problem.fields.masks)):
            own = old.of_field(field)
            _, values, right = problem.comm.bcast(np.linalg.svd(rows[:, own], full_matrices=False))
            weights = right @ np.eye(len(old))[own]
            modes += [(value, field, row) for value, row in zip(values, weights, strict=True)]
        modes.sort(key=lambda mode: -mode[0])
        values = np.array([mode[0] for mode in modes]) / np.sqrt(course.steps)
        tails = np.sqrt(np.append(np.cumsum(values[::-1] ** 2)[::-1], 0) / len(taken))
        middle = np.array([len(taken) // 2]), np.array([course.steps // 2])
        (point,), (slots,), _ = taken.states(course, projector.norms, *middle)
        whole = slots[:, : course.fixed] @ problem.fixed + old.kept.combine(
            slots[:, course.fixed :]
        )
        left = tails[0]
        with other._adding(solver, Source(None, point, whole)) as add:
            for (_, field, weights), after in zip(modes, tails[1:], strict=True):
                if left <= max(_LEFT * self._aim, NEGLIGIBLE) or other._is_full:
                    break
                add(field, old.kept.combine(weights))
                other._record(len(other.basis), left := float(after))
        coordinates = other._coordinates_of(old.kept)
        self.basis, self.history, self.stops = other.basis, other.history, other.stops
        self.taken = replace(taken, coordinates=taken.coordinates @ coordinates)
        self._forget()
        self._hold(other.model)
        self.level = left
        self.summary = PodSummary(values, left**2, left**2, float(tails[0] ** 2))

    def finish(self) -> None:
        """Also sum up what the delivered vectors leave."""
        assert self.summary is not None
        errors = [step.error for step in self.history]
        super().finish()
        self.history = [replace(step, error=errors[step.size - 1]) for step in self.history]
        left = float(np.nanmin([self.summary.mean_square, *np.square(errors[: self.size])]))
        self.summary = replace(self.summary, indicator=left, checked_indicator=left)

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """It solves again if it has dropped modes that a new goal needs."""
        is_finer = settings.finest < self.settings.finest or settings.max_size > self.limit
        if is_finer or not np.array_equal(mu_train, self.mu_train):
            self.summary = None
            self.taken = self.taken.rows(is_among(self.taken.mu, mu_train) & (not is_finer))
        return super().reopened(mu_train, settings)
