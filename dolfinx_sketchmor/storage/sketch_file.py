"""The file of a snapshot sketch, and what sketches from elsewhere must share to join ours."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..distributed.arrays import SCALAR
from ..offline.settings import MAX_ROWS, Settings
from ..offline.sketcher import Sketches
from ..online.archive import Archive, read_archive, write_archive
from ..parameters.names import Parameters
from ..parameters.options import require_integer
from .fingerprint import another, cell_count, first_difference, in_order_of, same_theta, term_orders

KIND = "snapshot sketch"
VERSION = 1
OPTIONS = ("sketch_size", "embedding", "seed")
_REORDERED = (
    "mesh, or with its cells in another order, which a sketch depends on (a mesh that is read back "
    "from XDMF has another, and so has a submesh on another number of ranks)"
)
_SKETCHES = ("vectors", "images", "outputs")


class SketchIdentity(NamedTuple):
    """What sketches must share to be merged. Nothing in it grows with the mesh."""

    options: dict[str, Any]
    fingerprint: dict[str, Any]
    theta: np.ndarray

    def difference(self, other: SketchIdentity) -> str | None:
        """The first aspect in which `other` differs, if any. The order of terms is none."""
        for name, value in self.options.items():
            if other.options[name] != value:
                return f"{name} ({other.options[name]!r}, not {value!r})"
        ours = in_order_of(self.fingerprint, other.fingerprint)
        aspect = first_difference(ours, other.fingerprint)
        if aspect == "mesh" and cell_count(ours) == cell_count(other.fingerprint):
            return _REORDERED
        if aspect or same_theta(self.theta, other.theta):
            return aspect
        is_srht = self.options["embedding"] == "srht"
        return "partition of the mesh" if is_srht else "numbering of the mesh's cells"

    def require(self, subject: str, other: SketchIdentity) -> None:
        """Refuse to merge with `other` unless it is the same."""
        if aspect := self.difference(other):
            raise ValueError(
                f"{subject} was made with another {aspect}, so it cannot be merged. Make all "
                "sketches with the same forms and options, and for 'srht' the same partition."
            )

    def aligned(self, other: SketchIdentity, sketches: Sketches) -> Sketches:
        """Sketches that were made under `other`, with their terms in our order."""
        operator, _, _, *outputs = term_orders(self.fingerprint, other.fingerprint)
        columns: list[int] = []
        for order, output in zip(outputs, self.fingerprint["outputs"], strict=True):
            if output["facts"][1] == "linear":
                columns += [len(columns) + index for index in order]
        return Sketches(
            sketches.vectors,
            sketches.images[:, np.argsort(operator)],
            sketches.outputs[:, np.argsort(columns)],
            sketches.fields,
        )


def write_sketch(
    path: Path, identity: SketchIdentity, sketches: Sketches, mu: np.ndarray, parameters: Parameters
) -> None:
    """Write the sketches of snapshots, and those of their parameter values that are known."""
    header = {**identity.options, "fingerprint": identity.fingerprint, "count": len(sketches[0])}
    arrays = {"theta_digest": identity.theta, "mu": mu} | pack_sketches("snapshots", sketches)
    reader = partial(_unpacked, identity, sketches, parameters)
    write_archive(path, KIND, VERSION, header, arrays, reader)


def read_options(path: Path) -> dict[str, Any]:
    """The options that the sketch in a file was made with."""
    with read_archive(path, KIND, VERSION) as archive:
        options = {name: archive.header[name] for name in OPTIONS}
        rows = len(archive.array("theta_digest", (None,)))
        require_integer("sketch_size", options["sketch_size"], 1, min(rows, MAX_ROWS))
        Settings(**options)
        return options


def read_sketch(
    path: Path, identity: SketchIdentity, like: Sketches, parameters: Parameters
) -> tuple[Sketches, np.ndarray]:
    """What `write_sketch` wrote, if it has our `identity`, with the terms in our order."""
    with read_archive(path, KIND, VERSION) as archive:
        return _unpacked(identity, like, parameters, archive)


def _unpacked(
    identity: SketchIdentity, like: Sketches, parameters: Parameters, archive: Archive
) -> tuple[Sketches, np.ndarray]:
    header, theta = archive.header, archive.array("theta_digest", (None,))
    stored = SketchIdentity(identity.options, header["fingerprint"], theta)
    if aspect := identity.difference(stored):
        raise ValueError(another(aspect))
    count = require_integer("count", header["count"], 0)
    sketches = identity.aligned(stored, unpack_sketches(archive, "snapshots", count, like))
    return sketches, parameters.batch(archive.array("mu", (None, len(parameters.labels))))[0]


def pack_sketches(prefix: str, sketches: Sketches) -> dict[str, np.ndarray]:
    """The arrays of some sketches, by their names in a file."""
    arrays = {f"{prefix}.{name}": getattr(sketches, name) for name in _SKETCHES}
    if sketches.fields.size and not np.isnan(sketches.fields).any():
        arrays[f"{prefix}.fields"] = sketches.fields
    return arrays


def unpack_sketches(archive: Archive, prefix: str, count: int, like: Sketches) -> Sketches:
    """`count` sketches in the shapes of `like`. Those of the fields are NaN if there are none."""

    def read(name: str) -> np.ndarray:
        shape = count, *getattr(like, name).shape[1:]
        if name in _SKETCHES or f"{prefix}.{name}" in archive:
            return read_scalars(archive, f"{prefix}.{name}", *shape)
        return np.full(shape, np.nan, SCALAR)

    return Sketches(*map(read, like._fields))


def read_scalars(archive: Archive, name: str, *shape: int | None) -> np.ndarray:
    """An array in the scalar type of this build."""
    return archive.array(name, shape, "real" if SCALAR.kind == "f" else "number").astype(SCALAR)
