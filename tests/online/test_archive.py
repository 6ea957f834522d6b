"""Stored files come back exactly, survive failed writes, and are refused by name when damaged."""

import errno
import io
import json
import os
import signal
import stat
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as array_strategies

from dolfinx_sketchmor.online import archive as archive_module
from dolfinx_sketchmor.online.archive import atomic_file, read_archive, write_archive

HEADER = {"names": ["κ", "angle"], "tol": 1e-4, "dual": None}
ARRAYS = {
    "operator": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "load": np.array([1 + 2j, -3j]),
    "outputs/rows": np.array([5, -7, 2**62]),
}

fuzz = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=8,
)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "block.model"
    write_archive(path, "model", 2, HEADER, ARRAYS)
    return path


def load(path):
    with read_archive(path, "model", 2) as archive:
        return archive.header, {
            "operator": archive.array("operator", (2, None), "real"),
            "load": archive.array("load", (None,)),
            "outputs/rows": archive.array("outputs/rows", (3,), "integer"),
        }


def assert_intact(path):
    np.testing.assert_equal(load(path), (HEADER, ARRAYS))


def assert_refused(path, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        load(path)
    assert str(caught.value).count(str(path)) == 1


def assert_intact_or_refused(path):
    try:
        assert_intact(path)
    except ValueError as error:
        assert str(path) in str(error)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def npy_preamble(shape):
    stream = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, description)
    return stream.getvalue()


def repack(path, compression=zipfile.ZIP_STORED, **replacements):
    """Replace members by raw bytes, or drop them for None, keeping all checksums valid."""
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    members |= {f"{name}.npy": content for name, content in replacements.items()}
    with zipfile.ZipFile(path, "w", compression) as target:
        for name, content in members.items():
            if content is not None:
                target.writestr(name, content)


def replace_header(path, text):
    repack(path, header=npy(np.frombuffer(text, dtype=np.uint8)))


def nested(depth):
    value = {}
    for _ in range(depth - 1):
        value = {"child": value}
    return value


def test_round_trip(path):
    assert_intact(str(path))
    with read_archive(path, "model", 5) as archive:
        assert archive.version == 2
        assert "load" in archive
        assert "dual" not in archive
        assert "header" not in archive
        assert archive.array("load", (2,)).flags.writeable


def test_numpy_reads_the_file(path):
    assert os.listdir(path.parent) == ["block.model"]
    with np.load(path, allow_pickle=False) as stored:
        assert {info.compress_type for info in stored.zip.infolist()} == {zipfile.ZIP_STORED}
        document = json.loads(stored["header"].tobytes())
        np.testing.assert_equal({name: stored[name] for name in ARRAYS}, ARRAYS)
    assert document == {"format": "model", "version": 2, "arrays": list(ARRAYS), "header": HEADER}


def test_recompressed_file_loads(path, tmp_path):
    with np.load(path) as stored:
        np.savez_compressed(tmp_path / "small.npz", **stored)
    assert_intact(tmp_path / "small.npz")


def test_array_of_several_chunks_and_other_byte_order(path):
    values = np.arange(700_001.0)
    repack(path, load=npy(values.astype(">f8")))
    np.testing.assert_array_equal(load(path)[1]["load"], values, strict=True)


@fuzz
@given(
    header=st.dictionaries(st.text(max_size=5), json_values, max_size=3),
    values=array_strategies.arrays(
        st.sampled_from(["f4", "f8", "c8", "c16", "i4", "i8", "u4", "?"]),
        array_strategies.array_shapes(min_dims=0, min_side=0),
    ).filter(lambda values: values.dtype.char not in "fF" or not np.isnan(values).any()),
)
def test_any_content_comes_back(path, header, values):
    write_archive(path, "model", 1, header, {"values": values.T})
    with read_archive(path, "model", 1) as archive:
        kind = "number" if values.dtype.kind in "fc" else "integer"
        stored = archive.array("values", values.T.shape, kind, finite=False)
        assert archive.header == header
    np.testing.assert_array_equal(stored, values.T)


def test_numpy_scalars_in_the_header(path):
    header = {"size": np.int32(3), "tol": np.float32(0.5), "converged": np.True_}
    write_archive(path, "model", 1, header, ARRAYS)
    assert load(path)[0] == {"size": 3, "tol": 0.5, "converged": True}


