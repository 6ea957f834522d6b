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

from .dense import Cholesky, chunks, combine, least_squares, row_norms, solve_general
from .residual import SketchedResidual

_MAX_GRAM_TERMS = 24
_MAX_GRAM_ORDER = 4096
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
            factors = Cholesky(combine(theta[part], self.matrices))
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


def gram_pays(term_count: int, size: int) -> bool:
    """Whether summing the m² blocks VᵢᴴVⱼ beats forming V(μ)ᴴV(μ), and fits in memory."""
    return term_count <= _MAX_GRAM_TERMS and term_count * size <= _MAX_GRAM_ORDER


@dataclass(frozen=True)
class MinimalResidual:
    """Minimises ‖V^Θ(μ) a - b^Θ(μ)‖.

    The normal equations are solved and refined once with the true sketched residual. Where the
    refinement shows that they lost too many digits, a pivoted QR takes over. `gram` holds the
    inner products of the residual's flat images, if they are already known.
    """

    name: ClassVar[str] = "sketched_minres"
    residual: SketchedResidual
    gram: np.ndarray | None = None

    def solve(self, theta: np.ndarray, phi: np.ndarray, refine: bool = True) -> np.ndarray:
        """The coordinates, (count, r). Without `refine`, only their residual is accurate."""
        return self.solve_nested(theta, phi, [len(self.residual.images)], refine)[0]

    def solve_nested(
        self, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int], refine: bool = True
    ) -> np.ndarray:
        """The coordinates for each size."""
        size, _, rows = self.residual.images.shape
        nested = np.zeros((len(sizes), len(theta), size), self.residual.images.dtype)
        if nested.size:
            for part in chunks(len(theta), nested.itemsize * max(size**2, rows), most=128):
                nested[:, part] = list(self._solve_chunk(theta[part], phi[part], sizes, refine))
        return nested

    def _solve_chunk(
        self, theta: np.ndarray, phi: np.ndarray, sizes: Sequence[int], refine: bool
    ) -> Iterator[np.ndarray]:
        factors = Cholesky(self._normal_matrices(theta))
        load = self.residual.load(phi)
        if len(self.residual.loads) < load.shape[1]:
            products = self._contract(theta, combine(phi, self._load_products))
        else:
            products = self._adjoint(theta, load)
        for size in sizes:
            coordinates, doubtful = factors.solve(products, size), np.zeros(len(theta), bool)
            doubtful[factors.failed] = True
            if refine:
                rest = load - self.residual.image(theta, coordinates)
                step = factors.solve(self._adjoint(theta, rest), size)
                coordinates += step
                doubtful |= ~(row_norms(step) <= _REFINED_ENOUGH * row_norms(coordinates))
            for row in np.flatnonzero(doubtful) if size else ():
                matrix = self.residual.matrix(theta[row])[:, :size]
                coordinates[row, :size] = least_squares(matrix, load[row])
            yield coordinates

    def _adjoint(self, theta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """V^Θ(μ)ᴴ times one vector for each μ."""
        return self._contract(theta, (vectors.conj() @ self.residual.flat_images.T).conj())

    @staticmethod
    def _contract(theta: np.ndarray, products: np.ndarray) -> np.ndarray:
        return (products.reshape(len(theta), -1, theta.shape[1]) @ theta.conj()[..., None])[..., 0]

    def _normal_matrices(self, theta: np.ndarray) -> np.ndarray:
        size, term_count, _ = self.residual.images.shape
        if not gram_pays(term_count, size):
            return np.array([v.conj().T @ v for v in map(self.residual.matrix, theta)])
        first, second = self._pairs
        products = theta[:, first].conj() * theta[:, second]
        matrices = combine(products.real, self._even_blocks)
        if np.any(products.imag):
            matrices += combine(products.imag, self._odd_blocks)
        return matrices

    @cached_property
    def _load_products(self) -> np.ndarray:
        return (self.residual.loads.conj() @ self.residual.flat_images.T).conj()

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.residual.images.shape[1])

    @cached_property
    def _even_blocks(self) -> np.ndarray:
        return self._paired_blocks(1)

    @cached_property
    def _odd_blocks(self) -> np.ndarray:
        return 1j * self._paired_blocks(-1)

    def _paired_blocks(self, sign: int) -> np.ndarray:
        """VᵢᴴVⱼ ± VⱼᴴVᵢ for i ≤ j, halved for i = j."""
        size, term_count, _ = self.residual.images.shape
        flat = self.residual.flat_images
        gram = flat.conj() @ flat.T if self.gram is None else self.gram
        blocks = np.empty((len(self._pairs[0]), size, size), flat.dtype)
        for block, i, j in zip(blocks, *self._pairs, strict=True):
            block[:] = gram[i::term_count, j::term_count]
            block += sign * block.conj().T
            if i == j:
                block /= 2
        return blocks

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
