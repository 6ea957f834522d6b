"""Many small dense systems at once."""

import contextlib
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_CHUNK_BYTES = 1 << 25
_CACHED_BYTES = 1 << 22
_PLAIN, _ADJOINT = 0, 2
# From here on SciPy's OpenBLAS would start its threads, which then fight with those of NumPy's.
_THREADED_ROW_BYTES = 1024


def chunks(count: int, bytes_each: int, most: int = 512) -> list[slice]:
    """Slices of ``range(count)`` whose work arrays stay small. An empty range gives one slice."""
    if count <= 1:
        return [slice(0, 1)]
    step = max(1, min(most, _CHUNK_BYTES // max(1, bytes_each)))
    return [slice(start, start + step) for start in range(0, count, step)]


def aligned(array: np.ndarray) -> np.ndarray:
    """The array, contiguous; and starting on a cache line, if it is small enough to stay cached."""
    if array.nbytes > _CACHED_BYTES or (array.flags.c_contiguous and array.ctypes.data % 64 == 0):
        return np.ascontiguousarray(array)
    memory = np.empty(array.nbytes + 64, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % 64)
    copy[...] = array
    return copy


def combine(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Σᵢ weights[:, i] terms[i], for weights (count, m) and terms (m, ...)."""
    if terms.ndim == 2:
        return np.dot(weights, terms)
    shape = (len(weights), *terms.shape[1:])
    if not len(terms):
        return np.zeros(shape, terms.dtype)
    flat = terms.reshape(len(terms), terms.size // len(terms))
    if flat.dtype.kind == "c" and flat.flags.c_contiguous and not weights.imag.any():
        # Complex problems mostly have real coefficients, which halves the work.
        return np.dot(weights.real.copy(), flat.view(float)).view(complex).reshape(shape)
    return np.dot(weights, flat).reshape(shape)


class Cholesky:
    """Factors of Hermitian matrices (count, r, r), which may be overwritten.

    Only their upper triangles are read. `failed` lists those that are not positive definite.
    """

    def __init__(self, matrices: np.ndarray) -> None:
        self._factorize, self._substitute = _routines(matrices.dtype)
        self.failed: list[int] = []
        self._factors: list[np.ndarray] = []
        # SciPy's routine is the faster one, but only NumPy's lets other threads run beside it.
        is_large = matrices.shape[1] * matrices.itemsize >= _THREADED_ROW_BYTES
        is_main = threading.current_thread() is threading.main_thread()
        # SciPy leaves lower factors of the conjugates, and NumPy upper ones of the matrices.
        self._is_lower = int(is_main and not is_large)
        self.extend(matrices)

    def extend(self, matrices: np.ndarray) -> None:
        """Factorise further matrices."""
        conjugates = np.ascontiguousarray(matrices).swapaxes(1, 2)  # LAPACK reads by columns.
        if not self._is_lower:
            with contextlib.suppress(np.linalg.LinAlgError):
                factors = np.ascontiguousarray(np.linalg.cholesky(conjugates))
                return self._factors.extend(factors.swapaxes(1, 2))
        for matrix in conjugates:
            if self._factorize(matrix, 1, 0, 1)[1]:
                self.failed.append(len(self._factors))
            self._factors.append(matrix if self._is_lower else np.asfortranarray(matrix.T))

    def solve(self, loads: np.ndarray, size: int | None = None, rows: Any = None) -> np.ndarray:
        """The solutions for one right-hand side each, (count, r); zero where a factor failed.

        With `size`, they are those of the leading blocks, padded with zeros. With `rows`, the loads
        are for those matrices.
        """
        substitute, is_lower = self._substitute, self._is_lower
        solutions = np.conjugate(loads, order="C") if is_lower else np.array(loads, order="C")
        first, second = (_PLAIN, _ADJOINT) if is_lower else (_ADJOINT, _PLAIN)
        is_cut = size is not None and size < solutions.shape[1]
        rows = range(len(loads)) if rows is None else rows
        for solution, index in zip(solutions, rows, strict=True):
            factor = self._factors[index]
            substitute(factor, solution, 1, 0, is_lower, first, 0, 1)
            if is_cut:
                solution[size:] = 0
            substitute(factor, solution, 1, 0, is_lower, second, 0, 1)
        if self.failed:
            solutions[np.isin(rows, self.failed)] = 0
        return solutions.conj() if is_lower else solutions


@cache
def _routines(dtype: np.dtype) -> tuple[Callable[..., Any], Callable[..., Any]]:
    from scipy.linalg import get_blas_funcs, get_lapack_funcs

    return get_lapack_funcs("potrf", dtype=dtype), get_blas_funcs("trsv", dtype=dtype)


def least_squares(matrix: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The solution of one system that may be singular or badly conditioned."""
    from scipy.linalg import lstsq

    scales = np.linalg.norm(matrix, axis=0)
    scales[scales == 0] = 1
    solution = lstsq(matrix / scales, loads, lapack_driver="gelsy", check_finite=False)[0]
    return (solution.T / scales).T


def solve_general(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solutions of (count, r, r) systems with loads (count, r, columns)."""
    try:
        return np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        # The residual estimate tells the caller how poor the answer for a singular one is.
        return np.array([least_squares(*system) for system in zip(matrices, loads, strict=True)])


def row_norms(rows: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each row."""
    return np.sqrt(np.vecdot(rows, rows).real)
