"""The reduced model that users query."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..parameters.options import require_integer
from .dense import chunks
from .model_file import model_bytes, model_from_bytes, read_model, write_model
from .parts import DOUBTFUL_INTERPOLATION, ModelParts


@dataclass(frozen=True)
class Evaluation:
    """A model's answer: scalars for one parameter value, arrays with a leading axis for a batch.

    Attributes:
        coefficients: The coordinates of the solution in the reduced basis.
        outputs: The value of each output, by name.
        residual_norm: An estimate of the residual's norm in the dual of the inner product.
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


class ReducedModel:
    """A small model of a parametric problem, which needs NumPy and SciPy only.

    Get one from ``SketchedReducedBasis.model`` or from `load`. Its calls do not communicate, so
    each rank may ask its own questions.
    """

    def __init__(self, parts: ModelParts) -> None:
        self._parts = parts

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._parts.size

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, in the order of the flat vector."""
        return dict(self._parts.parameters.shapes)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self._parts.outputs)

    @property
    def projection(self) -> str:
        """The name of the projection."""
        return self._parts.projection.name

    @property
    def why_no_bounds(self) -> str | None:
        """Why the error bounds are ``None`` and what to do about it; ``None`` if they are not."""
        return None if self._parts.certificate else self._parts.why_no_bounds

    def evaluate(self, mu: Any) -> Evaluation:
        """Outputs and error estimates at one parameter value or at a batch.

        Args:
            mu: A flat vector or a mapping by name; for a batch, either with a leading axis, a
                list of mappings, or a table such as a DataFrame.

        Raises:
            ValueError: If `mu` is malformed, or the problem is not defined there.
        """
        parts = self._parts
        batch, single = parts.parameters.batch(mu)
        parts.conditions.require(batch, parts.parameters)
        results = parts.evaluate(batch) if single else self._evaluate_in_chunks(batch)
        if np.count_nonzero(results["outside"]):
            self._warn_if_far_outside(batch)
        if parts.cuts:
            self._warn_if_on_a_cut(batch)
        if (error := results.get("interpolation_error")) is not None:
            self._warn_if_badly_interpolated(error, results["relative_residual"])
        if single:
            results = {key: values[0] for key, values in results.items()}
        bounds = None
        if parts.certificate:
            bounds = {name: results.get(("bound", name)) for name in parts.outputs}
        return Evaluation(
            results["coefficients"],
            {name: results["output", name] for name in parts.outputs},
            results["residual_norm"],
            results["relative_residual"],
            results.get("error_bound"),
            bounds,
            results["outside"],
            results.get("interpolation_error"),
            results.get("error_estimate"),
            results.get("relative_error_estimate"),
            {name: results["estimate", name] for name in parts.outputs} if parts.wider else None,
        )

    def _evaluate_in_chunks(self, batch: np.ndarray) -> dict[Any, np.ndarray]:
        results: dict[Any, np.ndarray] = {}
        for rows in chunks(len(batch), self._parts.bytes_per_query):
            for key, values in self._parts.evaluate(batch[rows]).items():
                if key not in results:
                    results[key] = np.empty((len(batch), *values.shape[1:]), values.dtype)
                results[key][rows] = values
        return results

    def _warn_if_far_outside(self, batch: np.ndarray) -> None:
        parts, box = self._parts, self._parts.training_range
        if box is not None and (far := box.far_outside(batch)).any():
            warnings.warn(
                f"{far.sum()} of {len(batch)} values of mu lie well outside the training "
                f"range, first {parts.parameters.describe(batch[far.argmax()])}. Check "
                f"{'relative_error_estimate' if parts.wider else 'relative_residual'} there, or "
                "extend the training set.",
                stacklevel=3,
            )

    def _warn_if_on_a_cut(self, batch: np.ndarray) -> None:
        parts = self._parts
        if (row := parts.unsettled_row(batch)) is not None:
            warnings.warn(
                f"The forms have {parts.cuts.describe(batch[row])} at "
                f"({parts.parameters.describe(batch[row])}). Training has not compared that case "
                f"with DOLFINx, so the answer may be that of the other branch. {parts.cuts.REMEDY}",
                stacklevel=3,
            )

    def _warn_if_badly_interpolated(self, error: np.ndarray, residual: np.ndarray) -> None:
        expected = DOUBTFUL_INTERPOLATION * self._parts.interpolation_tolerance
        if not np.all(error <= np.maximum(residual, expected)):
            warnings.warn(
                "A factor that mixes parameters and space, such as exp(k*x[0]), is interpolated "
                f"to only {np.max(error):.1e} at some values of mu. relative_residual does not "
                "show that error; interpolation_error does. Add training points there.",
                stacklevel=3,
            )

    def output_gradients(self, mu: Any) -> dict[str, np.ndarray]:
        """The exact derivatives of the model's outputs along the flat parameter vector.

        Returns:
            By output name, an array (parameters,), with a leading axis for a batch. For a complex
            parameter it is the derivative along the real part.
        """
        parts = self._parts
        batch, single = parts.parameters.batch(mu)
        parts.conditions.require(batch, parts.parameters)
        self._warn_if_far_outside(batch)
        self._warn_if_on_a_cut(batch)
        gradients = {name: np.empty(batch.shape, batch.dtype) for name in parts.outputs}
        each = batch.shape[1] * parts.bytes_per_query + batch.itemsize * parts.size**2
        for rows in chunks(len(batch), each) if len(batch) else ():
            for name, values in parts.gradients(batch[rows]).items():
                gradients[name][rows] = values
        return {name: values[0] if single else values for name, values in gradients.items()}

    def truncate(self, size: int, *, reserve: int | None = None) -> ReducedModel:
        """A model on the first `size` basis vectors: less accurate, and as certified.

        The vectors that it drops join the reserve, which estimates the error and costs as much as
        they did. For a faster model, keep only `reserve` of them; with 0 there are no estimates.
        """
        parts = self._parts
        size = require_integer("size", size, 0, parts.size)
        if reserve is not None:
            reserve = require_integer("reserve", reserve, 0, parts.size + parts.reserve - size)
        notes = parts.notes | {"accuracy": f"not measured after the cut from size {parts.size}"}
        return ReducedModel(replace(parts.truncate(size, reserve), notes=notes))

    def to_pymor(self) -> Any:
        """The same model as a ``pymor.models.interface.Model``. Needs the ``pymor`` extra."""
        from .pymor_export import export

        return export(self, self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file at `path`. An earlier file stays whole if this fails."""
        write_model(path, self._parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> ReducedModel:
        """Read a file that `save` wrote. Nothing in it is executed.

        Raises:
            ValueError: If the file is cut, corrupt, foreign, or from a newer release.
        """
        return cls(read_model(path))

    # A pickle holds the versioned file, so it names no class but this one and outlives releases.
    def __getstate__(self) -> bytes:
        return model_bytes(self._parts)

    def __setstate__(self, state: bytes) -> None:
        self._parts = model_from_bytes(state)

    def __copy__(self) -> ReducedModel:
        other = ReducedModel(self._parts)  # The parts never change.
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> ReducedModel:
        return self.__copy__()

    def __repr__(self) -> str:
        return "\n  ".join([f"ReducedModel of size {self.size}", *self._parts.describe()])
