"""What all ways to build a basis have in common. `Training` knows them only by this."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from . import sweep
from .basis import Basis, NotDefinite
from .decomposition import PodSummary
from .problem import Problem, Solver
from .settings import Settings
from .sketcher import Sketcher, require_room

_ORDINARY_SIZE = 50


@dataclass(frozen=True)
class Step:
    """One basis vector in the history of a reduction.

    Attributes:
        size: The size of the basis with this vector.
        mu: The flat parameter vector of its snapshot; ``None`` unless the greedy chose it.
        error: What `tol` is compared with at this size: the largest relative residual on the
            training set, or for POD the relative root mean square of the snapshots' errors.
            NaN where it was not computed.
    """

    size: int
    mu: np.ndarray | None
    error: float


@dataclass(eq=False)
class Method:
    """Builds one basis, primal or dual. Its state is whole between steps, so it can be saved.

    Attributes:
        label: What the progress bar calls its steps.
        worst: The model's largest relative residual on the training set, or ``None`` if unknown.
        finished: Whether it has ended for the present settings.
        summary: What a decomposition found, if the method makes one.
    """

    problem: Problem
    basis: Basis
    mu_train: np.ndarray
    settings: Settings
    summary: PodSummary | None = None
    label = ""

    def __post_init__(self) -> None:
        self.history = [Step(size + 1, None, np.nan) for size in range(len(self.basis))]
        self._forget()

    @staticmethod
    def rows(settings: Settings, size: int) -> int:
        """The sketch size for a basis that has `size` vectors now."""
        return settings.rows(settings.max_size)

    @classmethod
    def require_room(
        cls, problem: Problem, mu_train: np.ndarray, settings: Settings, rows: int, size: int
    ) -> None:
        """Refuse at once what cannot fit. Training to a `tol` may end long before `max_size`."""
        most = min(settings.max_size, len(mu_train), problem.system.layout.size)
        size = max(size, min(most, _ORDINARY_SIZE) if settings.tol else most)
        vectors, bare = cls.other_sketches(len(mu_train), settings)
        require_room(problem.system, rows, size + vectors, bare)

    @staticmethod
    def other_sketches(points: int, settings: Settings) -> tuple[int, int]:
        """How many vectors it sketches besides the basis: with their images, and without."""
        return 0, 0

    @property
    def progress(self) -> tuple[int, int]:
        """The steps taken, and the most that there can be."""
        return len(self.basis), self.settings.max_size

    def step(self, solver: Solver) -> str | None:
        """Take one snapshot and say how training stands; ``None`` if there is no more to do."""
        return None

    def finish(self) -> None:
        """Complete the basis after the last step."""
        if self.worst is None:
            self._record(float(self._measure().max()))
        self.finished = True

    def settle(self) -> None:
        """Bring the basis up to date with the steps so far, when training is cut short."""

    def blank(self) -> Method:
        """The same method before its first step."""
        basis = self.problem.basis(copy.copy(self.basis.sketcher), self.mu_train, self.settings)
        return type(self)(self.problem, basis, self.mu_train, self.settings)

    def resketch(self, problem: Problem, sketcher: Sketcher) -> None:
        """Move the basis to another Θ, or to a problem that was fitted anew."""
        self.problem, self.basis = problem, self.basis.resketched(sketcher)
        del self.history[len(self.basis) :]
        self._forget()

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """The method that goes on from this basis towards another goal."""
        self.mu_train, self.settings = mu_train, settings
        self._forget()
        return self

    def _forget(self) -> None:
        """Drop what is known of the errors on the training set."""
        self.worst: float | None = None
        self.finished = False

    def _measure(self) -> np.ndarray:
        """The relative residual that the model will report at every training point."""
        estimate = self.basis.estimate()
        try:
            with self.basis.sketcher.watch("sweep"):
                residuals = sweep.evaluate(self.problem.comm, estimate, self.mu_train)
        except NotDefinite:
            self.basis.give_up_galerkin()
            self._forget()
            return self._measure()
        self.worst = float(residuals.max())
        return residuals

    def _record(self, error: float) -> None:
        if self.history:
            self.history[-1] = replace(self.history[-1], error=error)

    @property
    def error(self) -> float:
        """What `tol` is compared with; NaN if training was cut short."""
        return self.worst if self.finished and self.worst is not None else np.nan

    @property
    def converged(self) -> bool:
        """Whether it has met `tol`."""
        return self.error <= self.settings.target

    def accuracy(self) -> str:
        """What a finished method has reached, for people."""
        return f"relative residual ≤ {self.worst:.1e} at {len(self.mu_train):,} training points"

    def doubts(self, subject: str) -> list[str]:
        """What the user should be warned of; `subject` names this training."""
        return self._missed_tol(subject, self.error)

    def _missed_tol(self, subject: str, error: float) -> list[str]:
        settings, size = self.settings, len(self.basis)
        if not (settings.tol and error > settings.target):
            return []
        cause = f"ended at size {size}, where a further snapshot added nothing new. Raise tol"
        if size >= settings.max_size:
            cause = f"reached max_size={settings.max_size}. Call extend with a larger max_size"
        return [f"{subject} left an error of {error:.1e} > tol={settings.tol:g}: it {cause}."]
