"""Trajectories against those of the user's own time loop."""

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from ...distributed.arrays import destroying
from ...online.model import ReducedModel
from ...online.stepping.parts import TrajectoryParts
from ...parameters.sets import between
from ...solvers.failures import SolveError
from ...system.affine import AffineSystem
from ...system.stepping.solver import StepSolver
from ...system.stepping.terms import Stepping
from ...system.stepping.trajectory import BLOCK, trajectory
from ..growing_arrays import VectorStore
from ..settings import Settings
from ..sketcher import Stream, seed_for
from ..validation import Validation, gathered

_CANDIDATES, _PROBES = 24, 2


class Loop(Protocol):
    """A time loop on the untouched forms."""

    def advance(self) -> np.ndarray:
        """The whole solution of the next step."""

    def outputs(self) -> dict[str, complex]:
        """Those of that step."""

    def residual(self, values: np.ndarray) -> np.ndarray:
        """That of another trajectory, whose whole solution is passed after every step."""

    def destroy(self) -> None:
        """Free the solver."""


def validate_trajectories(
    system: AffineSystem,
    parts: TrajectoryParts,
    mu_test: np.ndarray,
    basis: VectorStore,
    start: Callable[[np.ndarray], Loop],
) -> Validation:
    """The comparison. `start` begins the loop at a parameter value."""
    evaluation, inner = ReducedModel(parts).evaluate(mu_test), system.inner_product
    liftings, norms, seconds = system.vectors(system.lifting), [], []
    outputs: dict[str, list[Any]] = {name: [] for name in parts.outputs}
    for mu in mu_test:
        squares, elapsed, found = np.zeros(3), 0.0, []
        with destroying(start(mu)) as (loop,), np.errstate(over="ignore", invalid="ignore"):
            for drive, slots in parts.trajectory(mu[None], BLOCK):
                reduced = basis.combine(slots[0, :, 0]) + drive.fixed[0, :, 0] @ liftings
                full, residuals = np.empty_like(reduced), np.empty_like(reduced)
                for step, values in enumerate(reduced):
                    before, full[step] = perf_counter(), loop.advance()
                    elapsed += perf_counter() - before
                    residuals[step] = loop.residual(values)
                    found.append(loop.outputs())
                squares[:2] += [np.sum(inner.norms(own) ** 2) for own in (full - reduced, full)]
                is_finite = system.comm.bcast(np.isfinite(squares[0]))
                squares[2] += np.sum(inner.dual_norms(residuals) ** 2) if is_finite else np.inf
        norms.append(np.sqrt(squares / parts.scheme.steps))
        seconds.append(elapsed)
        for name, values in outputs.items():
            values.append([own[name] for own in found])
    return gathered(parts, mu_test, evaluation, norms, outputs, seconds)


def interpolation_gains(
    stepping: Stepping,
    solver: StepSolver,
    mu_train: np.ndarray,
    settings: Settings,
    start: Callable[[np.ndarray], Loop],
) -> np.ndarray | None:
    """`ErrorScales.interpolation_gains`. An output is taken to suffer as much as the field."""
    system, scheme = stepping.system, stepping.scheme
    rng = np.random.default_rng(seed_for(settings.seed, Stream.BETWEEN))
    points = stepping.where_defined(between(mu_train, _CANDIDATES, rng))
    errors, gains = np.zeros(len(points)), []
    for drive in scheme.drives(points) if len(points) else ():
        found = scheme.at(system.interpolation_errors, drive.points).real.max(axis=(1, 2))
        errors = system.comm.bcast(np.maximum(errors, found))
    for index in np.argsort(-errors)[: min(_PROBES, np.count_nonzero(errors))]:
        # Nobody has promised that the problem is well posed between the training points.
        with suppress(SolveError, ValueError), destroying(start(points[index])) as (loop,):
            gains.append(_harm(stepping, solver, points[index], loop) / errors[index])
    return np.full(1 + len(system.outputs), system.comm.bcast(max(gains))) if gains else None


def _harm(stepping: Stepping, solver: StepSolver, mu: np.ndarray, loop: Loop) -> float:
    """The relative error of the affine terms' own trajectory."""
    system, squares = stepping.system, np.zeros(2)
    liftings = system.vectors(system.lifting)
    for drive, block in trajectory(stepping, stepping.scheme, mu, solver):
        full = np.array([loop.advance() for _ in block])
        gaps = full - block - drive.fixed[0, :, 0] @ liftings
        squares += [np.sum(system.inner_product.norms(own) ** 2) for own in (gaps, full)]
    return float(np.sqrt(squares[0] / (squares[1] or np.inf)))
