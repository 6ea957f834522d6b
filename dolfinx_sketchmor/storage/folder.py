"""A reduction in a folder. docs/formats.md describes the format.

The vector files of a save have new names, and the one index file is replaced last, so a folder
holds either the earlier state or the new one, whenever its writer dies.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, collectively
from ..formulas.coefficients import Coefficients
from ..offline.given_basis import GivenBasis
from ..offline.growing_arrays import VectorStore
from ..offline.problem import Problem
from ..offline.settings import MAX_ROWS, Settings
from ..offline.training import Training
from ..online.archive import Archive, read_archive, remove_unfinished, write_archive
from ..online.model_file import Parts, pack_model, unpack_model
from ..online.stability import GivenStability
from ..parameters.options import require_choice, require_integer, require_number
from . import fingerprint as fingerprints
from .fingerprint import another, fingerprint, first_difference, same_theta, theta_digest
from .method_formats import FORMATS, MethodFormat, is_untrained
from .sharing import require_seen_by_all, require_shared_and_writable
from .sketch_file import read_scalars
from .tables import check_index, remove_tables
from .vector_files import read_vectors, stored_cell_names, write_vectors

INDEX = "reduction.npz"
KIND = "reduction"
VERSION = 7
# Spelled out, so that a new or renamed attribute cannot change the format by accident.
_SETTINGS = (
    *("tol", "max_size", "method", "projection", "embedding", "sketch_size", "seed"),
    *("petsc_options", "dual", "keep_basis"),
)
_SETTINGS_SINCE_3 = ("error_tol", "reserve")


@dataclass(frozen=True)
class Request:
    """What a stored run was asked for, and how far it got; named as in `Training` and `Problem`."""

    mu_train: np.ndarray
    settings: Settings
    fit: tuple[np.ndarray, float] | None
    given_measures: list[list[float]]
    steps: int
    version: int

    def differences(
        self, comm: MPI.Comm, mu_train: np.ndarray, settings: Settings, given_measures: list
    ) -> list[str]:
        """What this run had otherwise. Its solver may differ: that mends a failed solve."""
        theirs = asdict(replace(self.settings, petsc_options=settings.petsc_options))
        same = {name: value == theirs[name] for name, value in asdict(settings).items()}
        same["mu_train"] = np.array_equal(self.mu_train, mu_train)
        same["basis"] = comm.bcast(fingerprints.same_measures(given_measures, self.given_measures))
        return [name for name, is_same in same.items() if not is_same]


def save(folder: Path, training: Training, parts: Parts | None) -> None:
    """Write the state of training, and the model if it is given, unless `load` would refuse."""
    problem, methods = training.problem, training.methods
    comm, numbering, fit = problem.comm, problem.space.numbering, problem.fit
    model, arrays = pack_model(parts) if parts else (None, {})
    arrays |= {"mu_train": training.mu_train, "mu_dropped": training.dropped}
    arrays |= {"mu_fit": fit[0]} if fit else {}
    digest = theta_digest(training.primal.basis.sketcher, numbering)
    arrays["theta_digest"] = digest * (not training.has_foreign_sketches)
    header: dict[str, Any] = {
        "fingerprint": fingerprint(problem, VERSION),
        "settings": {
            name: getattr(training.settings, name) for name in _SETTINGS + _SETTINGS_SINCE_3
        },
        "given_basis": training.given_measures,
        "fit": None if fit is None else {"tol": fit[1]},
        "model": model,
        "duals": list(training.duals),
        "spaces": [{} for _ in methods],
        "snapshots": 0,
        "pod": None,
        "certificates": training.certificates,
        "seconds": dict(training.watch.seconds),
    }
    stores = [method.basis.kept for method in methods]
    for i, method in enumerate(methods):
        stores += FORMATS[type(method)](header, i).pack(method, arrays)
    kept, blank = [store for store in stores if store is not None], training.blank()

    def read_back(archive: Archive) -> None:
        _request(archive, problem)
        owed = [count for _, count in _unpack_state(archive, blank)]
        if owed != [len(store) for store in kept]:
            raise ValueError("its vectors and their sketches do not match")
        _stored_model(archive, blank)

    require_shared_and_writable(comm, folder)
    header |= write_vectors(folder, problem, kept)
    with collectively(comm):
        if comm.rank == 0:
            token = header["vectors"]["token"]
            try:
                write_archive(folder / INDEX, KIND, VERSION, header, arrays, read_back)
            except (OSError, ValueError):
                remove_tables(folder, only=token)
                raise
            remove_tables(folder, spare=token)
            remove_unfinished(folder / INDEX)


def stored_request(folder: Path, problem: Problem) -> Request | None:
    """What the run in `folder` was asked for, if there is one."""
    return _read_request(folder, problem) if _has_index(problem.comm, folder) else None


def _has_index(comm: MPI.Comm, folder: Path) -> bool:
    with collectively(comm):
        is_seen = (folder / INDEX).exists()
    if exists := any_rank(comm, is_seen):
        require_seen_by_all(comm, folder, is_seen)
    return exists


def _read_request(folder: Path, problem: Problem) -> Request:
    comm = problem.comm
    with collectively(comm):
        if folder.is_file():
            raise ValueError(
                f"Cannot read {str(folder)!r}: it is a file, and a reduction is a folder. Open a "
                "model's file with ReducedModel.load."
            )
    with collectively(comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        return _request(archive, problem)


def _request(archive: Archive, problem: Problem) -> Request:
    header, width = archive.header, len(problem.parameters.labels)
    if ("nonlinear" in header["fingerprint"]) != problem.is_nonlinear:
        raise ValueError(another("kind of problem, as only one of them is nonlinear"))
    if not problem.is_nonlinear and ("time" in header["fingerprint"]) != problem.has_time_steps:
        raise ValueError(another("kind of problem, as only one of them has time steps"))
    mu_train = archive.array("mu_train", (None, None))
    if mu_train.dtype != SCALAR or mu_train.shape[1] != width or not len(mu_train):
        raise ValueError(another("scalar type or set of parameters"))
    fit = None
    if (entry := header["fit"]) is not None:
        if archive.version == 1:  # It was always the start of the training set.
            points = mu_train[: require_integer("its count", entry["count"], 1, len(mu_train))]
        else:
            points = read_scalars(archive, "mu_fit", None, width)
            require_integer("the size of the fit", len(points), 1)
        fit = points, require_number("the tol of the fit", entry["tol"])
    names = _SETTINGS + _SETTINGS_SINCE_3 * (archive.version > 2)
    settings = Settings(**{name: header["settings"][name] for name in names})
    given = [[float(real), float(imag), float(n)] for real, imag, n in header["given_basis"]]
    steps = FORMATS[problem.methods[settings.method]](header, 0).steps()
    steps += sum(MethodFormat(header, i).steps() for i in range(1, len(header["spaces"])))
    return Request(mu_train, settings, fit, given, steps, archive.version)


def as_stored(folder: Path, problem: Problem) -> Problem:
    """The problem as it was read for `folder`: with those names for its cells, and those terms."""
    comm, count = problem.comm, problem.space.cells.digest[-1]
    with collectively(comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        theirs = archive.header["fingerprint"]
        is_same = fingerprints.same_mesh(problem, theirs)
        if not is_same and fingerprints.cell_count(theirs) != count:
            raise ValueError(another("mesh"))
        if not is_same and archive.version == 1:
            raise ValueError(
                "it was made with another mesh, or with the cells in another order, which its "
                "format version 1 does not record. Load it with the mesh that it was made with, on "
                "as many ranks, and save it again: any order will do from then on"
            )
        if archive.version > 1:
            index = check_index(archive.header["cells"])
            require_number("the grid of its cells", index["grid"], positive=True)
    if problem.is_shortened and not theirs.get("shortened"):
        problem = problem.multiplied_out()
    if comm.bcast(is_same) or (names := stored_cell_names(folder, problem, index)) is None:
        return problem
    return problem.with_cell_names(names)


def holds(folder: Path, problem: Problem, version: int) -> bool:
    """Whether the reduction in `folder` was made for `problem`."""
    ours = fingerprint(problem, version)
    with collectively(problem.comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        theirs = archive.header["fingerprint"]
        difference = first_difference(fingerprints.in_order_of(ours, theirs), theirs)
    return problem.comm.bcast(difference is None)


def load(folder: Path, problem: Problem) -> tuple[Training, Parts | None]:
    """The inverse of `save`. The problem is fitted as it was, and its terms put in that order."""
    _has_index(problem.comm, folder)
    request = _read_request(folder, problem)
    mu_train, settings = request.mu_train, request.settings
    problem = as_stored(folder, problem)
    try:
        problem = problem.fitted(*(request.fit or (mu_train, settings.fit_tol)))
    except ValueError as error:
        raise ValueError(f"Cannot read {str(folder)!r} with these forms. {error}") from error
    comm, numbering = problem.comm, problem.space.numbering
    ours = fingerprint(problem, request.version)
    with collectively(comm), read_archive(folder / INDEX, KIND, VERSION) as archive:
        header = archive.header
        orders = fingerprints.term_orders(ours, header["fingerprint"])
    if any(order != sorted(order) for order in orders):
        problem = problem.with_system(problem.system.reordered(orders))
        ours = fingerprint(problem, request.version)
    with collectively(comm), _reopened(folder, header) as archive:
        if aspect := first_difference(ours, header["fingerprint"]):
            raise ValueError(another(aspect))
        problem.check_request(mu_train, settings)
        is_given = request.given_measures and is_untrained(archive)
        method = GivenBasis if is_given else problem.methods[settings.method]
        rows = [require_integer("rows", entry["rows"], 1, MAX_ROWS) for entry in header["spaces"]]
        linear = problem.system.linear_outputs
        names = [require_choice("a dual", name, linear) for name in header["duals"]]
        if len(rows) != 1 + len(set(names)) or (names and not settings.correction):
            raise ValueError("its bases and its duals do not match")
        digest = archive.array("theta_digest", (None,))
        require_integer("rows", rows[0], 1, len(digest))
    # Setting up communicates, so it stays out of the blocks in which one rank alone may fail.
    training = Training(problem, mu_train, settings, method, rows[0])
    training.given_measures = request.given_measures
    for name, own_rows in zip(dict.fromkeys(names), rows[1:], strict=True):
        training.duals[name] = training.new_dual(name, own_rows)
    current = theta_digest(training.primal.basis.sketcher, numbering)
    training.has_foreign_sketches = not same_theta(current, digest)
    with collectively(comm), _reopened(folder, header) as archive:
        stores, parts = _unpack_state(archive, training), _stored_model(archive, training)
        index = check_index(header["vectors"])
    read_vectors(folder, problem, index, stores)
    # Without a stored model, a correction between sketches of two sizes needs Θ itself.
    if parts is None and training.has_foreign_sketches and len(set(rows)) > 1:
        training.reopen(problem, mu_train, settings)
        training.basis.sketcher.release()
    return training, parts


@contextmanager
def _reopened(folder: Path, header: dict[str, Any]) -> Iterator[Archive]:
    with read_archive(folder / INDEX, KIND, VERSION) as archive:
        if archive.header != header:
            raise ValueError("another run replaced it while it was being read. Load it again")
        yield archive


def _stored_model(archive: Archive, training: Training) -> Parts | None:
    """The model, if any, without a certificate that rests on a formula which the forms lack."""
    if archive.header["model"] is None:
        return None
    parts, system = unpack_model(archive, archive.header["model"]), training.problem.system
    stored = parts.size, parts.parameters.shapes, list(parts.outputs), list(parts.step.duals)
    duals = [name for name in system.outputs if name in training.duals]
    has_reserve = not parts.step.wider or parts.step.wider.size == len(training.primal.basis)
    if not has_reserve or stored != (
        training.primal.size,
        training.problem.parameters.shapes,
        [*system.outputs],
        duals,
    ):
        raise ValueError("its model and its bases do not match")
    if parts.certificate and isinstance(parts.certificate.stability, GivenStability):
        formula, count = parts.certificate.stability.formula, len(system.parameters.labels)
        if not (
            isinstance(system.stability, Coefficients)
            and fingerprints.same_coefficients(system.stability, formula, count)
        ):
            reason = "The saved bounds used another stability than these forms. Call certify()."
            return replace(parts, certificate=None, why_no_bounds=reason)
    return parts


def _unpack_state(archive: Archive, training: Training) -> list[tuple[VectorStore, int]]:
    """Fill `training`, and return the stores that are owed vectors."""
    header, others = archive.header, []
    for i, method in enumerate(training.methods):
        others += FORMATS[type(method)](header, i).unpack(method, archive)
    if archive.version > 1:
        training.dropped = read_scalars(archive, "mu_dropped", None, training.mu_train.shape[1])
    training.certificates = require_integer("certificates", header["certificates"], 0)
    training.watch.seconds.clear()
    for phase, seconds in header["seconds"].items():
        training.watch.seconds[phase] = require_number("a time", seconds)
    bases = [(method.basis.kept, len(method.basis)) for method in training.methods]
    return [(store, count) for store, count in bases + others if store is not None]