def test_missing_file_or_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="absent/model'"):
        write_archive(tmp_path / "absent" / "model", "model", 1, {}, {})


def test_permissions_follow_the_umask_and_then_stay(tmp_path):
    path = tmp_path / "new.npz"
    previous = os.umask(0o027)
    try:
        write_archive(path, "model", 1, {}, {})
    finally:
        os.umask(previous)
    write_archive(path, "model", 1, {}, {})
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_atomic_file_appears_only_when_whole(path):
    with atomic_file(path) as file:
        file.write(b"new")
        file.flush()
        assert_intact(path)
    assert path.read_bytes() == b"new"


def test_atomic_file_writes_through_a_link(path):
    link = path.with_name("link")
    link.symlink_to(path)
    with atomic_file(link) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new"


def test_interrupt_leaves_the_earlier_file(path):
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert_intact(path)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("room", [0, 300, 5000, 80_500])
def test_full_disk_leaves_the_earlier_file(path, monkeypatch, room):
    class SmallDisk(io.FileIO):
        def write(self, content):
            if self.tell() + len(content) > room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(content)

    with monkeypatch.context() as patch, pytest.raises(OSError) as caught:
        patch.setattr(archive_module, "open", SmallDisk, raising=False)
        write_archive(path, "model", 2, {}, {"large": np.ones(10_000)})
    assert caught.value.errno == errno.ENOSPC
    assert_intact(path)
    assert os.listdir(path.parent) == [path.name]


