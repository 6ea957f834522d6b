"""A linear problem with time steps, as training sees it."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...distributed.ranks import collectively, require_same_on_all_ranks
from ...offline.basis import Basis
from ...offline.growing_arrays import VectorStore
from ...offline.problem import Solver
from ...offline.settings import Settings
from ...offline.sketcher import Sketcher
from ...offline.stepping.certify import certify_trajectories
from ...offline.stepping.comparison import interpolation_gains, validate_trajectories
from ...offline.stepping.field_basis import FieldBasis
from ...offline.stepping.pod import TrajectoryPod
from ...offline.stepping.pod_greedy import PodGreedy
from ...offline.stepping.problem import TimeProblem
from ...offline.validation import Validation
from ...online.parts import ModelParts
from ...online.stepping.parts import all_points
from ...system.affine import AffineSystem
from ...system.stepping.fields import Fields
from ...system.stepping.solver import StepSolver
from ...system.stepping.terms import Stepping, StepSystem
from ..space import Space
from ..split_form import Joining
from ..stationary import StationaryProblem
from .fields import fields_of_space
from .plain_loop import PlainLoop
from .samples import sample_points
from .split_step import SplitStep
from .trajectory import Replay, Trajectory, one_trajectory


class SteppingProblem(TimeProblem):
    """What `ParametricForms` stands for with `time`. `Problem` documents the methods.

    Attributes:
        step: One step for states that are zero, whose parameters are those of a point.
    """

    space: Space
    has_time_steps = True
    certify = staticmethod(certify_trajectories)

    def __init__(self, split: SplitStep) -> None:
        self.step = StationaryProblem(split)
        self.space, self.comm, self.parameters = (
            split.space,
            split.space.comm,
            split.inputs.parameters,
        )
        self.methods = {"greedy": PodGreedy, "pod": TrajectoryPod}
        self.is_shortened, self._again = split.is_shortened, split.again
        self._inputs, self._forms = split.inputs, split.untouched
        self._gain = len(split.inputs.values) if split.has_interpolated_matrices else 1
        self._start_matters = split.start_matters

    @cached_property
    def stepping(self) -> Stepping:
        step = self.step.system
        assert isinstance(step, StepSystem)
        return Stepping.of(step, self._inputs, self._forms.updates, self.space.probe())

    @cached_property
    def fields(self) -> Fields:
        return fields_of_space(self.space, self.step.system.layout)

    @property
    def system(self) -> AffineSystem:
        return self.stepping.system

    def _with(self, **changes: Any) -> SteppingProblem:
        other = copy.copy(self)
        if "step" in changes:
            vars(other).pop("stepping", None)
        vars(other).update(changes)
        return other

    def with_system(self, system: AffineSystem) -> SteppingProblem:
        return self._with(stepping=self.stepping.with_system(system))

    def with_signals(self, signals: Any) -> SteppingProblem:
        stepping = self.stepping
        with collectively(self.comm):
            scheme = stepping.scheme.with_signals(signals)
        require_same_on_all_ranks(self.comm, "signals", scheme.inputs.values, "Pass one on all.")
        return self._with(stepping=replace(stepping, scheme=scheme), fields=self.fields)

    def with_cell_names(self, names: Any) -> SteppingProblem:
        return SteppingProblem(self._again(cell_names=names))

    def multiplied_out(self) -> SteppingProblem:
        return SteppingProblem(self._again(joining=Joining.IF_TOO_LONG))

    def _points(self, mu_train: np.ndarray) -> np.ndarray:
        return sample_points(self._inputs, mu_train, self._start_matters)

    def fitted(self, mu_train: np.ndarray, tol: float) -> SteppingProblem:
        step = self.step.fitted(self._points(mu_train), tol / self._gain)
        if step.is_shortened != self.is_shortened:  # It has read the forms again.
            return self.multiplied_out().fitted(mu_train, tol)
        return self if step is self.step else self._with(step=step, fit=(mu_train, tol))

    def refitted(self, mu_train: np.ndarray, tol: float) -> SteppingProblem:
        if len(self.system.interpolation_errors):
            return self.fitted(mu_train, tol)
        self.step.refitted(self._points(mu_train), tol)
        return self

    def require_unambiguous(self, mu_train: np.ndarray) -> None:
        self.step.require_unambiguous(self._points(mu_train))

    def require_solvable(self, mu: np.ndarray) -> None:
        system = self.system
        for points in all_points(self.stepping.scheme, mu) if system.conditions else ():
            system.conditions.require(points, system.parameters)

    def doubts(self) -> list[str]:
        remedy = "If they change from step to step, write them with t or a signal of TimeSteps."
        return self.step.data.doubts(remedy)

    def require_supported(self, settings: Settings) -> None:
        causes = {
            "method='exact_pod' needs all steps at once": settings.method == "exact_pod",
            "dual has no dual problem to solve": settings.dual,
            f"projection={settings.projection!r} is not stable": settings.projection
            not in ("auto", "galerkin"),
            "keep_basis=False, like a SnapshotSketch, cannot compress a trajectory": (
                not settings.keep_basis
            ),
        }
        for cause in (cause for cause, applies in causes.items() if applies):
            raise ValueError(
                f"The forms have time steps, and then {cause}. Use a SketchedReducedBasis without "
                "that option."
            )

    def check_request(self, mu_train: np.ndarray, settings: Settings) -> None:
        self.require_supported(settings)
        self.require_solvable(mu_train)
        scheme, seeds = self.stepping.scheme, len(self.stepping.seeds)
        scheme.start(mu_train)
        for points in all_points(scheme, mu_train):
            for formulas in (*self.system.formulas, scheme.updates):
                formulas(points)
        if seeds > settings.max_size:
            raise ValueError(
                f"max_size is {settings.max_size}, but this scheme's basis must begin with the "
                f"{seeds} terms of its initial states. Raise it."
            )

    def solver(self, petsc_options: dict[str, Any] | None) -> StepSolver:
        return StepSolver(self.step.system, petsc_options)

    def basis(self, sketcher: Sketcher, mu_train: np.ndarray, settings: Settings) -> FieldBasis:
        basis = FieldBasis(sketcher, keep=True)
        basis.projection_name, basis.may_save_rows = "galerkin", True
        return basis

    def model(
        self, basis: Basis, duals: dict[str, Basis], mu_train: np.ndarray, settings: Settings
    ) -> ModelParts:
        parts = self.step.model(basis, duals, self._points(mu_train), settings)
        if (checked := parts.checked_on_cuts) is not None:
            missing = len(parts.parameters.labels) - checked.shape[1]
            checked = np.pad(checked, [(0, 0), (0, missing)])
        return replace(parts, training_range=None, checked_on_cuts=checked)

    def _loop(self, petsc_options: dict[str, Any] | None, mu: np.ndarray) -> PlainLoop:
        self.require_solvable(mu[None])
        inputs = self.stepping.scheme.inputs
        return PlainLoop(self._forms, self.step.system, inputs, mu, petsc_options)

    def interpolation_gains(
        self, solver: Solver, mu_train: np.ndarray, settings: Settings
    ) -> np.ndarray | None:
        assert isinstance(solver, StepSolver)
        loop = partial(self._loop, settings.petsc_options)
        return interpolation_gains(self.stepping, solver, mu_train, settings, loop)

    def reduced_solution(
        self, mu: np.ndarray, coordinates: np.ndarray, basis: VectorStore
    ) -> Trajectory:
        system, scheme = self.system, self.stepping.scheme

        def solution_at(step: int) -> Any:
            point = scheme.inputs.points(mu[None], scheme.inputs.values[step][None])[0, 0]
            values = basis.combine(coordinates[step]) + system.vector_at(system.lifting, point)
            return self.space.function(values, "u")

        return Trajectory(scheme.inputs.times, solution_at)

    def full_solution(
        self, mu: np.ndarray, solver: Solver, petsc_options: dict[str, Any] | None
    ) -> tuple[Trajectory, list[str]]:
        times = self._inputs.times
        values_at = Replay(partial(self._loop, petsc_options, mu), len(times))
        return Trajectory(times, lambda step: self.space.function(values_at(step), "u")), []

    def validate(
        self,
        parts: Any,
        mu_test: np.ndarray,
        basis: VectorStore,
        solver: Solver,
        petsc_options: dict[str, Any] | None,
    ) -> tuple[Validation, list[str]]:
        loop = partial(self._loop, petsc_options)
        return validate_trajectories(self.system, parts, mu_test, basis, loop), []

    def write(self, path: Path, mu: np.ndarray, solutions: Iterable[Any]) -> None:
        inputs, trajectory = self.stepping.scheme.inputs, one_trajectory(mu, solutions)
        self.step.write(path, inputs.points(mu, inputs.values)[0], trajectory, inputs.times)
