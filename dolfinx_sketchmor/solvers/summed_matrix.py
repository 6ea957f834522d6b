"""Σ wᵢTᵢ as one matrix with a fixed pattern, so that solvers can reuse their analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..distributed.arrays import destroying, to_local, to_mat


class SummedMatrix:
    """`matrix` is the sum of the local `terms` under the last weights; `create` makes that Mat."""

    def __init__(
        self, terms: Sequence[sparse.csr_array], create: Callable[[sparse.csr_array], PETSc.Mat]
    ) -> None:
        self._shape = owned, size = terms[0].shape
        keys = [
            np.repeat(np.arange(owned, dtype=np.int64), np.diff(term.indptr)) * size + term.indices
            for term in terms
        ]
        pattern = np.sort(np.concatenate(keys))
        pattern = pattern[np.diff(pattern, prepend=-1) > 0]
        positions = np.concatenate([np.searchsorted(pattern, own) for own in keys])
        self._indptr = np.searchsorted(pattern, np.arange(owned + 1) * size).astype(PETSc.IntType)
        self._indices = (pattern % size).astype(PETSc.IntType)
        starts = np.cumsum([0, *map(len, keys)])
        values = np.concatenate([term.data for term in terms])
        self._entries = sparse.csc_array((values, positions, starts), (len(pattern), len(terms)))
        self._entries.sort_indices()
        self.matrix = create(self._local(np.zeros(len(pattern), values.dtype)))

    def _local(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self._indices, self._indptr), self._shape, copy=True)

    def set_weights(self, weights: np.ndarray) -> None:
        """Set `matrix` to Σ wᵢTᵢ."""
        self.matrix.setValuesCSR(self._indptr, self._indices, self._entries @ weights)
        self.matrix.assemble()

    def pattern(self, terms: list[int] | slice = slice(None)) -> PETSc.Mat:
        """A new Mat that is positive where one of these terms has an entry."""
        values = abs(self._entries[:, terms]).sum(axis=1)
        return to_mat(self.matrix.comm.tompi4py(), self._local((values > 0) * 1.0))

    def coarsened(
        self, interpolation: PETSc.Mat, more: Sequence[sparse.csr_array] = ()
    ) -> SummedMatrix:
        """The sum of the PᵀTᵢP, and of `more` terms."""
        comm, terms = self.matrix.comm.tompi4py(), []
        for index in range(self._entries.shape[1]):
            own = slice(*self._entries.indptr[index : index + 2])
            places = self._entries.indices[own]
            csr = (
                self._entries.data[own],
                self._indices[places],
                np.searchsorted(places, self._indptr),
            )
            with destroying(to_mat(comm, sparse.csr_array(csr, self._shape))) as (fine,):
                with destroying(fine.ptap(interpolation)) as (coarse,):
                    terms.append(to_local(coarse))
        return SummedMatrix([*terms, *more], partial(to_mat, comm))