def test_kill_during_a_write_leaves_the_earlier_file(path, run_python):
    script = f"""
import os, signal
from dolfinx_sketchmor.online.archive import atomic_file
with atomic_file({str(path)!r}) as file:
    file.write(b"half")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""
    with pytest.raises(pytest.fail.Exception, match=f"status -{signal.SIGKILL:d}"):
        run_python(script)
    assert_intact(path)


@pytest.mark.parametrize(
    ("version", "header", "arrays", "cause"),
    [
        (0, {}, {}, "positive integer"),
        (1, [], {}, "not a mapping"),
        (1, {"tol": np.inf}, {}, "JSON"),
        (1, {"value": 1j}, {}, "holds a complex"),
        (1, nested(archive_module.MAX_HEADER_DEPTH + 1), {}, "nested"),
        (1, {}, {"header": np.ones(1)}, "name of an array"),
        (1, {}, {"a\0b": np.ones(1)}, "name of an array"),
        (1, {}, {"a": np.array([None])}, "type object"),
        (1, {}, {"a": np.array(["1"])}, "type <U1"),
        (1, {}, {"a": np.array([2**63], dtype=np.uint64)}, "type uint64"),
        (1, {}, {"a": np.broadcast_to(0.0, (2**32,))}, "limit"),
    ],
)
def test_writer_refuses_what_could_not_be_read(path, version, header, arrays, cause):
    with pytest.raises(ValueError, match=f"block.model.*{cause}"):
        write_archive(path, "model", version, header, arrays)
    assert_intact(path)


def test_header_at_the_depth_limit_loads(path):
    header = nested(archive_module.MAX_HEADER_DEPTH)
    write_archive(path, "model", 1, header, ARRAYS)
    assert load(path)[0] == header


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [
        ("MAX_HEADER_BYTES", 100, "header bytes"),
        ("MAX_HEADER_DEPTH", 1, "nested"),
        ("MAX_MEMBERS", 3, "4 members"),
        ("MAX_TOTAL_BYTES", 500, "bytes of arrays"),
    ],
)
def test_limits_bind_reader_and_writer(path, monkeypatch, limit, value, cause):
    monkeypatch.setattr(archive_module, limit, value)
    assert_refused(path, cause)
    with pytest.raises(ValueError, match=cause):
        write_archive(path, "model", 2, HEADER, ARRAYS)


def test_foreign_and_newer_files(path):
    write_archive(path, "model", 3, HEADER, ARRAYS)
    assert_refused(path, "version 3.*upgrade")
    write_archive(path, "sketch", 1, HEADER, ARRAYS)
    assert_refused(path, "a 'sketch' file, not a 'model' file")
    repack(path, header=None)
    assert_refused(path, "no header")
    path.write_bytes(npy(np.ones(3)))
    assert_refused(path, "not an .npz file")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"{", "not valid JSON"),
        (b"\xff", "not valid JSON"),
        (b"[NaN]", "not a finite number"),
        (b"[1e999]", "not a finite number"),
        (b"[]", "names no format"),
        (b'{"format": "model", "version": true, "header": {}}', "positive integer"),
        pytest.param(b"[" * 100_000, "nested", id="deep"),
    ],
)
def test_bad_headers(path, text, cause):
    replace_header(path, text)
    assert_refused(path, cause)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "is missing"),
        (npy(np.ones((3, 2))), r"shape \(3, 2\), not \(2, any\)"),
        (npy(np.ones(2)), r"shape \(2,\)"),
        (npy(np.ones((2, 3), dtype=complex)), "type complex128, not float64"),
        (npy(np.ones((2, 3), dtype=np.float32)), "type float32"),
        (npy(np.full((2, 3), None)), "type object"),
        (npy(np.full((2, 3), np.nan)), "NaN"),
        (npy(np.ones((2, 3))) + b"\0", "declares 48 bytes but holds 49"),
        (npy_preamble((2, 10**12)), "declares 16000000000000 bytes but holds 0"),
        (b"text", "not a NumPy array"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays(path, content, cause):
    repack(path, operator=content)
    assert_refused(path, f"'operator'.*{cause}")


def test_empty_array_with_a_huge_axis(path):
    repack(path, load=npy_preamble((0, 10**15)))
    with pytest.raises(ValueError, match="limit"), read_archive(path, "model", 2) as archive:
        archive.array("load", (None, None))


def test_changed_number_fails_the_checksum(path):
    path.write_bytes(path.read_bytes().replace(np.float64(5).tobytes(), np.float64(6).tobytes()))
    assert_refused(path, "'operator' is corrupt.*CRC")


def test_other_compression_is_refused(path):
    repack(path, zipfile.ZIP_BZIP2)
    assert_refused(path, "unsupported")


def test_compressed_bomb_is_refused_before_memory_is_taken(path):
    repack(path, zipfile.ZIP_DEFLATED, load=npy(np.zeros(2**22)))
    tracemalloc.start()
    try:
        assert_refused(path, "would expand")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "error",
    [ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError],
)
def test_errors_of_interpretation_name_the_file(path, error):
    with pytest.raises(ValueError, match=r"block\.model.*size"), read_archive(path, "model", 2):
        raise error("size")


def test_other_errors_pass_unchanged(path):
    with pytest.raises(OSError, match=r"^elsewhere$"), read_archive(path, "model", 2):
        raise OSError("elsewhere")


def test_every_cut_is_refused(path):
    for length in reversed(range(path.stat().st_size)):
        os.truncate(path, length)
        assert_refused(path, "cut short")


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.slow
def test_damaged_bytes_never_change_what_is_read(path, compression):
    if compression:
        repack(path, compression)
    whole = path.read_bytes()
    edit = st.tuples(st.integers(0, len(whole) - 1), st.integers(1, 4), st.binary(max_size=4))

    @fuzz
    @given(st.lists(edit, min_size=1, max_size=3))
    def check(edits):
        content = bytearray(whole)
        for start, length, replacement in edits:
            content[start : start + length] = replacement
        path.write_bytes(content)
        assert_intact_or_refused(path)

    check()
    for position, byte in enumerate(whole):
        path.write_bytes(whole[:position] + bytes([byte ^ 0xFF]) + whole[position + 1 :])
        assert_intact_or_refused(path)


@fuzz
@given(key=st.sampled_from(["format", "version", "arrays"]), value=json_values)
def test_any_json_around_the_header(path, key, value):
    document = {"format": "model", "version": 2, "arrays": list(ARRAYS), "header": HEADER}
    replace_header(path, json.dumps(document | {key: value}).encode())
    assert_intact_or_refused(path)


@fuzz
@given(position=st.integers(0, 127), character=st.sampled_from(b"0129 ,-()'{}LOV\n\0\xff"))
def test_damaged_array_description_with_a_valid_checksum(path, position, character):
    content = bytearray(npy(ARRAYS["load"]))
    content[position] = character
    repack(path, load=bytes(content))
    assert_intact_or_refused(path)
