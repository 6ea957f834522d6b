"""Why a solve failed, from PETSc's own reasons."""

import re
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import destroying

_PETSC_OUT_OF_MEMORY, _PETSC_MISSING_FACTOR = 55, 92
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)
_MUMPS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_MUMPS_SINGULAR = (-6, -10)


class SolveError(RuntimeError):
    """A full-order solve failed.

    Attributes:
        mu: The flat parameter vector at which it did, if there is one.
        reduced_basis: What training had built by then, if it was training.
    """

    mu: np.ndarray | None = None
    reduced_basis: Any = None


class SingularMatrix(SolveError):
    """The matrix is to blame."""


class LackOfMeans(SolveError):
    """The machine or the PETSc build is to blame. The message has the remedy."""


def from_petsc_error(error: PETSc.Error) -> SolveError:
    """The failure behind an exception of PETSc's."""
    detail = " ".join(line.split("]", 1)[-1].strip() for line in str(error).split("\n")[-2:])
    if code := re.search(r"INFOG\(1\)=(-\d+)", detail):
        return _from_mumps(int(code[1]))
    if error.ierr == _PETSC_OUT_OF_MEMORY:
        return _out_of_memory("PETSc")
    if error.ierr == _PETSC_MISSING_FACTOR:
        return LackOfMeans(
            f"this PETSc lacks the direct solver that is needed ({detail.split('solvers ')[-1]}). "
            "Check any pc_factor_mat_solver_type that you chose; by default, several ranks need a "
            "PETSc with MUMPS or SuperLU_DIST"
        )
    return SolveError(f"PETSc reports: {detail}")


def from_preconditioner(ksp: PETSc.KSP) -> SolveError:
    """The failure of a KSP that ended with DIVERGED_PCSETUP_FAILED. Collective."""
    reasons = PETSc.PC.FailedReason
    with destroying(ksp.getPC()) as (pc,):
        reason = ksp.comm.tompi4py().allreduce(pc.getFailedReason(), MPI.MAX)
        package = pc.getFactorSolverType()
        if package == "mumps":
            with destroying(pc.getFactorMatrix()) as (factor,):
                if (code := factor.getMumpsInfog(1)) < 0:
                    return _from_mumps(code)
        if reason == reasons.FACTOR_OUTMEMORY:
            return _out_of_memory(package or "the preconditioner")
        if reason not in (reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT):
            return SolveError(
                "the factorisation or preconditioner failed, as for a singular matrix"
            )
        if package in ("petsc", "superlu_dist"):
            return SingularMatrix(
                f"the matrix is singular, or needs the pivoting that MUMPS has and {package} "
                "lacks, as a saddle point may"
            )
    return SingularMatrix("the matrix is singular")


def _from_mumps(code: int) -> SolveError:
    if code in _MUMPS_OUT_OF_MEMORY:
        return _out_of_memory(f"MUMPS, with INFOG(1) = {code},")
    if code in _MUMPS_SINGULAR:
        return SingularMatrix("the matrix is singular")
    if code in _MUMPS_WORKSPACE:
        return SolveError(
            f"MUMPS ran out of its planned working memory (INFOG(1) = {code}): either the matrix "
            "is singular, or it needs a mat_mumps_icntl_14 above 200"
        )
    return SolveError(f"MUMPS failed with INFOG(1) = {code}, which its manual explains")


def _out_of_memory(who: str) -> LackOfMeans:
    return LackOfMeans(
        f"{who} ran out of memory. Give the job more memory or more nodes, or use a coarser mesh"
    )
