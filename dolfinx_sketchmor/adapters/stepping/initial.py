"""The states before the first step."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...distributed.ranks import largest
from ...formulas.expressions import ONE
from ...system.terms import LocalTerm
from ..data import ReadData
from ..expressions import as_expression
from ..numbering import cell_dofs
from ..sampling import Expanded, terms_of_function
from ..splitting.scalarize import UnsupportedExpression, reading
from ..state import State, terminals_of
from ..varying.function import Interpolated
from .states import States
from .time_steps import TimeSteps


@dataclass(frozen=True)
class ReadSteps:
    """A `TimeSteps`, with copies of what its Functions and Constants held when it was read.

    The user's own loop may change those at any time afterwards.
    """

    steps: TimeSteps
    functions: dict[fem.Function, fem.Function]
    constants: dict[fem.Constant, np.ndarray]

    @classmethod
    def of(cls, time: Any) -> ReadSteps:
        """From the user's argument `time`."""
        if not isinstance(time, TimeSteps):
            raise ValueError(f"time is a {type(time).__name__}. Pass TimeSteps(times, previous).")
        options = {"t": time.t, "initial": time.initial, "signals": time.signals}
        steps = TimeSteps(time.times, time.previous, **options)
        functions = {function: _copied(function) for function in steps.previous}
        constants = [own for own, _ in steps.signals.values()] + [steps.t] * (steps.t is not None)
        return cls(steps, functions, {own: own.value.copy() for own in constants})

    @property
    def start_time(self) -> float:
        """What `t` held."""
        return -np.inf if self.steps.t is None else float(self.constants[self.steps.t].real)


def _copied(function: fem.Function) -> fem.Function:
    """Whole, even of a view on a subspace."""
    is_view = len(function.function_space.component())
    copy = function.collapse() if is_view else function.copy()
    copy.x.scatter_forward()
    return copy


class InitialStates:
    """The argument `initial`, and the values of the other states.

    Attributes:
        interpolants: What each named Function stands for.
        terminals: The Functions and Constants in their formulas.
    """

    def __init__(self, time: ReadSteps, states: States, state: State, data: ReadData) -> None:
        self._time, self._states, self._translate = time, states, state.separator.translate
        self.interpolants: dict[fem.Function, Interpolated] = {}
        self.terminals: set[Any] = set()
        held = {*time.functions, *time.constants}
        for function, given in time.steps.initial.items():
            with reading(name := f"initial[{function.name}]"):
                value = self._at_the_start(function, as_expression(given), state)
                own = state.interpolant(name, time.functions[function].copy(), value)
            self.interpolants[function] = self._translate.varying[own.function] = own
            self.terminals |= (
                terminals_of(value) | (read := terminals_of(as_expression(given))) - held
            )
            if not read.isdisjoint(held):
                self._warn_if_after_a_loop(function)
            data.add_terminals(name, value)
        self._comm = next(iter(states.places.values())).space.comm
        for function in (own for own in states.functions if own not in self.interpolants):
            self._check_values(function)

    def _at_the_start(self, function: fem.Function, value: Expr, state: State) -> Expr:
        """With numbers for the time and the signals, and copies of the states."""
        time, used = self._time, terminals_of(value)
        if time.steps.t in state.reached_from(used) and time.start_time >= time.steps.times[0]:
            raise UnsupportedExpression(
                f"depends on t, which holds {time.start_time:g} and so no time before the first "
                "step. Set t.value to the initial time before you create the forms."
            )
        for other in used & time.steps.initial.keys() - {function}:
            raise UnsupportedExpression(
                f"contains {other.name!r}, which has an initial value too. Write that formula in "
                "its place."
            )
        numbers = {own: as_expression(values) for own, values in time.constants.items()}
        return ufl.replace(value, time.functions | numbers)

    def _check_values(self, function: fem.Function) -> None:
        size = largest(self._comm, self._time.functions[function].x.array)
        if size == np.inf:
            raise ValueError(
                f"previous has the Function {function.name!r}, whose values are not finite. Give "
                "it the initial state."
            )
        if size:
            self._warn_if_after_a_loop(function)

    def _warn_if_after_a_loop(self, function: fem.Function) -> None:
        if self._time.start_time >= self._time.steps.times[-1] * (1 - 1e-9) > 0:
            warnings.warn(
                f"t holds the last of the times, as after a time loop, so {function.name!r} may "
                "start from what that loop has left. Reset the states, the signals and t first.",
                stacklevel=6,
            )

    def _whole(self, function: fem.Function, array: np.ndarray) -> np.ndarray:
        dofs = cell_dofs(self._time.functions[function].function_space, slice(None))
        return self._states.places[function].whole(array[dofs])

    def terms(self, expanded: Expanded) -> list[list[LocalTerm]]:
        """Those of each state. Any that are not yet `expanded` are left out."""
        found = []
        for function, copy in self._time.functions.items():
            terms: Any = [(ONE, copy.x.array)]
            if own := self.interpolants.get(function):
                terms = terms_of_function(own.function, self._translate, expanded)
            found.append([LocalTerm(theta, self._whole(function, array)) for theta, array in terms])
            if any(largest(self._comm, term.values) == np.inf for term in found[-1]):
                raise ValueError(f"initial[{function.name}] is not finite. Check its formula.")
        return found

    def values(self, point: np.ndarray) -> np.ndarray:
        """The states from the untouched formulas, while the state is at `point`."""
        found = []
        for function, copy in self._time.functions.items():
            if own := self.interpolants.get(function):
                own.update(point)
                copy = own.function
            found.append(self._whole(function, copy.x.array))
        return np.array(found, SCALAR)
