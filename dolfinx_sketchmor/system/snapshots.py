"""Full-order solutions at given parameter values."""

import logging
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import destroying, diagonal, multiply
from ..distributed.ranks import any_rank, largest
from ..distributed.termination import is_awaited, safe_point
from ..solvers.affine_multigrid import AffineMultigrid
from ..solvers.condensed import CondensedSolver, Split, split_dofs
from ..solvers.failures import LackOfMeans, SingularMatrix, SolveError
from ..solvers.linear import LinearSolver, direct_options, multigrid_options
from ..solvers.summed_matrix import SummedMatrix
from .affine import AffineSystem

logger = logging.getLogger(__name__)

MULTIGRID_DOFS = 20_000
ACCURATE = 1e-10
# Coarsening or splitting the terms costs a few solves, which a lone solve_full should not pay for.
_MANY_SOLVES = 3


def _note_symmetry(system: AffineSystem, matrix: PETSc.Mat) -> None:
    if system.is_symmetric:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)


class SummedOperator(SummedMatrix):
    """A(μ), with a diagonal of like size at Dirichlet and pinned dofs. Its owner frees `matrix`."""

    def __init__(self, system: AffineSystem) -> None:
        layout = system.layout
        terms = [layout.solver_entries(matrix) for matrix in system.operator.tensors]
        fixed = ~layout.free
        if null_space := system.null_space:
            terms, fixed = list(map(null_space.without_pins, terms)), fixed | null_space.pinned
        super().__init__(system.comm, [*terms, diagonal(system.comm, fixed)])
        self.is_real = not any_rank(system.comm, any(term.data.imag.any() for term in terms))
        self.matrix = layout.solver_matrix(self.local(np.zeros(len(terms) + 1)))
        self._sizes = np.array([largest(system.comm, term.data) for term in terms])
        self._theta = np.empty(0)
        _note_symmetry(system, self.matrix)

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """Those of its terms, for Σ θᵢAᵢ."""
        return np.append(theta, (np.abs(theta) * self._sizes).max() or 1.0)

    def assemble(self, theta: np.ndarray) -> None:
        """Set `matrix` to Σ θᵢAᵢ. If it is that already, PETSc keeps its factorisation."""
        if not np.array_equal(theta, self._theta):
            self.assign(self.matrix, self.weights(theta))
            self._theta = theta.copy()


