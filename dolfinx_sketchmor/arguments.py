"""Checks the arguments of collective calls, so that all ranks agree on them or all raise."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .adapters.forms import ParametricForms
from .distributed.ranks import any_rank, collectively, require_same_on_all_ranks
from .offline.settings import Settings
from .parameters.options import require_choice, require_path
from .solvers.linear import LinearSolver
from .system.affine import AffineSystem


def require_forms(forms: Any) -> None:
    """Refuse anything but `ParametricForms`."""
    if not isinstance(forms, ParametricForms):
        raise ValueError(
            f"forms is a {type(forms).__name__}. Pass ParametricForms(a, L, parameters) first."
        )


def shared_path(forms: ParametricForms, argument: str, path: Any) -> Path:
    """A path that all ranks agree on."""
    with collectively(forms._space.comm):
        require_path(argument, path)
    remedy = "Pass one path that all ranks can reach."
    require_same_on_all_ranks(forms._space.comm, argument, os.fspath(path), remedy)
    return Path(path)


def shared_settings(forms: ParametricForms, **options: Any) -> Settings:
    """Checked options that all ranks agree on."""
    with collectively(forms._space.comm):
        settings = Settings(**options)
    for name, value in asdict(settings).items():
        require_same_on_all_ranks(forms._space.comm, name, value, "Pass one value on all.")
    return settings


def checked_progress(forms: ParametricForms, progress: Any) -> bool | None:
    """The option `progress`, which may differ between ranks."""
    with collectively(forms._space.comm):
        return require_choice("progress", progress, (None, True, False))


def require_valid_solver(system: AffineSystem, settings: Settings) -> None:
    """Let PETSc refuse `petsc_options` now, and not in the middle of a step."""
    if settings.petsc_options:
        LinearSolver(system.inner_product.free_matrix, {}, settings.petsc_options).destroy()


def own_vectors(forms: ParametricForms, basis: Any, method: str) -> list[np.ndarray]:
    """Copies of the vectors that the user passed as `basis`."""
    comm = forms._space.comm
    require_same_on_all_ranks(comm, "The length of basis", basis is None, "Pass one.")
    if basis is None:
        return []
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
        require_same_on_all_ranks(comm, "The length of basis", item is end, "Pass one.")
        if item is not end:
            vectors.append(forms._space.entries(f"basis[{len(vectors)}]", item))
    if not vectors:
        raise ValueError("basis is empty or not a list. Pass a list of Functions or Vecs.")
    if len(vectors) > 1 and not any_rank(comm, any((v != vectors[0]).any() for v in vectors)):
        warnings.warn(
            f"basis holds the same vector {len(vectors)} times. LinearProblem.solve() returns one "
            "Function at every call, so keep a .copy() of each solution.",
            stacklevel=3,
        )
    return vectors
