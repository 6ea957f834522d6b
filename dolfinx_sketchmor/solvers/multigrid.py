"""Conjugate gradients with a V-cycle on GAMG's interpolations, for up to eight vectors at once.

PETSc's own block cycle is no faster than one vector after another, and in PETSc 3.25 it crashes on
several ranks. The work is bound by memory traffic, so the cycle and the search directions are in
single precision. Residuals and solutions, which set the accuracy, may be in either.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import splu

from ..distributed.arrays import destroying, to_local
from ..distributed.ranks import collectively, largest, summed, thread_count
from ..embeddings.lanes import (
    add,
    aligned_zeros,
    broadcast_row,
    load_like,
    multiply,
    store,
    subtract,
)
from ..embeddings.threads import side_by_side
from .block_matrix import BlockMatrix, GaussSeidel, flat
from .failures import SolveError

logger = logging.getLogger(__name__)

_WIDTH = 8
_MAX_ITERATIONS = 300
_COARSEST_SHIFT = 1e-13


def interpolations_of(ksp: PETSc.KSP) -> list[PETSc.Mat]:
    """Those of a multigrid that is set up, from the finest on. They belong to it."""
    hierarchy = ksp.getPC()
    return [hierarchy.getMGInterpolation(i) for i in range(hierarchy.getMGLevels() - 1, 0, -1)]


def matrices_of(ksp: PETSc.KSP) -> list[sparse.csr_array]:
    """The local matrices of its levels."""
    hierarchy = ksp.getPC()
    levels = range(hierarchy.getMGLevels() - 1, -1, -1)
    return [to_local(hierarchy.getMGSmoother(i).getOperators()[0]) for i in levels]


class _Work(NamedTuple):
    """The blocks of one solve. Each level has a load, an iterate and a residual, with ghosts."""

    levels: list[list[np.ndarray]]
    directions: np.ndarray
    solutions: np.ndarray
    rests: np.ndarray
    images: np.ndarray


class Multigrid:
    """Solves with a real positive definite matrix, the first of the levels' local `matrices`.

    It holds no PETSc object.

    Attributes:
        in_each_iteration: Called on all ranks. What it raises ends the solve.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrices: Sequence[sparse.csr_array],
        interpolations: Sequence[PETSc.Mat],
    ) -> None:
        self._comm = comm
        sizes = [matrix.shape[0] for matrix in matrices]
        self._matrix = BlockMatrix(comm, matrices[0], sizes[0], np.float64)
        self._smoothers = [GaussSeidel(comm, matrix) for matrix in matrices[:-1]]
        self._transfers = []
        for interpolation, fine, coarse in zip(interpolations, sizes, sizes[1:], strict=False):
            with destroying(interpolation.transpose(PETSc.Mat())) as (transpose,):
                down = BlockMatrix(comm, to_local(transpose), fine, np.float32)
            self._transfers.append(
                (down, BlockMatrix(comm, to_local(interpolation), coarse, np.float32))
            )
        first = sum(comm.allgather(sizes[-1])[: comm.rank])
        self._coarsest_columns = slice(first, first + sizes[-1])
        self._work: dict[tuple[int, int, type], _Work] = {}
        self.in_each_iteration: Callable[[], None] = lambda: None
        self.set_values(matrices)

    def set_values(self, matrices: Sequence[sparse.csr_array]) -> None:
        """Take other matrices with the same patterns."""
        # At unit size, nothing leaves the range of single precision.
        self._scale = 1 / (largest(self._comm, matrices[0].data) or 1.0)
        self._matrix.set_values(matrices[0].data, self._scale)
        for smoother, matrix in zip(self._smoothers, matrices, strict=False):
            smoother.set_values(matrix.data, self._scale)
        # GAMG has gathered the coarsest level on one rank. An aggregate may leave it an empty row.
        block = self._scale * matrices[-1][:, self._coarsest_columns].real
        shifts = np.where(block.diagonal() > 0, _COARSEST_SHIFT * block.diagonal(), 1)
        with collectively(self._comm):
            # The cycle would be blind to such a row, and so would the test of convergence.
            if self._smoothers and not self._smoothers[0].is_positive:
                raise SolveError("the matrix has a diagonal entry that is not positive")
            try:
                self._coarsest = splu((block + sparse.diags_array(shifts)).tocsc())
            except RuntimeError as error:
                raise SolveError("the coarsest matrix is singular") from error

    def solve(
        self, loads: np.ndarray, rtol: float, precision: type = np.float64, in_energy: bool = True
    ) -> np.ndarray:
        """The solutions for a block of vectors, to about `rtol` in energy, or else in ℓ₂."""
        is_complex = loads.dtype.kind == "c"
        parts = np.vstack([loads.real, loads.imag]) if is_complex else loads
        sizes = np.maximum(parts.max(axis=1, initial=0), -parts.min(axis=1, initial=0))
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        sizes[sizes == 0] = 1
        solutions, width = np.empty_like(parts), _WIDTH if len(parts) > 2 else len(parts)
        groups = [slice(start, start + width) for start in range(0, len(parts), width)]
        threads = min(thread_count(self._comm), len(groups)) if self._comm.size == 1 else 1

        def solve_share(thread: int) -> None:
            if (key := (thread, width, precision)) not in self._work:
                self._work[key] = self._new_work(width, precision)
            work = self._work[key]
            for group in groups[thread::threads]:
                count = len(sizes[group])
                work.rests[:, count:] = 0
                np.divide(parts[group].T, sizes[group], out=work.rests[:, :count])
                self._conjugate_gradients(work, rtol, in_energy)
                found = work.solutions[:, :count].T
                np.multiply(found, self._scale * sizes[group, None], out=solutions[group])

        side_by_side(solve_share, range(threads))
        return solutions[: len(loads)] + 1j * solutions[len(loads) :] if is_complex else solutions

    def image(self, vector: np.ndarray) -> np.ndarray:
        """The matrix times one vector."""
        rows, parts = self._matrix.source_rows, vector.itemsize // 8
        source, target = np.empty((rows, parts)), np.empty((len(vector), parts))
        source[: len(vector)].view(vector.dtype)[:, 0] = vector
        self._matrix.multiply(target, source)
        return target.view(vector.dtype)[:, 0] / self._scale

    def _new_work(self, width: int, precision: type) -> _Work:
        readers: list[list[BlockMatrix | GaussSeidel]] = [[self._matrix]]
        for smoother, (down, up) in zip(self._smoothers, self._transfers, strict=True):
            readers[-1] += [smoother, down]
            readers.append([up])
        rows = [max(matrix.source_rows for matrix in matrices) for matrices in readers]
        levels = [[aligned_zeros(count, width, np.float32) for _ in range(3)] for count in rows]
        owned, directions = self._matrix.owned_rows, aligned_zeros(rows[0], width, np.float32)
        rests = levels[0][0][:owned] if precision is np.float32 else aligned_zeros(owned, width)
        solutions, images = (aligned_zeros(owned, width, precision) for _ in range(2))
        return _Work(levels, directions, solutions, rests, images)

    def _conjugate_gradients(self, work: _Work, rtol: float, in_energy: bool) -> None:
        """One recurrence for each column of the `rests`, in step."""
        (levels, directions, solutions, rests, images), rows = work, self._matrix.owned_rows
        rounded_rests, smoothed, _ = levels[0]
        solutions.fill(0)
        directions.fill(0)
        rounded_rests[:rows] = rests
        target = previous = np.zeros(rests.shape[1])
        for iteration in range(_MAX_ITERATIONS):
            self.in_each_iteration()
            self._cycle(levels, 0)
            energy, squares = summed(self._comm, _dots(rows, *flat(smoothed, rounded_rests)))
            errors = np.abs(energy) if in_energy else squares
            target = target if iteration else rtol**2 * errors
            if not np.isfinite(errors).all():
                break
            if (errors <= target).all():
                logger.debug("multigrid took %d iterations", iteration)
                return
            _turn(rows, _ratios(energy, previous), *flat(directions, smoothed))
            self._matrix.multiply(images, directions)
            curvatures = summed(self._comm, _dots(rows, *flat(directions, images))[0])
            if ((curvatures < 0) | (energy < 0))[errors > target].any():
                raise SolveError("the matrix is not positive definite")
            _step(
                rows,
                _ratios(energy, curvatures),
                *flat(solutions, directions, rests, images, rounded_rests),
            )
            previous = energy
        raise SolveError("conjugate gradients did not converge")

    def _cycle(self, levels: list[list[np.ndarray]], depth: int) -> None:
        """One V-cycle from the first block of this level into the second."""
        load, solution, rest = levels[depth]
        if depth == len(self._smoothers):
            rows = self._coarsest.shape[0]
            solution[:rows] = self._coarsest.solve(load[:rows].astype(float))
            return
        (down, up), coarse = self._transfers[depth], levels[depth + 1]
        self._smoothers[depth].forward(solution, load, rest)
        down.multiply(coarse[0], rest)
        self._cycle(levels, depth + 1)
        up.multiply(solution, coarse[1], adding=True)
        self._smoothers[depth].backward(solution, load)


