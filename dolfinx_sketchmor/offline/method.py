"""What all ways to build a basis have in common. `Training` knows them only by this."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..online.model_file import Parts
from . import reserve, sweep
from .basis import Basis, NotDefinite
from .decomposition import PodSummary
from .problem import Problem, Solver
from .settings import ROWS_PER_VECTOR, Settings
from .sketcher import Sketcher, require_room
from .stopping import Stopping

logger = logging.getLogger(__name__)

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
        basis: The `size` vectors that are delivered, and then the `spare` ones of the reserve.
        history: A step for each of them.
        label: What the progress bar calls its steps.
        worst: The model's largest relative residual on the training set, or ``None`` if unknown.
        finished: Whether it has ended for the present settings.
        summary: What a decomposition found, if the method makes one.
        mismatch: By which factor the estimate missed in its last tests; ``None`` if there is no
            estimate, as until it has finished.
        is_complete: Whether a further snapshot has proved to add nothing.
    """

    problem: Problem
    basis: Basis
    mu_train: np.ndarray
    settings: Settings
    summary: PodSummary | None = None
    stopping: Stopping = field(default_factory=Stopping)
    spare: int = 0
    mismatch: float | None = None
    is_complete: bool = False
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
        size = max(size, min(most, _ORDINARY_SIZE) if settings.finest else most)
        size += settings.reserve or 0
        vectors, bare = cls.other_sketches(len(mu_train), settings)
        require_room(problem.system, rows, size + vectors, bare)

    @staticmethod
    def other_sketches(points: int, settings: Settings) -> tuple[int, int]:
        """How many vectors it sketches besides the basis: with their images, and without."""
        return 0, 0

    @property
    def progress(self) -> tuple[int, int]:
        """The steps taken, and the most that there can be; both without those for the reserve."""
        return self.size, self.settings.max_size

    def solver(self) -> Solver:
        """A new one for the full solves."""
        return self.problem.solver(self.settings.petsc_options)

    def begin(self, solver: Solver) -> None:
        """Prepare for the steps, which will outdate any tests of the reserve."""
        self.mismatch, problem, stopping = None, self.problem, self.stopping
        is_needed = len(problem.system.interpolation_errors) and self.asked_reserve != 0
        if is_needed and stopping.interpolation_gains is None:
            with self.basis.sketcher.watch("snapshots"):
                gains = problem.interpolation_gains(solver, self.mu_train, self.settings)
            stopping.interpolation_gains = gains

    def step(self, solver: Solver) -> str | None:
        """Take one snapshot and say how training stands; ``None`` if there is no more to do."""
        return None

    def finish(self) -> None:
        """Complete the basis after the last step."""
        if self.worst is None:
            self._measure()
        self._record(self.size, self.worst)
        self._seal()

    def _seal(self) -> None:
        self.finished = True

    def settle(self) -> None:
        """Bring the basis up to date with the steps so far, when training is cut short."""

    def blank(self) -> Self:
        """The same method before its first step."""
        sketcher = copy.copy(self.basis.sketcher.direct())
        basis = self.problem.basis(sketcher, self.mu_train, self.settings)
        return type(self)(self.problem, basis, self.mu_train, self.settings)

    def resketch(self, problem: Problem, sketcher: Sketcher) -> None:
        """Move the basis to another Θ, or to a problem that was fitted anew."""
        if problem is not self.problem:
            self.stopping.interpolation_gains = None
        self.basis.sketcher.release()
        size, self.problem, self.basis = self.size, problem, self.basis.resketched(sketcher)
        self.spare = max(len(self.basis) - size, 0)
        del self.history[len(self.basis) :]
        self._forget()

    def _grow_sketch(self) -> None:
        old, rows = self.basis.sketcher, self.rows(self.settings, len(self.basis))
        is_outgrown = ROWS_PER_VECTOR * len(self.basis) >= old.rows
        if is_outgrown and rows > old.rows and self.basis.kept is not None:
            logger.info("Growing the sketch to %d rows.", rows)
            sketcher = Sketcher.for_training(old.system, self.settings, rows, old.watch, True)
            self.resketch(self.problem, sketcher)

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """The method that goes on from this basis towards another goal."""
        self.mu_train, self.settings, mismatch = mu_train, settings, self.mismatch
        self._forget()
        self.stopping.understatement, self.mismatch = 0.0, mismatch  # The model is still the same.
        return self

    def _forget(self) -> None:
        """Drop what is known of the errors on the training set."""
        self.worst: float | None = None
        self.mismatch = None
        self.finished = self.is_complete = False
        self.stopping.estimated = None

    @property
    def size(self) -> int:
        """The number of vectors that are delivered."""
        return len(self.basis) - self.spare

    @property
    def delivered(self) -> Basis:
        """The basis without its reserve."""
        return self.basis.first(self.size)

    @property
    def limit(self) -> int:
        """The most vectors that it may deliver."""
        return self.settings.max_size

    @property
    def asked_reserve(self) -> int | None:
        """The size that the reserve must have; ``None`` for enough."""
        settings = self.settings
        return settings.reserve if settings.finest or settings.reserve else 0

    @property
    def _meets_tol(self) -> bool:
        return self._measure_of_tol <= self.settings.target

    @property
    def _measure_of_tol(self) -> float:
        return np.nan if self.worst is None else self.worst

    @property
    def _is_at_limit(self) -> bool:
        return self.size >= self.settings.max_size

    def _cut_reserve(self, most: int | None) -> None:
        if most is not None and self.spare > most:
            self.basis, self.spare = self.basis.first(self.size + most), most
            self.is_complete, self.mismatch = False, None
            del self.history[len(self.basis) :]

    def _measure(self) -> np.ndarray:
        """The relative residual that the model will report at every training point."""
        self.basis.projection()  # So that the delivered part shares its matrices.
        estimate = self.delivered.estimate()
        try:
            with self.basis.sketcher.watch("sweep"):
                residuals = sweep.evaluate(self.problem.comm, estimate, self.mu_train)
        except NotDefinite:
            self._give_up_galerkin()
            return self._measure()
        self.worst = float(residuals.max(initial=0))
        return residuals

    def _give_up_galerkin(self) -> None:
        logger.info("The operator is not positive definite; switching to sketched_minres.")
        self.basis.switch_to("sketched_minres")
        self._forget()

    def _record(self, size: int, error: float | None) -> None:
        if 0 < size <= len(self.history) and error is not None:
            self.history[size - 1] = replace(self.history[size - 1], error=error)

    @property
    def error(self) -> float:
        """What `tol` is compared with; NaN if training was cut short."""
        return self._measure_of_tol if self.finished else np.nan

    @property
    def converged(self) -> bool:
        """Whether it has met `tol` and `error_tol`, as far as they apply."""
        meets_tol = self._meets_tol or not self.settings.heeds_tol
        return self.finished and meets_tol and self.stopping.is_content(self.settings)

    def parts(self, duals: dict[str, Basis]) -> Parts:
        """The model as it stands. It estimates its error only with a reserve that was tested."""
        basis = self.delivered if self.mismatch is None else self.basis
        floors = reserve.round_off(basis)
        parts = self.problem.model(basis, duals, self.mu_train, self.settings)
        if parts.scales:
            gains = self.stopping.interpolation_gains
            scales = replace(parts.scales, interpolation_gains=gains, round_off=floors)
            parts = replace(parts, scales=scales)
        return parts if self.mismatch is None else replace(parts.first(self.size), wider=parts)

    def accuracy(self) -> str:
        """What a finished method has reached, for people."""
        text = f"relative residual ≤ {self.worst:.1e} at {len(self.mu_train):,} training points"
        if self.mismatch is None or self.stopping.estimated is None:
            return text
        return f"estimated error ≤ {self.stopping.estimated:.1e} of the solution, and {text}"

    def doubts(self, subject: str) -> list[str]:
        """What the user should be warned of; `subject` names this training."""
        return self._missed_goal(subject) + reserve.doubts(self.mismatch, self.spare)

    def _missed_goal(self, subject: str) -> list[str]:
        settings, error = self.settings, self.stopping.estimated
        if self.converged or self.worst is None or not (self.finished and settings.finest):
            return []
        name, goal = (
            ("error_tol", settings.error_tol) if settings.error_tol else ("tol", settings.tol)
        )
        cause = f"ended at size {self.size}, where a further snapshot added nothing new"
        if settings.heeds_tol and not self._meets_tol:
            name, goal, error = "tol", settings.tol, self.error
        elif error is None:
            return [
                f"{subject} cannot tell whether it has met {name}={goal:g}, as the sketch has no "
                "room for a reserve. Start again with a larger sketch_size."
            ]
        elif self.spare or self.is_complete:
            cause = "has that from round-off, as with a huge penalty or contrast"
            if len(self.problem.system.interpolation_errors):
                cause += ", or from its interpolated factors"
        cause += f". Raise {name}"
        if self._is_at_limit:
            cause = f"reached max_size={settings.max_size}. Call extend with a larger max_size"
        return [f"{subject} left an error of {error:.1e} > {name}={goal:g}: it {cause}."]
