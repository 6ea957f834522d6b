"""Batches of flat parameter vectors as sets."""

import numpy as np


def is_among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `rows` equal a row of `others`."""
    known = set(_keys(others))
    return np.array([key in known for key in _keys(rows)], bool)


def without_repeats(rows: np.ndarray) -> np.ndarray:
    """The first of each set of equal rows, in their order."""
    firsts: dict[bytes, int] = {}
    for index, key in enumerate(_keys(rows)):
        firsts.setdefault(key, index)
    return rows[list(firsts.values())]


def between(rows: np.ndarray, count: int, rng: np.random.Generator, listed: int = 0) -> np.ndarray:
    """Random points, each on the line between two of `rows`.

    The last `listed` entries, such as the time of a step, take only values that `rows` have.
    """
    first, second = rng.choice(rows, (2, count))
    is_free = np.arange(rows.shape[1]) < rows.shape[1] - listed
    return first + rng.random((count, 1)) * (second - first) * is_free


def spread(rows: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of `rows`, from all over the batch."""
    return rows[:: -(-len(rows) // most)]


def _keys(rows: np.ndarray) -> list[bytes]:
    return [row.tobytes() for row in rows + 0]  # Adding zero turns -0.0 into 0.0.
