"""What a parameter value must satisfy for the problem to have a solution at all."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..formulas.coefficients import Coefficients
from ..formulas.expressions import Expression
from ..parameters.names import Parameters


@dataclass(frozen=True)
class Conditions:
    """Each formula is positive where its message applies. The message has a place for ``{mu}``."""

    formulas: Coefficients
    messages: tuple[str, ...]

    @classmethod
    def of(cls, pairs: Iterable[tuple[Expression, str]] = ()) -> Conditions:
        """The conditions from pairs of a formula and its message."""
        unique = dict(pairs)
        return cls(Coefficients(unique), tuple(unique.values()))

    def __len__(self) -> int:
        return len(self.messages)

    def __add__(self, other: Conditions) -> Conditions:
        return Conditions.of(
            zip((*self.formulas, *other.formulas), self.messages + other.messages, strict=True)
        )

    def broken(self, mu: np.ndarray) -> np.ndarray:
        """Which conditions fail at a batch, (count, conditions)."""
        result = np.zeros((len(mu), len(self)), bool)
        for column, values in enumerate(self.formulas.unchecked(mu)):
            result[:, column] = np.real(values) > 0
        return result

    def require(self, mu: np.ndarray, parameters: Parameters) -> None:
        """Refuse a batch with a value at which one fails."""
        if self.messages and (broken := self.broken(mu)).any():
            row, column = np.argwhere(broken)[0]
            place = f"mu = ({parameters.describe(mu[row])})"
            raise ValueError(self.messages[column].replace("{mu}", place))
