"""A model against full solves."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..online.evaluation import Evaluation
from ..online.model import ReducedModel
from ..online.model_file import Parts
from ..online.parts import ModelParts
from .problem import FullSolve, Solved


@dataclass(frozen=True)
class Validation:
    """True errors beside the model's estimates; each array has an entry for each test value.

    With time steps, norms are roots of mean squares over them. ``print`` gives a table.

    Attributes:
        evaluation: What the model says, estimates and bounds included.
        errors: The norm of the error, in the inner product.
        relative_errors: The same over the norm of the full solution.
        residual_norms: The true dual norm of the residual.
        outputs: The outputs of the full solution, by name; at each step if there are any.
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
        """The absolute error of each output; with time steps, its root mean square."""
        reduced = self.evaluation.outputs
        errors = {name: np.abs(value - reduced[name]) for name, value in self.outputs.items()}
        return {k: np.sqrt(np.mean(e**2, axis=1)) if e.ndim > 1 else e for k, e in errors.items()}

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
    solved: Solved,
) -> tuple[Validation, list[str]]:
    """The comparison, and any warning. `reconstruct` gives the whole solution at μ."""
    evaluation = ReducedModel(parts).evaluate(mu_test)
    norms, seconds, doubts = [], [], []
    outputs: dict[str, list[complex]] = {name: [] for name in parts.outputs}
    for mu, coordinates in zip(mu_test, evaluation.coefficients, strict=True):
        with solved(mu) as full:
            seconds.append(full.seconds)
            doubts += full.doubts
            norms.append(_norms(full, mu, reconstruct(mu, coordinates)))
            for name, values in outputs.items():
                values.append(full.system.output(name, mu, full.values))
    return gathered(parts, mu_test, evaluation, norms, outputs, seconds), doubts[:1]


def gathered(
    parts: Parts,
    mu_test: np.ndarray,
    evaluation: Evaluation,
    norms: list[Any],
    outputs: dict[str, list[Any]],
    seconds: list[float],
) -> Validation:
    """From each test value's norms of the error, the solution and the residual, and the rest."""
    timed, start = mu_test[parts.chunks(len(mu_test))[0]][:256], time.perf_counter()
    parts.evaluate(timed)
    reduced_seconds = (time.perf_counter() - start) / len(timed)
    errors, sizes, residuals = np.array(norms).T
    return Validation(
        evaluation,
        errors,
        _ratio(errors, sizes),
        residuals,
        {name: np.array(values) for name, values in outputs.items()},
        float(np.median(seconds)),
        reduced_seconds,
    )


def _norms(full: FullSolve, mu: np.ndarray, reduced: np.ndarray) -> list[float]:
    """Of the error, the full solution and the residual."""
    system, inner = full.system, full.system.inner_product
    residual = system.residual(mu, reduced - system.vector_at(system.lifting, mu))
    solutions = np.array([full.values - reduced, full.values])
    return [*inner.norms(solutions), *inner.dual_norms(residual[None])]
