"""The answer to a query."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_DEFERRED = "_compute_coefficients"


@dataclass(frozen=True)
class Evaluation:
    """A model's answer: scalars for one parameter value, arrays with a leading axis for a batch.

    With time steps, outputs and coefficients have an axis of steps after that of the batch. Norms,
    estimates and bounds are then roots of mean squares over the steps.

    Attributes:
        coefficients: The coordinates of the solution in the reduced basis. Those of many long
            trajectories are computed again when they are first read.
        outputs: The value of each output, by name.
        residual_norm: An estimate of the residual's norm in the dual of the inner product. For a
            nonlinear model, only its part on the basis and the reserve; NaN without a reserve.
        relative_residual: The same, divided by the norm of the load.
        error_bound: A bound of the error in the inner product's norm. ``None`` unless the model
            is certified; infinite where the stability bound is not positive.
        output_bounds: A bound of each output's error, by name, or ``None`` like `error_bound`.
            A quadratic output has ``None`` as its entry.
        outside_training_range: Whether the value lies outside the box around the training set.
        interpolation_error: An estimate of the relative error of the interpolated factors, which
            the residual does not include. ``None`` if nothing is interpolated.
        error_estimate: An estimate of the error in the inner product's norm, usually within a
            factor of two. It is no bound. ``None`` if the model has no reserve.
        relative_error_estimate: The same, divided by the norm of the solution.
        output_error_estimates: An estimate of each output's absolute error, by name, or ``None``
            like `error_estimate`.
        converged: False where a trajectory blows up, or where Newton's method fails. Estimates and
            bounds are infinite there, and the answers of a nonlinear model are NaN.
    """

    coefficients: np.ndarray
    outputs: dict[str, Any]
    residual_norm: Any
    relative_residual: Any
    error_bound: Any
    output_bounds: dict[str, Any] | None
    outside_training_range: Any
    interpolation_error: Any
    error_estimate: Any = None
    relative_error_estimate: Any = None
    output_error_estimates: dict[str, Any] | None = None
    converged: Any = True

    def __getattr__(self, name: str) -> Any:
        if name != "coefficients" or _DEFERRED not in vars(self):
            raise AttributeError(f"'Evaluation' object has no attribute {name!r}")
        vars(self)[name] = vars(self)[_DEFERRED]()
        return self.coefficients


def defer_coefficients(evaluation: Evaluation, compute: Callable[[], np.ndarray]) -> None:
    """Let it `compute` them if they are ever read."""
    del vars(evaluation)["coefficients"]
    vars(evaluation)[_DEFERRED] = compute
