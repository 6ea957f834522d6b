"""Evaluates an error indicator over the training set, shared between ranks and threads."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..distributed.ranks import collectively, summed, thread_count
from ..distributed.termination import safe_point
from ..embeddings.threads import in_workers

Indicator = Callable[[np.ndarray], np.ndarray]

FIRST_BATCH = 64
_LARGEST_BATCH = 1024
_CHUNK = 128
# Values this close count as equal, so that round-off does not choose between symmetric points.
_TIE = 1 - 1e-6


def evaluate(comm: MPI.Comm, indicator: Indicator, mu: np.ndarray) -> np.ndarray:
    """The indicator at every row of `mu`, on every rank."""
    threads = thread_count(comm)
    own = np.arange(comm.rank, len(mu), comm.size)
    rounds = -(-len(own) // (_CHUNK * threads))
    parts = np.array_split(own, min(len(own), rounds * threads)) if len(own) else []
    values = np.zeros(len(mu))
    with collectively(comm):
        results = in_workers(lambda part: indicator(mu[part]), parts, threads)
        for part, result in zip(parts, results, strict=True):
            values[part] = result
    return summed(comm, values)


def refresh_largest(
    comm: MPI.Comm,
    indicator: Indicator,
    mu: np.ndarray,
    stale: np.ndarray,
    first: int = FIRST_BATCH,
) -> None:
    """Update `stale` in place until its largest entry is current.

    An indicator that never grows with the basis is bounded by its stale values, so the points are
    visited from the largest down, and only while one of them could still win. The `first`
    batch has so many.
    """
    order = np.argsort(-stale, kind="stable")
    start, batch, best = 0, first, -1.0
    while start < len(order) and stale[order[start]] >= _TIE * best:
        safe_point()
        rows = order[start : start + batch]
        stale[rows] = evaluate(comm, indicator, mu[rows])
        best = max(best, stale[rows].max())
        start += batch
        batch = min(max(first, start // 2), _LARGEST_BATCH)


def any_above(
    comm: MPI.Comm,
    indicator: Indicator,
    mu: np.ndarray,
    stale: np.ndarray,
    limits: np.ndarray,
    first: int = FIRST_BATCH,
) -> bool:
    """Whether the indicator exceeds its limit at some point. If not, all of `stale` is current.

    The order only saves time: a point that was among the worst is likely to be so still.
    """
    order, start = np.argsort(-stale, kind="stable"), 0
    while start < len(order):
        safe_point()
        rows = order[start : start + max(first, start)]
        stale[rows] = evaluate(comm, indicator, mu[rows])
        if not (stale[rows] <= limits[rows]).all():
            return True
        start += len(rows)
    return False


def worst_point(values: np.ndarray) -> int:
    """The first index at which `values` is largest."""
    return int(np.argmax(values >= _TIE * values.max()))
