"""The ways to choose the coordinates of a reduced solution. Arrays are named as in `residual`.

`solve_nested` solves on the first vectors of the basis, for several `sizes` with one Cholesky
factor. Its result is (sizes, count, r), padded with zeros.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .dense import Cholesky, aligned, chunks, combine, least_squares, row_norms, solve_general
from .normal_equations import NormalEquations
from .residual import ROUND_OFF, SketchedResidual

_SQUARE_MARGIN = 100
_SIX_DIGITS = 1e6
_EXACT_ENOUGH = 1e-11
_REFINED_ENOUGH = 1e-6


@dataclass(frozen=True)
class Galerkin:
    """Solves A_r(μ) a = b_r(μ), with exact or with sketched inner products.

    Attributes:
        name: ``"galerkin"`` or ``"sketched_galerkin"``.
        matrices: The affine factors of A_r, shape (m, r, r).
        loads: The affine factors of b_r, shape (l, r).
        hermitian: Whether every matrix is Hermitian, so that Cholesky is worth trying.
    """

    name: str
    matrices: np.ndarray
    loads: np.ndarray
    hermitian: bool

    @cached_property
    def _aligned(self) -> np.ndarray:
        return aligned(self.matrices)

    def solve(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The coordinates, (count, r)."""
        return self.solve_nested(theta, phi, [self.loads.shape[1]])[0]

    def solve_nested(self, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """The coordinates for each size."""
        nested, failed = self.solve_definite(theta, phi, sizes)
        for part in chunks(len(failed), self.matrices[0].nbytes) if failed else ():
            rows = failed[part]
            matrices = combine(theta[rows], self.matrices)
            loads = combine(phi[rows], self.loads)[..., None]
            for coordinates, size in zip(nested, sizes, strict=True):
                leading = matrices[:, :size, :size], loads[:, :size]
                coordinates[rows, :size] = solve_general(*leading)[..., 0]
        return nested

    def solve_definite(
        self, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int]
    ) -> tuple[np.ndarray, list[int]]:
        """The same where A_r(μ) is Hermitian positive definite, and the other rows."""
        loads = combine(phi, self.loads)
        nested = np.zeros((len(sizes), *loads.shape), loads.dtype)
        if not nested.size:
            return nested, []
        if not self.hermitian:
            return nested, list(range(len(theta)))
        failed: list[int] = []
        for part in chunks(len(theta), loads.itemsize * loads.shape[1] ** 2, most=32):
            factors = Cholesky(combine(theta[part], self._aligned))
            for index, size in enumerate(sizes):
                nested[index, part] = factors.solve(loads[part], size)
            failed += [part.start + row for row in factors.failed]
        if theta.dtype.kind == "c" and theta.imag.any():
            failed = sorted({*failed, *np.flatnonzero(theta.imag.any(axis=1)).tolist()})
        return nested, failed

    def derivatives(
        self,
        theta: np.ndarray,
        phi: np.ndarray,
        coordinates: np.ndarray,
        theta_slopes: np.ndarray,
        phi_slopes: np.ndarray,
    ) -> np.ndarray:
        """The slopes (count, p, r) of the coordinates, from slopes (count, p, m or l)."""
        images = (self.matrices @ coordinates.T).transpose(2, 0, 1)
        loads = phi_slopes @ self.loads - theta_slopes @ images
        return solve_general(combine(theta, self.matrices), loads.swapaxes(1, 2)).swapaxes(1, 2)

    def truncate(self, size: int) -> Galerkin:
        """The projection on the first `size` basis vectors."""
        matrices, loads = self.matrices[:, :size, :size].copy(), self.loads[:, :size].copy()
        return Galerkin(self.name, matrices, loads, self.hermitian)


