"""The normal equations V(μ)ᴴV(μ) a = V(μ)ᴴb(μ) of a sketched residual, and what they lose."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .dense import Cholesky, chunks, combine, row_norms
from .residual import SketchedResidual

_MAX_GRAM_TERMS = 24
_MAX_GRAM_ORDER = 4096
_CACHE_BYTES = 1 << 19
_ROUND_OFF = 2 * np.finfo(float).eps


def gram_pays(term_count: int, size: int) -> bool:
    """Whether summing the m² blocks VᵢᴴVⱼ beats forming V(μ)ᴴV(μ), and fits in memory."""
    return term_count <= _MAX_GRAM_TERMS and term_count * size <= _MAX_GRAM_ORDER


class NormalSolution(NamedTuple):
    """The equations, solved once at each μ.

    Attributes:
        loads: Vᴴb.
        load_norms: ‖b‖.
        squares: ‖b - Va‖² by expanding it; zero where the factorisation failed.
        noise: The round-off in that.
        drift: The round-off in the coordinates; zero unless it was asked for.
    """

    factors: Cholesky
    loads: np.ndarray
    coordinates: np.ndarray
    load_norms: np.ndarray
    squares: np.ndarray
    noise: np.ndarray
    drift: np.ndarray


@dataclass(frozen=True)
class NormalEquations:
    """Their affine factors. `gram` holds the inner products of the flat images, if it is known."""

    residual: SketchedResidual
    gram: np.ndarray | None

    def solve(self, theta: np.ndarray, phi: np.ndarray, size: int, drift: bool) -> NormalSolution:
        """Factorise the whole matrices, and solve on the first `size` vectors."""
        residual, loads = self.residual, self._loads(theta, phi)
        # The columns of V have these sizes if their terms do not cancel. Round-off is a multiple of
        # them with irregular signs, so solving for that shows what it does to the coordinates.
        columns = np.sqrt(np.abs(theta) ** 2 @ self._squares)
        coordinates, moved = (
            np.empty_like(loads),
            (columns * self._signs * drift).astype(loads.dtype),
        )
        factors = Cholesky(np.empty((0, *2 * loads.shape[1:]), loads.dtype))
        for part, matrices in self._matrices(theta):
            factors.extend(matrices)
            rows = range(len(theta))[part]
            for target, source in ((coordinates, loads), (moved, moved))[: 1 + drift]:
                target[part] = factors.solve(source[part], size, rows)
        norms = row_norms(residual.load(phi))
        squares = norms**2 - np.vecdot(loads, coordinates).real
        squares[factors.failed] = 0
        whole = np.hypot(row_norms(columns * coordinates), row_norms(phi * residual.load_norms))
        noise = _ROUND_OFF * whole
        errors = noise * whole, noise * row_norms(moved)
        return NormalSolution(factors, loads, coordinates, norms, squares, *errors)

    def _matrices(self, theta: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The upper triangles of VᴴV, as few at a time as stay in the cache until they are used."""
        size, term_count, _ = self.residual.images.shape
        parts = chunks(len(theta), 0, max(_CACHE_BYTES // (size**2 * theta.itemsize), 1))
        if not gram_pays(term_count, size):
            for part in parts:
                yield (
                    part,
                    np.array([v.conj().T @ v for v in map(self.residual.matrix, theta[part])]),
                )
            return
        first, second = self._pairs
        products = theta[:, first].conj() * theta[:, second]
        triangles = combine(products.real, self._even_blocks)
        if np.any(products.imag):
            triangles += combine(products.imag, self._odd_blocks)
        for part in parts:
            yield part, triangles[part].take(self._places, axis=1, mode="clip")

    def _loads(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Vᴴb, (count, r)."""
        count, rows = self.residual.loads.shape
        if count < rows:
            return _contract(theta, combine(phi, self._load_products))
        return self.adjoint(theta, self.residual.load(phi))

    def adjoint(self, theta: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Vᴴ times one vector for each μ."""
        return _contract(theta, (vectors.conj() @ self.residual.flat_images.T).conj())

    @cached_property
    def _squares(self) -> np.ndarray:
        return row_norms(self.residual.images).T ** 2

    @cached_property
    def _signs(self) -> np.ndarray:
        return np.sqrt(2) * np.cos(np.arange(len(self.residual.images)) ** 2)

    @cached_property
    def _load_products(self) -> np.ndarray:
        return (self.residual.loads.conj() @ self.residual.flat_images.T).conj()

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.residual.images.shape[1])

    @cached_property
    def _places(self) -> np.ndarray:
        """Where each entry of an upper triangle lies when that is packed by rows."""
        size = len(self.residual.images)
        rows, columns = np.indices((size, size))
        return rows * size - rows * (rows + 1) // 2 + columns

    @cached_property
    def _even_blocks(self) -> np.ndarray:
        return self._paired_blocks(1)

    @cached_property
    def _odd_blocks(self) -> np.ndarray:
        return 1j * self._paired_blocks(-1)

    def _paired_blocks(self, sign: int) -> np.ndarray:
        """The packed upper triangles of VᵢᴴVⱼ ± VⱼᴴVᵢ for i ≤ j, halved for i = j."""
        size, term_count, _ = self.residual.images.shape
        flat, (first, second) = self.residual.flat_images, self._pairs
        gram = flat.conj() @ flat.T if self.gram is None else self.gram
        rows, columns = np.triu_indices(size)
        blocks = gram.reshape(size, term_count, size, term_count)[rows, :, columns]
        paired = blocks[:, first, second] + sign * blocks[:, second, first]
        paired[:, first == second] /= 2
        return np.ascontiguousarray(paired.T)


def _contract(theta: np.ndarray, products: np.ndarray) -> np.ndarray:
    return (products.reshape(len(theta), -1, theta.shape[1]) @ theta.conj()[..., None])[..., 0]