def _ratios(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _dots(rows: int, lanes: tuple, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The products of each column of x with that of y, and with itself."""
    width, result = len(lanes), np.empty(2 * len(lanes))
    mixed = own = broadcast_row(0.0, lanes)
    for place in range(0, rows * width, width):
        entry = load_like(x, place, own)
        mixed = add(mixed, multiply(entry, load_like(y, place, own)))
        own = add(own, multiply(entry, entry))
    store(result, 0, mixed)
    store(result, width, own)
    return result.reshape(2, width)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _turn(rows: int, weights: np.ndarray, lanes: tuple, p: np.ndarray, z: np.ndarray) -> None:
    """P = z + p·diag(weights)."""
    beta = load_like(weights, 0, broadcast_row(0.0, lanes))
    for place in range(0, rows * len(lanes), len(lanes)):
        store(p, place, add(load_like(z, place, beta), multiply(beta, load_like(p, place, beta))))


@njit(cache=True, nogil=True, fastmath={"contract"})
def _step(
    rows: int,
    weights: np.ndarray,
    lanes: tuple,
    x: np.ndarray,
    p: np.ndarray,
    r: np.ndarray,
    image: np.ndarray,
    rounded: np.ndarray,
) -> None:
    """Move x along p, and update its residual r and the copy of that."""
    alpha = load_like(weights, 0, broadcast_row(0.0, lanes))
    for place in range(0, rows * len(lanes), len(lanes)):
        store(
            x, place, add(load_like(x, place, alpha), multiply(alpha, load_like(p, place, alpha)))
        )
        rest = subtract(load_like(r, place, alpha), multiply(alpha, load_like(image, place, alpha)))
        store(r, place, rest)
        store(rounded, place, rest)
