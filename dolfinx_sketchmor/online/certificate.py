"""Rigorous error bounds from a sketch that training never saw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .dense import row_norms
from .outputs import Correction
from .residual import ROUND_OFF, SketchedResidual
from .stability import Stability


@dataclass(frozen=True)
class ResidualBound:
    """An upper bound of a residual's dual norm.

    Attributes:
        sketch: The residual under an embedding that shrinks a squared norm by at most `epsilon`.
        accuracy: The relative error with which the sketch's factors were computed.
    """

    sketch: SketchedResidual
    epsilon: float
    accuracy: float

    def __call__(self, theta: np.ndarray, phi: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The bound for each row."""
        norm, _ = self.sketch.norms(theta, phi, coordinates)
        summands = ((np.abs(coordinates) @ self.image_norms) * np.abs(theta)).sum(axis=1)
        summands += np.abs(phi) @ self.sketch.load_norms
        return (norm + self.accuracy * summands) / np.sqrt(1 - self.epsilon)

    @cached_property
    def image_norms(self) -> np.ndarray:
        """The norm of each sketched image, (r, m)."""
        return row_norms(self.sketch.flat_images).reshape(self.sketch.images.shape[:2])


@dataclass(frozen=True)
class Certificate:
    """What a model needs to bound its errors, with probability 1 - `delta` for each query.

    Attributes:
        stability: The lower bound η(μ).
        duals: Bounds the dual residual of each linear output. Without a dual basis it is ‖l(μ)‖.
        corrections: The classical correction of each output whose own is sketched.
    """

    delta: float
    stability: Stability
    primal: ResidualBound
    duals: dict[str, ResidualBound]
    corrections: dict[str, Correction]

    def error_bound(
        self,
        mu: np.ndarray,
        theta: np.ndarray,
        phi: np.ndarray,
        coordinates: np.ndarray,
        load_scales: np.ndarray,
    ) -> np.ndarray:
        """‖r‖/η, which is infinite where η is not positive."""
        residual = self.primal(theta, phi, coordinates) + ROUND_OFF * np.abs(phi) @ load_scales
        eta = self.stability(mu, theta)
        return np.divide(residual, eta, out=np.full(len(mu), np.inf), where=eta > 0)

    def truncate(self, size: int) -> Certificate:
        """The certificate for the first `size` basis vectors."""
        return replace(
            self,
            primal=replace(self.primal, sketch=self.primal.sketch.truncate(size)),
            corrections={name: item.truncate(size) for name, item in self.corrections.items()},
        )
