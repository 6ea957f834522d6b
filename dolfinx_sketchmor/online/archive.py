"""The container of every stored file: an uncompressed `.npz`, written atomically, read warily.

docs/formats.md describes it. Reading executes nothing, and compares every declared size with the
file before it takes memory.
"""

import copy
import io
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from ..parameters.options import require_path

MAX_HEADER_BYTES = 256 * 2**20
MAX_HEADER_DEPTH = 512
MAX_MEMBERS = 100_000
MAX_NAME_LENGTH = 1000
MAX_TOTAL_BYTES = 16 * 2**30
#: A compressed file may unpack to this multiple of its size, plus the allowance.
MAX_EXPANSION_RATIO = 100
EXPANSION_ALLOWANCE_BYTES = 16 * 2**20

_HEADER = "header"
_IN_MEMORY = "<pickle>"
_CHUNK_BYTES = 2**22
_NPY_PREAMBLE_BYTES = 1024  # more than NumPy writes before the data of any array
_DTYPES = {"number": ("float64", "complex128"), "real": ("float64",), "integer": ("int64",)}

# NumPy's own parser evaluates this text as a Python literal, and accepts far more than we write.
_NPY_DESCRIPTION = re.compile(
    rb"\{'descr': '([<>|](?:[iu][1248]|f[248]|c8|c16|b1|O))', 'fortran_order': (True|False), "
    rb"'shape': \(([0-9, ]*)\), \} *\n"
)
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError)
_BAD_CONTENT = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only once it is whole and on disk.

    An exception, a full disk or a kill leaves an earlier file at `path` as it was.
    """
    target = Path(os.path.realpath(require_path("path", path)))
    temporary = target.with_name(f".{target.name[:48]}.{os.urandom(8).hex()}.tmp")
    try:
        file = open(temporary, "x+b")  # tempfile would make it private, whatever the umask
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    try:
        with file:
            with suppress(OSError):  # A private file stays private.
                os.chmod(temporary, target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        temporary.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno:
            error.filename = os.fspath(path)
        raise
    # This makes the rename survive a power cut. Some file systems cannot sync a folder.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_unfinished(path: str | os.PathLike[str]) -> None:
    """Delete what killed writers of `path` left behind. No other writer may be at work."""
    target = Path(os.path.realpath(path))
    pattern = re.compile(rf"\.{re.escape(target.name[:48])}\.[0-9a-f]{{16}}\.tmp")
    with suppress(OSError):
        for other in target.parent.iterdir():
            if pattern.fullmatch(other.name):
                other.unlink()


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    header: dict[str, Any],
    arrays: Mapping[str, np.ndarray],
    reader: Callable[["Archive"], object] | None = None,
) -> None:
    """Write one `.npz` file of the format `kind`, at exactly `path` and atomically.

    `header` is whatever JSON can hold. Narrow arrays are widened to int64, float64 or complex128.
    A file that `read_archive` or the format's own `reader` would refuse gets a ValueError, and is
    not written.
    """
    name = os.fspath(require_path("path", path))
    members = _members(name, kind, version, header, arrays)
    with atomic_file(path) as file:
        _write(file, members)
        if reader:
            with _opened(file, "write", name, kind, version) as archive:
                try:
                    reader(archive)
                except ValueError as error:
                    raise ValueError(
                        f"it is inconsistent or past the limits of its format, and would not "
                        f"load: {error}"
                    ) from error


def archive_bytes(
    kind: str, version: int, header: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> bytes:
    """What `write_archive` would write."""
    _write(file := io.BytesIO(), _members(_IN_MEMORY, kind, version, header, arrays))
    return file.getvalue()


def _members(
    path: str, kind: str, version: int, header: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    with _naming_file("write", path):
        members = {name: _storable(name, array) for name, array in arrays.items()}
        document = {"format": kind, "version": version, "arrays": list(members), "header": header}
        text = json.dumps(document, allow_nan=False, default=_python_scalar).encode()
        _check_limit("header bytes", len(text) + _NPY_PREAMBLE_BYTES, MAX_HEADER_BYTES)
        _parse_document(text, kind, version)
        members = {_HEADER: np.frombuffer(text, dtype=np.uint8), **members}
        _check_limit("members", len(members), MAX_MEMBERS)
        total = sum(array.nbytes + _NPY_PREAMBLE_BYTES for array in members.values())
        _check_limit("bytes of arrays", total, MAX_TOTAL_BYTES)
    return members


def _write(file: BinaryIO, members: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as container:
        for name, array in members.items():
            with container.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


@contextmanager
def read_archive(
    path: str | os.PathLike[str], kind: str, newest_version: int
) -> Iterator["Archive"]:
    """Open a file of the format `kind`; a ValueError names a bad one, and says what is wrong.

    Interpret the header inside the `with` block: the errors that unexpected content causes there,
    such as a KeyError or a TypeError, are reported as a fault of the file.
    """
    with open(require_path("path", path), "rb") as file:
        with _opened(file, "read", path, kind, newest_version) as archive:
            yield archive


def read_bytes(data: bytes, kind: str, newest_version: int) -> AbstractContextManager["Archive"]:
    """The same for what `archive_bytes` gave."""
    return _opened(io.BytesIO(data), "read", _IN_MEMORY, kind, newest_version)


@contextmanager
def _opened(
    file: BinaryIO, action: str, path: str | os.PathLike[str], kind: str, newest_version: int
) -> Iterator["Archive"]:
    with _naming_file(action, path):
        with _reporting_damage("it is not an .npz file, or is cut short or corrupt"):
            container = zipfile.ZipFile(file)
        with container:
            _check_directory(container.infolist(), file.seek(0, os.SEEK_END))
            yield Archive(container, kind, newest_version)


class Archive:
    """An open stored file, with the `header` and the format `version` that it was written with."""

    def __init__(self, container: zipfile.ZipFile, kind: str, newest_version: int) -> None:
        self._container = container
        self._members = {info.filename.removesuffix(".npy"): info for info in container.infolist()}
        if _HEADER not in self._members:
            raise ValueError(f"it is not a {kind!r} file: it has no header")
        _check_limit("header bytes", self._members[_HEADER].file_size, MAX_HEADER_BYTES)
        text = self._read(_HEADER, (None,), ("uint8",)).tobytes()
        document = _parse_document(text, kind, newest_version)
        # No checksum covers the zip directory: an optional array could vanish from it unnoticed.
        for name in document.get("arrays", ()):
            self._require(name)
        self.version: int = document["version"]
        self.header: dict[str, Any] = document["header"]

    def __contains__(self, name: str) -> bool:
        return name != _HEADER and name in self._members

    def within(self, prefix: str) -> "Archive":
        """The arrays whose names begin with `prefix`, under the rest of their names."""
        other, members = copy.copy(self), self._members.items()
        own = {name.removeprefix(prefix): info for name, info in members if name.startswith(prefix)}
        vars(other).update(_members=own)
        return other

    def array(
        self, name: str, shape: tuple[int | None, ...], kind: str = "number", finite: bool = True
    ) -> np.ndarray:
        """Read an array into new memory, if it has this shape, where None allows any length.

        `kind` is "number", "real" or "integer". With `finite`, NaN and infinity are refused.
        """
        self._require(name)
        array = self._read(name, shape, _DTYPES[kind])
        if finite and not np.isfinite(array).all():
            raise ValueError(f"array {name!r} holds NaN or infinity")
        return array

    def _require(self, name: str) -> None:
        if name not in self:
            raise ValueError(f"array {name!r} is missing")

    def _read(
        self, name: str, expected: tuple[int | None, ...], dtypes: tuple[str, ...]
    ) -> np.ndarray:
        info = self._members[name]
        with _reporting_damage(f"array {name!r} is corrupt"), self._container.open(info) as member:
            dtype, shape, fortran_order = _read_description(name, member)
            if dtype.name not in dtypes:
                raise ValueError(f"array {name!r} has type {dtype}, not {' or '.join(dtypes)}")
            if len(shape) != len(expected) or any(
                wanted not in (None, length) for length, wanted in zip(shape, expected, strict=True)
            ):
                wanted_shape = str(tuple(expected)).replace("None", "any")
                raise ValueError(f"array {name!r} has shape {shape}, not {wanted_shape}")
            declared, held = math.prod(shape) * dtype.itemsize, info.file_size - member.tell()
            if declared != held:
                raise ValueError(f"array {name!r} declares {declared} bytes but holds {held}")
            _check_extent(name, shape, dtype)
            values = np.empty(math.prod(shape), dtype)
            _fill(values.view(np.uint8), member)
        values = values.astype(dtype.newbyteorder("="), copy=False)
        return values.reshape(shape, order="F" if fortran_order else "C")


@contextmanager
def _naming_file(action: str, path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the errors that bad content causes into a ValueError that names the file."""
    try:
        yield
    except _BAD_CONTENT as error:
        cause = str(error)
        if not isinstance(error, ValueError):
            cause = f"its content is malformed ({type(error).__name__}: {error})"
        raise ValueError(f"Cannot {action} '{os.fspath(path)}': {cause}") from error


