"""Batches of flat parameter vectors as sets."""

import numpy as np

_DECADES = 30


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


class Distances:
    """Those between parameter values, with each entry over the range that it has in `rows`.

    An entry that is positive and spans decades there counts by its logarithm.
    """

    def __init__(self, rows: np.ndarray) -> None:
        real = _real(rows)
        self._least = real.min(axis=0)
        self._is_wide = (self._least > 0) & (real.max(axis=0) > _DECADES * self._least)
        scaled = self._scaled(rows)
        self._origin, widths = scaled.min(axis=0), np.ptp(scaled, axis=0)
        self._weights = np.divide(1, widths, out=np.zeros(len(widths)), where=widths > 0)

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        real, wide = _real(rows), self._is_wide
        real[:, wide] = np.log(np.maximum(real[:, wide], self._least[wide] / _DECADES))
        return real

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The squared distance of each row of `first` from each of `second`."""
        a, b = ((self._scaled(own) - self._origin) * self._weights for own in (first, second))
        return np.vecdot(a, a)[:, None] + np.vecdot(b, b) - 2 * a @ b.T


def _real(rows: np.ndarray) -> np.ndarray:
    return np.hstack([rows.real, rows.imag]) if rows.dtype.kind == "c" else rows.copy()


def _keys(rows: np.ndarray) -> list[bytes]:
    return [row.tobytes() for row in rows + 0]  # Adding zero turns -0.0 into 0.0.
