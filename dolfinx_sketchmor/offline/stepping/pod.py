"""Proper orthogonal decomposition of the trajectories at all training points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...parameters.sets import is_among
from ...system.stepping.solver import StepSolver
from .. import reserve
from ..decomposition import PodSummary
from ..method import Method
from ..problem import Problem, Solver
from ..settings import Settings
from ..sketcher import Sketcher
from .compression import Compressed
from .enrichment import leading_modes
from .pod_greedy import PodGreedy
from .trial import run_trial

# Of the tolerance: where modes are dropped, and down to where the basis takes them.
_CUT, _LEFT = 1e-2, 3e-2


class TrajectoryPod(PodGreedy):
    """Each trajectory counts alike, whatever its norm. If the modes run out, the greedy goes on.

    Attributes:
        pool: For each field, the modes of the trajectories at the first `taken` training points.
    """

    rows = staticmethod(Method.rows)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._empty_pool()

    def _empty_pool(self) -> None:
        self.pool = [Compressed.empty(self.basis.sketcher) for _ in self.problem.fields.masks]
        self.taken = 0

    @property
    def progress(self) -> tuple[int, int]:
        """The training points whose trajectories it has, and all of them."""
        return self.taken, len(self.mu_train)

    def step(self, solver: Solver) -> str | None:
        """Solve at the next training point; after the last, decompose and test the reserve."""
        assert isinstance(solver, StepSolver)
        if self.taken < len(self.mu_train):
            self._take(solver, self.mu_train[self.taken])
            return ""
        if self.summary is None:
            self._decompose()
        return super().step(solver)

    @property
    def _most_modes(self) -> int:
        return min(3 * self.limit + 30, self.basis.sketcher.rows // 2)

    def _take(self, solver: StepSolver, mu: np.ndarray) -> None:
        problem, settings, sketcher = self.problem, self.settings, self.basis.sketcher
        empty, pool = problem.basis(sketcher, self.mu_train, settings), self.pool
        cut, most = _CUT * settings.finest, self._most_modes
        level = _LEFT * settings.finest
        for scheme in problem.stepping.scenarios:
            trial = run_trial(problem, empty, settings, solver, scheme, mu, [], level, cut, most)
            joined, own_cut = [], cut / np.sqrt(1 + self.taken)
            with sketcher.watch("compression"):
                for old, new, scale in zip(pool, trial.modes, trial.scales, strict=True):
                    old = replace(old, lost=old.lost + new.lost / scale**2)
                    joined.append(
                        old.joined(
                            sketcher, new.block() / scale, new.sketches / scale, own_cut, most
                        )
                    )
            pool = joined
        self.pool, self.taken, self.summary = pool, self.taken + 1, None
        self.solved += len(problem.stepping.scenarios)

    def _decompose(self) -> None:
        """Start afresh, with enough modes for the goal and a reserve."""
        problem, settings = self.problem, self.settings
        self.basis = problem.basis(self.basis.sketcher, self.mu_train, settings)
        self.spare, self.history, self.stopping.understatement = 0, [], 0.0
        self._forget()
        self._add_first_vectors()
        size, scales = self._squares(0)[0], np.ones(len(self.pool))
        most = self.limit + (self.asked_reserve or self.limit // 2 + reserve.least_reserve(0))
        modes = leading_modes(
            self.basis, self.pool, scales, _LEFT * settings.finest * np.sqrt(size)
        )
        self._add(modes, None, self._first_theta, most)
        errors = np.sqrt(self._tails() / (size or 1))
        self.history = [replace(step, error=errors[step.size]) for step in self.history]
        self.summary = self._summary()

    def _tails(self) -> np.ndarray:
        """The squares that each size of the basis leaves."""
        found = (self.basis.rests(own.sketches, field)[0] for field, own in enumerate(self.pool))
        weights = np.sum(np.abs(np.vstack(list(found))) ** 2, axis=0)
        tails = np.append(np.cumsum(weights[::-1])[::-1], 0) + self._squares(len(self.basis))[0]
        return self.problem.comm.bcast(tails)

    def _squares(self, size: int) -> tuple[float, float]:
        """Those that the first vectors leave, by the rows that chose them and by the others."""
        basis, lost = self.basis, sum(own.lost for own in self.pool)
        rests = [basis.rests(own.sketches, field, size)[1] for field, own in enumerate(self.pool)]
        parts = np.split(np.vstack(rests), [basis.sketcher.rows], axis=1)
        found = [lost + np.linalg.norm(part) ** 2 for part in parts]
        return self.problem.comm.bcast(tuple(map(float, found)))

    def _summary(self) -> PodSummary:
        count = max(self.taken * len(self.problem.stepping.scenarios), 1)
        values = np.concatenate([own.values(self.basis.sketcher) for own in self.pool])
        left, checked = self._squares(self.size)
        return PodSummary(
            -np.sort(-values), left / count, checked / count, self._squares(0)[0] / count
        )

    def _measure_at(self, size: int, limit: float) -> float:
        errors = [step.error for step in self.history[:size]]
        return float(np.nanmin([1.0 * any(len(own.sketches) for own in self.pool), *errors]))

    @property
    def _measure_of_tol(self) -> float:
        """The relative root mean square of the trajectories' errors."""
        return np.nan if self.summary is None else self._measure_at(self.size, np.inf)

    def _record(self, size: int, error: float | None) -> None:
        """Its history has the POD's errors, and not residuals."""

    def finish(self) -> None:
        """Also sum up what the delivered vectors leave."""
        self.summary = self._summary()
        super().finish()

    def settle(self) -> None:
        """Make the basis the POD of the trajectories so far, if there are any."""
        if self.taken and self.summary is None:
            self._decompose()
            self.spare = len(self.basis) - max(stop for stop in self.stops if stop <= self.limit)
            self.summary = None

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """It solves again if it has dropped modes that a new goal needs, or lost a point."""
        is_full = any(len(own.sketches) >= self._most_modes for own in self.pool)
        is_finer = settings.finest < self.settings.finest or (
            is_full and settings.max_size > self.limit
        )
        if is_finer or not is_among(self.mu_train[: self.taken], mu_train).all():
            self._empty_pool()
        self.summary = None
        return super().reopened(mu_train, settings)

    def resketch(self, problem: Problem, sketcher: Sketcher) -> None:
        """Move the modes too, unless the forms have changed."""
        pool, taken, is_same = self.pool, self.taken, problem is self.problem
        super().resketch(problem, sketcher)
        self.basis.sketcher.release()  # The next decomposition starts afresh.
        self._empty_pool()
        self.summary = None
        if is_same:
            self.taken = taken
            for field, own in enumerate(pool):
                block, empty = own.block(), replace(self.pool[field], lost=own.lost)
                self.pool[field] = empty.joined(
                    sketcher, block, sketcher.embed(block), 0, len(block)
                )

    def accuracy(self) -> str:
        """Also that error."""
        return f"{super().accuracy()}; relative POD error {self.error:.1e}"
