"""The fewest vectors and quadrature points that meet the goal. The rest estimates their error."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...online.nonlinear.parts import NonlinearParts
from .samples import error_scales, shared
from .survey import Survey, examples, whole

logger = logging.getLogger(__name__)

_WATCHED = 16
# Of the goal: what the basis may use up before the quadrature is thinned.
_FOR_THE_BASIS = 0.85
_MOST_REFITS = 3


class Delivery(NamedTuple):
    """A model, with its largest estimated error and residual on the training set."""

    model: NonlinearParts
    error: float
    residual: float


def judgements(model: NonlinearParts, mu: np.ndarray) -> np.ndarray:
    """At each point, the estimated relative error of the worst field and the relative residual."""
    found = model.measure(mu)
    errors = np.hypot((found["gaps"] / error_scales(found["sizes"])).max(axis=1), model.floor)
    residuals = np.where(found["residual"] == 0, 0, found["residual"] / found["load"])
    return np.nan_to_num(np.column_stack([errors, residuals]), nan=np.inf, posinf=np.inf)


def deliver(
    survey: Survey, sizes: Sequence[int], goal: float, tolerance: float, is_forced: bool
) -> Delivery | None:
    """On the first of these `sizes` that will do; or the last, if it `is_forced`.

    Its quadrature changes solutions by about `tolerance`.
    """
    projector, wider, mu = survey.projector, survey.model.projection, survey.mu
    watched, known, refits = np.empty(0, int), None, 0

    def judged(model: NonlinearParts, points: np.ndarray) -> np.ndarray:
        with projector.sketcher.watch("sweep"):
            return shared(projector.comm, model, points, lambda own: judgements(model, own))

    for size in sizes:
        is_last, tails = is_forced and size == sizes[-1], survey.tails[:, size]
        plain = replace(survey.model, projection=wider.first(size), wider=wider)
        while is_last or tails.max() <= _FOR_THE_BASIS * goal:
            rows = np.union1d(watched, np.argsort(-tails, kind="stable")[:_WATCHED])
            is_enough = judged(plain, mu[rows])[:, 0].max() <= _FOR_THE_BASIS * goal
            if not (is_enough or is_last):
                break
            if known is None:
                count = projector.states_needed(wider.residual.point_count)
                known = examples(projector, whole(plain), mu, count)
            thinned = projector.thinned(plain.projection, known, tolerance / 2**refits)
            errors, residuals = judged(model := replace(plain, projection=thinned), mu).T
            points = thinned.residual.point_count
            logger.info("size %d, %d points: estimated error %.3e", size, points, errors.max())
            is_hopeless = refits >= _MOST_REFITS or not is_enough
            if errors.max() <= goal or (is_last and is_hopeless):
                return Delivery(
                    model, *(min(float(own.max()), 1e300) for own in (errors, residuals))
                )
            if is_hopeless:
                break
            watched = np.union1d(watched, np.argsort(-errors, kind="stable")[:_WATCHED])
            refits += bool(judged(plain, mu[watched])[:, 0].max() <= _FOR_THE_BASIS * goal)
    return None
