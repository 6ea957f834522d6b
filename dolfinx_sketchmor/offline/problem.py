"""The one interface through which training, storage and the public classes see a problem."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from ..distributed.ranks import collectively, require_same_on_all_ranks
from ..online.parts import ModelParts
from ..parameters.names import Parameters
from ..system.affine import AffineSystem
from .basis import Basis
from .growing_arrays import VectorStore
from .settings import Settings
from .sketcher import Sketcher


class FullSolve(NamedTuple):
    """A solution of the user's forms as they were written.

    Attributes:
        system: Those forms, assembled at its parameter value.
        values: The solution, with its Dirichlet values.
        seconds: What solving took.
        doubts: A warning if the terms that were reduced are not those forms.
    """

    system: AffineSystem
    values: np.ndarray
    seconds: float
    doubts: list[str]


Solved = Callable[[np.ndarray], AbstractContextManager[FullSolve]]


class Solver(Protocol):
    """Solves the full problem, and keeps its set-up from one parameter value to the next.

    Attributes:
        expected: About how many solves are to come. Only the time depends on it.
    """

    expected: int

    def solve(self, mu: np.ndarray, guess: np.ndarray | None = ..., rtol: float = ...) -> Any:
        """The solution without its lifting; `rtol` is relative to the residual of `guess`."""

    def destroy(self) -> None:
        """Free the set-up."""


class Numbering(Protocol):
    """Names for the dofs that do not depend on the partition."""

    keys: np.ndarray

    def to_portable(self, owned: np.ndarray) -> np.ndarray:
        """The value of each key, from the owned entries; vectors are columns."""

    def from_portable(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_portable`."""

    def near_boundary(self, as_dolfinx: bool) -> np.ndarray:
        """Which owned dofs belong to a cell at the boundary; DOLFINx's may vary with the ranks."""


class Cells(Protocol):
    """The cells, under the names that the keys of the dofs and the rows of Θ are made from."""

    @property
    def digest(self) -> np.ndarray:
        """A few numbers that change with the mesh and with those names; last, the cell count."""

    @property
    def table(self) -> tuple[float, np.ndarray, np.ndarray]:
        """A grid size, and for each owned cell a hash of where it lies, and a record."""

    def renamed(self, grid: float, records_at: Callable[[np.ndarray], np.ndarray]) -> Any:
        """The names from the `table` of a mesh with these cells in any order, or ``None``."""


class Discretisation(Protocol):
    """Goes between the user's Functions and the vectors of owned entries that training uses."""

    @property
    def cells(self) -> Cells:
        """What tells whether stored vectors belong to this mesh."""

    @property
    def numbering(self) -> Numbering:
        """What stored vectors are indexed by."""

    def entries(self, argument: str, vector: Any) -> np.ndarray:
        """A checked copy of what the user passed as `argument`."""

    def function(self, values: np.ndarray, name: str) -> Any:
        """A new Function with these entries."""


class Problem(Protocol):
    """A parametric problem. It never changes: fitting gives a new one. Calls are collective.

    `fit` is the training set and the `tol` that it was fitted to, if that made a difference.
    `methods` has the `Method` that trains it for each value of the option `method`.
    `is_shortened` says whether it has fewer terms than `multiplied_out` would.
    `certify` is a function like that of `certify.py`.
    """

    comm: MPI.Comm
    space: Discretisation
    parameters: Parameters
    methods: Mapping[str, Any]
    fit: tuple[np.ndarray, float] | None = None
    is_shortened: bool = False
    has_time_steps: bool = False
    is_nonlinear: bool = False
    certify: Callable[..., tuple[Any, Any, list[str]]]

    @property
    def system(self) -> AffineSystem:
        """The affine terms that are sketched, and the inner product."""

    def with_system(self, system: AffineSystem) -> Problem:
        """The same with other terms: reordered ones, or those of a dual problem."""

    def with_signals(self, signals: Any) -> Problem:
        """The same with the user's argument `signals`."""

    def with_cell_names(self, names: Any) -> Problem:
        """The same, not yet fitted, with the cells named as `Cells.renamed` says."""

    def multiplied_out(self) -> Problem:
        """The same, not yet fitted, with the terms that earlier formats were stored for."""
        return self

    def fitted(self, mu_train: np.ndarray, tol: float) -> Problem:
        """The problem with what depends on a training set settled."""

    def refitted(self, mu_train: np.ndarray, tol: float) -> Problem:
        """The same for more points or a lower `tol`, but itself unless it must change."""

    def require_unambiguous(self, mu_train: np.ndarray) -> None:
        """Refuse training points at which the terms and the forms part ways on a branch cut."""

    def require_solvable(self, mu: np.ndarray) -> None:
        """Refuse a batch with a value at which the problem has no solution."""

    def doubts(self) -> list[str]:
        """A warning if the user has changed data that were read."""

    def require_supported(self, settings: Settings) -> None:
        """Refuse options that this kind of problem cannot have. It does not communicate."""
        return

    def check_request(self, mu_train: np.ndarray, settings: Settings) -> None:
        """Refuse now what would otherwise fail after hours. It does not communicate."""

    def solver(self, petsc_options: dict[str, Any] | None) -> Solver:
        """What makes the snapshots."""

    def basis(self, sketcher: Sketcher, mu_train: np.ndarray, settings: Settings) -> Basis:
        """An empty basis, which sketches the vectors that it takes and solves on their span."""

    def model(
        self, basis: Basis, duals: dict[str, Basis], mu_train: np.ndarray, settings: Settings
    ) -> ModelParts:
        """The reduced model on these bases."""

    def interpolation_gains(
        self, solver: Solver, mu_train: np.ndarray, settings: Settings
    ) -> np.ndarray | None:
        """`ErrorScales.interpolation_gains`, by a few solves of the untouched forms."""
        return None

    def reduced_solution(self, mu: np.ndarray, coordinates: np.ndarray, basis: VectorStore) -> Any:
        """What the user gets for the coefficients of one query."""

    def full_solution(
        self, mu: np.ndarray, solver: Solver, petsc_options: dict[str, Any] | None
    ) -> tuple[Any, list[str]]:
        """The same from the untouched forms, and a warning if `system` is not those forms."""

    def validate(
        self,
        parts: Any,
        mu_test: np.ndarray,
        basis: VectorStore,
        solver: Solver,
        petsc_options: dict[str, Any] | None,
    ) -> tuple[Any, list[str]]:
        """The `Validation` of a model against such solutions, and any such warning."""

    def write(self, path: Path, mu: np.ndarray, solutions: Iterable[Any]) -> None:
        """Write results of `reduced_solution` for ParaView, one for each row of `mu`."""

    def values(self, mu: Any, argument: str, single: bool = False) -> np.ndarray:
        """Flat parameter vectors from the user's `argument`, which all ranks must agree on."""
        names = self.parameters
        with collectively(self.comm):
            values = names.single(mu, argument) if single else names.batch(mu, argument)[0]
        remedy = "Seed the random numbers, or broadcast it from one rank."
        require_same_on_all_ranks(self.comm, argument, values, remedy)
        return np.array(values)

    def training_set(self, mu: Any, argument: str = "mu_train") -> np.ndarray:
        """The same for a batch that must not be empty."""
        values = self.values(mu, argument)
        if not len(values):
            raise ValueError(f"{argument} is empty. Pass at least one parameter value.")
        return values