@contextmanager
def _reporting_damage(cause: str) -> Iterator[None]:
    """Turn the many ways in which zipfile fails into a ValueError."""
    try:
        yield
    except _ZIP_ERRORS as error:
        raise ValueError(f"{cause} ({str(error) or 'its data ends early'})") from error


def _check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(f"it has {count:,} {what}, and the limit is {limit:,}")


def _check_extent(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Bound the axes even of an empty array, as callers size their own arrays by them."""
    extent = math.prod(max(length, 1) for length in shape) * dtype.itemsize
    _check_limit(f"bytes spanned by the axes of array {name!r}", extent, MAX_TOTAL_BYTES)


def _check_directory(members: list[zipfile.ZipInfo], file_bytes: int) -> None:
    """Refuse a zip directory that promises more than the file can hold."""
    _check_limit("members", len(members), MAX_MEMBERS)
    if len({info.filename for info in members}) < len(members):
        raise ValueError("it has two members of the same name")
    for info in members:
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"member {info.filename!r} is compressed in an unsupported way")
        if info.compress_type == zipfile.ZIP_STORED and info.file_size != info.compress_size:
            raise ValueError(f"it is corrupt: member {info.filename!r} has two different sizes")
    if sum(info.compress_size for info in members) > file_bytes:
        raise ValueError("it is cut short or corrupt: its members are larger than the file")
    total = sum(info.file_size for info in members)
    _check_limit("bytes of arrays", total, MAX_TOTAL_BYTES)
    if total > MAX_EXPANSION_RATIO * file_bytes + EXPANSION_ALLOWANCE_BYTES:
        raise ValueError(
            f"it would expand from {file_bytes:,} to {total:,} bytes, and the limit is "
            f"{MAX_EXPANSION_RATIO} times its size; store it uncompressed"
        )


def _read_description(name: str, member: IO[bytes]) -> tuple[np.dtype, tuple[int, ...], bool]:
    """Read the dtype, the shape and the Fortran flag that precede the data in a `.npy` stream."""
    match = None
    if member.read(8) == b"\x93NUMPY\x01\x00":
        match = _NPY_DESCRIPTION.fullmatch(member.read(int.from_bytes(member.read(2), "little")))
    if match is None:
        raise ValueError(f"member {name!r} is corrupt, or is not a NumPy array of numbers")
    shape = tuple(int(length) for length in match[3].replace(b",", b" ").split())
    return np.dtype(match[1].decode()), shape, match[2] == b"True"


def _fill(buffer: np.ndarray, member: IO[bytes]) -> None:
    """Copy the rest of a member in chunks. Reaching its end makes zipfile check its CRC."""
    for start in range(0, buffer.size, _CHUNK_BYTES):
        part = buffer[start : start + _CHUNK_BYTES]
        chunk = member.read(part.size)
        if len(chunk) < part.size:
            raise EOFError
        part[:] = np.frombuffer(chunk, dtype=np.uint8)


def _parse_document(text: bytes, kind: str, newest_version: int) -> dict[str, Any]:
    """Decode the member `header` and check its format, version and depth."""
    try:
        document = json.loads(text.decode(), parse_float=_finite, parse_constant=_finite)
    except RecursionError:
        raise ValueError(f"its header is nested more than {MAX_HEADER_DEPTH} deep") from None
    except ValueError as error:
        raise ValueError(f"its header is not valid JSON ({error})") from error
    if not isinstance(document, dict) or not isinstance(document.get("format"), str):
        raise ValueError(f"it is not a {kind!r} file: its header names no format")
    if document["format"] != kind:
        raise ValueError(f"it is a {document['format'][:80]!r} file, not a {kind!r} file")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("its format version is not a positive integer")
    if version > newest_version:
        raise ValueError(
            f"it has format version {version}, newer than version {newest_version} which this "
            "release reads; upgrade dolfinx-sketchmor"
        )
    if not isinstance(document.get("header"), dict):
        raise ValueError("its header is not a mapping")
    _check_depth(document)
    return document


def _check_depth(document: dict[str, Any]) -> None:
    level: list[Any] = [document]
    for _ in range(MAX_HEADER_DEPTH + 1):
        level = [
            child
            for node in level
            for child in (node.values() if isinstance(node, dict) else node)
            if isinstance(child, dict | list)
        ]
        if not level:
            return
    raise ValueError(f"its header is nested more than {MAX_HEADER_DEPTH} deep")


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text[:40]} is not a finite number")
    return number


def _python_scalar(value: object) -> object:
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    raise ValueError(f"its header holds a {type(value).__name__}, which JSON cannot store")


def _storable(name: str, values: np.ndarray) -> np.ndarray:
    """Check an array's name, and widen it to the first stored type that holds it exactly."""
    # zipfile ends a name at a NUL, and rewrites backslashes on Windows.
    if name == _HEADER or not re.fullmatch(rf"[^\0\\\ud800-\udfff]{{1,{MAX_NAME_LENGTH}}}", name):
        raise ValueError(f"{name[:80]!r} cannot be the name of an array")
    array = np.asarray(values)
    wide = {"b": "int64", "i": "int64", "u": "int64", "f": "float64", "c": "complex128"}
    dtype = np.dtype(wide.get(array.dtype.kind, "float64"))
    if not np.can_cast(array.dtype, dtype):
        raise ValueError(f"array {name!r} has type {array.dtype}, which cannot be stored")
    _check_extent(name, array.shape, dtype)
    return array.astype(dtype, copy=False)
