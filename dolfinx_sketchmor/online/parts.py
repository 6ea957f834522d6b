"""What a reduced model is made of, and its arithmetic on one chunk of queries."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..formulas.branch_cuts import BranchCuts
from ..formulas.coefficients import Coefficients
from ..parameters.names import Parameters, TrainingRange
from .certificate import Certificate
from .outputs import Dual, Output
from .projections import Projection
from .residual import SketchedResidual

# An interpolation error this many times its tolerance gets a warning.
DOUBTFUL_INTERPOLATION = 1000
_NO_CORRECTION = np.zeros(())
NOT_CERTIFIED = "The model is not certified. Call certify() on its SketchedReducedBasis."


@dataclass(frozen=True)
class ModelParts:
    """Everything in a reduced model. Nothing here has the size of the full problem.

    Attributes:
        operator: The coefficients θ of the operator.
        load: The coefficients φ of the load, lifting included.
        lifting: The weights ψ of the Dirichlet liftings.
        load_scales: The size of each load term before cancellation.
        estimator: The residual under rows that `projection` never saw.
        duals: The dual problems of the outputs that are corrected.
        training_range: ``None`` if the basis did not come from parameter values.
        checked_on_cuts: Parameter values on a branch cut at which θ agreed with DOLFINx, if any.
        notes: Lines for people about how the model was made.
    """

    parameters: Parameters
    operator: Coefficients
    load: Coefficients
    lifting: Coefficients
    load_scales: np.ndarray
    projection: Projection
    estimator: SketchedResidual
    outputs: dict[str, Output]
    duals: dict[str, Dual]
    training_range: TrainingRange | None
    interpolation_errors: Coefficients
    interpolation_tolerance: float
    certificate: Certificate | None = None
    why_no_bounds: str = NOT_CERTIFIED
    checked_on_cuts: np.ndarray | None = None
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return len(self.estimator.images)

    @cached_property
    def bytes_per_query(self) -> int:
        """The size of the widest work array of one query."""
        sizes = [self.size + len(self.lifting)]
        sizes += [len(dual.estimator.images) for dual in self.duals.values()]
        terms = [len(self.operator), *(len(output.factors) for output in self.outputs.values())]
        widths = max(sizes) * max(terms), self.estimator.images.shape[2], len(self.load)
        return self.parameters.dtype.itemsize * max(widths)

    @cached_property
    def cuts(self) -> BranchCuts:
        """The functions in the coefficients that have a branch cut; none in a real model."""
        outputs = (output.coefficients for output in self.outputs.values())
        is_complex = self.parameters.dtype.kind == "c"
        return BranchCuts([self.operator, self.load, self.lifting, *outputs] if is_complex else [])

    def unsettled_row(self, mu: np.ndarray) -> int | None:
        """The first row at which the model may take another side of a cut than DOLFINx."""
        was_on_cut = self.checked_on_cuts is not None
        return min(self.cuts.cases(mu, self._settled_cases, was_on_cut).values(), default=None)

    @cached_property
    def _settled_cases(self) -> list[bytes]:
        checked = self.checked_on_cuts
        return [] if checked is None else list(self.cuts.cases(checked, was_on_cut=True))

    def extended(self, mu: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The weights of the liftings, then those of the basis vectors."""
        return np.hstack([self.lifting(mu), coordinates]) if len(self.lifting) else coordinates

    def evaluate(self, mu: np.ndarray) -> dict[Any, np.ndarray]:
        """Every quantity of an evaluation, each with the batch axis first."""
        theta, phi = self.operator(mu), self.load(mu)
        coordinates = self.projection.solve(theta, phi)
        norm, relative = self.estimator.relative_norms(theta, phi, coordinates, self.load_scales)
        box = self.training_range
        results: dict[Any, np.ndarray] = {
            "coefficients": coordinates,
            "residual_norm": norm,
            "relative_residual": relative,
            "outside": box.outside(mu) if box else np.zeros(len(mu), bool),
        }
        if len(self.interpolation_errors):
            results["interpolation_error"] = self.interpolation_errors(mu).real.max(axis=1)
        if certificate := self.certificate:
            error = certificate.error_bound(mu, theta, phi, coordinates, self.load_scales)
            results["error_bound"] = error
        extended = self.extended(mu, coordinates)
        for name, output in self.outputs.items():
            weights = output.coefficients(mu)
            value = np.vecdot(weights.conj(), output.terms(extended))
            dual, correction = coordinates[:, :0], _NO_CORRECTION
            if name in self.duals:
                dual = self.duals[name].projection.solve(theta.conj(), weights.conj())
                correction = self.duals[name].correction.value(theta, phi, coordinates, dual)
                value -= correction
            results["output", name] = value
            if certificate and output.is_linear:
                dual_norm = certificate.duals[name](theta.conj(), weights.conj(), dual)
                bound = np.multiply(dual_norm, error, out=error.copy(), where=error < np.inf)
                if name in certificate.corrections:
                    classical = certificate.corrections[name].value(theta, phi, coordinates, dual)
                    bound += np.abs(correction - classical)
                summands = np.abs(weights) * (np.abs(extended) @ np.abs(output.factors).T)
                results["bound", name] = bound + certificate.primal.accuracy * summands.sum(axis=1)
        return results

    def gradients(self, mu: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives (count, parameters) of each output."""
        theta, phi = self.operator(mu), self.load(mu)
        theta_slopes, phi_slopes = self.operator.jacobian(mu), self.load.jacobian(mu)
        coordinates = self.projection.solve(theta, phi)
        slopes = self.projection.derivatives(theta, phi, coordinates, theta_slopes, phi_slopes)
        extended = self.extended(mu, coordinates)
        extended_slopes = np.concatenate([self.lifting.jacobian(mu), slopes], axis=2)
        gradients = {}
        for name, output in self.outputs.items():
            gradients[name] = output.gradients(mu, extended, extended_slopes)
            if name in self.duals:
                gradients[name] -= self.duals[name].correction_gradients(
                    [theta, phi, output.coefficients(mu), coordinates],
                    [theta_slopes, phi_slopes, output.coefficients.jacobian(mu), slopes],
                )
        return gradients

    def truncate(self, size: int) -> ModelParts:
        """The parts for the first `size` basis vectors."""
        length = len(self.lifting) + size
        return replace(
            self,
            projection=self.projection.truncate(size),
            estimator=self.estimator.truncate(size),
            outputs={name: output.truncate(length) for name, output in self.outputs.items()},
            duals={
                name: replace(dual, correction=dual.correction.truncate(size))
                for name, dual in self.duals.items()
            },
            certificate=self.certificate.truncate(size) if self.certificate else None,
            notes={**self.notes, "accuracy": f"not measured after the cut from size {self.size}"},
        )

    def describe(self) -> list[str]:
        """Lines that tell a person what the model is."""
        outputs = [
            f"{name} (dual size {len(self.duals[name].estimator.images)})"
            if name in self.duals
            else name
            for name in self.outputs
        ]
        bounds = f"none. {self.why_no_bounds}"
        if self.certificate:
            bounds = (
                f"fail with probability at most {self.certificate.delta:g} per query "
                f"(stability: {self.certificate.stability.name})"
            )
        lines = {
            "parameters": repr(self.parameters),
            "terms": f"{len(self.operator)} in the operator, {len(self.load)} in the load",
            "outputs": ", ".join(outputs) or "none",
            "projection": self.projection.name,
            **self.notes,
            "bounds": bounds,
        }
        return [f"{label + ':':<15}{text}" for label, text in lines.items()]
