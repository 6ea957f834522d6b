"""PETSc's SNES on the untouched residual."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from ...distributed.arrays import destroying, to_local, to_vec
from ...distributed.ranks import largest, summed
from ...distributed.termination import safe_point
from ...online.nonlinear.newton import orientations
from ...solvers.failures import SolveError, from_preconditioner
from ...solvers.linear import direct_options
from ...solvers.options import Options
from ...system.affine import AffineSystem
from ...system.nonlinear.continuation import Root
from .residual import Residual

logger = logging.getLogger(__name__)

_REASONS = {
    value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()
}
_OUT_OF_STEPS = PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT
# A line search on the norm of the residual creeps where equations differ in stiffness.
_DEFAULTS = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-6,
    "snes_stol": 1e-5,
    "snes_divergence_tolerance": 1e300,
}
# A failure must come back as a reason, so that continuation can go on.
_IGNORED = ("snes_error_if_not_converged", "ksp_error_if_not_converged")
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol")
# Relative to the solution: a last correction that leaves next to nothing, and one of mere noise.
_SETTLED, _NOISE, _MOST_RESTARTS = 1e-7, 1e-5, 4
# Relative to the first guess and all solutions: one so small is judged as if it had this size.
_SMALL, _INCOMPATIBLE = 1e-8, 2e-2


class Newton:
    """A `Stepper` with the dofs of `system`. It is set up at the first solve."""

    def __init__(
        self, residual: Residual, system: AffineSystem, petsc_options: Mapping[str, Any] | None
    ) -> None:
        self._residual, self._system, self._comm = residual, system, system.comm
        self._chosen = {k: v for k, v in (petsc_options or {}).items() if k not in _IGNORED}
        self._open = system.layout.free
        if system.null_space:
            self._open = self._open & ~system.null_space.pinned
        self._owned: list[Any] = []
        self._signs: list[int] = []
        self._small = 0.0

    def _set_up(self) -> None:
        space, jacobian, chosen = self._residual.space, self._residual.jacobian, self._chosen
        blocks = zip(jacobian.pieces, jacobian.compiled(), strict=True)
        forms = {piece.blocks: form for piece, form in blocks}
        self._forms: Any = forms.get((0, 0))
        if space.is_blocked:
            for b, block in enumerate(space.blocks):
                arguments = ufl.TestFunction(block.V), ufl.TrialFunction(block.V)
                forms[b, b] = forms.get((b, b)) or fem.form(ufl.ZeroBaseForm(arguments))
            count = range(len(space.blocks))
            self._forms = [[forms.get((row, column)) for column in count] for row in count]
        self._matrix = petsc.create_matrix(self._forms)
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._fixed = self._matrix.getOwnershipRange()[0] + np.flatnonzero(~self._open)
        self._x, self._f = self._matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(self._matrix.comm)
        self._ksp = snes.getKSP()
        self._owned = [self._ksp, snes, self._x, self._f, self._matrix]
        snes.setFunction(self._function, self._f)
        snes.setJacobian(self._jacobian, self._matrix)
        snes.setMonitor(self._monitor)
        is_direct = chosen.get("pc_type", "lu") in ("lu", "cholesky")
        defaults = direct_options(False, self._comm.size) if is_direct else {}
        package = (defaults | chosen).get("pc_factor_mat_solver_type")
        self._is_newton = str(chosen.get("snes_type", "newtonls")).startswith("newton")
        self._has_determinant = self._is_newton and is_direct and package == "mumps"
        defaults |= {"mat_mumps_icntl_33": 1} if self._has_determinant else {}
        self._options = Options(_DEFAULTS | defaults, chosen)
        try:
            self._options.configure(snes)
        except ValueError:
            self.destroy()
            raise

    @contextmanager
    def at(self, point: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        """Set the equations of one step, and yield the boundary values."""
        if not self._owned:
            self._set_up()
        self._point, residual = point, self._residual
        with residual.at(point, np.vstack([residual.start, states])):
            yield residual.boundary.values(point)

    def imbalance(self, values: np.ndarray) -> np.ndarray:
        """The residual at the free dofs."""
        self._residual.unknowns.assign(values)
        with np.errstate(invalid="ignore"):
            return self._system.balanced(self._residual.assemble(self._point)[None])[0]

    def require_compatible(self, boundary: np.ndarray) -> None:
        """Refuse sources and fluxes that do not balance, where there is a null space."""
        if null_space := self._system.null_space:
            self._residual.unknowns.assign(boundary)
            shares = null_space.vectors.conj() * np.nan_to_num(self._residual.assemble(self._point))
            totals, sizes = (summed(self._comm, own.sum(axis=1)) for own in (shares, abs(shares)))
            noise = 1e-10 * largest(self._comm, np.nan_to_num(self.imbalance(boundary)))
            if self._comm.bcast((np.abs(totals) > _INCOMPATIBLE * sizes + noise).any()):
                raise SolveError(
                    "F and bcs fix the solution only up to a constant or the like, as when a "
                    "Dirichlet condition is missing, and the sources and fluxes do not balance"
                )

    def _function(self, _: Any, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._rest(x.array_r)

    def _rest(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(self._open, self.imbalance(values) - self._shift, 0)

    def _assemble(self, values: np.ndarray) -> None:
        matrix = self._matrix
        self._residual.unknowns.assign(values)
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, self._forms)
        for row in () if matrix.assembled or not self._system.null_space else self._fixed:
            matrix.setValue(row, row, 0, addv=True)  # A pressure has no diagonal to be pinned by.
        matrix.assemble()

    def _jacobian(self, _: Any, x: PETSc.Vec, matrix: PETSc.Mat, __: Any) -> None:
        self._assemble(x.array_r)
        with destroying(matrix.getDiagonal()) as (diagonal,):
            size = largest(self._comm, diagonal.array_r)
        matrix.zeroRowsColumns(self._fixed.astype(PETSc.IntType), size if 0 < size < np.inf else 1)

    def jacobian(self, values: np.ndarray) -> Any:
        """This rank's rows of it, without regard to the boundary values."""
        self._assemble(values)
        return to_local(self._matrix)

    def _monitor(self, _: Any, iteration: int, norm: float) -> None:
        logger.debug("Newton step %d: residual %.3e", iteration, norm)
        if iteration and self._has_determinant:
            with destroying(self._ksp.getPC()) as (pc,), destroying(pc.getFactorMatrix()) as (lu,):
                mantissa = complex(lu.getMumpsRinfog(12), lu.getMumpsRinfog(13))
            self._signs.append(int(orientations(np.array([[[mantissa]]]))[0]))
        try:
            safe_point()
        except Exception as error:
            self._options.raised = error
            raise

    def solve(self, guess: np.ndarray, shift: Any, most: int) -> Root:
        """The root of the residual less `shift`, which keeps the boundary values of `guess`."""
        snes, self._shift, self._signs = self._snes, shift, []
        self._x.array_w[:] = guess
        self._small = self._small or _SMALL * largest(self._comm, guess)
        if "snes_max_it" not in self._chosen:
            snes.setTolerances(max_it=most)
        with self._options.in_place():
            for restart in range(_MOST_RESTARTS + 1):
                if self._is_newton or not restart:  # Others might spoil the corrections.
                    snes.solve(None, self._x)
                # Round-off keeps SNES from its relative goals where the solution is zero.
                reason, size = snes.getConvergedReason(), largest(self._comm, self._x.array_r)
                if reason < 0 and not (reason == _OUT_OF_STEPS and size < self._small):
                    raise self._failure(reason)
                if self._is_settled(_NOISE if restart else _SETTLED):
                    break
            else:
                raise SolveError("Newton's corrections stay large, as for a singular Jacobian")
        self._options.warn_if_unused()
        if (size := largest(self._comm, self._x.array_r)) < _NOISE * self._small:
            own, zero = self._x.array_r.copy(), np.where(self._open, 0, guess)
            left, at_zero = (largest(self._comm, self._rest(x)) for x in (own, zero))
            self._x.array_w[:] = zero if at_zero <= 100 * left else own
        self._small = max(self._small, _SMALL * size)
        return Root(self._system.centred(self._x.array_r[None].copy())[0], self._signs or [0])

    def _failure(self, reason: int) -> SolveError:
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            return from_preconditioner(self._ksp)
        return SolveError(f"SNES ended with {_REASONS.get(reason, reason)}")

    def _is_settled(self, limit: float) -> bool:
        """Correct once more, as SNES's word is not enough.

        A small residual need not be a small error, and a failed line search may be reported as
        a small step.
        """
        snes, is_ours = self._snes, self._chosen.keys().isdisjoint(_TOLERANCES)
        self._function(None, self._x, self._f)
        if not largest(self._comm, self._f.array_r):
            return True
        has_jacobian = self._is_newton and snes.getLinearSolveIterations()
        if not has_jacobian:
            self._jacobian(None, self._x, self._matrix, None)
            self._ksp.setOperators(self._matrix)
        with destroying(to_vec(self._matrix.comm, np.zeros(len(self._open)))) as (step,):
            self._ksp.solve(self._f, step)
            change, size = (largest(self._comm, own.array_r) for own in (step, self._x))
            size = max(size, self._small)
            if change <= _NOISE * size or not has_jacobian:
                self._x.axpy(-1, step)
            elif not snes.getIterationNumber():
                raise SolveError("the line search fails")
        return change <= (limit if is_ours else _NOISE) * size < np.inf

    def destroy(self) -> None:
        """Free the matrix and the solver. A further solve makes them again."""
        for item in self._owned:
            item.destroy()
        self._owned = []
