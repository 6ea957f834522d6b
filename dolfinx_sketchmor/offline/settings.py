"""The options of a reduction, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..embeddings import KINDS
from ..online.projections import PROJECTIONS
from ..online.residual import ROUND_OFF
from ..parameters.options import require_choice, require_integer, require_number

METHODS = ("greedy", "pod", "exact_pod")
CORRECTIONS = ("classical", "sketched", "improved")
# What `extend` may change, besides the solver.
GOALS = ("tol", "error_tol", "max_size", "reserve")
_NEED_THE_BASIS = {
    "projection": ("galerkin",),
    "method": ("exact_pod",),
    "dual": ("classical", "improved"),
}

# Sketched projections are near their limit at ten rows for each basis vector, and poor below four.
ROWS_PER_VECTOR = 10
FEWEST_ROWS_PER_VECTOR = 4
MAX_ROWS = 10_000_000
_LARGEST_PLAN = 2000
_FEWEST_ROWS = 300
_LARGEST_RESERVE = 10_000


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `SketchedReducedBasis` that shape the model."""

    tol: float = 1e-4
    max_size: int = 200
    method: str = "greedy"
    projection: str = "auto"
    embedding: str = "sparse_sign"
    sketch_size: int | None = None
    seed: int = 0
    petsc_options: dict[str, Any] | None = None
    dual: bool | str = False
    keep_basis: bool = True
    error_tol: float | None = None
    reserve: int | None = None

    def __post_init__(self) -> None:
        size = self.sketch_size
        size = None if size is None else require_integer("sketch_size", size, 1, MAX_ROWS)
        plain = {
            "method": require_choice("method", self.method, METHODS),
            "projection": require_choice("projection", self.projection, ("auto", *PROJECTIONS)),
            "embedding": require_choice("embedding", self.embedding, KINDS),
            "dual": require_choice("dual", self.dual, (False, True, *CORRECTIONS)),
            "keep_basis": require_choice("keep_basis", self.keep_basis, (True, False)),
            "tol": require_number("tol", self.tol),
            "max_size": require_integer("max_size", self.max_size, 1),
            "seed": require_integer("seed", self.seed, 0),
            "sketch_size": size,
            "petsc_options": _plain_options(self.petsc_options),
        }
        if self.error_tol is not None:
            plain["error_tol"] = require_number("error_tol", self.error_tol, positive=True)
        if self.reserve is not None:
            plain["reserve"] = require_integer("reserve", self.reserve, 0, _LARGEST_RESERVE)
        if self.error_tol and self.reserve == 0:
            raise ValueError(
                "reserve is 0, but error_tol needs a reserve to estimate the error. Pass a "
                "positive reserve, or leave it out."
            )
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        for name, choices in _NEED_THE_BASIS.items():
            if getattr(self, name) in choices and not self.keep_basis:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} needs the basis vectors. Pass "
                    f"keep_basis=True, or leave out {name}, whose default does without them."
                )

    @property
    def correction(self) -> str | None:
        """Which primal-dual correction outputs get."""
        if isinstance(self.dual, str):
            return self.dual
        return ("classical" if self.keep_basis else "sketched") if self.dual else None

    @property
    def target(self) -> float:
        """The error at which training ends: `tol`, or round-off if that is more."""
        return max(self.tol, ROUND_OFF)

    @property
    def finest(self) -> float:
        """The least tolerance that is set, which all parts of the model must serve; else 0."""
        return min(filter(None, (self.tol, self.error_tol)), default=0.0)

    @property
    def fit_tol(self) -> float:
        """The `tol` that the forms are fitted for. An error is more sensitive than a residual."""
        return min(self.finest, (self.error_tol or np.inf) / 10)

    @property
    def heeds_tol(self) -> bool:
        """Whether `tol` is a goal. Beside `error_tol`, 0 means that it is none."""
        return bool(self.tol) or not self.error_tol

    def for_duals(self) -> "Settings":
        """Dual bases are trained by their residual alone."""
        return replace(self, tol=self.finest, error_tol=None, reserve=0)

    def has_goal_of(self, other: "Settings") -> bool:
        """Whether the two differ in the solver at most."""
        return replace(self, petsc_options=other.petsc_options) == other

    def rows(self, planned: int) -> int:
        """The sketch size for a basis that may grow to `planned` vectors."""
        planned = min(planned, _LARGEST_PLAN)
        with_reserve = FEWEST_ROWS_PER_VECTOR * (planned + (self.reserve or 0))
        return self.sketch_size or max(_FEWEST_ROWS, ROWS_PER_VECTOR * planned, with_reserve)


def _plain_options(options: Any) -> dict[str, Any] | None:
    if options is None:
        return None
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise ValueError(
            f"petsc_options is {options!r:.80}. Pass a mapping such as {{'ksp_type': 'cg'}}."
        )
    plain = {}
    for name, value in options.items():
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not np.isfinite(value):
            raise ValueError(f"petsc_options has {name} = {value}. Pass a finite number.")
        if isinstance(value, list | tuple | np.ndarray):
            value = ",".join(map(str, np.ravel(np.array(value, object))))
        plain[name.lstrip("-")] = value if isinstance(value, int | float | None) else str(value)
    return plain
