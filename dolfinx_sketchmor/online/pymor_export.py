"""A reduced model behind pyMOR's ``Model`` interface."""

import math
from typing import Any

import numpy as np

from .parts import ModelParts

try:
    from pymor.models.interface import Model, OutputDMuResult
    from pymor.vectorarrays.numpy import NumpyVectorSpace
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"to_pymor needs pyMOR, and {error.name} is missing. Install this package with its extra "
        "'pymor'.",
        name=error.name,
    ) from error


def export(model: Any, parts: ModelParts) -> Model:
    """The pyMOR model that answers as a `ReducedModel` does, which is made of `parts`."""
    for name, shape in parts.parameters.shapes.items():
        if name == "input" or (name == "t" and math.prod(shape) != 1):
            meaning = "a model's input" if name == "input" else "the time, which is a scalar"
            raise ValueError(
                f"pyMOR reserves the parameter name {name!r} for {meaning}. Give that parameter "
                "another name in ParametricForms."
            )
    return ExportedModel(model, parts)


class ExportedModel(Model):
    """A stationary pyMOR model whose solutions are the coordinates in the reduced basis.

    Parameters keep their names, and are flattened. pyMOR reads a flat vector of all parameters in
    alphabetical order, so prefer a mapping. The error estimates are the certified bounds, of which
    a quadratic output's is infinite; without a certificate, they are the model's estimates.
    `output_names` names the rows of ``output``.
    """

    linear = True

    def __init__(self, model: Any, parts: ModelParts, name: str | None = None) -> None:
        super().__init__(name=name)
        self.model, self.parts = model, parts
        self.solution_space = NumpyVectorSpace(parts.size)
        self.dim_output = len(parts.outputs)
        self.output_names = tuple(parts.outputs)
        sizes = {key: math.prod(shape) for key, shape in parts.parameters.shapes.items()}
        self.parameters_own = sizes
        self._entries = [(key, index) for key, size in sizes.items() for index in range(size)]

    def __repr__(self) -> str:
        return "\n  ".join(
            [f"{self.name}: a pyMOR Model of order {self.order}", *self.parts.describe()]
        )

    def _compute(self, quantities: set[Any], data: dict[Any, Any], mu: Any) -> None:
        if moving := sorted(self.parameters.keys() & mu.time_dependent_values.keys()):
            raise ValueError(
                f"mu makes {moving} depend on time, but the model is stationary. Pass numbers."
            )
        flat = self.parts.parameters.single([mu[key][index] for key, index in self._entries])
        evaluation = self.model.evaluate(flat)
        found: dict[Any, Any] = {
            "solution": self.solution_space.from_numpy(evaluation.coefficients[:, None]),
            "output": _column(evaluation.outputs.values()),
        }
        if evaluation.output_bounds is not None:
            bounds = evaluation.output_bounds.values()
            found["solution_error_estimate"] = np.array([evaluation.error_bound])
            found["output_error_estimate"] = _column(np.inf if b is None else b for b in bounds)
        elif evaluation.output_error_estimates is not None:
            found["solution_error_estimate"] = np.array([evaluation.error_estimate])
            found["output_error_estimate"] = _column(evaluation.output_error_estimates.values())
        elif quantities & {"solution_error_estimate", "output_error_estimate"}:
            raise ValueError(
                f"There is no error estimate, as there is no reserve. {self.model.why_no_bounds}"
            )
        if "output_d_mu" in quantities:
            gradients = self.model.output_gradients(flat).values()
            found["output_d_mu"] = OutputDMuResult(
                {key: _column(row[i] for row in gradients) for i, key in enumerate(self._entries)}
            )
        if any(isinstance(quantity, tuple) for quantity in quantities):
            slopes = self._solution_slopes(flat[None], evaluation.coefficients[None])
            for key, slope in zip(self._entries, slopes, strict=True):
                found["solution_d_mu", *key] = self.solution_space.from_numpy(slope[:, None])
        data.update({quantity: found[quantity] for quantity in quantities})

    def _solution_slopes(self, mu: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        operator, load = self.parts.operator, self.parts.load
        return self.parts.projection.derivatives(
            operator(mu), load(mu), coordinates, operator.jacobian(mu), load.jacobian(mu)
        )[0]


def _column(values: Any) -> np.ndarray:
    return np.array(list(values))[:, None]
