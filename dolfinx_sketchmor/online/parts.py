"""What a reduced model is made of, and its arithmetic on one chunk of queries."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..formulas.branch_cuts import BranchCuts
from ..formulas.coefficients import Coefficients
from ..parameters.names import Parameters, TrainingRange
from .certificate import Certificate
from .conditions import Conditions
from .dense import chunks
from .error_estimate import COMPARING_ROWS, ErrorScales
from .outputs import Dual, Output
from .projections import Projection
from .reserve import Reserve
from .residual import SketchedResidual

# An interpolation error this many times its tolerance gets a warning.
DOUBTFUL_INTERPOLATION = 1000
_NO_CORRECTION = np.zeros(())
NOT_CERTIFIED = "The model is not certified. Call certify() on its SketchedReducedBasis."
NO_SIGNALS = (
    "signals is given, but the problem is stationary. Leave it out, or pass ParametricForms "
    "time=TimeSteps(..., signals=...)."
)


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
        scales: The norms on the basis; ``None`` in a file from before the estimates.
        wider: The model on the basis and its reserve; ``None`` if the error is not estimated.
        conditions: Where the problem has no solution, so that a query is refused.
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
    scales: ErrorScales | None = None
    wider: ModelParts | None = None
    conditions: Conditions = field(default_factory=Conditions)
    notes: dict[str, str] = field(default_factory=dict)
    times: ClassVar[None] = None
    failure: ClassVar[None] = None
    answer_axes: ClassVar[tuple[int, ...]] = ()

    @property
    def step(self) -> ModelParts:
        """The terms of one solve: a stationary model is nothing else."""
        return self

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return len(self.estimator.images)

    @property
    def reserve(self) -> int:
        """The number of further vectors, which only serve the estimates."""
        return self.wider.size - self.size if self.wider else 0

    @property
    def _output_parts(self) -> list[Output]:
        return [part for output in self.outputs.values() for part in (output, *output.rest)]

    @cached_property
    def _bytes_per_query(self) -> int:
        """The size of the widest work array of one query."""
        sizes = [self.size + self.reserve + len(self.lifting)]
        sizes += [len(dual.estimator.images) for dual in self.duals.values()]
        terms = [len(self.operator), *(len(part.factors) for part in self._output_parts)]
        widths = max(sizes) * max(terms), self.estimator.images.shape[2], len(self.load)
        return self.parameters.dtype.itemsize * max(widths)

    def chunks(self, count: int, slopes: int = 0) -> list[slice]:
        """Parts of a batch whose work arrays stay small, also with so many derivatives."""
        factor = self.parameters.dtype.itemsize * self.size**2 if slopes else 0
        return chunks(count, max(slopes, 1) * self._bytes_per_query + factor)

    def with_signals(self, signals: Any) -> ModelParts:
        """Refuse any."""
        if signals is not None:
            raise ValueError(NO_SIGNALS)
        return self

    def checked_points(self, mu: np.ndarray) -> Iterable[np.ndarray]:
        """The points at which the conditions and the branch cuts apply."""
        return (mu,)

    @cached_property
    def cuts(self) -> BranchCuts:
        """The functions in the coefficients that have a branch cut; none in a real model."""
        outputs = (part.coefficients for part in self._output_parts)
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

    @cached_property
    def _reserve(self) -> Reserve | None:
        if not (wider := self.wider) or not wider.scales:
            return None
        corrections = {name: dual.correction for name, dual in wider.duals.items()}
        residual = wider.estimator.shortened(COMPARING_ROWS)
        return Reserve(wider.projection, residual, wider.scales, wider.outputs, corrections)

    def evaluate(self, mu: np.ndarray, coefficients: bool = True) -> dict[Any, np.ndarray]:
        """Every quantity of an evaluation, with the batch axis first; always `coefficients`."""
        results: dict[Any, np.ndarray] = {}
        theta, phi = self.operator(mu), self.load(mu)
        psi = self.lifting(mu) if len(self.lifting) else theta[:, :0]
        if len(self.interpolation_errors):
            results["interpolation_error"] = self.interpolation_errors(mu).real.max(axis=1)
        if reserve := self._reserve:
            comparison = reserve.compare(
                theta, phi, psi, self.size, results.get("interpolation_error")
            )
            coordinates = comparison.coordinates[:, : self.size]
            results["error_estimate"], results["relative_error_estimate"] = comparison.of_field()
        else:
            coordinates = self.projection.solve(theta, phi)
        norm, relative = self.estimator.relative_norms(theta, phi, coordinates, self.load_scales)
        box = self.training_range
        results |= {
            "coefficients": coordinates,
            "residual_norm": norm,
            "relative_residual": relative,
            "outside": box.outside(mu) if box else np.zeros(len(mu), bool),
        }
        if certificate := self.certificate:
            error = certificate.error_bound(mu, theta, phi, coordinates, self.load_scales)
            results["error_bound"] = error
        extended = _extended(psi, coordinates)
        for name, output in self.outputs.items():
            weights = output.coefficients(mu)
            value = np.vecdot(weights.conj(), output.terms(extended))
            if output.rest:
                value += output.of_rest(mu, extended).sum(axis=0)
            dual, correction = coordinates[:, :0], _NO_CORRECTION
            if name in self.duals:
                dual = self.duals[name].projection.solve(theta.conj(), weights.conj())
                correction = self.duals[name].correction.value(theta, phi, coordinates, dual)
                value -= correction
            results["output", name] = value
            if reserve:
                results["estimate", name] = comparison.of_output(name, mu, weights, dual, value)
            if certificate and output.is_linear:
                dual_norm = certificate.duals[name](theta.conj(), weights.conj(), dual)
                bound = np.multiply(dual_norm, error, out=error.copy(), where=error < np.inf)
                if name in certificate.corrections:
                    classical = certificate.corrections[name].value(theta, phi, coordinates, dual)
                    bound += np.abs(correction - classical)
                summands = np.abs(weights) * (np.abs(extended) @ np.abs(output.factors).T)
                summands = summands.sum(axis=1) + np.abs(output.of_rest(mu, extended)).sum(axis=0)
                results["bound", name] = bound + certificate.primal.accuracy * summands
        return results

    def gradients(self, mu: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives (count, parameters) of each output."""
        theta, phi = self.operator(mu), self.load(mu)
        theta_slopes, phi_slopes = self.operator.jacobian(mu), self.load.jacobian(mu)
        coordinates = self.projection.solve(theta, phi)
        slopes = self.projection.derivatives(theta, phi, coordinates, theta_slopes, phi_slopes)
        extended = _extended(self.lifting(mu), coordinates)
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

    def truncate(self, size: int, reserve: int | None = None) -> ModelParts:
        """The parts for the first `size` basis vectors, with the next ones as their reserve."""
        widest = self.wider or self
        if reserve is not None and size + reserve < widest.size:
            widest = widest.first(size + reserve)
        # An empty reserve counts only if training found that no snapshot adds anything.
        is_complete = widest is self.wider and reserve is None
        has_reserve = self.scales is not None and (size < widest.size or is_complete)
        return replace(self.first(size), wider=widest if has_reserve else None)

    def first(self, size: int) -> ModelParts:
        """The same without a reserve."""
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
            scales=self.scales.truncate(size) if self.scales else None,
            wider=None,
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
        lines = {}
        if self.wider:  # The error comes first.
            lines["accuracy"] = self.notes.get("accuracy", "not measured")
            lines["estimates"] = f"from a reserve of {self.reserve} further vectors"
        lines |= {
            "parameters": repr(self.parameters),
            "terms": f"{len(self.operator)} in the operator, {len(self.load)} in the load",
            "outputs": ", ".join(outputs) or "none",
            "projection": self.projection.name,
            **self.notes,
        }
        lines.setdefault(
            "estimates", "of the residual only. For those of the error, add a reserve."
        )
        lines["bounds"] = bounds
        return [f"{label + ':':<15}{text}" for label, text in lines.items()]


def _extended(psi: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The weights of the liftings, then those of the basis vectors."""
    return np.hstack([psi, coordinates]) if psi.shape[1] else coordinates
