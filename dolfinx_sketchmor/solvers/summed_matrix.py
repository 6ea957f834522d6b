"""Σ wᵢTᵢ as one matrix with a fixed pattern, so that solvers can reuse their analysis."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..distributed.arrays import destroying, to_local, to_mat


class SummedMatrix:
    """The sum of the local `terms`, for any weights. It holds no PETSc object."""

    def __init__(self, comm: MPI.Comm, terms: Sequence[sparse.csr_array]) -> None:
        self.comm = comm
        self._shape = owned, size = terms[0].shape
        keys = [
            np.repeat(np.arange(owned, dtype=np.int64), np.diff(term.indptr)) * size + term.indices
            for term in terms
        ]
        pattern = np.sort(np.concatenate(keys))
        pattern = pattern[np.diff(pattern, prepend=-1) > 0]
        self._indptr = np.searchsorted(pattern, np.arange(owned + 1) * size).astype(PETSc.IntType)
        self._indices = (pattern % size).astype(PETSc.IntType)
        starts = np.cumsum([0, *map(len, keys)])
        index = np.int32 if starts[-1] < 2**31 else np.int64
        positions = np.concatenate([np.searchsorted(pattern, own) for own in keys], dtype=index)
        values, shape = np.concatenate([term.data for term in terms]), (len(pattern), len(terms))
        self._entries = sparse.csc_array((values, positions, starts.astype(index)), shape)
        self._entries.sort_indices()

    def local(self, weights: np.ndarray) -> sparse.csr_array:
        """This rank's rows of Σ wᵢTᵢ. Do not change their pattern."""
        return self._with(self._entries @ weights)

    def _with(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self._indices, self._indptr), self._shape)

    def assign(self, matrix: PETSc.Mat, weights: np.ndarray) -> None:
        """Give a Mat that was made from `local` other weights."""
        matrix.setValuesCSR(self._indptr, self._indices, self._entries @ weights)
        matrix.assemble()

    def pattern(self, terms: list[int] | slice = slice(None)) -> sparse.csr_array:
        """Ones where one of these terms has an entry."""
        return self._with((abs(self._entries[:, terms]).sum(axis=1) > 0) * 1.0)

    def coarsened(
        self, interpolation: PETSc.Mat, more: Sequence[sparse.csr_array] = ()
    ) -> SummedMatrix:
        """The sum of the PᵀTᵢP, and of `more` terms."""
        terms = []
        for own in map(slice, self._entries.indptr, self._entries.indptr[1:]):
            places = self._entries.indices[own]
            starts = np.searchsorted(places, self._indptr)
            term = sparse.csr_array(
                (self._entries.data[own], self._indices[places], starts), self._shape
            )
            with destroying(to_mat(self.comm, term)) as (fine,):
                with destroying(fine.ptap(interpolation)) as (coarse,):
                    terms.append(to_local(coarse))
        return SummedMatrix(self.comm, [*terms, *more])
