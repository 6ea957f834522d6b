"""The user's own time loop, on the untouched forms. It shares no term with a model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...distributed.arrays import multiply, scaled, to_mat
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ONE
from ...online.stepping.inputs import Inputs
from ...solvers.failures import SolveError
from ...system.affine import AffineSystem
from ...system.snapshots import ACCURATE
from ...system.stepping.solver import StepSolver
from ...system.terms import AffineSum, LocalTerm
from ..blocks import BlockForm
from ..reference import Reference
from .initial import InitialStates
from .states import States


@dataclass(frozen=True)
class Untouched:
    """The forms of a step. `load` has the states, and a reads the `columns` of a point."""

    reference: Reference
    states: States
    initial: InitialStates
    load: BlockForm
    updates: Coefficients
    columns: list[int]


class PlainLoop:
    """One trajectory, with the norm and the dofs of `like`. Its owner calls `destroy`.

    Attributes:
        done: How many steps it has taken.
        values: The last solution, whole.
    """

    def __init__(
        self,
        forms: Untouched,
        like: AffineSystem,
        inputs: Inputs,
        mu: np.ndarray,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        self._forms, self._like, self._options = forms, like, petsc_options
        self._mu, self._points = mu, inputs.points(mu[None], inputs.values)[0]
        self._owned: list[Any] = []
        with self._at(start := inputs.points(mu[None], inputs.start[None])[0, 0]):
            self._states = self._others = forms.initial.values(start)
        self.done, self.values = 0, np.zeros_like(self._states[0])
        self._before = self._states

    @contextmanager
    def _at(self, point: np.ndarray) -> Iterator[None]:
        reference = self._forms.reference
        with reference.data.as_read(), reference.state.at(point):
            yield

    def _load(self, point: np.ndarray, states: np.ndarray) -> np.ndarray:
        with self._forms.states.holding(states):
            return self._forms.load.assemble() + self._forms.reference.point_load(point)

    def _rest(self, load: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._like.balanced(load - multiply([self._matrix], values[None])[0])[0]

    def _updated(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        alpha = self._forms.updates(self._points[self.done - 1][None])
        return alpha.reshape(len(states), -1) @ np.vstack([values, states])

    def advance(self) -> np.ndarray:
        """Take a step. The matrix is assembled only if a parameter in it has changed."""
        reference, columns, point = (
            self._forms.reference,
            self._forms.columns,
            self._points[self.done],
        )
        is_new = not self._owned or (point != self._points[self.done - 1])[columns].any()
        with self._at(point):
            parts = {"a": reference.operator.assemble()} if is_new else {}
            parts |= {"L": self._load(point, self._states), "bcs": reference.boundary.values(point)}
        reference.require_finite(self._like, point, parts)
        if is_new:
            self._use(parts["a"], len(self._points) if not self.done else 1)
        try:
            found = self._solver.next_step(point, self._rest(parts["L"], parts["bcs"]))
        except SolveError as error:
            error.mu = self._mu.copy()
            raise
        self.done, self.values = (
            self.done + 1,
            self._like.centred((found + parts["bcs"])[None])[0],
        )
        self._before, self._states = self._states, self._updated(self.values, self._states)
        return self.values

    def _use(self, local: Any, repeats: int) -> None:
        self.destroy()
        like = self._like
        self._matrix = to_mat(like.comm, local)
        operator = AffineSum(like.comm, [LocalTerm(ONE, scaled(self._matrix, like.layout.free))])
        self._solver = StepSolver(replace(like, operator=operator, signs=(0,)), self._options)
        self._solver.begin(ACCURATE, repeats)
        self._owned = [self._solver, self._matrix, *operator.tensors]

    def outputs(self) -> dict[str, complex]:
        """Those of the last step."""
        with self._at(self._points[self.done - 1]), self._forms.states.holding(self._before):
            return self._forms.reference.outputs.values(self.values)

    def residual(self, values: np.ndarray) -> np.ndarray:
        """That of another trajectory, whose whole solution is passed after every step."""
        with self._at(point := self._points[self.done - 1]):
            load = self._load(point, self._others)
        self._others = self._updated(values, self._others)
        return self._rest(load, values)

    def destroy(self) -> None:
        """Free the matrix and the solver. A further step makes them again."""
        for item in self._owned:
            item.destroy()
        self._owned = []
