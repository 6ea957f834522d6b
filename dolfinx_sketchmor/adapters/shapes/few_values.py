"""Finds the few distinct values of something that is piecewise constant but for round-off."""

from fractions import Fraction

from mpi4py import MPI

import numpy as np

from ...distributed.ranks import any_rank

_SAME = 1e-10


def few_values(
    comm: MPI.Comm, samples: np.ndarray, scales: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """A label for each entity and the values of each label; ``None`` for more than `limit`.

    `samples` is (entities, points, columns), and `scales` has the size of each column.
    """
    rows, slack = samples[:, 0], _SAME * scales
    if any_rank(comm, not (np.abs(samples - rows[:, None]) <= slack).all()):
        return None
    labels, left = np.zeros(len(rows), int), np.arange(len(rows))
    values: list[np.ndarray] = []
    while offers := [row for offer in comm.allgather(rows[left[:1]]) for row in offer]:
        if len(values) == limit:
            return None
        is_same = (np.abs(rows[left] - offers[0]) <= slack).all(axis=1)
        labels[left[is_same]], left = len(values), left[~is_same]
        values.append(offers[0])
    table = np.reshape(values, (len(values), rows.shape[1]))
    tidy = np.vectorize(_tidy, otypes=[float])
    result = tidy(table.real, scales)
    return labels, result + 1j * tidy(table.imag, scales) if table.imag.any() else result


def _tidy(value: float, scale: float) -> float:
    """Without its round-off, so that zeros cancel, and equal numbers are equal on any ranks."""
    if abs(value) <= _SAME * scale:
        return 0.0
    simple = float(Fraction(value).limit_denominator(1000))
    return simple if abs(simple - value) <= 1e-12 * abs(value) else float(f"{value:.11e}")
