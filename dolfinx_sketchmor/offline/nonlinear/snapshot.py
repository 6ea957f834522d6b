"""One full solution or trajectory against a basis: what that lacks, and how far a model is off."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...online.nonlinear.parts import NonlinearParts
from ...parameters.sets import Distances
from ...system.nonlinear.continuation import Continuation, Origin
from ...system.stepping.trajectory import BLOCK
from ..stepping.compression import Compressed
from ..stepping.field_basis import FieldBasis
from .problem import NonlinearProblem
from .samples import Solutions, error_scales, solutions_of

_CUT, _MOST_MODES = 1e-7, 96


class Source(NamedTuple):
    """Where vectors come from: any μ, and a typical point with its whole slots."""

    mu: np.ndarray | None
    point: np.ndarray
    slots: np.ndarray


class Snapshot:
    """Solves at `mu`: from the `model`'s solution, or else the nearest of those `taken`.

    Attributes:
        modes: For each field, those of what the basis lacks.
        scales: For each field, the root of the sum of squares that its error is relative to.
        source: With a step in the middle.
        sign: That of the Jacobian's determinant, or 0.
    """

    def __init__(
        self,
        problem: NonlinearProblem,
        basis: FieldBasis,
        solver: Continuation,
        mu: np.ndarray,
        model: NonlinearParts,
        taken: Solutions,
        sign: int,
    ) -> None:
        self._problem, self._basis, self.mu = problem, basis, mu
        course, sketcher, masks = problem.course, basis.sketcher, problem.fields.masks
        self._guess = self._coordinates(model)
        loop = problem.loop(solver, mu, self._origin(taken), sign)
        self.modes, sketches = [Compressed.empty(sketcher) for _ in masks], []
        for start in range(0, course.steps, BLOCK):
            block = []
            for step in range(start, min(start + BLOCK, course.steps)):
                point, guess = course.points(mu[None], step)[0], self._guess[step]
                is_known = len(guess) and np.isfinite(guess).all()
                with sketcher.watch("snapshots"):
                    loop.advance(self._whole(point, guess) if is_known else None)
                block.append(
                    (loop.values - self._whole(point, guess[:0])) * problem.system.layout.free
                )
                if step == course.steps // 2:
                    self.source = Source(mu.copy(), point, np.vstack([loop.values, loop.states]))
            parts = masks[:, None] * np.array(block)
            sketches.append(np.array([sketcher.embed(part) for part in parts]))
            with sketcher.watch("compression"):
                for field, (part, own) in enumerate(zip(parts, sketches[-1], strict=True)):
                    request = part, basis.rests(own, field)[1], _CUT, _MOST_MODES
                    self.modes[field] = self.modes[field].joined(sketcher, *request)
        self._sketches, self.sign = np.concatenate(sketches, axis=1), loop.sign
        self.scales = problem.comm.bcast(self._scales())

    def _coordinates(self, model: NonlinearParts) -> np.ndarray:
        return self._problem.comm.bcast(solutions_of(model, self.mu[None]).coordinates[0])

    def _whole(self, point: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        system, kept = self._problem.system, self._basis.kept
        assert kept is not None
        return system.vector_at(system.lifting, point) + kept.combine(coordinates)

    def _origin(self, taken: Solutions) -> Origin | None:
        if not len(taken):
            return None
        gaps = Distances(np.vstack([taken.mu, self.mu]))(self.mu[None], taken.mu)
        nearest = self._problem.comm.bcast(int(gaps.argmin()))
        point = self._problem.course.points(taken.mu[[nearest]], 0)[0]
        return Origin(point, self._whole(point, taken.coordinates[nearest, 0]))

    def _judged(self, squares: np.ndarray) -> np.ndarray:
        is_each = len(self._problem.system.judged_fields)
        return np.sqrt(squares if is_each else np.full(len(squares), squares.sum()))

    def _scales(self) -> np.ndarray:
        course, system = self._problem.course, self._problem.system
        steps = np.arange(course.steps)
        psi = course.lifting(course.points(self.mu[None].repeat(course.steps, axis=0), steps))
        lifted = np.abs(np.vecdot(psi, psi @ system.lifting_grams)).sum(axis=1)
        squares = np.sum(np.abs(self._sketches[..., : self._basis.sketcher.rows]) ** 2, axis=(1, 2))
        squares += lifted[1:] if len(lifted) > 1 else lifted / len(squares)
        return error_scales(self._judged(squares))

    def error_of(self, model: NonlinearParts | None = None) -> float:
        """The relative one in the worst field, by default of the model that gave the guess."""
        x, basis, squares = self._coordinates(model) if model else self._guess, self._basis, []
        if not np.isfinite(x).all():
            return np.inf
        for field, sketches in enumerate(self._sketches):
            own = basis.of_field(field)
            own = own[own < x.shape[1]]
            gaps = sketches[:, : basis.sketcher.rows] - x[:, own] @ basis.sketched[own]
            squares.append(np.linalg.norm(gaps) ** 2)
        return self._problem.comm.bcast(
            float((self._judged(np.array(squares)) / self.scales).max())
        )

    def projected(self) -> Solutions:
        """On the basis as it is now."""
        found = sum(self._basis.rests(own, field)[0] for field, own in enumerate(self._sketches))
        return Solutions(self.mu[None], self._problem.comm.bcast(np.asarray(found)[None]))
