"""The greedy for nonlinear problems. It takes several solutions for each fitted quadrature."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...online.nonlinear.parts import NonlinearParts
from ...parameters.names import TrainingRange
from ...parameters.sets import Distances, is_among, without_repeats
from ...solvers.failures import LackOfMeans, SolveError
from .. import reserve
from ..basis import Basis
from ..growing_arrays import VectorStore
from ..method import Method
from ..problem import Problem
from ..settings import Settings
from ..sketcher import Sketcher, Stream, seed_for
from ..stepping.enrichment import leading_modes, relative_size
from ..stepping.grouping import GroupingMethod
from .delivery import deliver, judgements
from .problem import NonlinearProblem
from .projecting import Projector
from .samples import Solutions
from .snapshot import Snapshot, Source
from .survey import Survey, examples, farthest, whole

logger = logging.getLogger(__name__)

# Of the error that is aimed at: what the quadrature of the whole basis may add, that of the
# delivered model, and that of an output; and what is too little to be worth a vector.
_FINE, _COARSE, _FOR_OUTPUTS, _NEGLIGIBLE = 0.04, 0.12, 0.03, 0.01
_FINEST_AIM, _MOST_TIGHTENINGS = 1e-8, 3
# A trajectory gives modes until the basis lacks only this share of what it did.
_LEFT = 0.1
# The share of an error that the whole basis may have itself, in each of so many tests.
_MISSED, _TESTS = 0.5, 3
_EARLY_POINTS = 256
_BRANCHES = (
    "The solutions lie on both sides of a fold or a bifurcation, where the Jacobian is singular, "
    "so some may be unstable, and the model may answer on either branch near there. To follow a "
    "buckled branch, give the problem a small imperfection; else narrow the training set."
)
_POOR_OUTPUT = 0.1
_UNFITTED = (
    "The output {!r} has no quadrature that can be trusted, as its estimate will show. It may be "
    "undefined just beside the solutions: guard roots and logarithms with ufl.max_value."
)


class NonlinearGreedy(GroupingMethod):
    """Each round fits a quadrature, surveys the training set, and solves where that is worst.

    The last round only tests the model that it delivers.

    Attributes:
        model: As of the last survey.
        taken: The full solutions, projected.
        queue: The points that this round has yet to solve at.
        findings: A row for each that it has: the error of the whole model, and what the basis
            lacked.
        tests: By which factor the estimate missed; ``None`` unless this round tests it.
        level: About how large the error of the whole basis is.
        tightenings: How often the quadrature has been to blame for that.
        signs: Those of the Jacobians' determinants, the first solution's first.
    """

    problem: NonlinearProblem
    label = "solves"

    def __post_init__(self) -> None:
        mu = self.mu_train[:0]
        self.taken = Solutions(mu, np.empty((0, self.problem.course.steps, 0), mu.dtype))
        self.level, self.tightenings = 1.0, 0
        self.signs: list[int] = []
        super().__post_init__()
        self.model = self._projector(0).model()

    def _forget(self) -> None:
        super()._forget()
        self.queue, self.findings = self.mu_train[:0], np.empty((0, 2))
        self.tests: list[float] | None = None

    def _projector(self, size: int) -> Projector:
        rng = np.random.default_rng(seed_for(self.settings.seed, Stream.QUADRATURE, self.solved))
        return Projector(self.problem, self.basis, size, self.taken, rng)

    @property
    def progress(self) -> tuple[int, int]:
        """The full solutions so far. Nobody knows how many are to come."""
        return self.solved, 0

    @property
    def _aim(self) -> float:
        return max(self.settings.finest, _FINEST_AIM, reserve.solver_noise(self.settings) / 100)

    def solver(self) -> Any:
        """It knows the training point that names the branch."""
        solver: Any = super().solver()
        solver.first_point = self.problem.first_point(self.mu_train)
        return solver

    def begin(self, solver: Any) -> None:
        """The estimate counts as untested from now on."""
        self.mismatch = None

    def step(self, solver: Any) -> str | None:
        """Solve at the next point of the round, after planning one if need be."""
        if not len(self.queue) and self.tests is None:
            self._plan()
        if not len(self.queue):
            return None
        mu = self.queue[0]
        try:
            self._learn(solver, self._snapshot(solver, mu))
        except SolveError as error:
            # Nobody has promised that there is a solution between the training points.
            if is_among(mu[None], self.mu_train)[0] or isinstance(error.__cause__, LackOfMeans):
                raise
            self.findings = np.vstack([self.findings, [0, 0]])
        self.queue, self.solved = self.queue[1:], self.solved + 1
        return f"size {len(self.basis)}, error {self.level:.1e}"

    def _snapshot(self, solver: Any, mu: np.ndarray) -> Snapshot:
        sign = self.signs[0] if self.signs else 0
        found = Snapshot(self.problem, self.basis, solver, mu, whole(self.model), self.taken, sign)
        self.signs = list(dict.fromkeys(filter(None, [*self.signs, found.sign])))
        return found

    def _learn(self, solver: Any, snapshot: Snapshot) -> None:
        error, lack = (
            snapshot.error_of(),
            relative_size(self.basis, snapshot.modes, snapshot.scales),
        )
        logger.info("size %d: error %.3e at %s", len(self.basis), error, snapshot.mu)
        if self.tests is not None and self._passes(snapshot, error):
            return
        self._enrich(solver, snapshot, max(_LEFT * lack, _NEGLIGIBLE * self._aim))
        self.findings = np.vstack([self.findings, [min(error, 1), lack]])

    def _passes(self, snapshot: Snapshot, error: float) -> bool:
        assert self.tests is not None
        with np.errstate(all="ignore"):
            model = self.model.truncate(self.size, max(self._width(self.size) - self.size, 1))
            estimate = judgements(model if self.spare else self.model, snapshot.mu[None])[0, 0]
        pair = np.clip([snapshot.error_of(self.model), estimate], 0.1 * self._aim, 1)
        true, estimate = self.problem.comm.bcast(pair)
        logger.info("size %d: error %.3e, estimated as %.3e", self.size, true, estimate)
        if error <= _MISSED * max(self._aim, min(true, estimate)) or self._is_full:
            self.tests.append(float(max(true / estimate, estimate / true)))
        else:
            self.tests = None
        return self.tests is not None

    def _enrich(self, solver: Any, snapshot: Snapshot, left: float) -> None:
        modes = leading_modes(self.basis, snapshot.modes, snapshot.scales, left)
        with self._adding(solver, snapshot.source) as add:
            for field, vector in modes:
                add(field, vector)
        others = self.taken.rows(~is_among(self.taken.mu, snapshot.mu[None]))
        self.taken = others.joined(snapshot.projected())

    @contextmanager
    def _adding(self, solver: Any, source: Source) -> Iterator[Callable[[int, np.ndarray], None]]:
        """What appends a vector of one field, with its companions for the `source`'s Jacobian.

        An empty basis gets the seeds first.
        """
        problem, fields = self.problem, self.problem.fields
        with problem.companions(solver, source.point, source.slots) as companions:

            def add(field: int, vector: np.ndarray) -> None:
                if reserve.has_room(self.basis):
                    self._add_group(fields, companions, field, vector, source.mu)

            for seed in () if len(self.basis) else problem.seeds:
                for field, mask in enumerate(fields.masks):
                    add(field, seed * mask)
            yield add

    def _reserve_of(self, size: int) -> int:
        asked = self.asked_reserve
        least = reserve.least_reserve(size) if self.settings.finest else 0
        return max(least, asked or 0)

    @property
    def _is_full(self) -> bool:
        is_long = len(self.basis) >= self.limit + self._reserve_of(self.limit)
        return self.is_complete or is_long or not reserve.has_room(self.basis)

    def _plan(self) -> None:
        is_stepped = bool(self.problem.course.states)
        if not len(self.taken):
            self.queue = self._first_points(2 if is_stepped else 4)
            return
        self._review()
        may_end = self._is_full or self.level <= self._aim
        survey = self._survey(may_end)
        count = max(self.solved // (5 if self.level < 10 * self._aim else 2), 3 - 2 * is_stepped)
        if may_end and self._deliver(survey):
            self.tests, count = [], _TESTS * (self.asked_reserve != 0 or bool(self.settings.finest))
        self.queue, self.findings = survey.worst(count), self.findings[:0]

    def _first_points(self, count: int) -> np.ndarray:
        mu, distances = without_repeats(self.mu_train), Distances(self.mu_train)
        first = self.problem.first_point(self.mu_train)[None]
        others = mu[farthest(mu, first, distances, min(count, len(mu)) - 1)]
        return self.problem.comm.bcast(np.vstack([first, others]))

    def _review(self) -> None:
        """What the last round says of the basis and the quadrature."""
        if not len(self.findings):
            return
        (error, lack), aim = self.findings.max(axis=0), self._aim
        has_grown = len(self.basis) > whole(self.model).size
        is_to_blame = error > max(0.3 * aim, 10 * lack) and (error < 1 or not has_grown)
        is_to_blame &= self.tightenings < _MOST_TIGHTENINGS and (
            self.level < 3 * aim or not has_grown
        )
        self.tightenings += int(is_to_blame)
        self.is_complete = not (has_grown or is_to_blame)
        self.level = float(min(error, 10 * lack) / 3) if has_grown else min(self.level, aim)
        self.findings = self.findings[:0]

    @property
    def _tolerance(self) -> float:
        """What the shares of the quadratures are taken of. Their errors add up over the steps."""
        steps = max(self.problem.course.steps / 4, 1)
        return min(max(self.level, self._aim), 0.03) / steps / 3**self.tightenings

    def _survey(self, is_thorough: bool) -> Survey:
        projector, mu = self._projector(len(self.basis)), self.mu_train
        if not is_thorough:
            mu = projector.rng.permutation(mu)[:_EARLY_POINTS]
        survey = Survey(
            projector, self.model, mu, _FINE * self._tolerance, 3 if is_thorough else 10
        )
        wider, size = survey.model.projection, max(own for own in self.stops if own <= self.limit)
        self._hold(replace(survey.model, projection=wider.first(size), wider=wider))
        return survey

    def _hold(self, model: NonlinearParts) -> None:
        self.model, self.spare = model, len(self.basis) - model.size

    def _deliver(self, survey: Survey) -> bool:
        count, is_forced = len(self.basis), self._is_full or not len(survey.worst(1))
        sizes = [size for size in self.stops if size <= self.limit]
        if not self.is_complete:
            sizes = [size for size in sizes if size + self._reserve_of(size) <= count] or sizes[:1]
        goal = self._aim if self.settings.finest else 0
        if found := deliver(survey, sizes, goal, _COARSE * self._tolerance, is_forced):
            self._hold(found.model)
            self.stopping.estimated, self.worst = found.error, found.residual
        return found is not None

    def settle(self) -> None:
        """Make the model that of all solutions so far."""
        if len(self.taken) and len(self.basis) > whole(self.model).size:
            self._review()
            self._survey(is_thorough=False)

    def finish(self) -> None:
        """Cut the reserve to what was asked for, and add the outputs."""
        width, is_estimated = self._width(self.size), self.asked_reserve != 0
        model = (
            self.model.truncate(self.size, width - self.size)
            if width < len(self.basis)
            else self.model
        )
        model = self._with_outputs(model if is_estimated else replace(model, wider=None))
        self._cut_reserve(width - self.size)
        self.model, self.taken = model, self.taken.resized(width)
        self.stops = [stop for stop in self.stops if stop <= width]
        self.mismatch = reserve.mismatch(self.tests or []) if is_estimated else None
        self._record(self.size, self.worst)
        self._seal()

    def _with_outputs(self, model: NonlinearParts) -> NonlinearParts:
        integrals = self.problem.outputs
        if len(model.outputs) == len(integrals):
            return model
        projector = self._projector(whole(model).size)
        known, tolerance = projector.taken, _FOR_OUTPUTS * min(max(self.level, self._aim), 0.03)
        if any(integral.clouds for integral in integrals.values()):
            known = examples(projector, model, self.mu_train, 256)
        outputs = {name: projector.output(own, known, tolerance) for name, own in integrals.items()}
        return replace(model, outputs=outputs)

    def parts(self, duals: dict[str, Basis]) -> NonlinearParts:
        """The model as it stands. It estimates its error only with a reserve that was tested."""
        model = self.model if self.mismatch is not None else self.model.truncate(self.size, 0)
        notes = self.problem.system.notes | {"full solves": f"{self.solved:,}"}
        box = TrainingRange.around(self.mu_train)
        return replace(self._with_outputs(model), training_range=box, notes=notes)

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """What was delivered has about the error that was estimated."""
        if self.finished:
            self.level = min(self.stopping.estimated or 0, 1) / 3
        return super().reopened(mu_train, settings)

    def resketch(self, problem: Problem, sketcher: Sketcher) -> None:
        """That changes the coordinates, so the model is fitted again from the solutions."""
        kept, taken = self.basis.kept, self.taken.resized(len(self.basis))
        assert kept is not None
        super().resketch(problem, sketcher)
        self.taken = Solutions(taken.mu, taken.coordinates @ self._coordinates_of(kept))
        self.stops = sorted({min(stop, len(self.basis)) for stop in self.stops})
        self._hold(self._projector(0).model())

    def _coordinates_of(self, vectors: VectorStore) -> np.ndarray:
        found = (self.basis.coordinates_of(block) for _, block in vectors.blocks())
        return np.vstack([np.empty((0, len(self.basis)), self.mu_train.dtype), *found])

    @property
    def converged(self) -> bool:
        """Whether the estimated error meets the finer of `tol` and `error_tol`."""
        error = self.stopping.estimated
        return self.finished and error is not None and error <= self.settings.finest

    def accuracy(self) -> str:
        """What it has reached, for people."""
        error, count = self.stopping.estimated, len(self.mu_train)
        if self.mismatch is None and not self.settings.finest:
            return "not measured"
        return f"estimated error ≤ {error:.1e} of the solution, at {count:,} training points"

    def doubts(self, subject: str) -> list[str]:
        """What the user should be warned of."""
        found = reserve.doubts(self.mismatch, self.spare) + [_BRANCHES] * (len(self.signs) > 1)
        outputs = self.model.outputs.items()
        found += [_UNFITTED.format(name) for name, own in outputs if own.error > _POOR_OUTPUT]
        error, goal = self.stopping.estimated or 0, self.settings.finest
        if not self.finished or self.converged or not (goal or error > 1e299):
            return found
        name = "error_tol" if goal == self.settings.error_tol else "tol"
        outcome = f"left an error of {error:.1e} > {name}={goal:g}"
        if error > 1e299:
            outcome = "left training points at which the reduced Newton iteration fails"
        cause = "ended where further solutions added nothing new, as near a fold or at round-off"
        if not self.is_complete:
            cause = f"reached max_size={self.limit}. Call extend with a larger max_size"
            cause = (
                cause if reserve.has_room(self.basis) else "filled its sketch. Raise sketch_size"
            )
        return [f"{subject} {outcome}: it {cause}.", *found]
