"""What a parameter value must satisfy for the problem to have a solution at all."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..formulas.coefficients import Coefficients
from ..formulas.expressions import Expression
from ..parameters.names import Parameters


class Condition(NamedTuple):
    """The `message` applies where the `formula` is positive. It may have a place for ``{mu}``."""

    formula: Expression
    message: str
    refuses: bool = True


class Conditions:
    """Some of them, evaluated together."""

    def __init__(self, conditions: Iterable[Condition] = ()) -> None:
        self._conditions = tuple(dict.fromkeys(conditions))
        self.formulas = Coefficients(condition.formula for condition in self._conditions)

    def __len__(self) -> int:
        return len(self._conditions)

    def __iter__(self) -> Iterator[Condition]:
        return iter(self._conditions)

    def _broken(self, mu: np.ndarray) -> list[tuple[Condition, np.ndarray]]:
        values = (np.broadcast_to(np.real(own) > 0, len(mu)) for own in self.formulas.unchecked(mu))
        return [(own, rows) for own, rows in zip(self, values, strict=True) if rows.any()]

    def refused(self, mu: np.ndarray) -> np.ndarray:
        """At which rows of a batch there is no solution."""
        found = (rows for condition, rows in self._broken(mu) if condition.refuses)
        return np.any([np.zeros(len(mu), bool), *found], axis=0)

    def require(self, mu: np.ndarray, parameters: Parameters) -> None:
        """Refuse a batch with such a row, and warn of any other condition that it breaks."""
        broken = self._broken(mu) if self._conditions else ()
        for condition, rows in broken:
            if condition.refuses:
                place = f"mu = ({parameters.describe(mu[rows.argmax()])})"
                raise ValueError(condition.message.replace("{mu}", place))
        for message in dict.fromkeys(condition.message for condition, _ in broken):
            warnings.warn(message, stacklevel=3)
