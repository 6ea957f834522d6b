"""The whole offline stage: a primal basis, dual bases, and the model that they make."""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from ..online.outputs import Dual
from ..online.parts import ModelParts
from ..online.residual import ROUND_OFF
from ..system.affine import AffineSystem
from ..system.snapshots import SnapshotSolver
from .assemble_model import model_parts, without_training_data
from .dual import compliant_sketch, correction
from .greedy import record_error, train_greedily
from .model_sketch import ModelSketch
from .pod import PodSummary, Snapshots
from .progress import Monitor, Stopwatch
from .settings import FEWEST_ROWS_PER_VECTOR, Settings
from .sketcher import Sketcher
from .solution_space import SolutionSpace, Step
from .spot_check import ORDINARY_RATIO

_POD_CHECK_SLACK = 2.0
_MISLEADING_RATIO = 1000


class Reduction:
    """The state of training. It is whole after each step, so it can be saved and resumed.

    Attributes:
        system: The full problem.
        mu_train: The training set, (count, parameters).
        settings: The options.
        primal: The basis of the solution.
        duals: The basis of each corrected output's dual problem.
        snapshots: For POD, the snapshots of the first training points.
        pod: For POD, what the decomposition found.
        watch: The time spent.
        given_basis: What identifies the user's own vectors, if the basis began with them.
        certificates: How many certifying sketches have been drawn.
        has_foreign_sketches: Whether the sketches were loaded from a run whose Θ this one cannot
            reproduce, as P-SRHT on another partition.
    """

    def __init__(
        self,
        system: AffineSystem,
        mu_train: np.ndarray,
        settings: Settings,
        rows: int | None = None,
    ) -> None:
        check_request(system, mu_train, settings)
        # On several ranks, the solvers and matrices of dropped reductions wait for this.
        PETSc.garbage_cleanup(system.comm)
        self.system, self.mu_train, self.settings = system, mu_train, settings
        self.watch = Stopwatch()
        sketcher = self.sketcher(system, rows or settings.rows())
        self.primal = self.new_space(ModelSketch(sketcher, settings.keep_basis))
        self.duals: dict[str, SolutionSpace] = {}
        self.snapshots = None
        if settings.method != "greedy":
            self.snapshots = Snapshots(sketcher, settings.keep_basis)
        self.pod: PodSummary | None = None
        self.given_basis: list[list[float]] = []
        self.certificates = 0
        self.has_foreign_sketches = False

    def sketcher(self, system: AffineSystem, rows: int) -> Sketcher:
        """The Θ of these settings with this many working rows."""
        settings = self.settings
        return Sketcher.for_training(system, settings.embedding, rows, settings.seed, self.watch)

    def new_space(self, sketch: ModelSketch) -> SolutionSpace:
        """A basis to be trained, with the projection that the settings ask for."""
        return SolutionSpace(sketch, self.settings.projection, self.mu_train)

    def adopt(self, vectors: list[np.ndarray]) -> None:
        """Take the span of `vectors` as the finished primal basis."""
        space = self.primal
        for vector in vectors:
            if space.sketch.add(self.system.inner_product.without_lifting(vector[None])[0]):
                space.history.append(Step(len(space.sketch), None, np.nan))
        record_error(space, float(space.measure(self.mu_train).max()))
        space.finished = True

    def train(self, monitor: Monitor) -> None:
        """Do whatever is not finished."""
        if not self.primal.finished:
            if self.snapshots is None:
                self._train_greedily("greedy", self.primal, monitor)
            else:
                self._train_by_pod(self.snapshots, monitor)
        for name in self.system.linear_outputs if self.settings.correction else ():
            if name not in self.duals:
                self.duals[name] = self._new_dual(name)
            if not self.duals[name].finished:
                self._train_greedily(f"dual of {name}", self.duals[name], monitor)

    def _train_greedily(self, name: str, space: SolutionSpace, monitor: Monitor) -> None:
        with monitor.stage(name, len(space.sketch), self.settings.max_size) as step:
            train_greedily(space, self.mu_train, self.settings, step, space is self.primal)
        space.finished = True
        if not self.finished:
            monitor.on_step()

    def _train_by_pod(self, snapshots: Snapshots, monitor: Monitor) -> None:
        solver = SnapshotSolver(self.system, self.settings.petsc_options)
        try:
            with monitor.stage("snapshots", len(snapshots), len(self.mu_train)) as step:
                for mu in self.mu_train[len(snapshots) :]:
                    with self.watch("snapshots"):
                        snapshot = solver.solve(mu)
                    snapshots.add(snapshot[None])
                    step("")
        finally:
            solver.release()
        self.decompose()
        self.primal.measure(self.mu_train)
        self.primal.finished = True

    def decompose(self) -> None:
        """Make the primal basis the POD of the snapshots so far, if there are any."""
        if self.snapshots:
            settings = self.settings
            exact = settings.method == "exact_pod"
            sketch, self.pod = self.snapshots.decompose(settings.tol, settings.max_size, exact)
            self.primal = self.new_space(sketch)
            errors = self.pod.relative_errors()[1 : len(sketch) + 1].tolist()
            self.primal.history = [Step(i + 1, None, error) for i, error in enumerate(errors)]

    def _new_dual(self, name: str) -> SolutionSpace:
        sketcher = self.primal.sketch.sketcher.on(self.system.dual(name))
        sketch = compliant_sketch(self.primal.sketch, sketcher, self.mu_train)
        if sketch is None:
            return self.new_space(ModelSketch(sketcher, self.settings.keep_basis))
        space = self.new_space(sketch)
        space.finished = True
        return space

    def revise(self, system: AffineSystem, mu_train: np.ndarray, settings: Settings) -> None:
        """Go on with more training points, other limits, or a better interpolated system."""
        check_request(system, mu_train, settings)
        changed = system is not self.system or self.has_foreign_sketches
        if changed and not settings.keep_basis:
            raise ValueError(
                "Training cannot go on with keep_basis=False, as the basis would have to be "
                "sketched again: the forms were interpolated anew, or 'srht' is on another "
                "partition. Train a new model."
            )
        self.has_foreign_sketches = False
        is_finer = system.interpolation_tolerance < self.system.interpolation_tolerance
        self.system, self.mu_train, self.settings = system, mu_train, settings
        rows = self.primal.sketch.sketcher.rows
        if settings.keep_basis:
            rows = max(rows, settings.rows(len(self.primal.sketch)))
        # A compliant dual has no snapshots of its own, and is taken from the new primal basis.
        self.duals = {
            name: space
            for name, space in self.duals.items()
            if any(step.mu is not None for step in space.history)
        }
        for name, space in [("", self.primal), *self.duals.items()]:
            is_primal, sketch = space is self.primal, space.sketch
            if changed or rows > sketch.sketcher.rows:
                sketcher = self.sketcher(system if is_primal else system.dual(name), rows)
                space.sketch = sketch.resketched(sketcher)
                del space.history[len(space.sketch) :]
            space.reopen(len(mu_train))
        old, sketcher = self.snapshots, self.primal.sketch.sketcher
        if old is not None and old.kept is not None and old.sketcher is not sketcher:
            self.snapshots = Snapshots(sketcher, keep=True)
            # Solutions of a coarser interpolant would cap the accuracy, unseen by the POD.
            for _, block in () if is_finer else old.kept.blocks():
                self.snapshots.add(block)

    @property
    def steps(self) -> int:
        """The number of solutions that the bases were made from."""
        primal = self.primal.sketch if self.snapshots is None else self.snapshots
        return len(primal) + sum(len(space.sketch) for space in self.duals.values())

    @property
    def finished(self) -> bool:
        """Whether `train` has nothing left to do."""
        wanted = self.system.linear_outputs if self.settings.correction else []
        duals = (name in self.duals and self.duals[name].finished for name in wanted)
        return self.primal.finished and all(duals)

    @property
    def error(self) -> float:
        """What `tol` is compared with; NaN if training was cut short."""
        if self.pod is not None and self.primal.finished:
            return float(self.pod.relative_errors()[len(self.primal.sketch)])
        return (
            self.primal.worst if self.primal.finished and self.primal.worst is not None else np.nan
        )

    @property
    def converged(self) -> bool:
        """Whether training has met `tol`."""
        target = max(self.settings.tol, ROUND_OFF)
        return self.error <= target and self.primal.true_error <= ORDINARY_RATIO * target

    def doubts(self, may_miss_tol: bool) -> list[str]:
        """What the user should be warned of."""
        settings, sketch = self.settings, self.primal.sketch
        doubts = sketch_doubts(sketch, self.pod)
        if doubts and settings.sketch_size is None and not settings.keep_basis:
            doubts[0] += " With keep_basis=False it cannot grow: train anew with this max_size."
        if settings.dual is True and not settings.keep_basis:
            doubts.append(
                "dual=True with keep_basis=False gives the sketched correction, which can be worse "
                "than none. Lower tol instead, or choose it knowingly with dual='sketched'."
            )
        target = max(settings.tol, ROUND_OFF)
        errors = {} if may_miss_tol else {"Training": (self.error, len(sketch))}
        errors |= {
            f"Training the dual of {name!r}": (space.worst or 0.0, len(space.sketch))
            for name, space in self.duals.items()
        }
        if self.primal.true_error and not self.converged:
            errors["Training"] = self.primal.true_error, len(sketch)
        for subject, (error, size) in errors.items():
            if settings.tol and error > target:
                cause = (
                    f"reached max_size={settings.max_size}. Call extend with a larger max_size"
                    if size >= settings.max_size
                    else f"ended at size {size}, where a snapshot added nothing. Ask for less"
                )
                doubts.append(
                    f"{subject} left an error of {error:.1e} > tol={settings.tol:g}: it {cause}."
                )
        if (ratio := self.primal.understatement) > _MISLEADING_RATIO:
            doubts.append(
                f"relative_residual understates the error, by a factor of up to {ratio:.0e}, so "
                "training went by full solves. Judge other answers with validate. For a penalty "
                "term or a stiff part, make it a part of inner_product; for a field that is too "
                "small to matter, pass any inner_product."
            )
        return doubts

    def parts(self) -> ModelParts:
        """The model as it stands."""
        primal, kind = self.primal, self.settings.correction
        duals = {
            name: Dual(
                without_training_data(space.projection()),
                space.sketch.estimator(),
                correction(kind, primal.sketch, space.sketch),
            )
            for name, space in self.duals.items()
            if kind
        }
        parts = model_parts(primal.sketch, primal.projection(), self.mu_train, duals)
        accuracy = "not measured: training was cut short"
        if primal.finished and primal.worst is not None:
            accuracy = (
                f"relative residual ≤ {primal.worst:.1e} at {len(self.mu_train):,} training points"
            )
            if primal.true_error:
                accuracy += f"; true error {primal.true_error:.1e} at one"
            if self.pod is not None:
                accuracy = f"relative POD error {self.error:.1e}; {accuracy}"
        seconds = sorted(self.watch.seconds.items(), key=lambda item: -item[1])
        seconds = self.system.comm.bcast(seconds)  # So that the model is the same on all ranks.
        notes = {
            "accuracy": accuracy,
            "time": ", ".join(f"{phase} {value:.2f} s" for phase, value in seconds),
        }
        return replace(parts, notes=parts.notes | notes)


