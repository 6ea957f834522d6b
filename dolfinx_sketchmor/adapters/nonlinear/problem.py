"""A nonlinear problem, with or without time steps, as training sees it."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ...distributed.arrays import destroying, scaled, to_mat
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ONE
from ...offline.growing_arrays import VectorStore
from ...offline.nonlinear.comparison import validate_nonlinear
from ...offline.nonlinear.greedy import NonlinearGreedy
from ...offline.nonlinear.pod import NonlinearPod
from ...offline.nonlinear.problem import NonlinearProblem
from ...offline.settings import Settings
from ...offline.sketcher import Sketcher
from ...offline.stepping.field_basis import FieldBasis
from ...offline.validation import Validation
from ...online.nonlinear.parts import FIXED_SIGNALS, NO_BOUNDS
from ...parameters.sets import Distances
from ...system.affine import AffineSystem
from ...system.nonlinear.continuation import Continuation, Origin
from ...system.nonlinear.loop import Loop
from ...system.stepping.fields import Companions
from ...system.terms import AffineSum, LocalTerm
from ..space import Space
from ..stepping.fields import fields_of_space
from ..stepping.trajectory import Replay, Trajectory, one_trajectory
from ..writers import write_series
from .residual import Residual
from .snes import Newton
from .terms import AMPLITUDES, Terms

_PROBED_POINTS = 16


class ResidualProblem(NonlinearProblem):
    """What `NonlinearForms` stands for. `Problem` documents the methods."""

    space: Space

    def __init__(self, read: Residual) -> None:
        self.read, self.space, self.comm = read, read.space, read.space.comm
        self.parameters, self.has_time_steps = read.parameters, read.inputs is not None
        self.methods = {"greedy": NonlinearGreedy, "pod": NonlinearPod}

    @property
    def system(self) -> AffineSystem:
        return self._terms.system

    def fitted(self, mu_train: np.ndarray, tol: float) -> ResidualProblem:
        other = copy.copy(self)
        with self.read.data.as_read():
            terms = Terms(self.read, mu_train, tol)
        other._take(terms)
        other.fit = mu_train, tol
        return other

    def _take(self, terms: Terms) -> None:
        self._terms, self.course, self.halo = terms, terms.course, terms.halo
        self.residual, self.outputs = terms.residual, terms.outputs
        self.fixed, self.seeds = terms.fixed, terms.seeds
        fields = fields_of_space(self.space, terms.system.layout)
        self.fields = fields if self.has_time_steps else replace(fields, alike=[])

    def refitted(self, mu_train: np.ndarray, tol: float) -> ResidualProblem:
        return self.fitted(mu_train, tol) if len(self.system.interpolation_errors) else self

    def with_system(self, system: AffineSystem) -> ResidualProblem:
        return self  # The order of its terms depends on them alone.

    def with_signals(self, signals: Any) -> NoReturn:
        raise ValueError(FIXED_SIGNALS)

    def with_cell_names(self, names: Any) -> ResidualProblem:
        return ResidualProblem(self.read.renamed(names))

    def require_solvable(self, mu: np.ndarray) -> None:
        """Only a solve can tell."""

    def require_unambiguous(self, mu_train: np.ndarray) -> None:
        """The solutions that test a model would show another branch of a root."""

    def doubts(self) -> list[str]:
        return self.read.data.doubts("For a time loop, pass time=TimeSteps(times, {u_n: u}, t=t).")

    @staticmethod
    def certify(*_: Any) -> NoReturn:
        raise ValueError(f"certify cannot bound this error. {NO_BOUNDS}")

    def require_supported(self, settings: Settings) -> None:
        causes = {
            "method='exact_pod' has no advantage over 'pod'": settings.method == "exact_pod",
            "dual has no dual problem to solve": settings.dual,
            f"projection={settings.projection!r} has no affine terms to sketch": (
                settings.projection not in ("auto", "galerkin")
            ),
            "keep_basis=False, like a SnapshotSketch, has no vectors to fit a quadrature to": (
                not settings.keep_basis
            ),
        }
        for cause in (cause for cause, applies in causes.items() if applies):
            raise ValueError(
                f"The forms are nonlinear, and then {cause}. Use a SketchedReducedBasis without "
                "that option."
            )
        if str((settings.petsc_options or {}).get("snes_type")).startswith("vi"):
            raise ValueError(
                "petsc_options asks for a variational inequality, whose bounds a reduced model "
                "would not keep. Write them into F as a penalty, as with ufl.max_value."
            )

    def _formulas(self, mu: np.ndarray) -> Iterator[tuple[Coefficients, np.ndarray]]:
        """All those of the parameters alone, with the points at which they are needed."""
        course, integrals = self.course, [self.residual, *self.outputs.values()]
        lists = [course.lifting, course.updates, *(own.formulas for own in integrals)]
        yield course.initial, course.points(mu, None)
        for step in range(course.steps):
            points = course.points(mu, step)
            yield from ((formulas, points) for formulas in lists)

    def check_request(self, mu_train: np.ndarray, settings: Settings) -> None:
        self.require_supported(settings)
        for formulas, points in self._formulas(mu_train):
            formulas(points)

    def where_defined(self, mu: np.ndarray) -> np.ndarray:
        is_finite = np.ones(len(mu), bool)
        for formulas, points in self._formulas(mu):
            for values in formulas.unchecked(points):
                is_finite &= np.isfinite(values)
        return mu[self.comm.bcast(is_finite)]

    def solver(self, petsc_options: dict[str, Any] | None) -> Any:
        return Continuation(Newton(self.read, self.system, petsc_options), self.system)

    def basis(self, sketcher: Sketcher, mu_train: np.ndarray, settings: Settings) -> FieldBasis:
        basis = FieldBasis(sketcher, keep=True)
        basis.projection_name = "galerkin"
        return basis

    def loop(
        self, solver: Continuation, mu: np.ndarray, origin: Origin | None = None, sign: int = 0
    ) -> Loop:
        course, read = self.course, self.read
        states = read.first_states(course.points(mu[None], None)[0])
        origin = origin or Origin(course.points(mu[None], 0)[0], read.start)
        return Loop(solver, course, mu, states, origin, sign)

    def first_point(self, mu_train: np.ndarray) -> np.ndarray:
        held = np.nan_to_num(self.read.held[None, : mu_train.shape[1]])
        return mu_train[self.comm.bcast(Distances(mu_train)(mu_train, held).argmin())]

    def loop_on_branch(self, solver: Continuation, mu: np.ndarray) -> Loop:
        if self.has_time_steps or solver.first_point is None:
            return self.loop(solver, mu)
        if not solver.home:
            first = self.loop(solver, solver.first_point)
            first.advance()
            solver.home = Origin(first.point, first.values), first.sign
        return self.loop(solver, mu, *solver.home)

    @contextmanager
    def companions(
        self, solver: Continuation, point: np.ndarray, slots: np.ndarray
    ) -> Iterator[Companions | None]:
        if len(self.fields.masks) == 1:
            yield None
            return
        with solver.newton.at(point, slots[1:]):
            local = solver.newton.jacobian(slots[0])
        with destroying(to_mat(self.comm, local)) as (matrix,):
            term = LocalTerm(ONE, scaled(matrix, self.system.layout.free))
        system = replace(self.system, operator=AffineSum(self.comm, [term]))
        with destroying(*system.operator.tensors):
            yield Companions(system, self.fields, np.ones((1, 1)))

    def untouched(
        self, point: np.ndarray, slots: np.ndarray
    ) -> tuple[np.ndarray, dict[str, complex]]:
        with self.read.at(point, slots):
            return self.read.assemble(point), self.read.outputs(slots[0])

    def probed(self, probe: np.ndarray) -> np.ndarray:
        assert self.fit
        terms, course, mu_train, rows = self._terms, self.course, self.fit[0], []

        def measured(point: np.ndarray, amplitude: float) -> np.ndarray:
            residual, outputs = self.untouched(point, terms.slots(amplitude, probe))
            with np.errstate(all="ignore"):
                block = np.array([residual, *(value * probe for value in outputs.values())])
                return np.where(np.abs(block) < 1e100, block, 0)

        # A term may vanish for most steps or parameter values, so all steps have a share.
        turns = np.arange(max(course.steps, _PROBED_POINTS))
        mu = mu_train[np.linspace(0, len(mu_train) - 1, len(turns)).astype(int)]
        points = course.points(mu, turns % course.steps)
        for amplitude in AMPLITUDES:
            rows += list(measured(terms.point, amplitude))
        for amplitude in AMPLITUDES[1:3]:
            shares = zip(2 + np.cos(turns), points, strict=True)
            rows += list(np.asarray(sum(w * measured(point, amplitude) for w, point in shares)))
        for own in course.points(mu[[0, -1]], None):
            rows += list(self.read.first_states(own))
        return np.array(rows)

    def reduced_solution(self, mu: np.ndarray, coordinates: np.ndarray, basis: VectorStore) -> Any:
        system, course = self.system, self.course

        def solution_at(step: int) -> Any:
            lifting = system.vector_at(system.lifting, course.points(mu[None], step)[0])
            x = coordinates[step] if course.states else coordinates
            return self.space.function(lifting + basis.combine(x), "u")

        return self._sequence(solution_at)

    def _sequence(self, solution_at: Any) -> Any:
        inputs = self.read.inputs
        return Trajectory(inputs.times, solution_at) if inputs else solution_at(0)

    def full_solution(
        self, mu: np.ndarray, solver: Any, petsc_options: dict[str, Any] | None
    ) -> tuple[Any, list[str]]:
        values_at = Replay(partial(self.loop_on_branch, solver, mu), self.course.steps)
        return self._sequence(lambda step: self.space.function(values_at(step), "u")), []

    def validate(
        self,
        parts: Any,
        mu_test: np.ndarray,
        basis: VectorStore,
        solver: Any,
        petsc_options: dict[str, Any] | None,
    ) -> tuple[Validation, list[str]]:
        with destroying(solver):
            return validate_nonlinear(self, parts, mu_test, basis, solver), []

    def write(self, path: Path, mu: np.ndarray, solutions: Iterable[Any]) -> None:
        labels: Any = range(len(mu))
        if inputs := self.read.inputs:
            labels, solutions = inputs.times, one_trajectory(mu, solutions)
        blocks = (own if self.space.is_blocked else [own] for own in solutions)
        write_series(path, self.space, zip(labels, blocks, strict=True))
