"""The stationary linear problem A(μ) u = b(μ), as training sees it."""

from __future__ import annotations

import copy
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem

from ..distributed.arrays import destroying
from ..formulas.branch_cuts import BranchCuts
from ..offline.assemble_model import model_parts
from ..offline.basis import Basis
from ..offline.certify import certify
from ..offline.greedy import Greedy
from ..offline.growing_arrays import VectorStore
from ..offline.interpolation_gains import interpolation_gains
from ..offline.pod import ExactPod, Pod
from ..offline.problem import FullSolve, Problem, Solver
from ..offline.settings import Settings
from ..offline.sketcher import Sketcher
from ..offline.validation import Validation, validate
from ..online.parts import NO_SIGNALS, ModelParts
from ..system.affine import AffineSystem
from ..system.snapshots import SnapshotSolver
from .interpolation.whole_forms import NotShorter
from .space import Space
from .split_form import Joining
from .split_problem import SplitProblem
from .writers import write_series

_MAX_CHECKS_ON_CUTS = 32
_TOLERANCE_ON_CUTS = 1e-9
# Below this, a θ such as 1 - tanh(k) may only have lost other digits in NumPy than in DOLFINx.
_WORTH_A_WARNING = 1e-5


class StationaryProblem(Problem):
    """What `ParametricForms` stands for. `Problem` documents the methods."""

    space: Space
    certify = staticmethod(certify)

    def __init__(self, split: SplitProblem) -> None:
        self.space, self.comm = split.space, split.space.comm
        self.parameters, self._cancellations = split.constants.parameters, split.cancellations
        self.methods = {"greedy": Greedy, "pod": Pod, "exact_pod": ExactPod}
        self._system: AffineSystem | None = None
        is_separable = not split.interpolation
        if is_separable:
            self._system = split.separable_system()
        # It holds a second copy of every matrix, so it stays only if fitting needs it.
        self._split = None if is_separable and not split.norm.weighs_fields else split
        self._moving_null_space = split.moving_null_space
        self.is_shortened = split.is_shortened
        self.data, self._reference, self._again = split.data, split.reference, split.again

    @property
    def step(self) -> StationaryProblem:
        """The problem of one solve."""
        return self

    @property
    def unfitted(self) -> str:
        """The factors that have yet to be interpolated, for people; empty if there are none."""
        return str(self._split.interpolation) if self._split and not self._system else ""

    @property
    def system(self) -> AffineSystem:
        if self._system is None:
            raise ValueError(
                f"forms contains {self.unfitted}, which must be interpolated over a training "
                "set first. Use forms.fitted(mu_train, tol)."
            )
        return self._system

    def with_system(self, system: AffineSystem) -> StationaryProblem:
        other = copy.copy(self)
        other._system = system
        return other

    def with_signals(self, signals: Any) -> NoReturn:
        raise ValueError(NO_SIGNALS)

    def with_cell_names(self, names: Any) -> StationaryProblem:
        return StationaryProblem(self._again(cell_names=names))

    def multiplied_out(self) -> StationaryProblem:
        return StationaryProblem(self._again(joining=Joining.IF_TOO_LONG))

    def fitted(self, mu_train: np.ndarray, tol: float) -> StationaryProblem:
        self._check_training_set(mu_train, tol)
        if self._split is None:
            return self
        try:
            fitted = self.with_system(self._split.fitted_system(mu_train, tol))
        except NotShorter:
            return self.multiplied_out().fitted(mu_train, tol)
        fitted.fit = mu_train, tol
        return fitted

    def refitted(self, mu_train: np.ndarray, tol: float) -> StationaryProblem:
        # The fields' weights stay as they are unless the interpolation must improve anyway.
        if len(self.system.interpolation_errors):
            return self.fitted(mu_train, tol)
        self._check_training_set(mu_train, tol)
        return self

    def _check_training_set(self, mu_train: np.ndarray, tol: float) -> None:
        if shape := self._reference.state.shape:
            with self.data.as_read():
                shape.require_separable_unfolded(mu_train)
        self._require_open(mu_train)
        for cancellation in self._cancellations:
            cancellation.check(mu_train, tol)

    def require_unambiguous(self, mu_train: np.ndarray) -> None:
        for mu, function, argument in self._checks_on_cuts(mu_train):
            if argument:
                raise ValueError(
                    f"{argument} has {function} at ({self.parameters.describe(mu)}). On a cut, the "
                    "sign of a zero decides between two values, and DOLFINx takes the other one. "
                    f"{BranchCuts.REMEDY}"
                )

    def _require_open(self, mu: np.ndarray) -> None:
        if self._moving_null_space:
            with self.data.as_read():
                self._moving_null_space.require_open(mu)

    def require_solvable(self, mu: np.ndarray) -> None:
        self.system.conditions.require(mu, self.parameters)

    def _checks_on_cuts(self, mu: np.ndarray) -> Iterator[tuple[np.ndarray, str, str | None]]:
        """A point for each case, the function on its cut, and any argument that differs."""
        system = self.system
        cuts = BranchCuts(system.formulas)
        rows = self.comm.bcast(cuts.to_check(mu))
        for value in mu[rows[:_MAX_CHECKS_ON_CUTS]]:
            with self._reference.assembled(system, value) as assembled:
                argument = assembled.disagreement(system, _TOLERANCE_ON_CUTS)
            yield value, cuts.describe(value), argument

    def doubts(self) -> list[str]:
        return self.data.doubts()

    @contextmanager
    def solved(
        self, mu: np.ndarray, solver: Solver, petsc_options: dict[str, Any] | None
    ) -> Iterator[FullSolve]:
        """What a model is checked against. It must not rest on the terms of `system`.

        `solver` has its set-up from earlier calls, so it goes first, and the forms judge it.
        """
        system, values, doubts = self.system, None, []
        self.require_solvable(mu[None])
        self._require_open(mu[None])
        with self._reference.assembled(system, mu) as assembled:
            exact = assembled.system
            # An interpolation error is no fault, and has its own warning.
            is_exact = not len(system.interpolation_errors)
            if is_exact and (argument := assembled.disagreement(system, _WORTH_A_WARNING)):
                doubts.append(
                    f"The affine terms of {argument} differ from DOLFINx's assembly at "
                    f"({self.parameters.describe(mu)}), so the model is wrong there, whatever its "
                    "estimates and bounds say. Unless a root or a logarithm is on its branch cut, "
                    "report this form."
                )
            elif is_exact:
                start, found = perf_counter(), solver.solve(mu)
                seconds = perf_counter() - start
                values = self.lifted(mu, found) if assembled.confirms(system, found) else None
            if values is None:
                start = perf_counter()
                with destroying(SnapshotSolver(exact, petsc_options)) as (afresh,):
                    values = afresh.solve(mu) + exact.vector_at(exact.lifting, mu)
                values = exact.centred(values[None])[0]
                seconds = perf_counter() - start
            yield FullSolve(exact, values, seconds, doubts)

    def check_request(self, mu_train: np.ndarray, settings: Settings) -> None:
        system = self.system
        if system.quadratic and not settings.keep_basis:
            raise ValueError(
                f"The quadratic outputs {sorted(system.quadratic)} need the basis vectors, which "
                "are not kept. Leave them out, or use a SketchedReducedBasis with keep_basis=True."
            )
        if settings.dual and not system.linear_outputs:
            raise ValueError("dual corrects linear outputs, and the forms have none. Add outputs.")
        for start in range(0, len(mu_train), 4096):
            self.require_solvable(batch := mu_train[start : start + 4096])
            for formulas in system.formulas:
                formulas(batch)

    def solver(self, petsc_options: dict[str, Any] | None) -> SnapshotSolver:
        return SnapshotSolver(self.system, petsc_options)

    def basis(self, sketcher: Sketcher, mu_train: np.ndarray, settings: Settings) -> Basis:
        basis, theta = Basis(sketcher, settings.keep_basis), self.system.operator.coefficients
        is_ours = settings.sketch_size is None
        basis.may_save_rows = is_ours and settings.correction in (None, "classical")
        if settings.projection != "auto":
            basis.projection_name = settings.projection
        elif settings.keep_basis and self.system.may_be_definite(theta(mu_train)):
            basis.projection_name, basis.presumes_definite = "galerkin", True
        return basis

    def model(
        self, basis: Basis, duals: dict[str, Basis], mu_train: np.ndarray, settings: Settings
    ) -> ModelParts:
        agreed = [mu for mu, _, argument in self._checks_on_cuts(mu_train) if not argument]
        parts = model_parts(basis, duals, mu_train, settings)
        return replace(parts, checked_on_cuts=np.array(agreed)) if agreed else parts

    def lifted(self, mu: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values + self.system.vector_at(self.system.lifting, mu)

    def solution(self, values: np.ndarray) -> fem.Function | list[fem.Function]:
        return self.space.function(values, "u")

    def interpolation_gains(
        self, solver: Solver, mu_train: np.ndarray, settings: Settings
    ) -> np.ndarray | None:
        solved = partial(self.solved, solver=solver, petsc_options=settings.petsc_options)
        return interpolation_gains(self.system, solver, mu_train, settings, solved)

    def reduced_solution(self, mu: np.ndarray, coordinates: np.ndarray, basis: VectorStore) -> Any:
        return self.solution(self.lifted(mu, basis.combine(coordinates)))

    def full_solution(
        self, mu: np.ndarray, solver: Solver, petsc_options: dict[str, Any] | None
    ) -> tuple[Any, list[str]]:
        with self.solved(mu, solver, petsc_options) as full:
            return self.solution(full.values), full.doubts

    def validate(
        self,
        parts: Any,
        mu_test: np.ndarray,
        basis: VectorStore,
        solver: Solver,
        petsc_options: dict[str, Any] | None,
    ) -> tuple[Validation, list[str]]:
        solved = partial(self.solved, solver=solver, petsc_options=petsc_options)
        return validate(parts, mu_test, lambda mu, a: self.lifted(mu, basis.combine(a)), solved)

    def write(
        self, path: Path, mu: np.ndarray, solutions: Iterable[Any], times: np.ndarray | None = None
    ) -> None:
        state, labels = self._reference.state, range(len(mu)) if times is None else times

        def steps() -> Generator[tuple[float, list[fem.Function]]]:
            for time, value, solution in zip(labels, mu, solutions, strict=True):
                with ExitStack() as stack:
                    if state.shape:
                        stack.enter_context(self.data.as_read())
                        stack.enter_context(state.at(value))
                    yield time, solution if self.space.is_blocked else [solution]

        with closing(steps()) as series:
            write_series(path, self.space, series)
