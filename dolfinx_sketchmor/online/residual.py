"""The sketch of a residual, and the norms taken from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .dense import aligned, combine, row_norms

ROUND_OFF = 16 * np.finfo(float).eps
_ROUGH_ROWS = 32


@dataclass(frozen=True)
class SketchedResidual:
    """The affine factors of Θ R⁻¹ (b(μ) - A(μ) U a).

    Throughout, `theta` (count, m) holds the operator's coefficients, `phi` (count, l) the load's,
    and `coordinates` (count, r) the vectors a.

    Attributes:
        images: Θ R⁻¹ Aᵢ uⱼ, shape (r, m, k).
        loads: Θ R⁻¹ bᵢ, shape (l, k).
    """

    images: np.ndarray
    loads: np.ndarray

    @cached_property
    def flat_images(self) -> np.ndarray:
        """The images as a matrix (r·m, k)."""
        return aligned(self.images).reshape(-1, self.images.shape[2])

    @cached_property
    def images_by_term(self) -> np.ndarray:
        """The images as a matrix (m, r·k)."""
        size, terms, rows = self.images.shape
        return self.images.swapaxes(0, 1).reshape(terms, size * rows)

    @cached_property
    def rough(self) -> SketchedResidual:
        """The same under rows that are enough for a scale."""
        return self.shortened(_ROUGH_ROWS)

    @cached_property
    def load_factor(self) -> np.ndarray:
        """The loads with the same inner products in as few columns as can be."""
        return np.linalg.qr(self.loads.T, mode="r").T

    @cached_property
    def load_norms(self) -> np.ndarray:
        """The norm of each load term."""
        return row_norms(self.loads)

    @cached_property
    def _round_off(self) -> np.ndarray:
        return ROUND_OFF * self.load_norms

    def round_off(self, phi: np.ndarray) -> np.ndarray:
        """The norm below which a residual is only the round-off of its load."""
        return np.dot(np.abs(phi), self._round_off)

    def load(self, phi: np.ndarray) -> np.ndarray:
        """b^Θ(μ), shape (count, k)."""
        return combine(phi, self.loads)

    def image(self, theta: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """V^Θ(μ) a, shape (count, k)."""
        products = coordinates[:, :, None] * theta[:, None, :]
        return np.dot(products.reshape(len(theta), len(self.flat_images)), self.flat_images)

    def matrix(self, theta: np.ndarray) -> np.ndarray:
        """V^Θ(μ), shape (k, r), for one row of `theta`."""
        return (theta @ self.images).T

    def norms(
        self, theta: np.ndarray, phi: np.ndarray, coordinates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The norms of the residual and of the load. No square is expanded, so none cancels."""
        load, rest = self.load(phi), self.image(theta, coordinates)
        rest -= load
        return row_norms(rest), row_norms(load)

    def relative_norms(
        self, theta: np.ndarray, phi: np.ndarray, coordinates: np.ndarray, load_scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The norm of the residual, and the same relative to the load.

        `load_scales` holds the size of each load term before any cancellation. Round-off that is
        left of a cancelled load is measured against that size, so it does not look like an error.
        """
        residual, load = self.norms(theta, phi, coordinates)
        scale = np.dot(np.abs(phi), load_scales)
        is_noise = (load <= ROUND_OFF * scale) | (residual <= self.round_off(phi))
        if np.count_nonzero(is_noise):
            load = np.maximum(np.where(is_noise, scale, load), 1e-300)
        return residual, residual / load

    def shortened(self, rows: int) -> SketchedResidual:
        """The same under its first rows: cheaper, and less precise."""
        scale = np.sqrt(max(1, self.loads.shape[1] / rows))
        return SketchedResidual(scale * self.images[:, :, :rows], scale * self.loads[:, :rows])

    def truncate(self, size: int) -> SketchedResidual:
        """The same for the first `size` basis vectors."""
        return SketchedResidual(self.images[:size], self.loads)
