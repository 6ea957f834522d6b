"""The reduced equations and outputs on a basis, each with a quadrature of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...distributed.arrays import SCALAR
from ...online.nonlinear.anchors import Anchors
from ...online.nonlinear.newton import Equations
from ...online.nonlinear.parts import FieldNorms, NonlinearParts, Output
from ...system.nonlinear.integrals import Integral
from ..stepping.field_basis import FieldBasis
from .problem import NonlinearProblem
from .quadrature import Pool, at_once
from .samples import Solutions, States

# A fit has so many rows and so large a pool for each point that it is expected to choose.
_ROWS, _POOL = 5, 6
_LEAST_POINTS, _LEAST_POOL, _MOST_POINTS = 60, 3000, 2400
_ROWS_OF_A_STATE, _LEAST_STATES, _MORE_IN_TIME = 16, 96, 8
# States are moved by so many tolerances, so that the Jacobian is accurate to about the inverse.
_SHAKE = 5
# An output that comes near zero is judged by this share of its largest value.
_OUTPUT_FLOOR, _OUTPUT_STATES, _UNKNOWN = 0.05, 240, 1e150


class Projector:
    """For the first `size` vectors of a basis, and the full solutions that were `taken`."""

    def __init__(
        self,
        problem: NonlinearProblem,
        basis: FieldBasis,
        size: int,
        taken: Solutions,
        rng: np.random.Generator,
    ) -> None:
        assert basis.kept is not None
        self.problem, self.size, self.taken, self.rng = problem, size, taken.resized(size), rng
        self.sketcher, self.comm, system = basis.sketcher, problem.comm, problem.system
        blocks = [problem.fixed, *(block for _, block in basis.kept.blocks(stop=size))]
        self.vectors = problem.halo.forward(np.vstack(blocks).T)
        self.tests = np.ascontiguousarray(self.vectors[:, len(problem.fixed) :].conj())
        owners, grams = np.zeros(len(basis), int), system.lifting_grams
        for field in range(len(system.judged_fields)):
            owners[basis.of_field(field)] = field
        self.norms = FieldNorms(owners[:size], grams[1:] if len(grams) > 1 else grams)
        scales = self.taken.scales(problem.course, self.norms)
        typical = [np.median(own[own < np.inf]) if (own < np.inf).any() else 1 for own in scales.T]
        self._units = self.comm.bcast(np.array(typical, float))[self.norms.fields]

    def model(self, equations: Equations | None = None) -> NonlinearParts:
        """That with these equations, anchored at the full solutions; or one without answers."""
        problem, system = self.problem, self.problem.system
        known = self.taken if equations else self.taken.rows(slice(0))
        return NonlinearParts(
            problem.course,
            equations
            or Equations(problem.residual.projected(self.vectors, self.tests), self._units),
            None,
            Anchors(known.mu, known.coordinates[:, 0]),
            self.norms,
            system.interpolation_errors,
            system.interpolation_tolerance,
        )

    def _plan(self, points: int, size: int) -> tuple[int, int]:
        """How many states a fit of so many points needs, and how many rows of each."""
        rows = _ROWS * int(np.clip(points, _LEAST_POINTS, _MOST_POINTS))
        states = _LEAST_STATES * (_MORE_IN_TIME if self.problem.course.states else 1)
        each = int(np.clip(rows // states, 1, min(size, _ROWS_OF_A_STATE)))
        return -(-rows // each), each

    def states_needed(self, points: int) -> int:
        """For a quadrature of so many."""
        return self._plan(points, max(self.size, 1))[0]

    def _states(self, known: Solutions, count: int, size: int, shake: float) -> States:
        course, rng = self.problem.course, self.rng
        known = known.rows(known.found)
        # The full solutions are the extreme ones, so more of their steps are drawn.
        repeats = np.clip(len(known) // max(len(self.taken), 1), 1, course.steps)
        known = self.taken.rows(np.arange(len(self.taken)).repeat(repeats)).joined(known)
        known = known.resized(size)
        if (missing := count // course.steps - len(known)) > 0:
            known = known.joined(known.blended(missing, rng))
        known = known.rows(rng.permutation(len(known))[:count])
        points, slots, scales = known.drawn(course, self.norms, count, rng)
        moves = rng.standard_normal((count, size)) * shake / np.sqrt(max(size, 1))
        slots[:, 0, course.fixed :] += moves * np.nan_to_num(
            scales[:, self.norms.fields[:size]], posinf=0
        )
        return States(points, slots, scales)

    def equations(self, known: Solutions, points: int, tolerance: float) -> Equations:
        """Those whose quadrature changes solutions like the `known` ones by `tolerance`.

        It is expected to need so many `points`.
        """
        if not (self.problem.residual.clouds and self.size):
            return self._oriented(self.model().projection)
        count, each = self._plan(points, self.size)
        states = self._states(known, count, self.size, _SHAKE * tolerance)
        size = max(_LEAST_POOL, _POOL * min(points, _MOST_POINTS))
        with self.sketcher.watch("quadrature"):
            request = self.vectors, self.tests, states, size, self.rng
            return self._fitted(Pool.drawn(self.problem.residual, *request), each, tolerance)

    def thinned(self, finer: Equations, known: Solutions, tolerance: float) -> Equations:
        """The same with some of the points of `finer`, which may be on fewer vectors."""
        if not (finer.residual.patches and finer.size):
            return self._oriented(finer)
        count, each = self._plan(finer.residual.point_count, finer.size)
        states = self._states(known, count, finer.size, _SHAKE * tolerance)
        with self.sketcher.watch("quadrature"):
            return self._fitted(Pool.of(self.comm, finer.residual, states), each, tolerance)

    def _fitted(self, pool: Pool, each: int, tolerance: float) -> Equations:
        """The inverse Jacobian turns the error of a residual into that of the solution."""
        size = pool.functional.rows
        measures = pool.inverse_jacobians() / pool.states.scales[:, self.norms.fields[:size], None]
        if each < size:
            sketches = self.rng.standard_normal((len(measures), each, size)) / np.sqrt(each)
            measures = sketches @ measures
        return self._oriented(Equations(pool.fit(measures, tolerance), self._units[:size]))

    def _oriented(self, equations: Equations) -> Equations:
        course, taken = self.problem.course, self.taken.resized(equations.size)
        if course.states:
            return equations
        orientation = equations.oriented(taken.mu, next(taken.slots(course))).orientation
        return replace(equations, orientation=self.comm.bcast(orientation))

    def output(self, integral: Integral, known: Solutions, tolerance: float) -> Output:
        """One with this relative error. What is left is measured at states that it has not seen."""
        tests, count, shake = np.ones((1, 1), SCALAR), _OUTPUT_STATES, _SHAKE * tolerance
        if not (integral.clouds and len(self.taken)):
            return Output(integral.projected(self.vectors, tests))
        with self.sketcher.watch("quadrature"):
            while True:
                states = self._states(known, count, self.size, shake)
                pool = Pool.drawn(integral, self.vectors, tests, states, _LEAST_POOL, self.rng)
                with np.errstate(all="ignore"):
                    exact = (pool.targets + replace(pool.functional, patches=())(*states[:2]))[:, 0]
                floor = _OUTPUT_FLOOR * float(np.abs(exact[np.isfinite(exact)]).max(initial=0))
                scales, is_held_out = (
                    np.maximum(np.abs(exact), floor or 1),
                    np.arange(count) % 4 == 0,
                )
                found = pool.fit(np.where(is_held_out, 0, 1 / scales)[:, None, None], tolerance)
                with np.errstate(all="ignore"):
                    errors = (np.abs(found(*states[:2])[:, 0] - exact) / scales)[is_held_out]
                error = float(np.sqrt(np.mean(np.nan_to_num(errors, nan=1, posinf=1) ** 2)))
                error, floor = self.comm.bcast((error, floor))
                if error <= 3 * tolerance or count > 2 * _OUTPUT_STATES:
                    return Output(found, error, floor or _UNKNOWN * (error > 0))
                # A root or a logarithm may be undefined beside the solutions.
                count, shake = 4 * count, shake * self.comm.bcast(np.isfinite(exact).all())

    def residuals(self, states: States) -> np.ndarray:
        """The full ones, as a block."""
        problem, blocks = self.problem, []
        for start in range(0, len(states.points), 8):
            points, slots, _ = states.rows(slice(start, start + 8))
            with np.errstate(all="ignore"):
                total = sum(problem.residual.terms(points, at_once(self.vectors, slots)))
            blocks.append(problem.halo.collect(np.asarray(total)).T)
        return np.vstack([problem.fixed[:0], *blocks])
