"""A model against full solves."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..online.model import Evaluation, ReducedModel
from ..online.parts import ModelParts
from .problem import FullSolve


@dataclass(frozen=True)
class Validation:
    """True errors beside the model's estimates; each array has an entry for each test value.

    ``print`` gives a table.

    Attributes:
        evaluation: What the model says, estimates and bounds included.
        errors: The norm of the error, in the inner product.
        relative_errors: The same over the norm of the full solution.
        residual_norms: The true dual norm of the residual.
        outputs: The outputs of the full solution, by name.
        full_seconds: The median time of a full solve.
        reduced_seconds: The time of one query in a batch.
    """

    evaluation: Evaluation
    errors: np.ndarray
    relative_errors: np.ndarray
    residual_norms: np.ndarray
    outputs: dict[str, np.ndarray]
    full_seconds: float
    reduced_seconds: float

    @property
    def output_errors(self) -> dict[str, np.ndarray]:
        """The absolute error of each output."""
        reduced = self.evaluation.outputs
        return {name: np.abs(value - reduced[name]) for name, value in self.outputs.items()}

    @property
    def effectivities(self) -> np.ndarray | None:
        """The error bound over the true error, if there are bounds."""
        return _ratio(self.evaluation.error_bound, self.errors)

    @property
    def speedup(self) -> float:
        """How many queries take the time of one full solve."""
        return self.full_seconds / self.reduced_seconds

    def __repr__(self) -> str:
        evaluation = self.evaluation
        rows = {
            "error": self.errors,
            "relative error": self.relative_errors,
            "error: estimate / true": _ratio(evaluation.error_estimate, self.errors),
            "error bound / error": self.effectivities,
            "relative residual": evaluation.relative_residual,
            "residual: estimate / true": _ratio(evaluation.residual_norm, self.residual_norms),
            "interpolation error": evaluation.interpolation_error,
        }
        for name, errors in self.output_errors.items():
            rows[f"{name}: error / largest value"] = _ratio(
                errors, np.abs(self.outputs[name]).max()
            )
            estimate = (evaluation.output_error_estimates or {}).get(name)
            rows[f"{name}: estimate / error"] = _ratio(estimate, errors)
            rows[f"{name}: bound / error"] = _ratio(
                (evaluation.output_bounds or {}).get(name), errors
            )
        width = max(map(len, rows))
        title = f"{len(self.errors)} test values"
        lines = [f"{title:<{width}}{'min':>11}{'median':>11}{'max':>11}"]
        for label, values in rows.items():
            if values is not None:
                figures = np.min(values), np.median(values), np.max(values)
                lines.append(f"{label:<{width}}" + "".join(f"{value:>11.3g}" for value in figures))
        lines.append(
            f"speed-up {self.speedup:,.0f}: {self.full_seconds * 1e3:,.1f} ms a full solve, "
            f"{self.reduced_seconds * 1e6:,.0f} µs a query"
        )
        return "\n".join(lines)


def _ratio(top: Any, bottom: np.ndarray) -> Any:
    if top is None:
        return None
    return np.divide(top, bottom, out=np.where(top == 0, 0.0, np.inf), where=bottom != 0)


def validate(
    parts: ModelParts,
    mu_test: np.ndarray,
    reconstruct: Callable[[np.ndarray, np.ndarray], np.ndarray],
    solved: Callable[[np.ndarray], AbstractContextManager[FullSolve]],
) -> tuple[Validation, list[str]]:
    """The comparison, and any warning. `reconstruct` gives the whole solution at μ."""
    evaluation = ReducedModel(parts).evaluate(mu_test)
    start = time.perf_counter()
    parts.evaluate(mu_test[:256])
    reduced_seconds = (time.perf_counter() - start) / len(mu_test[:256])
    norms, seconds, doubts = [], [], []
    outputs: dict[str, list[complex]] = {name: [] for name in parts.outputs}
    for mu, coordinates in zip(mu_test, evaluation.coefficients, strict=True):
        with solved(mu) as full:
            seconds.append(full.seconds)
            doubts += full.doubts
            norms.append(_norms(full, mu, reconstruct(mu, coordinates)))
            for name, values in outputs.items():
                values.append(full.system.output(name, mu, full.values))
    errors, sizes, residuals = np.array(norms).T
    validation = Validation(
        evaluation,
        errors,
        _ratio(errors, sizes),
        residuals,
        {name: np.array(values) for name, values in outputs.items()},
        float(np.median(seconds)),
        reduced_seconds,
    )
    return validation, doubts[:1]


def _norms(full: FullSolve, mu: np.ndarray, reduced: np.ndarray) -> list[float]:
    """Of the error, the full solution and the residual."""
    system, inner = full.system, full.system.inner_product
    residual = system.residual(mu, reduced - system.vector_at(system.lifting, mu))
    solutions = np.array([full.values - reduced, full.values])
    return [*inner.norms(solutions), *inner.dual_norms(residual[None])]
