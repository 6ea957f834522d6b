"""What leads from μ to each solve: the points ν, and the slots before the solution is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...formulas.coefficients import Coefficients
from ...parameters.names import Parameters


@dataclass(frozen=True)
class Course:
    """A stationary problem has one step, no inputs and no states.

    Attributes:
        parameters: Those of μ.
        inputs: What follows μ in the point of each step: the time first.
        start: The same for the initial states.
        lifting: The new solution's weights of the first fixed vectors.
        initial: The weight of each further fixed vector in its initial state.
        owners: The slot of that state.
        updates: Row by row, the weight of each slot in what a state becomes after a step.
        states: Their number.
    """

    parameters: Parameters
    inputs: np.ndarray
    start: np.ndarray
    lifting: Coefficients
    initial: Coefficients
    owners: np.ndarray
    updates: Coefficients
    states: int

    @property
    def steps(self) -> int:
        """Their number."""
        return len(self.inputs)

    @property
    def fixed(self) -> int:
        """The number of fixed vectors."""
        return len(self.lifting) + len(self.initial)

    def points(self, mu: np.ndarray, step: int | np.ndarray | None) -> np.ndarray:
        """ν for a batch: at one step, at a step for each row, or with ``None`` at the start."""
        inputs = self.start if step is None else self.inputs[step]
        return np.hstack([mu, np.broadcast_to(inputs, (len(mu), len(self.start)))])

    def alpha(self, mu: np.ndarray, step: int, index: int | None = None) -> np.ndarray:
        """The `updates` as matrices, or their derivatives along entry `index` of μ."""
        values = _along(self.updates, index)(self.points(mu, step))
        return values.reshape(len(mu), self.states, 1 + self.states)

    def first(self, mu: np.ndarray, size: int, index: int | None = None) -> np.ndarray:
        """The slots of the first step, with zero coordinates; or their derivatives."""
        slots = np.zeros((len(mu), 1 + self.states, self.fixed + size), mu.dtype)
        columns = np.arange(len(self.lifting), self.fixed)
        slots[:, self.owners, columns] = _along(self.initial, index)(self.points(mu, None))
        slots[:, 0, : len(self.lifting)] = _along(self.lifting, index)(self.points(mu, 0))
        return slots

    def after(
        self, mu: np.ndarray, step: int, slots: np.ndarray, index: int | None = None
    ) -> np.ndarray:
        """Those of the step after `step`, which keep the last coordinates as a guess.

        With `index` they are derivatives, but for the part that comes from that of `alpha`.
        """
        following = np.concatenate([slots[:, :1], self.alpha(mu, step) @ slots], axis=1)
        following[:, 0, : len(self.lifting)] = _along(self.lifting, index)(
            self.points(mu, step + 1)
        )
        return following


def _along(formulas: Coefficients, index: int | None) -> Coefficients:
    return formulas if index is None else formulas.derivative(index)