class SnapshotSolver:
    """Solves A(μ) u = b(μ): by multigrid if large, 3D and definite, else by a factorisation.

    Attributes:
        expected: About how many solves are to come, which may pay for a longer set-up.
    """

    def __init__(self, system: AffineSystem, petsc_options: Mapping[str, Any] | None) -> None:
        self._system = system
        self._chosen = dict(petsc_options or {})
        self._operator: SummedOperator | None = None
        self._solver: LinearSolver | None = None
        self._may_fall_back, self._may_coarsen = False, True
        self._affine: AffineMultigrid | None = None
        self._split: Split | None = None
        self._condensed: CondensedSolver | None = None
        self.expected = self._count = 0
        self._may_condense = True

    def solve(
        self, mu: np.ndarray, guess: np.ndarray | None = None, rtol: float = ACCURATE
    ) -> np.ndarray:
        """The solution without its lifting. The user's own `ksp_rtol` overrules `rtol`."""
        return self.solve_for(mu, self._system.vector_at(self._system.load, mu), guess, rtol)

    def solve_for(
        self, mu: np.ndarray, load: np.ndarray, guess: np.ndarray | None, rtol: float = ACCURATE
    ) -> np.ndarray:
        """The same for any balanced load."""
        system = self._system
        theta = system.operator.coefficients(mu[None])
        if null_space := system.null_space:
            load = load * ~null_space.pinned
            guess = None if guess is None else null_space.zero_at_pins(guess)
        self._count += 1
        try:
            for method in (self._solve_condensed, self._solve_affine, self._solve_whole):
                if (solution := method(theta, load, guess, rtol)) is not None:
                    break
            return system.centred((solution * system.layout.free)[None])[0]
        except SolveError as cause:
            self.destroy()
            remedy = "Check that the problem is well posed there, or choose other petsc_options."
            if isinstance(cause, LackOfMeans):
                remedy = "Or choose another solver with petsc_options."
            elif isinstance(cause, SingularMatrix):
                remedy += " If the same functions solve a(u, v) = 0 at every mu, pass a nullspace."
            place = system.parameters.describe(mu)
            error = SolveError(f"The full solve at mu = ({place}) failed: {cause}. {remedy}")
            error.mu = mu.copy()
            raise error from cause

    @property
    def _is_one_of_many(self) -> bool:
        return max(self._count, self.expected) >= _MANY_SOLVES

    def _solve_whole(
        self, theta: np.ndarray, load: np.ndarray, guess: np.ndarray | None, rtol: float
    ) -> np.ndarray:
        operator = self._operator = self._operator or SummedOperator(self._system)
        operator.assemble(theta[0])
        solver = self._solver or self._use(
            LinearSolver(operator.matrix, self._defaults(theta), self._chosen)
        )
        while not solver.is_direct:
            rest = load if guess is None else load - multiply([operator.matrix], guess[None])[0, 0]
            if "ksp_rtol" not in self._chosen:
                solver.ksp.setTolerances(rtol=rtol)
            try:
                return solver.solve(rest) + (0 if guess is None else guess)
            except SolveError as error:
                if not self._may_fall_back:
                    raise
                logger.info("Multigrid fails (%s); turning to a sturdier solver.", error)
            options = direct_options(self._system.is_symmetric, self._system.comm.size)
            solver, self._may_fall_back = self._use(LinearSolver(operator.matrix, options)), False
        return self._solve_directly(solver, load)

    def _solve_directly(self, solver: LinearSolver, load: np.ndarray) -> np.ndarray:
        return solver.solve(load)

    def _solve_affine(
        self, theta: np.ndarray, load: np.ndarray, guess: np.ndarray | None, rtol: float
    ) -> np.ndarray | None:
        """On the hierarchy of the first solves, until that fails."""
        operator = self._operator
        if not (operator and operator.is_real) or theta.imag.any():
            return None
        weights = operator.weights(theta[0])
        try:
            if self._affine:
                self._affine.set_weights(weights)
            elif (
                self._solver and self._may_fall_back and self._may_coarsen and self._is_one_of_many
            ):
                self._may_coarsen = False
                with destroying(self._solver) as (gamg,):
                    self._solver = None
                    self._affine = AffineMultigrid(operator, gamg, weights)
            else:
                return None
            rest = load if guess is None else load - self._affine.image(guess)
            step = self._affine.solve(rest[None], rtol, in_energy=False)[0]
        except SolveError as error:
            logger.info("Multigrid fails (%s); turning to a sturdier solver.", error)
            self._affine = None
            return None
        return step if guess is None else guess + step

    def _solve_condensed(
        self, theta: np.ndarray, load: np.ndarray, guess: np.ndarray | None, rtol: float
    ) -> np.ndarray | None:
        """By factorising only what the parameters touch, from when that pays until it fails."""
        try:
            if self._operator and (split := self._paying_split(self._operator)):
                self._condense(self._operator, split)
            if self._condensed:
                return self._condensed.solve(np.append(theta, 1), load, guess, rtol)
        except SolveError as error:
            logger.info("Condensation fails (%s); factorising the whole matrix.", error)
            self._free()
        return None

    def _paying_split(self, operator: SummedOperator) -> Split | None:
        uses_mumps = self._solver and self._solver.uses_mumps
        if not (self._may_condense and uses_mumps and self._is_one_of_many):
            return None
        if self._split is None:
            coefficients = enumerate(self._system.operator.coefficients)
            self._split = split_dofs(operator, [i for i, own in coefficients if own.op != "number"])
        return self._split if max(self._count, self.expected) >= self._split.payback else None

    def _condense(self, operator: SummedOperator, split: Split) -> None:
        logger.info("Condensing the matrix to the dofs that the parameters touch.")
        system = self._system

        def factorize(matrix: PETSc.Mat) -> LinearSolver:
            _note_symmetry(system, matrix)
            options = direct_options(system.is_symmetric, system.comm.size)
            return LinearSolver(matrix, options, self._chosen)

        self._split, self._operator = split._replace(payback=np.inf), None  # It gets one attempt.
        self._free()
        with destroying(operator.matrix):
            self._condensed = CondensedSolver(operator, operator.matrix, split, factorize)

    def _use(self, solver: LinearSolver) -> LinearSolver:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = solver
        if is_awaited() and not solver.is_direct:
            solver.call_in_each_iteration(safe_point)
        return solver

    def _defaults(self, theta: np.ndarray) -> dict[str, Any]:
        """Options that go with whatever the user has chosen."""
        system, layout = self._system, self._system.layout
        preconditioner = self._chosen.get("pc_type")
        direct = direct_options(system.is_symmetric, system.comm.size)
        if preconditioner == "cholesky" and direct.get("pc_factor_mat_solver_type") != "mumps":
            return {"ksp_type": "preonly"}  # Of the others, PETSc knows which have one.
        if preconditioner in ("lu", "cholesky"):
            return direct
        if preconditioner is not None:
            return (
                {"ksp_type": "gmres", "ksp_pc_side": "right"}
                if "ksp_type" not in self._chosen
                else {}
            )
        wants_direct = self._chosen.get("ksp_type") == "preonly" or any(
            name.startswith(("pc_factor", "mat_mumps")) for name in self._chosen
        )
        suits = layout.smooth_modes is not None and layout.size > MULTIGRID_DOFS
        if wants_direct or not suits or not system.may_be_definite(theta):
            return direct
        self._may_fall_back = not self._chosen
        return multigrid_options(ACCURATE)

    def _free(self) -> None:
        matrix = self._operator.matrix if self._operator else None
        for item in (self._condensed, self._solver, matrix):
            if item is not None:
                item.destroy()
        self._condensed = self._affine = self._solver = self._operator = None

    def destroy(self) -> None:
        """Free the matrix and the solver; the next solve sets them up again."""
        self._free()
        self._split, self._may_fall_back, self._may_coarsen, self._count = None, False, True, 0
