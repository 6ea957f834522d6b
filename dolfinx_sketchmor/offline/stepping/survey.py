"""Models at all training points, in each scenario of the signals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...online.stepping.parts import TrajectoryParts
from .. import sweep
from ..reserve import least_share
from ..settings import Settings
from ..sketcher import NEGLIGIBLE
from .problem import TimeProblem

# A trajectory costs as much as a batch of stationary queries.
FIRST_BATCH = 8

Measure = Callable[[dict[Any, np.ndarray]], np.ndarray]


def relative_residual(results: dict[Any, np.ndarray]) -> np.ndarray:
    """The `Measure` that `tol` limits."""
    return results["relative_residual"]


def error_measure(
    settings: Settings, gain: float, floor: float, target: float | None = None
) -> Measure:
    """The estimated relative error of the worst field, with that of interpolation and round-off.

    With a `target`, it is in units of that. More vectors are no cure for those two, so they use up
    only a part of it.
    """

    def measure(results: dict[Any, np.ndarray]) -> np.ndarray:
        errors, sizes = results["gap_norm"], results["solution_norm"]
        counts = (sizes > least_share(settings) * sizes[0]) & (errors > NEGLIGIBLE * sizes[0])
        counts[0] = sizes[0] != 0
        with np.errstate(all="ignore"):
            own = np.divide(errors, sizes, out=np.zeros(errors.shape), where=counts).max(axis=0)
            missed = np.hypot(gain * results.get("interpolation_error", 0), floor)
            if target is None:
                return np.hypot(own, missed)
            return own / np.sqrt(np.maximum(target**2 - missed**2, max(target / 2, floor) ** 2))

    return measure


def indicator(model: TrajectoryParts, measure: Measure) -> sweep.Indicator:
    """The measure as a function of a batch. It is infinite where a trajectory overflows."""

    def at(mu: np.ndarray) -> np.ndarray:
        found = [measure(model.measure(mu[rows])) for rows in model.chunks(len(mu))]
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    return at


class Survey:
    """Remembers where a measure was large, to look there first the next time."""

    def __init__(self, problem: TimeProblem, mu_train: np.ndarray) -> None:
        self._problem, self._mu = problem, mu_train
        self._last = np.full((len(problem.stepping.scenarios), len(mu_train)), np.inf)

    def largest(self, model: TrajectoryParts, measure: Measure, limit: float = np.inf) -> float:
        """Its largest value; or any above `limit`, as soon as there is one."""
        limits, schemes = np.full(len(self._mu), limit), self._problem.stepping.scenarios
        for index in np.argsort(-self._last.max(axis=1), kind="stable"):
            own = indicator(replace(model, scheme=schemes[index]), measure)
            if sweep.any_above(
                self._problem.comm, own, self._mu, self._last[index], limits, FIRST_BATCH
            ):
                return np.inf
        return float(self._last.max())
