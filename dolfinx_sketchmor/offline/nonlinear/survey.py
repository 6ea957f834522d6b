"""The model of the whole basis at the training points: where it fails, and where it is worst."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ...distributed.ranks import summed
from ...online.dense import row_norms
from ...online.nonlinear.anchors import Anchors
from ...online.nonlinear.newton import inverted, times
from ...online.nonlinear.parts import NonlinearParts
from ...parameters.sets import Distances, between, is_among
from .projecting import Projector
from .samples import Solutions, shared, solutions_of, solved

logger = logging.getLogger(__name__)

_CANDIDATES, _TRAJECTORIES, _STEPS_OF_EACH = 48, 16, 4
_MOST_ANCHORS = 1024
_LEAST_TRAJECTORIES = 48
_ROUGH = 1e-2


def whole(model: NonlinearParts) -> NonlinearParts:
    """That which answers on the basis and its reserve."""
    return replace(model, projection=model.wider or model.projection, wider=None, outputs={})


def farthest(points: np.ndarray, known: np.ndarray, distances: Distances, count: int) -> np.ndarray:
    """The indices of so many `points`, each as far as can be from the `known` and earlier ones."""
    gaps = distances(points, known).min(axis=1, initial=np.inf)
    chosen: list[int] = []
    while len(chosen) < min(count, len(points)):
        chosen.append(int(gaps.round(9).argmax()))
        gaps = np.minimum(gaps, distances(points, points[chosen[-1:]])[:, 0])
        gaps[chosen] = -1
    return np.array(chosen, int)


def examples(projector: Projector, model: NonlinearParts, mu: np.ndarray, count: int) -> Solutions:
    """Solutions for about `count` states: at the rows of `mu`, and else between them."""
    rng = projector.rng
    if projector.problem.course.states:
        count = max(_LEAST_TRAJECTORIES, count // 4)
    more = between(mu, max(count - len(mu), 0), rng)
    points = np.vstack([rng.permutation(mu)[:count], projector.problem.where_defined(more)])
    with projector.sketcher.watch("sweep"):
        return solved(projector.comm, whole(model), points)


class Survey:
    """Fits a quadrature, solves at the points `mu`, and takes a few of their true residuals.

    Attributes:
        model: Its anchors are those solutions, and its floor is the error of the quadrature.
        tails: At each point, the relative norm of what lies beyond each size of the basis, in the
            field where that is most. It is the least error that the size can have.
    """

    def __init__(
        self,
        projector: Projector,
        earlier: NonlinearParts,
        mu: np.ndarray,
        tolerance: float,
        slack: float,
    ) -> None:
        """`earlier` is the model of a smaller basis. The error may be `slack` tolerances."""
        self.projector, self.mu, self._distances = projector, mu, Distances(mu)
        last, model = whole(earlier).size, earlier
        points = whole(earlier).projection.residual.point_count * projector.size // max(last, 1)
        points = max(points * 5 // 4, 4 * projector.size)
        for _ in range(4):
            known = examples(projector, model, mu, projector.states_needed(points))
            model = projector.model(projector.equations(known, points, tolerance))
            model = self._sweep(model)
            missed = self._examine(model, min(last, projector.size * 3 // 4))
            found = model.projection.residual.point_count
            logger.info("size %d: %d points, which miss by %.1e", model.size, found, missed)
            if missed <= slack * tolerance:
                break
            points = max(3 * found // 2, 3 * points // 2)
        self.model = replace(model, floor=missed)

    def _sweep(self, model: NonlinearParts) -> NonlinearParts:
        """Each point starts from a full solution, so that none is led astray by another."""
        course, norms, size = model.course, model.norms, model.size
        is_in = norms.fields[:, None] == np.arange(len(norms.lifting_grams))

        def work(mu: np.ndarray) -> np.ndarray:
            found = solutions_of(model, mu)
            squares = np.mean(np.abs(found.coordinates) ** 2, axis=1)[..., None] * is_in
            tails = np.cumsum(np.pad(squares, [(0, 0), (0, 1), (0, 0)])[:, ::-1], axis=1)[:, ::-1]
            shares = np.sqrt(tails) / found.scales(course, norms)[:, None]
            shares[~found.found] = np.nan
            return np.hstack([found.coordinates[:, 0], shares.max(axis=2)])

        with self.projector.sketcher.watch("sweep"):
            found = shared(self.projector.comm, model, self.mu, work)
        self.tails, anchors = found[:, size:].real, model.anchors
        self.failed = np.isnan(self.tails[:, 0])
        own = np.flatnonzero(~self.failed & ~is_among(self.mu, anchors.mu))[:_MOST_ANCHORS]
        parts = (anchors.mu, self.mu[own]), (anchors.coordinates, found[own, :size])
        return replace(model, anchors=Anchors(*map(np.vstack, parts)))

    def _candidates(self, size: int) -> np.ndarray:
        """Where the error at this `size` is largest, and where no full solution is near."""
        projector, course = self.projector, self.projector.problem.course
        taken, count = projector.taken.mu, _TRAJECTORIES if course.states else _CANDIDATES
        rows = np.flatnonzero(~self.failed & (bool(course.states) | ~is_among(self.mu, taken)))
        rows = rows[np.argsort(-self.tails[rows, size], kind="stable")]
        worst, others = self.mu[rows[: count // 2]], self.mu[rows[count // 2 :]]
        far = farthest(others, np.vstack([taken, worst]), self._distances, count // 2)
        # Once the basis holds most training solutions, the errors lie between their points.
        more = between(self.mu, max(count // 2 - len(rows), 2), projector.rng)
        more = projector.problem.where_defined(more)
        return np.vstack([worst, others[projector.comm.bcast(far)], more])

    def _examine(self, model: NonlinearParts, size: int) -> float:
        """Sketch the residuals of the candidates, and give the error of the quadrature there."""
        projector, course, comm = self.projector, model.course, self.projector.comm
        system, sketcher = projector.problem.system, projector.sketcher
        with sketcher.watch("sweep"):
            found = solved(comm, model, self._candidates(size))
        found, each = found.rows(found.found), min(_STEPS_OF_EACH, course.steps)
        self._chosen_from, self._sketches = found.mu, np.empty((0, each, 0))
        if not len(found):
            return 0.0
        shares = (np.arange(each) + projector.rng.random((len(found), each))) / each
        steps = (course.steps * shares.ravel() ** 1.5).astype(int)
        states = found.states(course, model.norms, np.arange(len(found)).repeat(each), steps)
        with sketcher.watch("residuals"):
            residuals = np.nan_to_num(projector.residuals(states), posinf=0, neginf=0)
            tested = summed(comm, residuals @ projector.tests[: residuals.shape[1]])
            representers = system.inner_product.riesz(system.balanced(residuals), _ROUGH)
        with np.errstate(all="ignore"):
            jacobians = model.projection.residual.linearised(states.points, states.slots)[1]
            errors = times(inverted(jacobians), tested) / states.scales[:, model.norms.fields]
            x = states.slots[:, 0, course.fixed :]
            stiffness = np.nan_to_num(row_norms(times(jacobians, x)) / row_norms(x), nan=1.0)
            weights = np.nan_to_num(1 / (stiffness * row_norms(states.scales)), posinf=0)
        sketches = sketcher.embed(representers, working_only=True) * weights[:, None]
        self._sketches = sketches.reshape(len(found), each, sketches.shape[1])
        return comm.bcast(float(np.sqrt(np.mean(np.fmin(row_norms(errors), 1) ** 2))))

    def worst(self, count: int) -> np.ndarray:
        """Some points where it fails; then the largest residuals, each beside the earlier ones."""
        taken, failed = self.projector.taken.mu, self.mu[self.failed]
        most = (count + 1) // 2 if len(self._sketches) else count
        chosen, sketches = (
            list(failed[farthest(failed, taken, self._distances, most)]),
            self._sketches,
        )
        is_open = np.ones(len(sketches), bool)
        while len(chosen) < count and is_open.any():
            best = int(np.where(is_open, np.linalg.norm(sketches, axis=(1, 2)), -1).argmax())
            directions = np.linalg.qr(sketches[best].T)[0]
            sketches, is_open[best] = sketches - sketches @ directions.conj() @ directions.T, False
            chosen.append(self._chosen_from[best])
        return self.projector.comm.bcast(np.array(chosen, taken.dtype).reshape(-1, taken.shape[1]))
