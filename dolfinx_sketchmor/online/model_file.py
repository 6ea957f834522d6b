"""The file of a reduced model. docs/formats.md describes the format."""

import os
from typing import Any

import numpy as np

from .archive import Archive, archive_bytes, read_archive, read_bytes, write_archive
from .nonlinear.packing import pack_nonlinear, unpack_nonlinear
from .nonlinear.parts import NonlinearParts
from .packing import pack_parts, unpack_parts
from .parts import ModelParts
from .stepping.packing import pack_trajectory, unpack_trajectory
from .stepping.parts import TrajectoryParts

KIND = "model"
VERSION = 6

Parts = ModelParts | TrajectoryParts | NonlinearParts


def write_model(path: str | os.PathLike[str], parts: Parts) -> None:
    """Write `parts` to one file."""
    write_archive(path, KIND, VERSION, *pack_model(parts), _unpacked)


def model_bytes(parts: Parts) -> bytes:
    """The content of that file."""
    data = archive_bytes(KIND, VERSION, *pack_model(parts))
    model_from_bytes(data)  # What cannot be read must fail now, and not when it is needed.
    return data


def model_from_bytes(data: bytes) -> Parts:
    """The inverse of `model_bytes`."""
    with read_bytes(data, KIND, VERSION) as archive:
        return _unpacked(archive)


def read_model(path: str | os.PathLike[str]) -> Parts:
    """Read what `write_model` wrote."""
    if isinstance(path, str | os.PathLike) and os.path.isdir(path):
        raise ValueError(
            f"Cannot read {os.fspath(path)!r}: it is a folder, and a model is one file. Open a "
            "reduction's folder with SketchedReducedBasis.load."
        )
    with read_archive(path, KIND, VERSION) as archive:
        return _unpacked(archive)


def _unpacked(archive: Archive) -> Parts:
    return unpack_model(archive, archive.header)


def pack_model(parts: Parts) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a model."""
    if isinstance(parts, NonlinearParts):
        return pack_nonlinear(parts)
    return pack_trajectory(parts) if isinstance(parts, TrajectoryParts) else pack_parts(parts)


def unpack_model(archive: Archive, header: dict[str, Any]) -> Parts:
    """The inverse of `pack_model`."""
    if "nonlinear" in header:
        return unpack_nonlinear(archive, header)
    return (unpack_trajectory if "time" in header else unpack_parts)(archive, header)
