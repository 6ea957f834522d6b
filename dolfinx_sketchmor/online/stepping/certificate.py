"""The space-time error bound for backward Euler (Grepl and Patera, 2005).

Let a step be cₙ C (uⁿ - uⁿ⁻¹) + Kₙ uⁿ = bₙ, with C Hermitian and semidefinite, cₙ > 0, and Kₙ
coercive with the constant ηₙ. The initial error is zero. Dividing the error's equation by cₙ,
testing it with eⁿ and summing gives Σ (ηₙ/cₙ) ‖eⁿ‖² ≤ Σ ‖rⁿ‖² / (cₙηₙ).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...formulas.coefficients import Coefficients
from ..certificate import ResidualBound
from ..dense import row_norms
from ..residual import ROUND_OFF
from ..stability import GivenStability, Stability
from .scheme import Drive, Scheme
from .tally import sketched_images

_PROPORTIONAL = 1e-13


@dataclass(frozen=True)
class TrajectoryCertificate:
    """What a model needs to bound its errors, with probability 1 - `delta` for each query.

    Attributes:
        stability: The lower bound η.
        steady: The coefficients of K, which η is a function of.
        signs: 1 or -1 for each of the scheme's matrices that is Hermitian and semidefinite; else 0.
        output_norms: The dual norms of the terms of each linear output of the new solution.
    """

    delta: float
    stability: Stability
    steady: Coefficients
    residual: ResidualBound
    signs: np.ndarray
    output_norms: dict[str, np.ndarray]

    def eta(self, scheme: Scheme, points: np.ndarray) -> np.ndarray:
        """η, of shape (count, steps) or (count, 1)."""
        formulas = [self.steady]
        formulas += [self.stability.formula] if isinstance(self.stability, GivenStability) else []
        points = points if any(map(scheme.inputs.change, formulas)) else points[:, :1]
        flat = points.reshape(-1, points.shape[2])
        return self.stability(flat, self.steady(flat)).reshape(points.shape[:2])

    def truncate(self, size: int) -> TrajectoryCertificate:
        """The certificate for the first `size` basis vectors."""
        sketch = self.residual.sketch.truncate(size)
        return replace(self, residual=replace(self.residual, sketch=sketch))


def mass_scales(theta: np.ndarray, first: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """cₙ, from the `theta` of some steps and that of the `first`; zero where there is none."""
    weights, first = -theta[:, :, 1], -first[:, :1, 1]
    scales = np.vecdot(first, weights).real / np.maximum(np.vecdot(first, first).real, 1e-300)
    is_scaled = np.abs(weights - scales[..., None] * first) <= _PROPORTIONAL * np.abs(weights)
    is_semidefinite = (weights.imag == 0) & ((signs * weights.real > 0) | (weights == 0))
    return np.where((is_scaled & is_semidefinite).all(axis=2), scales, 0)


class BoundTally:
    """Sums the bound for one batch, block by block."""

    def __init__(
        self, certificate: TrajectoryCertificate, scheme: Scheme, load_scales: np.ndarray
    ) -> None:
        self._certificate, self._scheme, self._load_scales = certificate, scheme, load_scales
        self._sum: np.ndarray | float = 0.0
        self._least: np.ndarray | float = np.inf

    def add(self, drive: Drive, slots: np.ndarray) -> None:
        """Take a block."""
        certificate, bound = self._certificate, self._certificate.residual
        if not drive.steps.start:
            self._first = drive.theta
        rests = drive.phi @ bound.sketch.loads - sketched_images(bound.sketch, drive.theta, slots)
        summands = np.sum((np.abs(slots) @ bound.image_norms) * np.abs(drive.theta), axis=(2, 3))
        summands += np.abs(drive.phi) @ bound.sketch.load_norms
        norms = (row_norms(rests) + bound.accuracy * summands) / np.sqrt(1 - bound.epsilon)
        norms += ROUND_OFF * np.abs(drive.phi) @ self._load_scales
        scales = mass_scales(drive.theta, self._first, certificate.signs)
        eta = certificate.eta(self._scheme, drive.points)
        self._sum += np.sum(norms**2 / (scales * eta), axis=1)
        weights = np.where((scales > 0) & (eta > 0), eta / scales, 0)
        self._least = np.minimum(self._least, weights.min(axis=1))

    @property
    def bound(self) -> np.ndarray:
        """Of the error's root mean square. It is infinite where an assumption does not hold."""
        least = np.asarray(self._least)
        return np.where(least > 0, np.sqrt(self._sum / self._scheme.steps / least), np.inf)
