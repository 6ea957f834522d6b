"""The efficient sketched greedy algorithm (Algorithm 2 of Balabanov and Nouy, 2019)."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..online.projections import Projection
from ..online.residual import ROUND_OFF, SketchedResidual
from ..system.snapshots import ACCURATE, SnapshotSolver
from . import sweep
from .model_sketch import ModelSketch
from .settings import ROWS_PER_VECTOR, Settings
from .sketcher import Sketcher, Stream, seed_for
from .solution_space import NotDefinite, SolutionSpace, Step
from .spot_check import ORDINARY_RATIO, relative_error

logger = logging.getLogger(__name__)

_GAMMA_ROWS = 200
# A snapshot improves on the reduced solution by at least this factor.
_LOOSEST_RTOL = 1e-7


def train_greedily(
    space: SolutionSpace,
    mu_train: np.ndarray,
    settings: Settings,
    step: Callable[[str], None],
    checks: bool,
) -> None:
    """Add snapshots until the delivered model meets `tol` at every training point.

    With `checks`, one more snapshot then tells the true error, and training goes on if that is far
    above `tol`. It also ends at `max_size`, or when a snapshot adds nothing. `step` is called after
    each new basis vector.
    """
    solver = SnapshotSolver(space.sketch.system, settings.petsc_options)
    try:
        while (worst := _add_snapshot(space, solver, mu_train, settings, checks)) is not None:
            step(f"residual {worst:.1e}")
    finally:
        solver.release()
    if space.worst is None:
        record_error(space, float(space.measure(mu_train).max()))


def _add_snapshot(
    space: SolutionSpace,
    solver: SnapshotSolver,
    mu_train: np.ndarray,
    settings: Settings,
    checks: bool,
) -> float | None:
    """One step: the largest residual before it, or ``None`` if training has ended."""
    target, is_full = max(settings.tol, ROUND_OFF), len(space.sketch) >= settings.max_size
    if is_full:
        values = space.measure(mu_train)
        projection = space.projection()
    else:
        _grow_sketch(space, settings)
        projection, values = _indicators(space, mu_train, settings.seed)
        if values.max() <= target:
            values = space.confirmed = space.measure(mu_train)
            projection = space.projection()
    worst = float(values.max())
    record_error(space, worst)
    logger.info("size %d: largest relative residual %.3e", len(space.sketch), worst)
    if worst <= target:
        # At round-off, the largest residual may be that of a snapshot in the basis.
        is_new = ~_is_chosen(space, mu_train)
        if not (checks and is_new.any()):
            return None
        values = np.where(is_new, values, -1.0)
    elif is_full:
        return None
    index = sweep.worst_point(values)
    mu, system = mu_train[index], space.sketch.system
    theta, phi = system.operator.coefficients(mu[None]), system.load.coefficients(mu[None])
    coordinates = projection.solve(theta, phi)[0]
    snapshot = _snapshot(space.sketch, solver, mu, coordinates, target / max(worst, target))
    if worst <= target:
        rtol = float((settings.petsc_options or {}).get("ksp_rtol") or 0)
        error = relative_error(space.sketch, mu, snapshot, coordinates, rtol)
        logger.info("size %d: true relative error %.3e at %s", len(space.sketch), error, mu)
        space.true_error = error
        if error > target:
            ratio = error / max(float(values[index]), ROUND_OFF)
            space.understatement = max(space.understatement, ratio)
        # Once the residual has proved misleading, one lucky point should not end training.
        was_misled = any(step.error <= target for step in space.history[:-1])
        if is_full or error <= target * (1 if was_misled else ORDINARY_RATIO):
            return None
    if not space.sketch.add(snapshot):
        logger.info("The snapshot at %s adds nothing to the basis.", mu)
        return None
    space.history.append(Step(len(space.sketch), mu.copy(), np.nan))
    space.worst, space.true_error = None, 0.0
    return worst


def _is_chosen(space: SolutionSpace, mu_train: np.ndarray) -> np.ndarray:
    chosen = {step.mu.tobytes() for step in space.history if step.mu is not None}
    return np.array([mu.tobytes() in chosen for mu in mu_train])


def record_error(space: SolutionSpace, error: float) -> None:
    """Note the error of the basis as it is now."""
    if space.history:
        space.history[-1] = replace(space.history[-1], error=error)


def _grow_sketch(space: SolutionSpace, settings: Settings) -> None:
    sketch = space.sketch
    outgrown = ROWS_PER_VECTOR * len(sketch) >= sketch.sketcher.rows
    rows = settings.rows(len(sketch))
    if outgrown and rows > sketch.sketcher.rows and sketch.basis is not None:
        logger.info("Growing the sketch to %d rows.", rows)
        space.sketch = sketch.resketched(
            Sketcher.for_training(
                sketch.system, settings.embedding, rows, settings.seed, sketch.sketcher.watch
            )
        )
        space.reopen(len(space.stale))


def _indicators(space: SolutionSpace, mu: np.ndarray, seed: int) -> tuple[Projection, np.ndarray]:
    """The projection, and indicator values of which at least the largest is current.

    The estimator's rows stay out of the choice, so that the basis does not adapt to them, until
    they have found a training point above `tol` that the working rows let pass.
    """
    sketch, projection = space.sketch, space.projection()
    delivered = space.confirmed is not None
    values = space.stale if space.confirmed is None else space.confirmed
    residual = sketch.estimator() if delivered else sketch.working()
    try:
        with sketch.sketcher.watch("sweep"):
            if projection.name == "sketched_galerkin":
                # Its residual may jump when the basis grows, so stale values bound nothing.
                values[:] = np.inf
                if not delivered:
                    residual = _compressed(residual, seed_for(seed, Stream.GAMMA, len(sketch)))
            indicator = space.indicator(projection, residual, delivered)
            sweep.refresh_largest(sketch.system.comm, indicator, mu, values)
    except NotDefinite:
        space.give_up_galerkin()
        return _indicators(space, mu, seed)
    return projection, values


def _compressed(residual: SketchedResidual, seed: np.random.SeedSequence) -> SketchedResidual:
    """The residual under Φ = ΓΘ, for a fresh Gaussian Γ."""
    size, terms, rows = residual.images.shape
    gamma = np.random.default_rng(seed).standard_normal((rows, _GAMMA_ROWS)) / np.sqrt(_GAMMA_ROWS)
    images = (residual.flat_images @ gamma).reshape(size, terms, _GAMMA_ROWS)
    return SketchedResidual(images, residual.loads @ gamma)


def _snapshot(
    sketch: ModelSketch, solver: SnapshotSolver, mu: np.ndarray, coordinates: np.ndarray, gap: float
) -> np.ndarray:
    """The solution at `mu`, where the residual has yet to fall by the factor `gap`."""
    with sketch.sketcher.watch("snapshots"):
        if not sketch.basis:
            return solver.solve(mu)
        guess = sketch.basis.combine(coordinates)
        # Whatever the solver leaves is part of the vector that is sketched, so estimates see it.
        rtol = _LOOSEST_RTOL if gap < ACCURATE else min(_LOOSEST_RTOL, max(gap / 10, ACCURATE))
        return solver.solve(mu, guess, rtol)
