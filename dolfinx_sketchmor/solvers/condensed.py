"""Static condensation: only the part of a matrix that changes is factorised again.

The dofs are split into the inner ones, which hold all entries that change, and the outer ones. The
outer block is factorised once, and leaves a dense block on the inner dofs of the interface.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..distributed.arrays import (
    SCALAR,
    destroying,
    diagonal,
    multiply,
    random_block,
    scaled,
    to_local,
    to_mat,
)
from ..distributed.ranks import any_rank, largest, summed
from .failures import SolveError
from .linear import SETTLED, LinearSolver
from .summed_matrix import SummedMatrix

LEAST_DOFS = 10_000
_LARGEST_INNER_SHARE = 0.25
# What a factorisation of the whole costs, in solves with it that are taken as a block.
_SOLVES_PER_FACTORIZATION = 30
_BLOCK = 12
_EXACT_ENOUGH = 1e-11


class Split(NamedTuple):
    """Masks of the owned dofs, and how many solves with other weights repay their use."""

    inner: np.ndarray
    interface: np.ndarray
    payback: float


def split_dofs(terms: SummedMatrix, varying: list[int]) -> Split:
    """The split for the terms whose weights are `varying`."""
    comm, pattern = terms.comm, terms.pattern(varying)
    owned, size = pattern.shape
    inner = interface = np.zeros(owned, bool)
    if size >= LEAST_DOFS and varying:
        patterns = to_mat(comm, pattern), to_mat(comm, terms.pattern())
        with destroying(*patterns) as (own, whole):
            inner = _coupled(own, ~inner)
            with destroying(whole.getDiagonal()) as (entries,):
                # A pressure or a multiplier would be undetermined without its neighbours.
                inner |= _coupled(whole, inner) & (entries.array_r == 0)
            interface = inner & _coupled(whole, ~inner)
            entries = whole.getInfo()["nz_used"]
        count, border = summed(comm, np.array([inner.sum(), interface.sum()])).tolist()
        if 0 < count <= _LARGEST_INNER_SHARE * size and border**2 <= entries:
            return Split(inner, interface, 2 * (1 + border / _SOLVES_PER_FACTORIZATION))
    return Split(inner, interface, np.inf)


def _coupled(pattern: PETSc.Mat, mask: np.ndarray) -> np.ndarray:
    """The dofs whose row or column has an entry at one of `mask`."""
    rows, columns = (
        multiply([pattern], mask[None], way)[0, 0] for way in ("mult", "multTranspose")
    )
    return (rows != 0) | (columns != 0)


class CondensedSolver:
    """Solves with sums of `terms` that have the outer entries of the Mat `whole`.

    It keeps nothing of either. `factorize` makes the solver for a matrix.
    """

    def __init__(
        self,
        terms: SummedMatrix,
        whole: PETSc.Mat,
        split: Split,
        factorize: Callable[[PETSc.Mat], LinearSolver],
    ) -> None:
        comm = self._comm = terms.comm
        inner = self._inner = split.inner
        self._known = np.zeros((2, len(inner)), SCALAR)
        with ExitStack() as stack:

            def owned(item: Any) -> Any:
                return stack.enter_context(destroying(item))[0]

            outer = scaled(whole, ~inner)
            coupling = to_local(whole) - outer - scaled(whole, inner)
            self._coupling = owned(to_mat(comm, coupling))
            # On several ranks, PETSc's LDLᵀ is wrong in silence unless all the diagonal is stored.
            weights = np.array([1, largest(comm, outer.data)])
            outer = to_mat(comm, SummedMatrix(comm, [outer, diagonal(comm, inner)]).local(weights))
            self._outer = owned(factorize(owned(outer)))
            self._outer_error = self._probed_error()
            dense = self._dense_block(split)
            self._dense = owned(to_mat(comm, dense))
            with destroying(_selection(comm, inner)) as (selection,):
                self._condensed = terms.coarsened(selection, [dense, diagonal(comm, ~inner[inner])])
            self._small = owned(factorize(owned(to_mat(comm, self._condensed.pattern()))))
            self.destroy = stack.pop_all().close

    def _probed_error(self) -> float:
        """The relative error of a solve with the outer block, which may be near a resonance."""
        load = random_block(self._comm, 1, len(self._inner))[0] * ~self._inner
        solution = self._outer.apply(load)
        step = self._outer.apply(load - _times(self._outer.matrix, solution))
        error = largest(self._comm, step) / largest(self._comm, solution)
        if error > SETTLED:
            raise SolveError("the block that the parameters do not touch is nearly singular")
        return error

    def _dense_block(self, split: Split) -> sparse.csr_array:
        """This rank's rows of -A_io A_oo⁻¹ A_oi, numbered as the inner dofs are."""
        comm, dofs = self._comm, np.flatnonzero(split.interface)
        rows = np.flatnonzero(split.interface[split.inner])
        sizes = np.array(comm.allgather((split.inner.sum(), len(dofs))))
        first_inner, first = sizes[: comm.rank].sum(axis=0)
        columns = np.concatenate(comm.allgather(first_inner + rows))
        block = np.empty((len(dofs), len(columns)), SCALAR)
        for start in range(0, len(columns), _BLOCK):
            wanted = np.arange(start, min(start + _BLOCK, len(columns)))
            units = np.zeros((len(wanted), len(split.inner)), bool)
            units[:, dofs] = wanted[:, None] == first + np.arange(len(dofs))
            solutions = self._outer.solve_block(multiply([self._coupling], units)[:, 0])
            block[:, wanted] = -multiply([self._coupling], solutions)[:, 0, dofs].T
        places = rows.repeat(len(columns)), np.tile(columns, len(rows))
        return sparse.csr_array((block.ravel(), places), (split.inner.sum(), sizes[:, 0].sum()))

    def solve(
        self, weights: np.ndarray, load: np.ndarray, guess: np.ndarray | None, rtol: float
    ) -> np.ndarray:
        """The solution, refined unless it is off by round-off and by `rtol` of what `guess` is."""
        comm, inner = self._comm, self._inner
        self._condensed.assign(self._small.matrix, np.append(weights, [1, 1]))
        if any_rank(comm, (load[~inner] != self._known[0, ~inner]).any()):
            self._known = np.array([load, self._outer.apply(load * ~inner)])
        solution = self._completed(load, self._known[1])
        rest, size = load - self._image(solution), largest(comm, solution)
        error = max(largest(comm, self._small.apply(rest[inner])), self._outer_error * size)
        gain = size if guess is None else largest(comm, solution - guess)
        if error > min(rtol * gain, _EXACT_ENOUGH * size):
            step = self._completed(rest, self._outer.apply(rest * ~inner))
            solution, error = solution + step, largest(comm, step)
        if error > SETTLED * size:
            raise SolveError("it is not accurate, as for a nearly singular matrix")
        return solution

    def _completed(self, load: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """The solution, from the one that is zero at the inner dofs."""
        inside = np.zeros(len(load), SCALAR)
        inside[self._inner] = self._small.apply(
            (load - _times(self._coupling, outside))[self._inner]
        )
        return inside + outside - self._outer.apply(_times(self._coupling, inside))

    def _image(self, vector: np.ndarray) -> np.ndarray:
        """The whole matrix times `vector`."""
        image, inside = _times(self._outer.matrix, vector), vector[self._inner]
        image[self._inner] = _times(self._small.matrix, inside) - _times(self._dense, inside)
        return image + _times(self._coupling, vector)


def _times(matrix: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
    return multiply([matrix], vector[None])[0, 0]


def _selection(comm: MPI.Comm, mask: np.ndarray) -> PETSc.Mat:
    """The columns of the identity at `mask`."""
    counts = comm.allgather(int(mask.sum()))
    own = counts[comm.rank]
    starts, columns = np.append(0, np.cumsum(mask)), sum(counts[: comm.rank]) + np.arange(own)
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), np.ones(own, SCALAR)
    return PETSc.Mat().createAIJ(((len(mask), None), (own, sum(counts))), csr=csr, comm=comm)
