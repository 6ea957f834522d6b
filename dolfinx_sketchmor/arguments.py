"""Checks the arguments of collective calls, so that all ranks agree on them or all raise."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .distributed.ranks import any_rank, collectively, require_same_on_all_ranks
from .offline.problem import Problem
from .offline.settings import Settings
from .offline.training import Training
from .parameters.options import require_number, require_path
from .parameters.sets import is_among
from .solvers.linear import LinearSolver
from .storage.checkpoints import Checkpoints


def shared_path(problem: Problem, argument: str, path: Any) -> Path:
    """A path that all ranks agree on."""
    with collectively(problem.comm):
        require_path(argument, path)
    remedy = "Pass one path that all ranks can reach."
    require_same_on_all_ranks(problem.comm, argument, os.fspath(path), remedy)
    return Path(path)


def shared_settings(problem: Problem, **options: Any) -> Settings:
    """Checked options that all ranks agree on."""
    with collectively(problem.comm):
        settings = Settings(**options)
        problem.require_supported(settings)
    for name, value in asdict(settings).items():
        require_same_on_all_ranks(problem.comm, name, value, "Pass one value on all.")
    return settings


def shared_checkpoints(problem: Problem, folder: Any, interval: Any) -> Checkpoints:
    """The options `checkpoint` and `checkpoint_interval`."""
    with collectively(problem.comm):
        interval = require_number("checkpoint_interval", interval)
    require_same_on_all_ranks(problem.comm, "checkpoint", folder is None, "Pass it on all ranks.")
    path = None if folder is None else shared_path(problem, "checkpoint", folder)
    return Checkpoints(path, interval)


def require_valid_solver(problem: Problem, settings: Settings) -> None:
    """Let PETSc refuse `petsc_options` now, and not in the middle of a step."""
    if settings.petsc_options:
        matrix = problem.system.inner_product.free_matrix
        LinearSolver(matrix, {}, settings.petsc_options).destroy()


def revised_training_set(training: Training, more: Any, drop: Any) -> np.ndarray:
    """The training set after ``extend(more, drop=drop)``. Repeating that call changes nothing."""
    problem, points = training.problem, training.mu_train
    for argument, value in {"mu_train": more, "drop": drop}.items():
        require_same_on_all_ranks(problem.comm, argument, value is None, "Pass it on all.")
    if more is not None:
        more = problem.training_set(more)
        points = np.vstack([points, more[~is_among(more, points)]])
    if drop is None:
        return points
    drop = problem.values(drop, "drop")
    for value in drop[~is_among(drop, np.vstack([points, training.dropped]))]:
        raise ValueError(
            f"drop has ({problem.parameters.describe(value)}), which is no training point. Pass "
            "rows of the training set with all their digits, such as the mu of a SolveError."
        )
    points = points[~is_among(points, drop)]
    if not len(points):
        raise ValueError("drop leaves no training point. Pass others as mu_train in the same call.")
    return points


def own_vectors(problem: Problem, basis: Any, method: str) -> list[np.ndarray]:
    """Copies of the vectors that the user passed as `basis`."""
    comm = problem.comm
    require_same_on_all_ranks(comm, "The length of basis", basis is None, "Pass one list on all.")
    if basis is None:
        return []
    if problem.has_time_steps or problem.is_nonlinear:
        kind = "are nonlinear" if problem.is_nonlinear else "have time steps"
        raise ValueError(
            f"basis is given, but the forms {kind}, for which training must choose a basis that is "
            "stable. Leave it out."
        )
    if method != "greedy":
        raise ValueError(
            f"basis is given, so method={method!r} has nothing to do. For a POD of your own "
            "snapshots, use SnapshotSketch."
        )
    is_list = isinstance(basis, Iterable) and not hasattr(basis, "ufl_shape")
    vectors: list[np.ndarray] = []
    end = object()
    # Each is copied as it comes: a generator may yield one Function again and again.
    for item in chain(basis if is_list else (), [end]):
        require_same_on_all_ranks(comm, "The length of basis", item is end, "Pass one list on all.")
        if item is not end:
            vectors.append(problem.space.entries(f"basis[{len(vectors)}]", item))
    if not vectors:
        raise ValueError("basis is empty or not a list. Pass a list of Functions or Vecs.")
    if len(vectors) > 1 and not any_rank(comm, any((v != vectors[0]).any() for v in vectors)):
        warnings.warn(
            f"basis holds the same vector {len(vectors)} times. LinearProblem.solve() returns one "
            "Function at every call, so keep a .copy() of each solution.",
            stacklevel=3,
        )
    return vectors
