"""What the solvers need to know about the dofs."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..distributed.arrays import destroying, scaled, to_local, to_mat, to_vec
from ..distributed.ranks import summed

_ROUND_OFF = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Layout:
    """The dofs of one function space.

    Vectors keep an entry for every dof, as DOLFINx's do. It is zero where Dirichlet data rule.

    Attributes:
        size: Their number on all ranks.
        free: Which owned dofs have no Dirichlet condition.
        field_masks: Which owned dofs belong to each field of a mixed space, (fields, owned).
        block_size: The number of dofs at a node.
        smooth_modes: The constants or rigid motions as a block, if algebraic multigrid suits the
            space (continuous, in 3D); otherwise ``None``.
    """

    comm: MPI.Comm
    size: int
    free: np.ndarray
    field_masks: np.ndarray
    block_size: int
    smooth_modes: np.ndarray | None

    @property
    def owned(self) -> int:
        """The number of dofs on this rank."""
        return len(self.free)

    def solver_entries(self, matrix: PETSc.Mat) -> sparse.csr_array:
        """The local matrix for a solver, which is spared entries that are only round-off.

        They are a third of a stiffness matrix on a structured mesh. Mixed spaces keep them: a
        small coupling between fields of different scales can be real.
        """
        local = to_local(matrix)
        if self.smooth_modes is not None:
            with destroying(matrix.getDiagonal()) as (vector,):
                sizes = np.sqrt(np.abs(vector.array_r))
            weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
            relative = scaled(matrix, weights)
            relative.data = np.abs(relative.data) < _ROUND_OFF
            local = local - local.multiply(relative)
        return local

    def solver_matrix(self, local: sparse.csr_array) -> PETSc.Mat:
        """A Mat with these rows that tells multigrid about the blocks and the smooth modes."""
        matrix = to_mat(self.comm, local, self.block_size)
        if self.smooth_modes is not None and len(self.smooth_modes) > 1:
            gram = summed(self.comm, self.smooth_modes @ self.smooth_modes.T)
            modes = np.linalg.solve(np.linalg.cholesky(gram), self.smooth_modes)
            with destroying(*(to_vec(self.comm, mode) for mode in modes)) as vectors:
                copies = [vector.copy() for vector in vectors]
            with destroying(
                PETSc.NullSpace().create(vectors=copies, comm=self.comm), *copies
            ) as made:
                matrix.setNearNullSpace(made[0])
        return matrix
