"""Multigrid-preconditioned conjugate gradients on eight right-hand sides at once.

PETSc builds the hierarchy. Its own block cycle is no faster than one vector after another, and in
PETSc 3.25 it crashes on several ranks. The work is bound by memory traffic, so the cycle and the
search directions are in single precision; residuals and solutions, and so the accuracy, are double.
"""

import logging

from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import destroying, multiply, random_block
from ..distributed.ranks import largest, summed
from ..embeddings.lanes import aligned_zeros
from .block_matrix import WIDTH, BlockMatrix, add_columns, column_dots, scale_rows
from .failures import SolveError

logger = logging.getLogger(__name__)

_MAX_ITERATIONS = 300
_POWER_STEPS = 20
# The smoother damps the eigenvalues of D⁻¹A between these multiples of the largest.
_SMOOTHED = 0.12, 1.1


class _Level:
    """A matrix, its transfers to the next coarser level, and its Chebyshev smoother."""

    def __init__(self, matrix: PETSc.Mat, interpolation: PETSc.Mat, scale: float) -> None:
        self.matrix = BlockMatrix(matrix, np.float32, scale)
        self.prolong = BlockMatrix(interpolation, np.float32)
        with destroying(interpolation.transpose(PETSc.Mat()), matrix.getDiagonal()) as made:
            self.restrict, diagonal = BlockMatrix(made[0], np.float32), made[1].array_r.real.copy()
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        low, high = np.multiply(_SMOOTHED, _largest_eigenvalue(matrix, inverse))
        roots = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * np.array([0.25, 0.75]))
        # Two Jacobi steps, damped by the polynomial's roots.
        self.steps = [(inverse / (root * scale)).astype(np.float32) for root in roots]


def _largest_eigenvalue(matrix: PETSc.Mat, inverse_diagonal: np.ndarray) -> float:
    comm, scales = matrix.comm.tompi4py(), np.sqrt(inverse_diagonal)
    vector, size = random_block(comm, 1, len(scales)), 1.0
    for _ in range(_POWER_STEPS):
        vector = scales * multiply([matrix], scales * vector / size)[0]
        size = float(np.sqrt(summed(comm, np.vecdot(vector, vector).real)[0]))
    return size


class BlockMultigrid:
    """Solves with the real positive definite matrix of a KSP whose multigrid is set up."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._comm = ksp.comm.tompi4py()
        operator, self._levels = ksp.getOperators()[0], []
        # At unit size, nothing leaves the range of single precision.
        self._scale = 1 / operator.norm(PETSc.NormType.INFINITY)
        self._matrix = BlockMatrix(operator, np.float64, self._scale)
        preconditioner = ksp.getPC()
        for index in range(preconditioner.getMGLevels() - 1, 0, -1):
            matrix = preconditioner.getMGSmoother(index).getOperators()[0]
            interpolation = preconditioner.getMGInterpolation(index)
            self._levels.append(_Level(matrix, interpolation, self._scale))
        # The coarse solver lives only as long as its parent does.
        self._parent, self._coarsest = ksp, preconditioner.getMGCoarseSolve()
        self._work = self._work_blocks()
        self._directions = np.zeros_like(self._work[0][0])
        self._doubles = [aligned_zeros(self._matrix.owned_rows, WIDTH) for _ in range(3)]

    def solve(self, loads: np.ndarray, rtol: float) -> np.ndarray:
        """The solutions for a block of vectors, with a relative error of about `rtol` in energy."""
        parts = np.vstack([loads.real, loads.imag]) if loads.dtype.kind == "c" else loads
        solutions = np.empty(parts.shape)
        for start in range(0, len(parts), WIDTH):
            group = np.ascontiguousarray(parts[start : start + WIDTH])
            sizes = np.array([largest(self._comm, part) or 1.0 for part in group])
            found = self._conjugate_gradients(group, sizes, rtol).T[: len(sizes)]
            np.multiply(found, self._scale * sizes[:, None], out=solutions[start : start + WIDTH])
        if loads.dtype.kind == "c":
            return solutions[: len(loads)] + 1j * solutions[len(loads) :]
        return solutions

    def _work_blocks(self) -> list[list[np.ndarray]]:
        """For each level a load and two iterates, with room for any matrix's ghosts."""
        readers = [[self._matrix]]
        for level in self._levels:
            readers[-1] += [level.matrix, level.restrict]
            readers.append([level.prolong])
        rows = [max(matrix.source_rows for matrix in matrices) for matrices in readers]
        return [[aligned_zeros(count, WIDTH, np.float32) for _ in range(3)] for count in rows]

    def _conjugate_gradients(self, loads: np.ndarray, sizes: np.ndarray, rtol: float) -> np.ndarray:
        """One recurrence for each of the vectors loads / sizes, in step."""
        rows, directions = self._matrix.owned_rows, self._directions
        (rounded_rests, smoothed, _), (solutions, rests, images) = self._work[0], self._doubles
        for block in (solutions, directions, rests[:, len(loads) :]):
            block.fill(0)
        np.divide(loads.T, sizes, out=rests[:, : len(loads)])
        rounded_rests[:rows] = rests

        def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return summed(self._comm, column_dots(rows, first, second))

        target = previous = np.zeros(WIDTH)
        for iteration in range(_MAX_ITERATIONS):
            self._cycle(0)
            energy = dots(rounded_rests, smoothed)
            target = target if iteration else rtol**2 * energy
            if (np.abs(energy) <= target).all():
                logger.debug("block cg took %d iterations", iteration)
                return solutions
            add_columns(rows, directions, smoothed, _ratios(energy, previous), directions)
            self._matrix.update(images, directions)
            steps = _ratios(energy, dots(directions, images))
            add_columns(rows, solutions, solutions, steps, directions)
            add_columns(rows, rests, rests, -steps, images, rounded_rests)
            previous = energy
        raise SolveError(f"conjugate gradients did not converge in {_MAX_ITERATIONS} iterations")

    def _cycle(self, depth: int) -> None:
        """One V-cycle from the first block of this level into the second."""
        load, solution, spare = self._work[depth]
        if depth == len(self._levels):
            with destroying(*self._coarsest.getOperators()[0].createVecs()) as (x, b):
                for column in range(WIDTH):
                    b.array_w[:] = load[: b.getLocalSize(), column]
                    self._coarsest.solve(b, x)
                    solution[: x.getLocalSize(), column] = x.array_r.real / self._scale
            return
        level = self._levels[depth]
        first, second = level.steps
        scale_rows(spare, first, load)
        level.matrix.update(solution, spare, second, load, spare)
        level.matrix.update(spare, solution, rhs=load)
        level.restrict.update(self._work[depth + 1][0], spare)
        self._cycle(depth + 1)
        level.prolong.update(solution, self._work[depth + 1][1], base=solution)
        level.matrix.update(spare, solution, second, load, solution)
        level.matrix.update(solution, spare, first, load, spare)


def _ratios(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
