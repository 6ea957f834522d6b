"""A sparse non-negative least-squares fit, for columns that are spread over the ranks.

It is the method of Lawson and Hanson (1974) with several new columns in each round. The ranks offer
those that promise most, and rank 0 holds only the chosen ones.
"""

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ...distributed.ranks import collectively
from ...distributed.termination import safe_point

_OFFERED, _LEAST_TAKEN, _GROWTH = 4, 4, 0.1
_DEPENDENT = 1e-12
_PATIENCE, _PROGRESS = 5, 0.99


def nonnegative_fit(
    comm: MPI.Comm, columns: np.ndarray, target: np.ndarray, tolerance: float
) -> np.ndarray:
    """Weights for this rank's rows of `columns`, whose sum over all ranks is near `target`.

    It ends at the `tolerance`, or when it gets no nearer.
    """
    sizes = np.sqrt(np.vecdot(columns, columns))
    sizes[sizes == 0] = np.inf
    first = sum(comm.allgather(len(columns))[: comm.rank])
    fit, history = _ActiveSet(target), []
    while True:
        safe_point()
        rest, names, weights = comm.bcast((fit.rest, fit.names, fit.weights))
        history.append(comm.bcast(np.linalg.norm(rest)))
        is_own = (first <= names) & (names < first + len(columns))
        is_stuck = len(history) > _PATIENCE and history[-1] > _PROGRESS * history[-_PATIENCE - 1]
        if history[-1] <= tolerance or is_stuck:
            found = np.zeros(len(columns))
            found[names[is_own] - first] = weights[is_own]
            return found / sizes
        scores, count = columns @ rest / sizes, max(_LEAST_TAKEN, int(_GROWTH * len(names)))
        scores[names[is_own] - first] = 0
        most = _OFFERED * count + 32
        best = np.argsort(-scores, kind="stable")[:most]
        leaders = np.sort(np.concatenate([[0], *comm.allgather(scores[best])]))[-most:]
        best = best[(scores[best] >= leaders[0]) & (scores[best] > 0)]
        offers = comm.gather((first + best, columns[best] / sizes[best, None]))
        with collectively(comm):
            if comm.rank == 0:
                new, offered = map(np.concatenate, zip(*offers, strict=True))
                fit.improve(new, offered, count, tolerance)


class _ActiveSet:
    """The columns with a positive weight as QR; their normal equations would lose too much."""

    def __init__(self, target: np.ndarray) -> None:
        self._target = self.rest = target
        self._q, self._r = np.empty((len(target), 0), order="F"), np.empty((0, 0), order="F")
        self.names, self.weights = np.empty(0, int), np.empty(0)

    def improve(self, names: np.ndarray, offered: np.ndarray, most: int, tolerance: float) -> None:
        """Take at `most` so many of these unit vectors, and drop those that turn negative."""
        q, known = self._q, offered @ self._q
        rests = offered - known @ q.T
        chosen = self._choice(rests, min(most, len(q) - len(self.names) - 1), tolerance)
        if not chosen:
            return
        again = rests[chosen] @ q
        new, corner = linalg.qr((rests[chosen] - again @ q.T).T, mode="economic")
        self._q = np.vstack([q.T, new.T]).T
        below = np.zeros((len(chosen), len(self.names)))
        self._r = np.asfortranarray(
            np.block([[self._r, (known[chosen] + again).T], [below, corner]])
        )
        self.names = np.append(self.names, names[chosen])
        self._settle(np.pad(self.weights, (0, len(chosen))))

    def _choice(self, rests: np.ndarray, most: int, tolerance: float) -> list[int]:
        """One by one, that which lowers the error most, given those before it."""
        gram, gains, left = rests @ rests.T, rests @ self.rest, self.rest @ self.rest
        squares, factor = gram.diagonal().copy(), np.empty((0, len(rests)))
        chosen: list[int] = []
        floors = np.maximum(_DEPENDENT**2, 1e-10 * squares)
        while len(chosen) < most and left > tolerance**2:
            shares = np.where(squares > floors, gains / np.sqrt(np.maximum(squares, floors)), 0)
            if shares.max(initial=0) <= 0:
                break
            best = int(shares.argmax())
            row = (gram[best] - factor[:, best] @ factor) / np.sqrt(squares[best])
            factor, left = np.vstack([factor, row]), left - shares[best] ** 2
            gains, squares = gains - shares[best] * row, squares - row**2
            chosen.append(best)
        return chosen

    def _settle(self, weights: np.ndarray) -> None:
        while True:
            products = self._target @ self._q
            best = linalg.solve_triangular(self._r, products, check_finite=False)
            if not len(negative := np.flatnonzero(best <= 0)):
                break
            steps = weights[negative] / np.maximum(weights[negative] - best[negative], 1e-300)
            weights = np.maximum(weights + steps.min() * (best - weights), 0)
            gone = int(negative[steps.argmin() if steps.min() else -1 - (steps[::-1]).argmin()])
            options = {"which": "col", "overwrite_qr": True, "check_finite": False}
            self._q, self._r = linalg.qr_delete(self._q, self._r, gone, **options)
            self.names, weights = np.delete(self.names, gone), np.delete(weights, gone)
        self.weights, self.rest = best, self._target - self._q @ products
