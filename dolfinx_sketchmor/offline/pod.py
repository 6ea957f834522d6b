"""Proper orthogonal decomposition as a method: solve at every training point, then compress."""

import numpy as np

from ..online.model_file import Parts
from ..parameters.sets import is_among, spread
from . import reserve
from .decomposition import Modes, PodSummary, Snapshots, pod_doubts
from .method import Method, Step
from .problem import Problem, Solver
from .reserving import ReservingMethod
from .settings import Settings
from .sketcher import Sketcher
from .stopping import is_misleading

_TESTS = 200
_SAMPLES = 9
_RESIDUAL_SHARE = 0.3


class Pod(ReservingMethod):
    """The sketched method of snapshots. Its `snapshots` are those of the first training points.

    The reserve is made of the modes that would come next, and of further snapshots if they run out.
    """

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
        """Solve at the next training point; after the last, compress."""
        if len(self.snapshots) == len(self.mu_train):
            self.compress(solver)
            return None
        solver.expected = len(self.mu_train) - len(self.snapshots)
        with self.basis.sketcher.watch("snapshots"):
            snapshot = solver.solve(self.mu_train[len(self.snapshots)])
        self.snapshots.add(snapshot[None])
        return ""

    def compress(self, solver: Solver | None) -> None:
        """Decompose all snapshots, and deliver as many modes as the goal needs."""
        modes = self._decompose(self.settings.tol if self.settings.heeds_tol else np.inf)
        can_grow = True
        while True:
            if not (missing := self._missing_vectors(can_grow)):
                if not self._changes_projection():
                    break
                can_grow = True
            elif len(self.basis) < len(modes):
                self._append(modes, len(self.basis) + missing)
            elif solver is None:
                can_grow, self.is_complete = False, modes.span_all_solutions()
            else:
                if self.history and self.history[-1].mu is None:
                    self.basis.samples = []  # They lack whatever was cut off as round-off.
                can_grow = self._take_between(solver)
        if solver is None and not (can_grow or self.is_complete or self._last_modes_will_do()):
            self._cut_reserve(0)
        self.summary = modes.summary(self.size)

    def _shortfall(self) -> int:
        missing = super()._shortfall()
        is_used_up = self.summary and len(self.basis) == len(self.summary.singular_values)
        is_free = missing and is_used_up and not self.asked_reserve
        return 0 if is_free and self._last_modes_will_do() else missing

    def _last_modes_will_do(self) -> bool:
        """All modes reproduce every snapshot, so only residuals at other points can judge them."""
        if not (self.spare and len(self.mu_train)) or self.history[-1].mu is not None:
            return False
        points = self._points_between()
        left = [[basis.residual_at(mu) for mu in points] for basis in (self.basis, self.delivered)]
        is_lower = np.less_equal(left[0], _RESIDUAL_SHARE * np.array(left[1]))
        return self.problem.comm.bcast(2 * is_lower.sum() > len(points))

    def finish(self) -> None:
        """Its history has the POD's errors, and not residuals."""
        self._seal()

    def settle(self) -> None:
        """Make the basis the POD of the snapshots so far, if there are any."""
        if self.snapshots:
            self._decompose(self.settings.finest)

    def _decompose(self, tol: float) -> Modes:
        """Start afresh, with the modes that `tol` asks for."""
        settings, modes = self.settings, Modes(self.snapshots, self._coordinates(self.snapshots))
        size = modes.size_for(tol)
        if len(self.snapshots) > len(self.mu_train):
            # A SnapshotSketch that lacks their μ can still check each snapshot's own error.
            typical = self._typical(modes.relative_errors(size))
            while is_misleading(settings, typical) and modes.relative_errors(size).max() > tol:
                size += 1
        size = min(size, self.limit)
        self.basis = self.problem.basis(self.snapshots.sketcher, self.mu_train, settings)
        self.spare, self.history, self.summary = 0, [], modes.summary(size)
        self.stopping.understatement = 0.0
        self._forget()
        self._append(modes, size)
        self.spare = 0
        return modes

    def _append(self, modes: Modes, count: int) -> None:
        errors = modes.summary(0).relative_errors().tolist()
        while len(self.basis) < (count := min(count, len(modes))):
            size = self.size
            self.basis.expect(count - len(self.basis) + self._reserve_to_come(max(size, count)))
            modes.append_to(self.basis, count)
            self.spare = len(self.basis) - size
            self.history = [Step(i, None, errors[i]) for i in range(1, len(self.basis) + 1)]
        if len(self.basis) == len(modes) and len(self.mu_train) == len(self.snapshots):
            rows = (spread(rows, _SAMPLES) for rows in (self.mu_train, modes.coordinates))
            self.basis.samples = list(zip(*rows, strict=True))

    def _tests(self) -> reserve.Tests:
        """At some of the snapshots, but for the one in fifty that fares worst."""
        if self.history[-1].mu is not None:
            return super()._tests()
        if len(self.mu_train) != len(self.snapshots):  # A SnapshotSketch may not know them.
            return reserve.Tests(np.ones(1), np.zeros(1))
        mu, solutions = (spread(rows, _TESTS) for rows in (self.mu_train, self.snapshots.checking))
        widths = [len(self.basis)]
        found = reserve.tested(self.basis, self.size, self.settings, mu, solutions, widths)
        return reserve.Tests(*(np.quantile(values, [0.98], method="lower") for values in found))

    @staticmethod
    def _typical(errors: np.ndarray) -> float:
        return float(np.sqrt(np.sum(errors**2) / max(len(errors), 1)))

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
        self.basis.sketcher.release()  # The next decomposition starts afresh.
        self.snapshots = Snapshots(sketcher, keep=True)
        for _, block in old.blocks() if old and not are_too_coarse else ():
            self.snapshots.add(block)

    @property
    def _measure_of_tol(self) -> float:
        """The relative root mean square of the snapshots' errors."""
        if self.summary is None:
            return np.nan
        return float(self.summary.relative_errors()[: self.size + 1][-1])

    def accuracy(self) -> str:
        """Also that error."""
        return f"{super().accuracy()}; relative POD error {self.error:.1e}"

    def doubts(self, subject: str) -> list[str]:
        """Also the verdict of a second sketch, unless the rows are plainly too few."""
        second = pod_doubts(self.summary) if self.summary and not self.delivered.doubts() else []
        return second + super().doubts(subject)


