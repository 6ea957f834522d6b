"""The inner product R_U: its factor Q, its inverse on the free dofs, and harmonic extensions."""

import logging
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..distributed import arrays
from ..distributed.arrays import destroying, diagonal, multiply, random_block, scaled, to_mat
from ..distributed.ranks import any_rank, largest, summed
from ..solvers.failures import SingularMatrix, SolveError
from ..solvers.layout import Layout
from ..solvers.linear import LinearSolver, direct_options, multigrid_options
from ..solvers.multigrid import Multigrid, interpolations_of, matrices_of
from .factor import ElementFactor

logger = logging.getLogger(__name__)

# In 3D a factor's fill grows like n^(4/3) and its set-up like n².
MULTIGRID_DOFS = 300_000
_ALWAYS_FACTORIZED_DOFS = 20_000
_CROSSOVER = 200
_MULTIGRID_RTOL = 1e-10
_DIRECT_ACCURACY = 1e-12
_MULTIGRID_PROBE_ERROR = 1e-5
_BLOCK = 64
_SINGULAR = (
    "inner_product is singular on the dofs that bcs leave free. Add a mass term, as 'h1' has, so "
    "that every field and every part of the mesh has a norm."
)


class InnerProduct:
    """R_U, set up once and applied to several vectors together.

    Attributes:
        matrix: R_U on all dofs.
        factor: Q, with QᴴQ = R_U.
        free_matrix: R_U on the free dofs, and diagonal on the others.
        accuracy: A generous figure for the relative error of `riesz`.
    """

    _solve: Callable[[np.ndarray, float, type], np.ndarray]

    def __init__(self, matrix: PETSc.Mat, factor: ElementFactor, layout: Layout) -> None:
        self.matrix, self.factor, self._layout = matrix, factor, layout
        comm = layout.comm
        with destroying(to_mat(comm, scaled(matrix, layout.free))) as (constrained,):
            local = layout.solver_entries(constrained)
        if any_rank(comm, not np.diff(local.indptr)[layout.free].all()):
            raise ValueError(_SINGULAR)  # At an empty row, SuperLU_DIST would end the process.
        size = largest(comm, local.data) or 1.0
        self.free_matrix = layout.solver_matrix(local + diagonal(comm, size * ~layout.free))
        self.free_matrix.setOption(PETSc.Mat.Option.SYMMETRIC, factor.is_real)
        if arrays.SCALAR.kind == "f":
            self.free_matrix.setOption(PETSc.Mat.Option.SPD, True)
        probe = random_block(comm, 1, layout.owned) * layout.free
        self.accuracy = _DIRECT_ACCURACY
        suits = layout.smooth_modes is not None and factor.is_real
        if not (suits and _multigrid_pays(layout, local.nnz) and self._try_multigrid(probe)):
            self._factorize(probe[0])

    def _try_multigrid(self, probe: np.ndarray) -> bool:
        solver = LinearSolver(self.free_matrix, multigrid_options(_MULTIGRID_RTOL))
        try:
            with destroying(solver):
                solver.set_up()
                levels = matrices_of(solver.ksp), interpolations_of(solver.ksp)
                multigrid = Multigrid(self._layout.comm, *levels)
            image = multiply([self.free_matrix], probe)[:, 0]
            error = multigrid.solve(image, _MULTIGRID_RTOL) - probe
            # Conjugate gradients converge on a singular matrix too, but not to the probe.
            if largest(self._layout.comm, error) > _MULTIGRID_PROBE_ERROR:
                raise SolveError("it does not recover a known solution")
        except SolveError as error:
            logger.info("Multigrid fails on the inner product (%s); factorising it.", error)
            return False
        self._solve, self.accuracy = multigrid.solve, 100 * _MULTIGRID_RTOL
        return True

    def _factorize(self, probe: np.ndarray) -> None:
        options = direct_options(self.factor.is_real, self._layout.comm.size)
        solver = LinearSolver(self.free_matrix, options)
        try:
            solver.solve(probe)
        except SolveError as error:
            solver.destroy()
            if not isinstance(error, SingularMatrix):
                raise SolveError(f"Factorising the inner product failed: {error}.") from error
            raise ValueError(_SINGULAR) from error
        self._solve = lambda loads, *_: solver.solve_block(loads)

    def riesz(self, functionals: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """R_U⁻¹ on a block whose entries at Dirichlet dofs are zero.

        With `rtol`, the result may lose that much in energy, and all but single precision.
        """
        accuracy = (rtol, np.float32) if rtol else (_MULTIGRID_RTOL, np.float64)
        if 0 < len(functionals) <= _BLOCK:
            return self._solve(functionals, *accuracy)
        result = np.empty(functionals.shape, arrays.SCALAR)
        for own in (slice(start, start + _BLOCK) for start in range(0, len(result), _BLOCK)):
            result[own] = self._solve(functionals[own], *accuracy)
        return result

    def norms(self, block: np.ndarray) -> np.ndarray:
        """‖x‖_U of each vector."""
        return self._roots(block, multiply([self.matrix], block)[:, 0])

    def dual_norms(self, functionals: np.ndarray) -> np.ndarray:
        """‖y‖_U′ of each vector."""
        return self._roots(functionals, self.riesz(functionals))

    def _roots(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(summed(self._layout.comm, np.vecdot(first, second))))

    def harmonic_extensions(self, block: np.ndarray) -> np.ndarray:
        """The vectors of least norm that have the same values at the Dirichlet dofs."""
        boundary = block * ~self._layout.free
        if largest(self._layout.comm, boundary) == 0:
            return boundary
        return boundary - self.riesz(multiply([self.matrix], boundary)[:, 0] * self._layout.free)

    def without_lifting(self, block: np.ndarray) -> np.ndarray:
        """What is left of solutions when their lifting is taken away, whatever their μ was."""
        return (block - self.harmonic_extensions(block)) * self._layout.free


def _multigrid_pays(layout: Layout, local_entries: int) -> bool:
    """A cycle costs the entries of a row for each dof; a factor costs n^(1/3), and scales badly."""
    if layout.size > MULTIGRID_DOFS or layout.size <= _ALWAYS_FACTORIZED_DOFS:
        return layout.size > MULTIGRID_DOFS
    row_length = layout.comm.allreduce(local_entries) / layout.size
    return layout.size * layout.comm.size > _CROSSOVER * row_length**3