def check_request(system: AffineSystem, mu_train: np.ndarray, settings: Settings) -> None:
    """Refuse now what would otherwise fail after hours."""
    if system.quadratic and not settings.keep_basis:
        raise ValueError(
            f"The quadratic outputs {sorted(system.quadratic)} need the basis vectors, which are "
            "not kept. Keep the basis, or leave those outputs out."
        )
    if settings.dual and not system.linear_outputs:
        raise ValueError("dual corrects linear outputs, and the forms have none. Add outputs.")
    for terms in (system.operator, system.load, system.lifting, *system.outputs.values()):
        for start in range(0, len(mu_train), 4096):
            terms.coefficients(mu_train[start : start + 4096])


def sketch_doubts(sketch: ModelSketch, pod: PodSummary | None) -> list[str]:
    """Signs that the sketch has too few rows for the basis."""
    rows, size = sketch.sketcher.rows, len(sketch)
    if rows < FEWEST_ROWS_PER_VECTOR * size:
        return [
            f"sketch_size={rows} is too small for a basis of size {size}, so the model may be far "
            f"from the best on its basis. Use at least {FEWEST_ROWS_PER_VECTOR * size}, or None."
        ]
    if (
        pod
        and pod.checked_indicator > _POD_CHECK_SLACK**2 * pod.indicator + 1e-20 * pod.mean_square
    ):
        return [
            f"An independent sketch finds a POD error of {pod.checked_indicator:.1e}, against "
            f"{pod.indicator:.1e} by the sketch that chose the basis. Raise sketch_size."
        ]
    return []