@dataclass(frozen=True)
class MinimalResidual:
    """Minimises ‖V^Θ(μ) a - b^Θ(μ)‖ by the normal equations, whose `gram` may be known.

    Where their round-off could show, the solution is refined once with the true sketched residual.
    Where that shows that they lost too many digits, a pivoted QR takes over.
    """

    name: ClassVar[str] = "sketched_minres"
    residual: SketchedResidual
    gram: np.ndarray | None = None

    @cached_property
    def _normal(self) -> NormalEquations:
        return NormalEquations(self.residual, self.gram)

    def _chunks(self, count: int) -> list[slice]:
        size, _, rows = self.residual.images.shape
        return chunks(count, self.residual.images.itemsize * max(size**2, rows), most=128)

    def solve(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The coordinates, (count, r)."""
        return self.solve_nested(theta, phi, [len(self.residual.images)])[0]

    def solve_nested(self, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """The coordinates for each size."""
        images = self.residual.images
        nested = np.zeros((len(sizes), len(theta), len(images)), images.dtype)
        for part in self._chunks(len(theta)) if nested.size else ():
            nested[:, part] = list(self._solve_chunk(theta[part], phi[part], sizes))
        return nested

    def _solve_chunk(
        self, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int]
    ) -> Iterator[np.ndarray]:
        normal = self._normal
        solved = normal.solve(theta, phi, max(sizes), drift=True)
        # The round-off must be slight beside the residual, and beside the coordinates.
        is_clean = solved.squares > _SQUARE_MARGIN * solved.noise
        is_clean &= solved.drift <= _EXACT_ENOUGH * row_norms(solved.coordinates)
        rough, factors = np.flatnonzero(~is_clean), solved.factors
        for size in sizes:
            is_known = size == max(sizes)
            coordinates = (
                solved.coordinates.copy() if is_known else factors.solve(solved.loads, size)
            )
            if len(rough):
                own, found = (theta[rough], phi[rough]), coordinates[rough]
                rest = self.residual.load(own[1]) - self.residual.image(own[0], found)
                step = factors.solve(normal.adjoint(own[0], rest), size, rough)
                coordinates[rough] = found = found + step
                is_settled = row_norms(step) <= _REFINED_ENOUGH * row_norms(found)
                for row in {*factors.failed, *rough[~is_settled]} if size else ():
                    matrix, load = self.residual.matrix(theta[row]), self.residual.load(phi[[row]])
                    coordinates[row, :size] = least_squares(matrix[:, :size], load[0])
            yield coordinates

    def least_residuals(self, theta: np.ndarray, phi: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The relative residuals that it leaves, to six digits; `scales` are those of the load."""
        parts = self._chunks(len(theta))
        return np.concatenate([self._least(theta[part], phi[part], scales) for part in parts])

    def _least(self, theta: np.ndarray, phi: np.ndarray, scales: np.ndarray) -> np.ndarray:
        solved = self._normal.solve(theta, phi, len(self.residual.images), drift=False)
        residuals = np.sqrt(np.abs(solved.squares)) / np.maximum(solved.load_norms, 1e-300)
        rough = ~(solved.squares > _SIX_DIGITS * solved.noise)
        rough |= solved.load_norms <= ROUND_OFF * (np.abs(phi) @ scales)
        if failed := solved.factors.failed:
            solved.coordinates[failed] = self.solve(theta[failed], phi[failed])
        if rough.any():
            found = solved.coordinates[rough]
            residuals[rough] = self.residual.relative_norms(
                theta[rough], phi[rough], found, scales
            )[1]
        return residuals

    def derivatives(
        self,
        theta: np.ndarray,
        phi: np.ndarray,
        coordinates: np.ndarray,
        theta_slopes: np.ndarray,
        phi_slopes: np.ndarray,
    ) -> np.ndarray:
        """The slopes (count, p, r) of the coordinates, from slopes (count, p, m or l)."""
        images = self.residual.images
        rests = self.residual.load(phi) - self.residual.image(theta, coordinates)
        slopes = np.empty((*theta_slopes.shape[:2], len(images)), images.dtype)
        for row, rest in enumerate(rests):
            # Differentiating Vᴴ(b - Va) = 0 gives VᴴV a' = Vᴴ(b' - V'a) + V'ᴴ(b - Va).
            q, r = np.linalg.qr(self.residual.matrix(theta[row]))
            term_images = combine(coordinates[row][None], images)[0]
            moved = phi_slopes[row] @ self.residual.loads - theta_slopes[row] @ term_images
            turned = ((images @ rest.conj()) @ theta_slopes[row].T).conj()
            target = q.conj().T @ moved.T + solve_general(r.conj().T[None], turned[None])[0]
            slopes[row] = solve_general(r[None], target[None])[0].T
        return slopes

    def truncate(self, size: int) -> MinimalResidual:
        """The projection on the first `size` basis vectors."""
        return MinimalResidual(self.residual.truncate(size))


Projection = Galerkin | MinimalResidual
PROJECTIONS = ("galerkin", "sketched_galerkin", "sketched_minres")
