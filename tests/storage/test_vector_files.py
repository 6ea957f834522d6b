"""Vectors load from any number of files, with few of them open and a share for each rank."""

import resource
import zlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import default_scalar_type
from problems import thermal_block
from stored_files import pack, unpacked

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.storage.tables import TableShare

WORLD = MPI.COMM_WORLD
TOKEN = "0123456789abcdef"


def write_parts(folder, keys, rows, count):
    """As `count` ranks would, from the description in docs/formats.md."""
    parts = []
    for rank, own in enumerate(
        np.array_split(np.random.default_rng(0).permutation(len(keys)), count)
    ):
        own = own[np.argsort(keys[own])]
        data = keys[own].tobytes() + rows[:, own].tobytes()
        (folder / f"vectors-{TOKEN}-{rank}.bin").write_bytes(data)
        parts.append([len(own), zlib.crc32(data)])
    return {"token": TOKEN, "parts": parts}


def test_more_files_than_may_be_open(shared_tmp_path):
    problem, folder = thermal_block(34), shared_tmp_path
    rb = SketchedReducedBasis(problem.forms, problem.sample(30), tol=0, max_size=18)
    rb.save(folder)
    if WORLD.rank == 0:
        document, arrays = unpacked(folder / "reduction.npz")
        index, keys, rows = document["header"]["vectors"], [], []
        for rank, (length, _) in enumerate(index["parts"]):
            data = (folder / f"vectors-{index['token']}-{rank}.bin").read_bytes()
            keys.append(np.frombuffer(data, np.int64, length))
            rows.append(np.frombuffer(data[8 * length :], default_scalar_type).reshape(-1, length))
        document["header"]["vectors"] = write_parts(folder, np.hstack(keys), np.hstack(rows), 1300)
        pack(folder / "reduction.npz", document, arrays)
    WORLD.barrier()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        loaded = SketchedReducedBasis.load(folder, problem.forms)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    for index in range(rb.size):
        np.testing.assert_array_equal(*(x.basis_function(index).x.array for x in (rb, loaded)))


@pytest.mark.parametrize("count", [1, 7, 40])
def test_a_rank_reads_its_share_alone(count, shared_tmp_path, monkeypatch):
    keys, rows = np.arange(600), np.arange(1800.0).reshape(3, 600)
    index = WORLD.bcast(write_parts(shared_tmp_path, keys, rows, count) if not WORLD.rank else None)
    opened, open_file = set(), Path.open
    monkeypatch.setattr(Path, "open", lambda path, *a: opened.add(path) or open_file(path, *a))
    share = TableShare(WORLD, shared_tmp_path, "vectors", index, 3, float)
    assert abs(len(share.keys()) - 600 / WORLD.size) < 1 and len(opened) <= count / WORLD.size + 2
    np.testing.assert_array_equal(share.rows(range(1, 3)), rows[1:, share.keys()])
    np.testing.assert_array_equal(np.sort(np.hstack(WORLD.allgather(share.keys()))), keys)
