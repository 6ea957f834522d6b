"""The solutions of A(μ) u = 0 that are the same at every μ, and how they are kept out."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..distributed.ranks import summed


class NullSpace:
    """Vectors N with A(μ) N = 0 and A(μ)ᴴ N = 0. Solutions are those with Cᴴu = 0.

    Attributes:
        vectors: N, as a block. It is zero at the Dirichlet dofs.
        means: C, the mass matrix times N, so that Cᴴu = 0 says "zero mean" for a constant.
    """

    def __init__(self, comm: MPI.Comm, vectors: np.ndarray, means: np.ndarray) -> None:
        self._comm, self.vectors, self.means = comm, vectors, means
        self._gram = summed(comm, vectors @ means.conj().T)

    def __len__(self) -> int:
        return len(self.vectors)

    def centred(self, block: np.ndarray) -> np.ndarray:
        """Solutions, less the null vectors that give them zero means."""
        means = summed(self._comm, block @ self.means.conj().T)
        return block - np.linalg.solve(self._gram.T, means.T).T @ self.vectors

    def balanced(self, block: np.ndarray) -> np.ndarray:
        """Loads that vanish on N, and are the same as these on all functions of zero mean."""
        totals = summed(self._comm, block @ self.vectors.conj().T)
        return block - np.linalg.solve(self._gram.conj(), totals.T).T @ self.means

    @cached_property
    def _pins(self) -> tuple[np.ndarray, np.ndarray]:
        """Owned dofs whose values fix N, by complete pivoting, and all their global indices."""
        comm, rest = self._comm, self.vectors.copy()
        first = sum(comm.allgather(rest.shape[1])[: comm.rank])
        pinned, indices = np.zeros(rest.shape[1], bool), []
        for row in range(len(rest)):
            sizes = np.abs(rest[row])
            root, found = int(np.argmax(comm.allgather(sizes.max(initial=0)))), None
            if comm.rank == root:
                pinned[dof := sizes.argmax()] = True
                found = first + dof, rest[:, dof] / rest[row, dof]
            index, multiples = comm.bcast(found, root)
            rest -= np.outer(multiples, rest[row])
            indices.append(index)
        return pinned, np.array(indices)

    @property
    def pinned(self) -> np.ndarray:
        """Which owned dofs a solver holds at zero. A balanced load satisfies their equations."""
        return self._pins[0]

    def without_pins(self, local: sparse.csr_array) -> sparse.csr_array:
        """A local matrix with no entries in their rows and columns."""
        local = local.copy()
        in_rows = np.repeat(self.pinned, np.diff(local.indptr))
        local.data[in_rows | np.isin(local.indices, self._pins[1])] = 0
        local.eliminate_zeros()
        return local

    def zero_at_pins(self, vector: np.ndarray) -> np.ndarray:
        """A solution, less the null vector that has its values there."""
        own = np.vstack([self.vectors[:, self.pinned], vector[self.pinned]])
        values = np.hstack(self._comm.allgather(own))
        return (vector - np.linalg.solve(values[:-1].T, values[-1]) @ self.vectors) * ~self.pinned
