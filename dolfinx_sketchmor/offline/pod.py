"""Proper orthogonal decomposition as a method: solve at every training point, then compress."""

import numpy as np

from ..parameters.sets import is_among
from .decomposition import Snapshots, pod_doubts
from .method import Method, Step
from .problem import Problem, Solver
from .settings import Settings
from .sketcher import Sketcher


class Pod(Method):
    """The sketched method of snapshots. Its `snapshots` are those of the first training points."""

    label = "snapshots"
    _coordinates = staticmethod(Snapshots.sketched_coordinates)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.snapshots = Snapshots(self.basis.sketcher, self.settings.keep_basis)

    @staticmethod
    def other_sketches(points: int, settings: Settings) -> tuple[int, int]:
        """Its snapshots."""
        return (0, points) if settings.keep_basis else (points, 0)

    @property
    def progress(self) -> tuple[int, int]:
        """The snapshots taken, and the training points."""
        return len(self.snapshots), len(self.mu_train)

    def step(self, solver: Solver) -> str | None:
        """Solve at the next training point."""
        if len(self.snapshots) == len(self.mu_train):
            return None
        with self.basis.sketcher.watch("snapshots"):
            snapshot = solver.solve(self.mu_train[len(self.snapshots)])
        self.snapshots.add(snapshot[None])
        return ""

    def finish(self) -> None:
        """Decompose all snapshots."""
        self.settle()
        self._measure()
        self.finished = True

    def settle(self) -> None:
        """Make the basis the POD of the snapshots so far, if there are any."""
        if snapshots := self.snapshots:
            basis = self.problem.basis(snapshots.sketcher, self.mu_train, self.settings)
            self.summary = snapshots.decompose(self._coordinates(snapshots), basis, self.settings)
            errors = self.summary.relative_errors()[1 : len(basis) + 1].tolist()
            self.basis = basis
            self.history = [Step(i + 1, None, error) for i, error in enumerate(errors)]
            self._forget()

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """Without the snapshots of points that are no longer in the training set."""
        stays = is_among(self.mu_train[: len(self.snapshots)], mu_train)
        if not stays.all():
            self.snapshots = self.snapshots.selected(np.flatnonzero(stays))
        return super().reopened(mu_train, settings)

    def resketch(self, problem: Problem, sketcher: Sketcher) -> None:
        """Move the snapshots too, unless they must be solved for again."""
        # Solutions of a coarser interpolant would cap the accuracy, unseen by the POD.
        old, tolerance = self.snapshots.kept, self.problem.system.interpolation_tolerance
        are_too_coarse = problem.system.interpolation_tolerance < tolerance
        super().resketch(problem, sketcher)
        self.snapshots = Snapshots(sketcher, keep=True)
        for _, block in old.blocks() if old and not are_too_coarse else ():
            self.snapshots.add(block)

    @property
    def error(self) -> float:
        """The relative root mean square of the snapshots' errors."""
        if self.summary is None or not self.finished:
            return np.nan
        return float(self.summary.relative_errors()[len(self.basis)])

    def accuracy(self) -> str:
        """That error, and the largest residual."""
        return f"relative POD error {self.error:.1e}; {super().accuracy()}"

    def doubts(self, subject: str) -> list[str]:
        """Also the verdict of a second sketch, unless the rows are plainly too few."""
        second = pod_doubts(self.summary) if self.summary and not self.basis.doubts() else []
        return second + super().doubts(subject)


class ExactPod(Pod):
    """The POD in the true inner product (Algorithm 1 of Balabanov and Nouy, 2019)."""

    _coordinates = staticmethod(Snapshots.exact_coordinates)
