"""Where a run keeps its state, and whether the state in a folder is that of a given run."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..adapters.forms import ParametricForms
from ..arguments import shared_path
from ..distributed.ranks import collectively, require_same_on_all_ranks
from ..offline.settings import Settings
from ..parameters.options import require_number
from . import folder as folders
from .fingerprint import function_measures, same_measures


@dataclass(frozen=True)
class Checkpoints:
    """Where to keep the state of training, if anywhere, and how often."""

    folder: Path | None
    interval: float

    @classmethod
    def shared(cls, forms: ParametricForms, folder: Any, interval: Any) -> Checkpoints:
        """From the user's arguments, which all ranks must agree on."""
        comm = forms._space.comm
        with collectively(comm):
            interval = require_number("checkpoint_interval", interval)
        require_same_on_all_ranks(comm, "checkpoint", folder is None, "Pass it on all ranks.")
        return cls(None if folder is None else shared_path(forms, "checkpoint", folder), interval)


def basis_identity(forms: ParametricForms, vectors: list[np.ndarray]) -> list[list[float]]:
    """What tells the user's own vectors from others."""
    return function_measures(forms._space.comm, forms._space.numbering, vectors) if vectors else []


def stored_request(folder: Path, forms: ParametricForms) -> folders.Request | None:
    """What the run in `folder` was asked for, if there is one."""
    comm = forms._space.comm
    if not comm.bcast((folder / folders.INDEX).exists()):
        return None
    return folders.read_request(comm, folder, len(forms._parameters.labels))


def same_goal(first: Settings, second: Settings) -> bool:
    """Whether two settings differ in the solver at most."""
    return replace(first, petsc_options=second.petsc_options) == second


def differences(
    forms: ParametricForms,
    stored: folders.Request,
    mu_train: np.ndarray,
    settings: Settings,
    given_basis: list[list[float]],
) -> list[str]:
    """The arguments that the stored run had otherwise."""
    theirs = asdict(replace(stored.settings, petsc_options=settings.petsc_options))
    same = {name: value == theirs[name] for name, value in asdict(settings).items()}
    same["mu_train"] = np.array_equal(stored.mu_train, mu_train)
    same["basis"] = forms._space.comm.bcast(same_measures(given_basis, stored.given_basis))
    return [name for name, is_same in same.items() if not is_same]


def occupied(folder: Path, different: list[str]) -> ValueError:
    """The refusal of a folder that holds another run."""
    return ValueError(
        f"checkpoint {str(folder)!r} holds a run with another {', '.join(different)}. Choose a "
        "new folder, or go on from it with SketchedReducedBasis.load and extend."
    )
