"""The solutions at all steps, as a sequence that holds none of them."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...system.nonlinear.loop import Loop
from .plain_loop import PlainLoop


class Trajectory(Sequence):
    """One solution for each of the `times`, made anew when it is asked for. That is collective."""

    def __init__(self, times: np.ndarray, solution_at: Callable[[int], Any]) -> None:
        self.times, self._solution_at = times, solution_at

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        steps = range(len(self))
        if isinstance(index, slice):
            return Trajectory(self.times[index], lambda i: self._solution_at(steps[index][i]))
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no step {index} in a trajectory of {len(self)} steps.")
        return self._solution_at(steps[index])

    def __repr__(self) -> str:
        return f"<trajectory of {len(self):,} steps>"


def one_trajectory(mu: np.ndarray, solutions: Iterable[Any]) -> Trajectory:
    """The one that a file can hold."""
    if len(mu) != 1:
        raise ValueError(
            f"mu holds {len(mu)} values, but a file holds one trajectory. Write each to a path of "
            "its own."
        )
    return next(iter(solutions))


class Replay:
    """The values at any step of a loop, which starts again to go back."""

    def __init__(self, start: Callable[[], PlainLoop | Loop], steps: int) -> None:
        self._start, self._loop, self._steps = start, start(), steps

    def __call__(self, step: int) -> np.ndarray:
        """The whole solution."""
        if step + 1 < self._loop.done:
            self._loop.destroy()
            self._loop = self._start()
        while self._loop.done <= step:
            self._loop.advance()
        if self._loop.done == self._steps:
            self._loop.destroy()
        return self._loop.values
