"""Extreme eigenvalues of the operator's Hermitian part in the inner product, by SLEPc."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..distributed import arrays
from ..distributed.arrays import destroying, diagonal, multiply, to_local, to_mat, to_vec
from ..distributed.progress_bars import progress_bar
from ..distributed.ranks import largest, summed
from ..solvers.failures import SolveError
from ..solvers.linear import LinearSolver, direct_options
from .affine import AffineSystem
from .inner_product import MULTIGRID_DOFS

_TOLERANCE = 1e-4
_SUBSPACE = 40
_RESTARTS = 100
_RESTARTS_BEFORE_FACTORIZING = 20
# SLEPc multiplies its start by the operator. Unshifted, that would hide the eigenvalues at and
# near zero, which are the very ones that are sought.
_SHIFT = 3.0
_BELOW_NULL_SPACE = 1e-8

Solve = Callable[[np.ndarray], np.ndarray]


def require_slepc() -> None:
    """Say now that SLEPc is missing, and not when the other work is done."""
    try:
        from slepc4py import SLEPc  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "certify needs SLEPc to find the stability constant, and slepc4py is missing. Install "
            "it for your PETSc, or give ParametricForms your own lower bound as stability=.",
            name="slepc4py",
        ) from error


class _Inverse:
    """A solver as a PETSc preconditioner, so that SLEPc factorises nothing itself."""

    def __init__(self, solve: Solve, count: Callable[[], object]) -> None:
        self._solve, self._count = solve, count
        self.error: SolveError | None = None

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # An exception cannot pass through SLEPc intact, so it waits until that has returned.
        try:
            y.array_w[:] = x.array_r if self.error else self._solve(np.array(x.array_r))
        except SolveError as error:
            self.error, y.array_w[:] = error, x.array_r
        self._count()


class Spectrum:
    """The values that Re xᴴ(Σ θᵢAᵢ)x / ‖x‖² takes on the free dofs, for real θ.

    With a null space, x is held to zero means.
    """

    def __init__(self, system: AffineSystem) -> None:
        self._system, self._parts = system, []
        self.is_skew = []
        for matrix in system.operator.tensors:
            with destroying(matrix.transpose(PETSc.Mat())) as (transpose,):
                local = to_local(matrix)
                self._parts.append((local + to_local(transpose).conj()) / 2)
            size, whole = (largest(system.comm, m.data) for m in (self._parts[-1], local))
            self.is_skew.append(size <= 1e-12 * whole)
        # A random vector alone has almost nothing of the smooth modes, where minima often lie.
        rough = arrays.random_block(system.comm, 1, system.layout.owned) * system.layout.free
        start = system.centred(np.vstack([rough, system.inner_product.riesz(rough)]))
        null_space = system.null_space
        self._means = null_space.means * system.layout.free if null_space else rough[:0]
        self._start = (1 / system.inner_product.norms(start)) @ start

    def term_quotients(self, vector: np.ndarray) -> np.ndarray:
        """Re xᴴAᵢx / ‖x‖² for each term."""
        images = multiply(self._system.operator.tensors, vector[None])[0]
        norm = self._system.inner_product.norms(vector[None])[0]
        return summed(self._system.comm, (images @ vector.conj()).real) / norm**2

    def interval(self, term: int) -> tuple[float, float]:
        """Limits for one term, accurate relative to its size."""
        unit = np.eye(len(self._parts))[term]
        return self.minimum(unit)[0], -self.minimum(-unit)[0]

    def minimum(self, theta: np.ndarray, floor: float | None = None) -> tuple[float, np.ndarray]:
        """The least eigenvalue less its residual, and its eigenvector.

        With `floor`, a lower bound that is known already, it is accurate relative to itself.
        Otherwise it is so relative to the size of the matrix.
        """
        system, inner = self._system, self._system.inner_product
        comm, free, start = system.comm, system.layout.free, self._start[None]
        terms = (weight * part for weight, part in zip(theta, self._parts, strict=True) if weight)
        local = sum(terms, 0 * diagonal(comm, free))
        with destroying(to_mat(comm, local), inner.free_matrix.getDiagonal()) as (matrix, norms):
            image = multiply([matrix], start)[:, 0]
            size = inner.dual_norms(image)[0] / inner.norms(start)[0]
            if size == 0:
                return 0.0, self._start
            # The least eigenvalue is now at most 1, so the Dirichlet dofs cannot have it.
            local = local / size + diagonal(comm, 2 * norms.array_r * ~free)
        with destroying(to_mat(comm, local)) as (matrix,):
            vector = self._least_vector(matrix, None if floor is None else floor / size) * free
            vector = system.centred(vector[None])
            vector = vector / inner.norms(vector)
            image = multiply([matrix], vector)[:, 0]
        value = summed(comm, np.vecdot(vector, image).real)[0]
        rest = image - value * multiply([inner.free_matrix], vector)[:, 0]
        residual = inner.dual_norms(system.balanced(rest))[0]
        margin = residual + inner.accuracy + _TOLERANCE * abs(value)
        return comm.bcast(float(size * (value - margin))), vector[0]

    def _least_vector(self, matrix: PETSc.Mat, floor: float | None) -> np.ndarray:
        system, norm = self._system, self._system.inner_product.free_matrix
        may_factorize = floor is not None and system.layout.size <= MULTIGRID_DOFS
        restarts = _RESTARTS_BEFORE_FACTORIZING if may_factorize else _RESTARTS

        def riesz(functional: np.ndarray) -> np.ndarray:
            return system.inner_product.riesz(functional[None])[0]

        try:
            return self._lanczos(matrix, norm, riesz, restarts, relative=floor is not None)
        except SolveError:
            if not may_factorize:
                raise
        # The spectrum is too wide. Inverted about `floor`, its least end stands apart.
        comm, local = system.comm, to_local(norm)
        floor = min(floor or 0, -_BELOW_NULL_SPACE) if system.null_space else floor
        matrices = to_mat(comm, -local), to_mat(comm, to_local(matrix) - floor * local)
        solver = LinearSolver(matrices[1], direct_options(arrays.SCALAR.kind == "f", comm.size))
        with destroying(*matrices, solver):
            return self._lanczos(*matrices, solver.solve, _RESTARTS, relative=True)

    def _lanczos(
        self, matrix: PETSc.Mat, norm: PETSc.Mat, solve: Solve, restarts: int, relative: bool
    ) -> np.ndarray:
        """The eigenvector of the least λ in matrix x = λ norm x. `solve` inverts `norm`."""
        from slepc4py import SLEPc

        comm, vector = self._system.comm, self._start.copy()
        with (
            # To be orthogonal to these in `norm` is to have zero means.
            destroying(*(to_vec(comm, solve(mean)) for mean in self._means)) as deflated,
            destroying(SLEPc.EPS().create(comm), to_vec(comm, vector)) as (eps, view),
            progress_bar("stability", unit=" solves") as bar,
        ):
            inverse = _Inverse(solve, bar.update)
            eps.setOperators(matrix, norm)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
            eps.setDimensions(1, min(_SUBSPACE, self._system.layout.size - len(deflated)))
            eps.setTolerances(_TOLERANCE, restarts)
            eps.setConvergenceTest(SLEPc.EPS.Conv.REL if relative else SLEPc.EPS.Conv.ABS)
            eps.setInitialSpace(view)
            eps.setDeflationSpace(list(deflated))
            with destroying(eps.getST()) as (transform,), destroying(transform.getKSP()) as (ksp,):
                transform.setShift(_SHIFT)
                transform.setMatMode(SLEPc.ST.MatMode.SHELL)
                ksp.setType("preonly")
                with destroying(ksp.getPC()) as (preconditioner,):
                    preconditioner.setType("python")
                    preconditioner.setPythonContext(inverse)
            eps.solve()
            if inverse.error or not eps.getConverged():
                raise inverse.error or SolveError("SLEPc did not converge to the least eigenvalue")
            eps.getEigenvector(0, view)
        return vector
