"""A reduction in a folder. docs/storage.md describes the format.

The vector files of a save have new names, and the one index file is replaced last, so a folder
holds either the earlier state or the new one, whenever its writer dies.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.ranks import collectively
from ..formulas.coefficients import Coefficients
from ..offline.growing_arrays import VectorStore
from ..offline.model_sketch import ModelSketch
from ..offline.pod import PodSummary
from ..offline.reduction import Reduction, check_request
from ..offline.settings import MAX_ROWS, Settings
from ..offline.sketcher import Sketches
from ..offline.solution_space import SolutionSpace, Step
from ..online.archive import Archive, read_archive, remove_unfinished, write_archive
from ..online.model_file import MAX_SIZE, pack_model, unpack_model
from ..online.parts import ModelParts
from ..online.projections import PROJECTIONS
from ..online.stability import GivenStability
from ..parameters.options import require_choice, require_integer, require_number
from ..system.affine import AffineSystem
from . import fingerprint as fingerprints
from .fingerprint import Numbering, fingerprint, first_difference, same_theta, theta_digest
from .vector_files import check_index, read_vectors, remove_vectors, write_vectors

INDEX = "reduction.npz"
KIND = "reduction"
VERSION = 1
# Spelled out, so that a new or renamed attribute cannot change the format by accident.
_SETTINGS = (
    *("tol", "max_size", "method", "projection", "embedding", "sketch_size", "seed"),
    *("petsc_options", "dual", "keep_basis"),
)
_SKETCHES = ("vectors", "images", "outputs")


@dataclass(frozen=True)
class Request:
    """What a stored reduction was asked for.

    `fit` is what its forms were fitted to, and `given_basis` identifies the user's own vectors.
    `steps` is as for a `Reduction`.
    """

    mu_train: np.ndarray
    settings: Settings
    fit: tuple[np.ndarray, float] | None
    given_basis: list[list[float]]
    steps: int


def save(
    folder: Path,
    reduction: Reduction,
    numbering: Numbering,
    fit: tuple[np.ndarray, float] | None,
    parts: ModelParts | None,
) -> None:
    """Write the state of training, and the model if it is given."""
    system, comm = reduction.system, reduction.system.comm
    model, arrays = pack_model(parts) if parts else (None, {})
    arrays["mu_train"] = reduction.mu_train
    digest = theta_digest(reduction.primal.sketch.sketcher, numbering)
    arrays["theta_digest"] = digest * (not reduction.has_foreign_sketches)
    spaces = [reduction.primal, *reduction.duals.values()]
    header: dict[str, Any] = {
        "fingerprint": fingerprint(system, numbering),
        "settings": {name: getattr(reduction.settings, name) for name in _SETTINGS},
        "given_basis": reduction.given_basis,
        "fit": None if fit is None else {"count": len(fit[0]), "tol": fit[1]},
        "model": model,
        "duals": list(reduction.duals),
        "spaces": [_pack_space(f"space{i}", space, arrays) for i, space in enumerate(spaces)],
        "snapshots": len(reduction.snapshots or ()),
        "pod": None,
        "certificates": reduction.certificates,
        "seconds": dict(reduction.watch.seconds),
    }
    stores = [space.sketch.basis for space in spaces]
    if reduction.snapshots is not None:
        arrays |= pack_sketches("snapshots", reduction.snapshots.sketches)
        stores.append(reduction.snapshots.kept)
    if pod := reduction.pod:
        arrays["singular_values"] = pod.singular_values
        header["pod"] = [pod.indicator, pod.checked_indicator, pod.mean_square]
    with collectively(comm):
        folder.mkdir(parents=True, exist_ok=True)
    index = write_vectors(comm, folder, numbering, [s for s in stores if s is not None])
    with collectively(comm):
        if comm.rank == 0:
            try:
                write_archive(folder / INDEX, KIND, VERSION, header | {"vectors": index}, arrays)
            except (OSError, ValueError):
                remove_vectors(folder, only=index["token"])
                raise
            remove_vectors(folder, spare=index["token"])
            remove_unfinished(folder / INDEX)


def pack_sketches(prefix: str, sketches: Sketches) -> dict[str, np.ndarray]:
    """The arrays of some sketches, by their names in a file."""
    return {f"{prefix}.{name}": array for name, array in zip(_SKETCHES, sketches, strict=True)}


def unpack_sketches(archive: Archive, prefix: str, count: int, like: Sketches) -> Sketches:
    """`count` sketches in the shapes of `like`."""
    return Sketches(
        *(
            _read(archive, name, count, *a.shape[1:])
            for name, a in pack_sketches(prefix, like).items()
        )
    )


def _read(archive: Archive, name: str, *shape: int | None) -> np.ndarray:
    return archive.array(name, shape, "real" if SCALAR.kind == "f" else "number").astype(SCALAR)


def _pack_space(prefix: str, space: SolutionSpace, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    sketch = space.sketch
    missing = np.full(len(sketch.system.parameters.labels), np.nan, SCALAR)
    history = space.history[: len(sketch)]
    chosen = [missing if step.mu is None else step.mu for step in history]
    arrays |= pack_sketches(prefix, sketch.sketches)
    arrays[f"{prefix}.loads"] = sketch.sketcher.loads
    arrays[f"{prefix}.chosen"] = np.reshape(chosen, (len(chosen), len(missing)))
    arrays[f"{prefix}.errors"] = np.array([step.error for step in history], float)
    arrays[f"{prefix}.stale"] = space.stale
    if space.confirmed is not None:
        arrays[f"{prefix}.confirmed"] = space.confirmed
    return {
        "size": len(sketch),
        "rows": sketch.sketcher.rows,
        "projection": space.projection_name,
        "presumes_definite": space.presumes_definite,
        "worst": space.worst,
        "true_error": space.true_error,
        "understatement": space.understatement,
        "finished": space.finished,
    }


def read_request(comm: MPI.Comm, folder: Path, parameter_count: int) -> Request:
    """The training set and the settings of the reduction in `folder`."""
    with collectively(comm):
        if folder.is_file():
            raise ValueError(
                f"Cannot read {str(folder)!r}: it is a file, and a reduction is a folder. Open a "
                "model's file with ReducedModel.load."
            )
    with collectively(comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        header = archive.header
        mu_train = archive.array("mu_train", (None, None))
        if mu_train.dtype != SCALAR or mu_train.shape[1] != parameter_count or not len(mu_train):
            raise ValueError(another("scalar type or set of parameters"))
        fit = None
        if header["fit"] is not None:
            count = require_integer("the size of the fit", header["fit"]["count"], 1, len(mu_train))
            fit = mu_train[:count], require_number("the tol of the fit", header["fit"]["tol"])
        settings = Settings(**{name: header["settings"][name] for name in _SETTINGS})
        given = [[float(real), float(imag), float(n)] for real, imag, n in header["given_basis"]]
        sizes = [entry["size"] for entry in header["spaces"]]
        counts = sizes if settings.method == "greedy" else [header["snapshots"], *sizes[1:]]
        steps = sum(require_integer("a basis size", count, 0) for count in counts)
        return Request(mu_train, settings, fit, given, steps)


def require_writable(comm: MPI.Comm, folder: Path) -> None:
    """Raise the OSError that a save would."""
    with collectively(comm):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def holds_same_problem(folder: Path, system: AffineSystem, numbering: Numbering) -> bool:
    """Whether the reduction in `folder` was made for `system`."""
    ours = fingerprint(system, numbering)
    with collectively(system.comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        theirs = archive.header["fingerprint"]
        difference = first_difference(fingerprints.in_order_of(ours, theirs), theirs)
    return system.comm.bcast(difference is None)


def another(aspect: str) -> str:
    """Why stored data do not fit the forms."""
    return f"it was made with another {aspect}. Pass the forms that it was made with"


def load(
    folder: Path, system: AffineSystem, numbering: Numbering, request: Request
) -> tuple[Reduction, ModelParts | None]:
    """The inverse of `save`. The reduction's system has its terms in the stored order."""
    comm, ours = system.comm, fingerprint(system, numbering)
    with collectively(comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        header = archive.header
        orders = fingerprints.term_orders(ours, header["fingerprint"])
    if (aligned := fingerprints.reordered(system, orders)) is not system:
        system, ours = aligned, fingerprint(aligned, numbering)
    with collectively(comm), _reopened(folder, header) as archive:
        if aspect := first_difference(ours, header["fingerprint"]):
            raise ValueError(another(aspect))
        check_request(system, request.mu_train, request.settings)
        rows = [require_integer("rows", entry["rows"], 1, MAX_ROWS) for entry in header["spaces"]]
        names = [require_choice("a dual", name, system.linear_outputs) for name in header["duals"]]
        if len(rows) != 1 + len(set(names)) or (names and not request.settings.correction):
            raise ValueError("its bases and its duals do not match")
        digest = archive.array("theta_digest", (None,))
        require_integer("rows", rows[0], 1, len(digest))
    # Setting up communicates, so it stays out of the blocks in which one rank alone may fail.
    reduction = Reduction(system, request.mu_train, request.settings, rows[0])
    reduction.given_basis = request.given_basis
    for name, own_rows in zip(dict.fromkeys(names), rows[1:], strict=True):
        sketcher = reduction.sketcher(system.dual(name), own_rows)
        reduction.duals[name] = reduction.new_space(
            ModelSketch(sketcher, request.settings.keep_basis)
        )
    current = theta_digest(reduction.primal.sketch.sketcher, numbering)
    reduction.has_foreign_sketches = not same_theta(current, digest)
    with collectively(comm), _reopened(folder, header) as archive:
        stores = _unpack_state(archive, header, reduction)
        parts = None
        if header["model"] is not None:
            parts = _for_reduction(unpack_model(archive, header["model"]), reduction)
        index = check_index(header["vectors"])
    read_vectors(comm, folder, numbering, index, stores)
    return reduction, parts


@contextmanager
def _reopened(folder: Path, header: dict[str, Any]) -> Iterator[Archive]:
    with read_archive(folder / INDEX, KIND, VERSION) as archive:
        if archive.header != header:
            raise ValueError("another run replaced it while it was being read. Load it again")
        yield archive


def _for_reduction(parts: ModelParts, reduction: Reduction) -> ModelParts:
    """The stored model, without a certificate that rests on a formula which the forms lack."""
    system = reduction.system
    stored = parts.size, parts.parameters.shapes, list(parts.outputs), list(parts.duals)
    duals = [name for name in system.outputs if name in reduction.duals]
    if stored != (len(reduction.primal.sketch), system.parameters.shapes, [*system.outputs], duals):
        raise ValueError("its model and its bases do not match")
    if parts.certificate and isinstance(parts.certificate.stability, GivenStability):
        formula, count = parts.certificate.stability.formula, len(system.parameters.labels)
        if not (
            isinstance(system.stability, Coefficients)
            and fingerprints.same_coefficients(system.stability, formula, count)
        ):
            reason = "The stored certificate rests on another stability. Call certify() again."
            return replace(parts, certificate=None, why_no_bounds=reason)
    return parts


def _unpack_state(
    archive: Archive, header: dict[str, Any], reduction: Reduction
) -> list[tuple[VectorStore, int]]:
    """Fill `reduction`, and return the stores that are owed vectors."""
    stores = []
    for i, space in enumerate([reduction.primal, *reduction.duals.values()]):
        _unpack_space(archive, f"space{i}", header["spaces"][i], space)
        stores.append((space.sketch.basis, len(space.sketch)))
    if (snapshots := reduction.snapshots) is not None:
        count = require_integer("snapshots", header["snapshots"], 0, len(reduction.mu_train))
        snapshots.append(unpack_sketches(archive, "snapshots", count, snapshots.sketches))
        stores.append((snapshots.kept, count))
    if header["pod"] is not None and snapshots is not None:
        values = archive.array("singular_values", (None,), "real")
        require_integer("the rank", len(values), len(reduction.primal.sketch))
        reduction.pod = PodSummary(values, *(require_number("an error", x) for x in header["pod"]))
    reduction.certificates = require_integer("certificates", header["certificates"], 0)
    reduction.watch.seconds.clear()
    for phase, seconds in header["seconds"].items():
        reduction.watch.seconds[phase] = require_number("a time", seconds)
    return [(store, count) for store, count in stores if store is not None]


def _unpack_space(
    archive: Archive, prefix: str, entry: dict[str, Any], space: SolutionSpace
) -> None:
    sketch, system = space.sketch, space.sketch.system
    size = require_integer("a basis size", entry["size"], 0, MAX_SIZE)
    sketch.append(unpack_sketches(archive, prefix, size, sketch.sketches))
    loads = _read(archive, f"{prefix}.loads", len(system.load), sketch.sketcher.total_rows)
    sketch.sketcher.loads = loads
    chosen = archive.array(f"{prefix}.chosen", (size, len(system.parameters.labels)), finite=False)
    errors = archive.array(f"{prefix}.errors", (size,), "real", finite=False)
    space.history = [
        Step(index + 1, None if np.isnan(mu).any() else mu, float(error))
        for index, (mu, error) in enumerate(zip(chosen, errors, strict=True))
    ]
    space.stale = archive.array(f"{prefix}.stale", space.stale.shape, "real", finite=False).copy()
    if f"{prefix}.confirmed" in archive:
        space.confirmed = archive.array(f"{prefix}.confirmed", space.stale.shape, "real").copy()
    space.projection_name = require_choice("the projection", entry["projection"], PROJECTIONS)
    space.presumes_definite = require_choice("a flag", entry["presumes_definite"], (True, False))
    space.finished = require_choice("a flag", entry["finished"], (True, False))
    space.worst = None if entry["worst"] is None else require_number("an error", entry["worst"])
    space.true_error = require_number("an error", entry["true_error"])
    space.understatement = require_number("a ratio", entry["understatement"])
