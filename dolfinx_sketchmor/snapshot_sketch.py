"""`SnapshotSketch`: a reduced model from snapshots that are seen once and never stored."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .adapters.forms import ParametricForms
from .arguments import require_forms, shared_path, shared_settings
from .distributed.ranks import blas_threads, collectively, require_same_on_all_ranks
from .offline.assemble_model import model_parts
from .offline.pod import PodSummary, Snapshots
from .offline.progress import Stopwatch
from .offline.reduction import check_request, sketch_doubts
from .offline.settings import MAX_ROWS, Settings
from .offline.sketcher import Sketcher, Sketches
from .online.archive import read_archive, write_archive
from .online.model import ReducedModel
from .parameters.options import require_choice, require_integer
from .storage.fingerprint import fingerprint, theta_digest
from .storage.folder import another, pack_sketches, unpack_sketches
from .storage.sketch_file import SketchIdentity
from .system.snapshots import SnapshotSolver

KIND = "snapshot sketch"
VERSION = 1
_OPTIONS = ("sketch_size", "embedding", "seed")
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
        require_forms(forms)
        with collectively(forms._space.comm):
            require_integer("sketch_size", sketch_size, 1, MAX_ROWS)
        settings = shared_settings(
            forms, sketch_size=sketch_size, embedding=embedding, seed=seed, keep_basis=False
        )
        self._forms, self._system = forms, forms._system
        self._mu = np.empty((0, len(forms._parameters.labels)), forms._parameters.dtype)
        check_request(self._system, self._mu, settings)
        sketcher = Sketcher.for_training(
            self._system, embedding, settings.rows(), settings.seed, Stopwatch()
        )
        self._snapshots = Snapshots(sketcher, keep=False)
        numbering = forms._space.numbering
        self._identity = SketchIdentity(
            {name: getattr(settings, name) for name in _OPTIONS},
            fingerprint(self._system, numbering),
            theta_digest(sketcher, numbering),
        )

    def __len__(self) -> int:
        return len(self._snapshots)

    @property
    def nbytes(self) -> int:
        """The size of the snapshots' sketches, which does not depend on the mesh."""
        return sum(array.nbytes for array in self._snapshots.sketches)

    def add(self, snapshot: Any, mu: Any = None) -> None:
        """Take one solution, a ``fem.Function`` or a PETSc Vec, which is not kept.

        `mu` is its parameter value. It only serves to flag queries outside the snapshots' range.
        """
        vector = self._forms._space.entries("snapshot", snapshot)
        require_same_on_all_ranks(self._system.comm, "mu", mu is None, "Pass it on all ranks.")
        values = self._mu[:0] if mu is None else self._forms._values(mu, "mu", single=True)[None]
        self._take(self._system.inner_product.without_lifting(vector[None]), values)

    def _take(self, block: np.ndarray, mu: np.ndarray) -> None:
        with blas_threads(1):
            self._snapshots.add(block)
        self._mu = np.vstack([self._mu, mu])

    def solve(self, mu: Any, *, petsc_options: Mapping[str, Any] | None = None) -> None:
        """Solve the full problem at each value of a batch, and take the solutions.

        Raises:
            SolveError: If a solve fails. The solutions before it have been taken.
        """
        options = shared_settings(self._forms, petsc_options=petsc_options).petsc_options
        solver = SnapshotSolver(self._system, options)
        try:
            for value in self._forms._values(mu, "mu"):
                self._take(solver.solve(value)[None], value[None])
        finally:
            solver.release()

    def merge(self, other: SnapshotSketch) -> None:
        """Take the snapshots of another sketch, such as one that `load` gives.

        Raises:
            ValueError: If it was made with other forms or options.
        """
        with collectively(self._system.comm):
            if not isinstance(other, SnapshotSketch) or other is self:
                raise ValueError(f"other is {other!r:.80}. Pass another SnapshotSketch.")
            if not _includes(other._system.comm, self._system.comm):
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
        own = self._system.comm
        if not isinstance(comm, MPI.Intracomm) or not comm or not _includes(comm, own):
            raise ValueError(
                "comm does not hold all ranks of the mesh. Pass the communicator that was split."
            )
        offers = comm.allgather((self._identity, len(self), self._mu) if own.rank == 0 else None)
        groups = {root: offer for root, offer in enumerate(offers) if offer is not None}
        with collectively(comm):
            for identity, _, _ in groups.values():
                self._identity.require("The sketch of another group", identity)
        merged = copy.copy(self)
        merged._snapshots = Snapshots(self._snapshots.sketcher, keep=False)
        merged._mu = np.vstack([mu for _, _, mu in groups.values()])
        for root, (identity, count, _) in groups.items():
            received = Snapshots(self._snapshots.sketcher, keep=False)
            for start in range(0, count, _SNAPSHOTS_PER_MESSAGE):
                part = (a[start : start + _SNAPSHOTS_PER_MESSAGE] for a in self._snapshots.sketches)
                received.append(comm.bcast(Sketches(*part) if comm.rank == root else None, root))
            merged._snapshots.append(self._identity.aligned(identity, received.sketches))
        return merged

    def pod(
        self, *, tol: float = 1e-4, max_size: int = 200, projection: str = "sketched_minres"
    ) -> tuple[ReducedModel, PodSummary]:
        """The model on the POD basis of the snapshots so far, and what the POD found.

        Args:
            tol: The relative root mean square error of the snapshots; 0 for `max_size` alone.
            max_size: The largest basis. It never exceeds the snapshots' numerical rank.
            projection: ``"sketched_minres"`` or ``"sketched_galerkin"``.
        """
        with collectively(self._system.comm):
            require_choice("projection", projection, ("sketched_minres", "sketched_galerkin"))
        settings = shared_settings(self._forms, tol=tol, max_size=max_size, projection=projection)
        if not len(self):
            raise ValueError("The sketch has no snapshots. Call add or solve first.")
        with blas_threads(1):
            sketch, summary = self._snapshots.decompose(settings.tol, settings.max_size, False)
            parts = model_parts(sketch, sketch.projection(projection), self._mu, {})
        error = summary.relative_errors()[len(sketch)]
        parts.notes["accuracy"] = f"relative POD error {error:.1e} on {len(self):,} snapshots"
        doubts = sketch_doubts(sketch, summary)
        if 0 < tol < error:
            doubts.append(
                f"max_size={max_size} leaves an error of {error:.1e} > tol={tol:g}. Raise max_size."
            )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        return ReducedModel(parts), summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file. An earlier file stays whole if this fails."""
        path, identity = shared_path(self._forms, "path", path), self._identity
        header = {**identity.options, "fingerprint": identity.fingerprint, "count": len(self)}
        arrays = {"theta_digest": identity.theta, "mu": self._mu}
        with collectively(self._system.comm):
            if self._system.comm.rank == 0:
                arrays |= pack_sketches("snapshots", self._snapshots.sketches)
                write_archive(path, KIND, VERSION, header, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str], forms: ParametricForms) -> SnapshotSketch:
        """Read what `save` wrote, on any number of ranks.

        Raises:
            ValueError: If the file is damaged, or was made with other forms.
        """
        require_forms(forms)
        path, comm = shared_path(forms, "path", path), forms._space.comm
        with collectively(comm), read_archive(path, KIND, VERSION) as archive:
            header, theta = archive.header, archive.array("theta_digest", (None,))
            options = {name: header[name] for name in _OPTIONS}
            require_integer("sketch_size", options["sketch_size"], 1, min(len(theta), MAX_ROWS))
            Settings(**options)
        self = cls(forms, **options)
        with collectively(comm), read_archive(path, KIND, VERSION) as archive:
            stored = SketchIdentity(options, header["fingerprint"], theta)
            if aspect := self._identity.difference(stored):
                raise ValueError(another(aspect))
            count = require_integer("count", header["count"], 0)
            sketches = unpack_sketches(archive, "snapshots", count, self._snapshots.sketches)
            self._snapshots.append(self._identity.aligned(stored, sketches))
            self._mu = forms._parameters.batch(archive.array("mu", (None, self._mu.shape[1])))[0]
        return self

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
