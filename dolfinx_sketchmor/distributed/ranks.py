"""Keeping ranks in step: shared errors, shared decisions, and each rank's share of the cores."""

import hashlib
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

_private_comms: list[MPI.Comm] = []
_THREAD_COUNT = MPI.Comm.Create_keyval()


def private_comm(comm: MPI.Comm) -> MPI.Comm:
    """The package's own duplicate of `comm`, one for each group of ranks.

    PETSc defers freeing a dropped parallel object until a collective clean-up on its
    communicator. A mesh's communicator dies with the mesh, which would strand those objects.
    """
    for known in _private_comms:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _private_comms.append(comm.Dup())
    return _private_comms[-1]


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an error that any rank meets. The block must not communicate."""
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for error_elsewhere in comm.allgather(None):
        if error_elsewhere is not None:
            raise error_elsewhere


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on at least one rank."""
    return comm.allreduce(bool(condition), MPI.LOR)


def summed(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    total = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def largest(comm: MPI.Comm, local: np.ndarray) -> float:
    """The largest magnitude in a distributed array; infinite if any entry is not finite."""
    value = float(np.abs(local).max(initial=0.0))
    return comm.allreduce(np.inf if np.isnan(value) else value, MPI.MAX)


def triangle(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of all ranks' rows, square."""
    own = np.linalg.qr(np.vstack([np.zeros((rows.shape[1],) * 2), rows]), mode="r")
    return comm.bcast(np.linalg.qr(np.vstack(comm.allgather(own)), mode="r"))


def thread_count(comm: MPI.Comm) -> int:
    """This rank's share of its cores, at most ``OMP_NUM_THREADS``. Collective on first use."""
    share = comm.Get_attr(_THREAD_COUNT)
    if share is None:
        cores = _usable_cores()
        node = MPI.Get_processor_name()
        rivals = sum(
            other_node == node and bool(other_cores & cores)
            for other_node, other_cores in comm.allgather((node, cores))
        )
        # Ranks outside `comm` cannot be asked where they run, and may hold any core.
        share = max(1, len(cores) // rivals) if comm.size == MPI.COMM_WORLD.size else 1
        comm.Set_attr(_THREAD_COUNT, share)
    # A list gives a number for each level of nesting.
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(share, int(requested))) if requested.isdigit() else share


def _usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def require_same_on_all_ranks(comm: MPI.Comm, argument: str, value: object, remedy: str) -> None:
    """Refuse an argument that differs between ranks: each would reduce its own problem."""
    if comm.size > 1:
        raw = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        if len(set(comm.allgather(hashlib.sha256(raw).digest()))) > 1:
            raise ValueError(f"{argument} differs between ranks. {remedy}")


@cache
def _blas_libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that it is found.

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """Hold every BLAS to `most` threads, or fewer if the user has. Each starts one per core."""
    counts = [(library, library.num_threads) for library in _blas_libraries()]
    lowered = [(library, count) for library, count in counts if count and count > most]
    try:
        for library, _ in lowered:
            library.set_num_threads(most)
        yield
    finally:
        for library, count in lowered:
            library.set_num_threads(count)
