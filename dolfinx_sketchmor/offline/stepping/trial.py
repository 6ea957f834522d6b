"""One full trajectory against a basis: how far its models are off, and what the basis lacks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...distributed.ranks import triangle
from ...online.error_estimate import gram_norms
from ...online.stepping.parts import TrajectoryParts
from ...online.stepping.scheme import Scheme
from ...system.stepping.solver import StepSolver
from ...system.stepping.trajectory import BLOCK, trajectory
from ..reserve import least_share
from ..settings import Settings
from ..sketcher import Sketcher
from .compression import Compressed
from .field_basis import FieldBasis
from .problem import TimeProblem

# What an iterative solver leaves adds up over the steps, and is larger in the norm than in ℓ₂.
_SOLVER_SHARE, _FINEST_RTOL, _LOOSEST_RTOL = 1e-2, 1e-11, 1e-6
_RANK_SHARE = 1e-3


class Trial(NamedTuple):
    """What one trajectory showed.

    Attributes:
        modes: For each field, those of what the basis lacks.
        scales: For each field, the root of the sum of squares that its error is relative to.
        size: That of the whole trajectory.
        errors: The relative error of each model.
        theta: The weights of the slots at a step in the middle.
    """

    modes: list[Compressed]
    scales: np.ndarray
    size: float
    errors: np.ndarray
    theta: np.ndarray


def run_trial(
    problem: TimeProblem,
    basis: FieldBasis,
    settings: Settings,
    solver: StepSolver,
    scheme: Scheme,
    mu: np.ndarray,
    models: Sequence[TrajectoryParts],
    level: float,
    cut: float,
    most: int,
) -> Trial:
    """Solve at `mu`, a few steps at a time, so that relative errors of `level` show clearly.

    `cut` and `most` are as in `Compressed.joined`.
    """
    rtol = float(np.clip(_SOLVER_SHARE * level / scheme.steps, _FINEST_RTOL, _LOOSEST_RTOL))
    sketcher, system, masks = basis.sketcher, problem.system, problem.fields.masks
    rows = sketcher.rows
    modes = [Compressed.empty(sketcher) for _ in masks]
    reduced = [replace(own, scheme=scheme).trajectory(mu[None], BLOCK) for own in models]
    full = trajectory(problem.stepping, scheme, mu, solver, rtol)
    sizes, errors, grams = np.zeros(1 + len(masks)), np.zeros(len(models)), system.lifting_grams
    for steps in scheme.blocks(BLOCK):
        with sketcher.watch("snapshots"):
            drive, block = next(full)
        if steps.start <= scheme.steps // 2:
            theta = drive.theta[0, (scheme.steps // 2 - steps.start) % drive.theta.shape[1]]
        whole = np.zeros((len(block), sketcher.total_rows), block.dtype)
        for field, mask in enumerate(masks):
            part = block * mask if len(masks) > 1 else block
            whole += (sketches := _embedded(sketcher, part, _RANK_SHARE * rtol))
            sizes[1 + field] += np.linalg.norm(sketches[:, :rows]) ** 2
            with sketcher.watch("compression"):
                _, rests = basis.rests(sketches, field)
                modes[field] = modes[field].joined(sketcher, part, rests, cut, most)
        sizes[0] += np.linalg.norm(whole[:, :rows]) ** 2
        sizes[: len(grams)] += np.sum(gram_norms(grams, drive.fixed[0, :, 0]) ** 2, axis=1)
        for index, (_, slots) in enumerate(map(next, reduced)):
            with np.errstate(all="ignore"):
                gaps = whole[:, rows:] - slots[0, :, 0] @ basis.checking[: slots.shape[3]]
                errors[index] += np.linalg.norm(gaps) ** 2
    sizes, errors = system.comm.bcast((np.sqrt(sizes), np.sqrt(errors)))
    size, is_judged = sizes[0] or 1.0, np.arange(len(masks)) < len(system.judged_fields)
    scales = np.where(is_judged & (sizes[1:] > least_share(settings) * size), sizes[1:], size)
    return Trial(modes, scales, size, np.nan_to_num(errors / size, nan=np.inf), theta)


def _embedded(sketcher: Sketcher, block: np.ndarray, noise: float) -> np.ndarray:
    """Θ of each vector. Steps that follow each other often span only a few directions."""
    with sketcher.watch("compression"):
        left, values, _ = np.linalg.svd(triangle(sketcher.system.comm, block.T).T)
        left = sketcher.system.comm.bcast(left[:, values > noise * values[0]])
        directions = left.conj().T @ block
    return left @ sketcher.embed(directions)
