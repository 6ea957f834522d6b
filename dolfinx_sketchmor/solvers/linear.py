"""PETSc linear solvers that either succeed or say why not."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import SCALAR, destroying, multiply, to_dense, to_vec
from ..distributed.ranks import largest
from .failures import SingularMatrix, SolveError, from_preconditioner
from .options import Options

logger = logging.getLogger(__name__)

SETTLED = 1e-8
_SINGULAR = 1e-5
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
# The package, its solver, and whether that runs on several ranks.
_DIRECT_SOLVERS = (
    ("mumps", "mumps", True),
    ("suitesparse", "umfpack", False),
    ("superlu_dist", "superlu_dist", True),
    ("superlu", "superlu", False),
    ("mkl_cpardiso", "mkl_cpardiso", True),
    ("pastix", "pastix", True),
)


def direct_options(symmetric: bool, ranks: int) -> dict[str, Any]:
    """A sparse factorisation by the best package that PETSc has; LDLᵀ if it can."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    for package, solver, is_parallel in _DIRECT_SOLVERS:
        if (is_parallel or ranks == 1) and PETSc.Sys.hasExternalPackage(package):
            options["pc_factor_mat_solver_type"] = solver
            break
    if options.get("pc_factor_mat_solver_type") == "mumps":
        options["pc_type"] = "cholesky" if symmetric else "lu"
        # Pivoting fills in more than the analysis of another parameter value foresees.
        options["mat_mumps_icntl_14"] = 200
    return options


def multigrid_options(rtol: float) -> dict[str, Any]:
    """Conjugate gradients with algebraic multigrid, whose interpolation is built once."""
    return {
        "ksp_type": "cg",
        "ksp_rtol": rtol,
        "ksp_max_it": 300,
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": True,
    }


class LinearSolver:
    """A KSP for one matrix, whose values may change between solves.

    Attributes:
        refinement: The relative size of the first refining step of the last direct `solve`.
    """

    def __init__(
        self, matrix: PETSc.Mat, defaults: Mapping[str, Any], chosen: Mapping | None = None
    ) -> None:
        self.matrix, self.refinement = matrix, np.inf
        self._comm = matrix.comm.tompi4py()
        self._options = Options(defaults, chosen)
        self.ksp = PETSc.KSP().create(self._comm)
        self.ksp.setOperators(matrix)
        self._options.configure(self.ksp)

    @property
    def is_direct(self) -> bool:
        """Whether the preconditioner is applied once, so that nothing checks convergence."""
        return self.ksp.getType() == "preonly"

    @property
    def uses_mumps(self) -> bool:
        """Whether it is a factorisation by MUMPS."""
        options = self._options.values
        is_factor = self.is_direct and options.get("pc_type") in ("lu", "cholesky")
        return is_factor and options.get("pc_factor_mat_solver_type") == "mumps"

    def call_in_each_iteration(self, function: Callable[[], None]) -> None:
        """What `function` raises ends the solve, and is no failure of the solver."""

        def monitor(*_: object) -> None:
            try:
                function()
            except Exception as error:
                self._options.raised = error
                raise

        self.ksp.setMonitor(monitor)

    def set_up(self) -> None:
        """Build the factorisation or the hierarchy now."""
        with self._options.in_place():
            self.ksp.setUp()

    def destroy(self) -> None:
        """Free the factorisation or the hierarchy."""
        self.ksp.destroy()

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution for one right-hand side.

        A factorisation of a singular matrix often succeeds on a pivot of round-off. Iterative
        refinement exposes that at any scaling: its steps do not shrink.
        """
        solution = self.apply(load)
        for limit in (SETTLED, _SINGULAR) if self.is_direct else ():
            step = self.apply(load - multiply([self.matrix], solution[None])[0, 0])
            solution += step
            change, size = largest(self._comm, step), largest(self._comm, solution)
            if limit == SETTLED:
                self.refinement = change / size if size else np.inf
            if change <= limit * size:
                break
            if limit == _SINGULAR:
                raise SingularMatrix(
                    "the matrix is singular, or ksp_type is 'preonly' without a factorisation"
                )
        self._options.warn_if_unused()
        return solution

    def apply(self, load: np.ndarray) -> np.ndarray:
        """The same without the refinement."""
        size = largest(self._comm, load)
        solution = np.zeros(len(load), SCALAR)
        if size == 0:
            return solution
        # At unit size, an absolute tolerance cannot mistake a small load for a solved one.
        vectors = to_vec(self._comm, load / size), to_vec(self._comm, solution)
        with destroying(*vectors), self._options.in_place():
            self.ksp.solve(*vectors)
        logger.debug("%s took %d iterations", self.ksp.getType(), self.ksp.getIterationNumber())
        self._require_success(solution)
        return solution * size

    def _require_success(self, solution: np.ndarray) -> None:
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            raise from_preconditioner(self.ksp)
        if reason < 0:
            raise SolveError(f"the solver ended with {_REASONS.get(reason, reason)}")
        if largest(self._comm, solution) == np.inf:
            raise SingularMatrix("the solution is not finite, as for a singular matrix")

    def solve_block(self, loads: np.ndarray) -> np.ndarray:
        """The solutions for a block of right-hand sides, which share each pass over the factors."""
        if not self.uses_mumps:
            # On several ranks, SuperLU_DIST is wrong in silence once the size of a block changes.
            return np.array([self.apply(load) for load in loads]).reshape(loads.shape)
        loads = np.require(loads, SCALAR, ["C", "W"])
        solutions = np.empty_like(loads)
        matrices = to_dense(self._comm, loads), to_dense(self._comm, solutions)
        with destroying(*matrices), self._options.in_place():
            self.ksp.matSolve(*matrices)
        self._require_success(solutions)
        return solutions
