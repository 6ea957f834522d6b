"""Signals to train with, so that a model serves any other.

The response to a signal is a sum of responses to its frequencies. A jump shows the slowest, noise
all of them, and alternating noise the fastest, which the others would drown.
"""

from collections.abc import Collection, Iterator

import numpy as np

from ...online.stepping.inputs import Inputs, trained_range


def excitations(inputs: Inputs, read: Collection[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of tables of the inputs that differ in one entry of a signal that can be replaced.

    `read` are the columns of a point that matter. Values stay in the range of the given ones, as
    the forms need not be linear in them.
    """
    rng, (steps, width) = np.random.default_rng(0), inputs.values.shape
    first = len(inputs.parameters.labels)
    columns = [i for name in inputs.replaceable for i in inputs.columns(name) if first + i in read]
    low, high = np.array([trained_range(values) for values in inputs.values.T]).T

    def table(shares: np.ndarray) -> np.ndarray:
        values = inputs.values.copy()
        values[:, columns] = (low + shares * (high - low))[:, columns]
        return values

    for column in columns:
        alternating = 0.5 + (-1) ** np.arange(steps) * rng.uniform(0.25, 0.5, steps)
        for own, base in ((1.0, 0.0), (rng.random(steps), 0.5), (alternating, 0.5)):
            shares = rng.random((steps, width)) if base else np.ones((steps, width))
            other = shares.copy()
            shares[:, column], other[:, column] = own, base
            yield table(shares), table(other)
