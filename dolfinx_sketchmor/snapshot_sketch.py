"""`SnapshotSketch`: a reduced model from snapshots that are seen once and never stored."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np

from .adapters.forms import ParametricForms, problem_of
from .arguments import shared_path, shared_settings
from .distributed.arrays import destroying
from .distributed.ranks import blas_threads, collectively, require_same_on_all_ranks
from .offline.decomposition import PodSummary, Snapshots
from .offline.pod import streamed_pod
from .offline.progress import Stopwatch
from .offline.settings import MAX_ROWS, Settings
from .offline.sketcher import Sketcher, Sketches, require_room
from .online.model import ReducedModel
from .parameters.options import require_choice, require_integer
from .parameters.sets import is_among
from .storage.fingerprint import fingerprint, theta_digest
from .storage.sketch_file import (
    OPTIONS,
    VERSION,
    SketchIdentity,
    read_options,
    read_sketch,
    write_sketch,
)

# Before MPI 4, a message holds at most 2 GB.
_SNAPSHOTS_PER_MESSAGE = 16


class SnapshotSketch:
    """The sketches of snapshots, taken one at a time; ``len`` counts them.

    It holds a fixed number of large vectors, however many snapshots it has seen. Sketches of one
    problem, embedding and seed can be merged, wherever they were made. Calls are collective over
    the mesh's communicator.

    Args:
        forms: The problem. If it has factors that are not separable, pass
            ``forms.fitted(mu_train)``, with one training set for all sketches that will be merged.
        sketch_size: The rows of the embedding: about ten for each basis vector that you will want.
        embedding: As for `SketchedReducedBasis`. Sketches by ``"srht"`` merge only if they were
            made on the same partition of the mesh.
        seed: Of the embedding.
    """

    def __init__(
        self,
        forms: ParametricForms,
        *,
        sketch_size: int = 1000,
        embedding: str = "sparse_sign",
        seed: int = 0,
    ) -> None:
        problem = problem_of(forms)
        problem.require_supported(Settings(keep_basis=False))
        if problem.is_shortened and problem.fit:  # It must merge with sketches of any release.
            problem = problem.multiplied_out().fitted(*problem.fit)
        self._problem = problem
        with collectively(problem.comm):
            rows = require_integer("sketch_size", sketch_size, 1, MAX_ROWS)
        settings = shared_settings(
            problem, sketch_size=rows, embedding=embedding, seed=seed, keep_basis=False
        )
        self._mu = np.empty((0, len(problem.parameters.labels)), problem.parameters.dtype)
        problem.check_request(self._mu, settings)
        require_room(problem.system, rows, 1)
        sketcher = Sketcher.for_training(problem.system, settings, rows, Stopwatch(), False)
        self._snapshots = Snapshots(sketcher, keep=False)
        self._identity = SketchIdentity(
            {name: getattr(settings, name) for name in OPTIONS},
            fingerprint(problem, VERSION),
            theta_digest(sketcher, problem.space.numbering),
        )

    def __len__(self) -> int:
        return len(self._snapshots)

    @property
    def nbytes(self) -> int:
        """The size of the snapshots' sketches, which does not depend on the mesh."""
        return sum(array.nbytes for array in self._snapshots.sketches)

    def add(self, snapshot: Any, mu: Any = None) -> None:
        """Take one solution, a ``fem.Function`` or a PETSc Vec, which is not kept.

        `mu` is its parameter value. It serves to flag queries outside the snapshots' range, and to
        check the POD's `tol` against the model's own errors, which can give a larger basis.
        """
        problem = self._problem
        vector = problem.space.entries("snapshot", snapshot)
        require_same_on_all_ranks(problem.comm, "mu", mu is None, "Pass it on all ranks.")
        values = self._mu[:0] if mu is None else problem.values(mu, "mu", single=True)[None]
        self._warn_of_changes()
        self._take(problem.system.without_lifting(vector[None]), values)

    def _warn_of_changes(self) -> None:
        for doubt in self._problem.doubts():
            warnings.warn(doubt, stacklevel=3)

    def _take(self, block: np.ndarray, mu: np.ndarray) -> None:
        with blas_threads(1):
            self._snapshots.add(block)
        self._mu = np.vstack([self._mu, mu])

    def solve(self, mu: Any, *, petsc_options: Mapping[str, Any] | None = None) -> None:
        """Solve the full problem at each value of a batch, and take the solutions.

        Values that the sketch has already are skipped, so an interrupted call can be repeated.

        Raises:
            SolveError: If a solve fails. The solutions before it have been taken.
        """
        options = shared_settings(self._problem, petsc_options=petsc_options).petsc_options
        values = self._problem.values(mu, "mu")
        self._problem.require_solvable(values)
        values = values[~is_among(values, self._mu)]
        require_room(self._problem.system, self._snapshots.sketcher.rows, len(self) + len(values))
        self._warn_of_changes()
        with destroying(self._problem.solver(options)) as (solver,):
            solver.expected = len(values)
            for value in values:
                self._take(solver.solve(value)[None], value[None])

    def merge(self, other: SnapshotSketch) -> None:
        """Take the snapshots of another sketch, such as one that `load` gives.

        Raises:
            ValueError: If it was made with other forms or options.
        """
        with collectively(self._problem.comm):
            if not isinstance(other, SnapshotSketch) or other is self:
                raise ValueError(f"other is {other!r:.80}. Pass another SnapshotSketch.")
            if not _includes(other._problem.comm, self._problem.comm):
                raise ValueError(
                    "other lives on only some of this sketch's ranks. Join the sketches of groups "
                    "with allgather, or save them and load them with these forms."
                )
            self._identity.require("other", other._identity)
        self._snapshots.append(self._identity.aligned(other._identity, other._snapshots.sketches))
        self._mu = np.vstack([self._mu, other._mu])

    def allgather(self, comm: MPI.Comm) -> SnapshotSketch:
        """A new sketch with the snapshots of all groups of ranks in `comm`. Collective over it.

        Each group has its own mesh and sketch. Only its first rank sends, and only sketches.

        Raises:
            ValueError: If the groups differ in their forms or options.
        """
        own = self._problem.comm
        if not isinstance(comm, MPI.Intracomm) or not comm or not _includes(comm, own):
            raise ValueError(
                "comm does not hold all ranks of the mesh. Pass the communicator that was split."
            )
        offers = comm.allgather((self._identity, len(self), self._mu) if own.rank == 0 else None)
        groups = {root: offer for root, offer in enumerate(offers) if offer is not None}
        with collectively(comm):
            for identity, _, _ in groups.values():
                self._identity.require("The sketch of another group", identity)
        merged = self._with(Snapshots(self._snapshots.sketcher, keep=False))
        merged._mu = np.vstack([mu for _, _, mu in groups.values()])
        for root, (identity, count, _) in groups.items():
            received = Snapshots(self._snapshots.sketcher, keep=False)
            for start in range(0, count, _SNAPSHOTS_PER_MESSAGE):
                part = (a[start : start + _SNAPSHOTS_PER_MESSAGE] for a in self._snapshots.sketches)
                received.append(comm.bcast(Sketches(*part) if comm.rank == root else None, root))
            merged._snapshots.append(self._identity.aligned(identity, received.sketches))
        return merged

    def pod(
        self,
        *,
        tol: float = 1e-4,
        max_size: int = 200,
        projection: str = "sketched_minres",
        reserve: int | None = None,
    ) -> tuple[ReducedModel, PodSummary]:
        """The model on the POD basis of the snapshots so far, and what the POD found.

        Args:
            tol: The relative root mean square error of the snapshots; 0 for `max_size` alone.
            max_size: The largest basis. It never exceeds the snapshots' numerical rank.
            projection: ``"sketched_minres"`` or ``"sketched_galerkin"``.
            reserve: As for `SketchedReducedBasis`.
        """
        with collectively(self._problem.comm):
            require_choice("projection", projection, ("sketched_minres", "sketched_galerkin"))
        options = {"tol": tol, "max_size": max_size, "projection": projection, "reserve": reserve}
        settings = shared_settings(self._problem, keep_basis=False, **options)
        if not (snapshots := self._snapshots):
            raise ValueError("The sketch has no snapshots. Call add or solve first.")
        with blas_threads(1):
            parts, summary, doubts = streamed_pod(self._problem, snapshots, self._mu, settings)
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        return ReducedModel(parts), summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file. An earlier file stays whole if this fails."""
        path = shared_path(self._problem, "path", path)
        with collectively(self._problem.comm):
            if self._problem.comm.rank == 0:
                sketches, parameters = self._snapshots.sketches, self._problem.parameters
                write_sketch(path, self._identity, sketches, self._mu, parameters)

    @classmethod
    def load(cls, path: str | os.PathLike[str], forms: ParametricForms) -> SnapshotSketch:
        """Read what `save` wrote, on any number of ranks.

        Raises:
            ValueError: If the file is damaged, or was made with other forms.
        """
        problem = problem_of(forms)
        path = shared_path(problem, "path", path)
        with collectively(problem.comm):
            options = read_options(path)
        self = cls(forms, **options)
        with collectively(problem.comm):
            like = self._snapshots.sketches
            sketches, self._mu = read_sketch(path, self._identity, like, problem.parameters)
        self._snapshots.append(sketches)
        return self

    def _with(self, snapshots: Snapshots) -> SnapshotSketch:
        other = type(self).__new__(type(self))
        vars(other).update(vars(self), _snapshots=snapshots)
        return other

    def __copy__(self) -> SnapshotSketch:
        """A sketch that takes further snapshots by itself."""
        return self._with(copy.deepcopy(self._snapshots))

    def __deepcopy__(self, memo: dict[int, Any]) -> SnapshotSketch:
        return self.__copy__()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A SnapshotSketch cannot be pickled, as it holds a mesh and PETSc objects. Use its "
            "save and load, or allgather; or pickle the model that pod returns."
        )

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._identity.options.items())
        return (
            f"SnapshotSketch of {len(self):,} snapshots in {self.nbytes / 1e6:.3g} MB ({options})"
        )


def _includes(whole: MPI.Comm, part: MPI.Comm) -> bool:
    groups = part.Get_group(), whole.Get_group()
    ranks = groups[0].Translate_ranks(list(range(part.size)), groups[1])
    for group in groups:
        group.Free()
    return MPI.UNDEFINED not in ranks