class ExactPod(Pod):
    """The POD in the true inner product (Algorithm 1 of Balabanov and Nouy, 2019)."""

    _coordinates = staticmethod(Snapshots.exact_coordinates)


def streamed_pod(
    problem: Problem, snapshots: Snapshots, mu: np.ndarray, settings: Settings
) -> tuple[Parts, PodSummary, list[str]]:
    """The model of a `SnapshotSketch`, and any warning. `mu` has the values that are known."""
    pod = Pod(problem, problem.basis(snapshots.sketcher, mu, settings), mu, settings)
    pod.snapshots = snapshots
    pod.compress(None)
    pod.finish()
    assert pod.summary is not None
    parts, tol = pod.parts({}), settings.tol
    parts.notes["accuracy"] = f"relative POD error {pod.error:.1e} on {len(snapshots):,} snapshots"
    doubts = pod.delivered.doubts() or pod_doubts(pod.summary)
    if tol and not pod.converged:
        error = pod.error if pod.error > tol else pod.stopping.estimated or np.inf
        cause, remedy = f"max_size={settings.max_size}", "max_size"
        if pod.size < settings.max_size:
            cause, remedy = "Round-off, as with a huge penalty or snapshot,", "tol"
        doubts.append(f"{cause} leaves an error of {error:.1e} > tol={tol:g}. Raise {remedy}.")
    return parts, pod.summary, doubts + reserve.doubts(pod.mismatch, parts.reserve)
