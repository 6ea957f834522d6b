"""The time and the signals at each step, and where they stand in a point of a `Scheme`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...formulas.coefficients import Coefficients
from ...parameters.cells import as_numbers
from ...parameters.names import FIXED, SELECTORS, Parameters

_MARGIN = 1e-3


@dataclass(frozen=True)
class Inputs:
    """What a scheme reads besides μ.

    Attributes:
        parameters: Those of μ.
        names: Those of the time and then of the signals.
        values: A row of them for each step.
        start: The row for the initial states.
        replaceable: The signals that no matrix and no update depends on.
        slots: The number of states, and one for the new solution.
    """

    parameters: Parameters
    names: Parameters
    values: np.ndarray
    start: np.ndarray
    replaceable: tuple[str, ...]
    slots: int

    @property
    def times(self) -> np.ndarray:
        """A copy of the time at each step."""
        return self.values[:, 0].real.copy()

    def of_points(self, fixed: int) -> Parameters:
        """The names in a point, when there are so many fixed vectors."""
        shapes = self.parameters.shapes | self.names.shapes
        shapes |= dict.fromkeys(SELECTORS, (self.slots,))
        shapes |= {FIXED: (self.slots - 1, fixed)} if fixed else {}
        return Parameters(shapes, self.parameters.dtype)

    @cached_property
    def selectors(self) -> list[range]:
        """The columns of each selector. Those of the fixed vectors' weights follow."""
        first = len(self.parameters.labels) + len(self.names.labels)
        return [range(i, i + self.slots) for i in (first, first + self.slots)]

    def columns(self, name: str) -> np.ndarray:
        """Those of one signal in `values`."""
        return self.names.split(np.arange(len(self.names.labels)))[name].ravel()

    @cached_property
    def _changing(self) -> frozenset[int]:
        columns = np.flatnonzero((self.values != self.values[0]).any(axis=0))
        return frozenset((columns + len(self.parameters.labels)).tolist())

    def change(self, formulas: Coefficients) -> bool:
        """Whether these formulas may have other values at each step."""
        return not self._changing.isdisjoint(formulas.columns)

    def points(self, mu: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each row of `mu` with each row of `values`, and selectors of ones."""
        points = np.ones((len(mu), len(values), self.selectors[1].stop), mu.dtype)
        points[..., : mu.shape[1]] = mu[:, None]
        points[..., mu.shape[1] : self.selectors[0].start] = values
        return points

    def leaves_range(self, other: Inputs, read: Collection[int]) -> list[str]:
        """The signals in these columns of a point that `other` takes beyond their trained range."""

        def is_beyond(column: int) -> bool:
            first, second = trained_range(self.values[:, column])
            shares = (other.values[:, column] - first) / (second - first)
            return bool((np.abs(shares - np.clip(shares.real, 0, 1)) > _MARGIN).any())

        offset = len(self.parameters.labels)
        return [
            name
            for name in self.replaceable
            if any(offset + column in read and is_beyond(column) for column in self.columns(name))
        ]

    def replaced(self, signals: Any) -> Inputs:
        """The same with the user's argument `signals`."""
        if not isinstance(signals, Mapping):
            raise ValueError(
                f"signals is {signals!r:.80}. Pass a mapping from names among "
                f"{list(self.replaceable)} to one value for each step."
            )
        values = self.values.copy()
        for name, given in signals.items():
            if name not in list(self.names.shapes)[1:]:
                raise ValueError(
                    f"signals has {name!r:.80}, which is no signal of this problem. Those that can "
                    f"be replaced are {list(self.replaceable)}; others go in TimeSteps(signals=)."
                )
            if name not in self.replaceable:
                raise ValueError(
                    f"signals has {name!r}, which cannot be replaced, as it is not only in the "
                    "load, the Dirichlet data and the outputs. Train again with the new values, "
                    "or write it as a formula of t and the parameters."
                )
            request = self.names.shapes[name], len(values), values.dtype
            values[:, self.columns(name)] = signal_values(name, given, *request)
        return replace(self, values=values)


def signal_values(
    name: str, given: Any, shape: tuple[int, ...], steps: int, dtype: np.dtype
) -> np.ndarray:
    """The user's values of one signal, with a flat row for each step."""
    argument = f"signals[{name!r}]"
    if isinstance(given, np.ndarray) and given.dtype == bool:  # On and off.
        given = 1.0 * given
    values = as_numbers(given, argument, dtype, [name])
    if values.shape != (steps, *shape) and (values.shape, shape) != ((steps,), (1,)):
        raise ValueError(
            f"{argument} has shape {values.shape}, but there are {steps} steps. Pass one value for "
            f"each step, in an array of shape {(steps, *shape)}."
        )
    values = values.reshape(steps, -1)
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise ValueError(
            f"{argument} is not finite at step {is_finite.argmin()} (counted from 0). Replace such "
            "values."
        )
    return values


def trained_range(values: np.ndarray) -> tuple[complex, complex]:
    """The ends of what training tries for an entry of a signal: two values that are far apart."""
    first = values[np.abs(values - values[0]).argmax()]
    second = values[np.abs(values - first).argmax()]
    if first == second:
        return first, 1.5 * first or 1.0
    return (first, second) if abs(first) < abs(second) else (second, first)
