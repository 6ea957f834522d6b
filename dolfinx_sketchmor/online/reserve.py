"""What a model's reserve says of the errors in one chunk of queries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .error_estimate import ErrorScales, error_coordinates
from .outputs import Correction, Output
from .projections import Projection
from .residual import SketchedResidual


@dataclass(frozen=True)
class Reserve:
    """The pieces of a model on its basis and the reserve together."""

    projection: Projection
    residual: SketchedResidual
    scales: ErrorScales
    outputs: dict[str, Output]
    corrections: dict[str, Correction]

    def compare(
        self,
        theta: np.ndarray,
        phi: np.ndarray,
        psi: np.ndarray,
        size: int,
        missed: np.ndarray | None,
    ) -> Comparison:
        """Solve on the first `size` vectors and on all. `missed` is any interpolation error."""
        own, finer = self.projection.solve_nested(theta, phi, [size, len(self.residual.images)])
        errors = error_coordinates(self.residual, theta, phi, own, finer)
        return Comparison(
            self, theta, psi, missed, own, errors, *self.scales.norms(psi, own, errors)
        )


@dataclass(frozen=True)
class Comparison:
    """The padded `coordinates`, their estimated `errors`, and the norms of errors and solutions.

    Both solutions have the same interpolated factors and much the same round-off, so their gap
    does not show those errors. They are added to each estimate.
    """

    reserve: Reserve
    theta: np.ndarray
    psi: np.ndarray
    missed: np.ndarray | None
    coordinates: np.ndarray
    errors: np.ndarray
    error_norms: np.ndarray
    norms: np.ndarray

    def of_field(self) -> tuple[np.ndarray, np.ndarray]:
        """The error of the solution, and the same relative to it."""
        estimate, scales = self.error_norms, self.reserve.scales
        if scales.round_off is not None:
            estimate = np.hypot(estimate, scales.round_off[0] * self.norms)
        if self.missed is not None:
            gain = 1 if scales.interpolation_gains is None else scales.interpolation_gains[0]
            estimate = np.hypot(estimate, gain * self.missed * self.norms)
        return estimate, estimate / np.maximum(self.norms, 1e-300)

    def of_output(
        self, name: str, mu: np.ndarray, weights: np.ndarray, dual: np.ndarray, value: np.ndarray
    ) -> np.ndarray:
        """The error in the `value` of an output; `dual` are the coordinates of any correction."""
        reserve, extended, step = self.reserve, self.coordinates, self.errors
        if self.psi.shape[1]:
            extended, step = np.hstack([self.psi, extended]), np.hstack([0 * self.psi, step])
        output, scales = reserve.outputs[name], reserve.scales
        change = output.change(weights, extended, step)
        if name in reserve.corrections:
            change -= reserve.corrections[name].change(self.theta, self.errors, dual)
        size = np.abs(value)
        if output.rest:
            rest = output.of_rest(mu, extended)
            change += (output.of_rest(mu, extended + step) - rest).sum(axis=0)
            size = size + np.abs(rest).sum(axis=0)  # The parts of a misfit cancel.
        estimate, index = np.abs(change), 1 + list(reserve.outputs).index(name)
        if scales.round_off is not None:
            scale = self.norms if output.is_linear else size
            estimate = np.hypot(estimate, scales.round_off[index] * scale)
        if self.missed is not None:
            scale = size
            if (gains := scales.interpolation_gains) is not None:
                scale = gains[index] * self.norms ** (1 if output.is_linear else 2)
            estimate = np.hypot(estimate, self.missed * scale)
        return estimate
