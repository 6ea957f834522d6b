"""`TimeSteps`: what the user's time loop does around the solve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from ...distributed.arrays import SCALAR
from ...online.stepping.inputs import signal_values
from ...parameters.cells import as_numbers


class TimeSteps:
    """The loop in which the forms of `ParametricForms` or `NonlinearForms` are those of one step.

    Args:
        times: One value for each step, rising. The initial time is not among them.
        previous: Each Function that holds an earlier state, with what it becomes after a step: a
            linear combination of the new solution and these Functions, all taken before any is
            updated. The new solution is the trial function, or the `u` of `NonlinearForms`. BDF2
            is ``{u_n: u, u_nn: u_n}``.
        t: The Constant that holds a step's time during its solve.
        initial: For Functions of `previous`, UFL expressions that may hold parameters. One that is
            not named starts from the values that it has when the forms are read.
        signals: By name, a Constant and its value at each step. Those that are only in the load,
            the Dirichlet data and the outputs can be replaced in a query of a linear model.

    Raises:
        ValueError: For a bad argument.
    """

    def __init__(
        self,
        times: Any,
        previous: Mapping[fem.Function, Any],
        *,
        t: fem.Constant | None = None,
        initial: Mapping[fem.Function, Any] | None = None,
        signals: Mapping[str, tuple[fem.Constant, Any]] | None = None,
    ) -> None:
        self.times = _rising(times)
        self.previous = _by_function("previous", previous, "{u_n: u}")
        if not self.previous:
            raise ValueError(
                "previous is empty. Name the Function that holds the last solution, as in {u_n: u}."
                " If there is none, each step is a stationary problem: make t a parameter."
            )
        self.initial = _by_function("initial", {} if initial is None else initial, "{u_n: k*x[0]}")
        for function in self.initial.keys() - self.previous.keys():
            raise ValueError(
                f"initial has the Function {function.name!r}, which previous has not. Name only "
                "the whole Functions of previous, with ufl.as_vector for the fields of a mixed one."
                " Others that hold parameters go in data=."
            )
        if t is not None and _constant("t", t).ufl_shape:
            raise ValueError(f"t has the shape {t.ufl_shape}. Pass a scalar Constant.")
        self.t, self.signals = t, _signals({} if signals is None else signals, len(self.times))

    def __repr__(self) -> str:
        times, names = self.times, ", ".join(function.name for function in self.previous)
        return (
            f"TimeSteps({len(times):,} steps from t = {times[0]:g} to {times[-1]:g}, for {names})"
        )


def _rising(times: Any) -> np.ndarray:
    values = as_numbers(times, "times", np.dtype(complex), ["t"])
    if values.ndim != 1 or not len(values) or values.imag.any() or not np.isfinite(values).all():
        raise ValueError(
            f"times is {times!r:.80}. Pass one finite real value for each step, such as "
            "dt*np.arange(1, steps + 1)."
        )
    values = values.real.copy()
    for step in np.flatnonzero(np.diff(values) <= 0):
        raise ValueError(
            f"times does not rise: {values[step + 1]:g} follows {values[step]:g} at step "
            f"{step + 1} (counted from 0). Pass each step's own time, and not its length."
        )
    return values


def _by_function(argument: str, given: Any, example: str) -> dict[fem.Function, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(key, fem.Function) for key in given):
        raise ValueError(
            f"{argument} must map Functions to UFL expressions, as in {example}. Name a mixed "
            "Function whole, and not its fields."
        )
    return dict(given)


def _constant(argument: str, given: Any) -> fem.Constant:
    if not isinstance(given, fem.Constant) or given.dtype != SCALAR:
        raise ValueError(
            f"{argument} is {given!r:.80}. Pass the whole fem.Constant that the forms contain, of "
            "type dolfinx.default_scalar_type."
        )
    return given


def _signals(given: Any, steps: int) -> dict[str, tuple[fem.Constant, np.ndarray]]:
    is_pair = lambda item: isinstance(item, tuple | list) and len(item) == 2  # noqa: E731
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and name and is_pair(item) for name, item in given.items()
    ):
        raise ValueError(
            "signals must map names to a Constant and its values, as in {'power': (p, values)}."
        )
    found = {}
    for name, (constant, values) in given.items():
        shape = tuple(_constant(f"signals[{name!r}][0]", constant).ufl_shape)
        rows = signal_values(name, values, shape, steps, SCALAR)
        found[name] = constant, rows.reshape(steps, *shape).copy()
    return found
