"""The reduced model that users query."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..parameters.options import require_integer
from .evaluation import Evaluation, defer_coefficients
from .model_file import Parts, model_bytes, model_from_bytes, read_model, write_model
from .parts import DOUBTFUL_INTERPOLATION, ModelParts

_MOST_COEFFICIENTS = 1 << 21


class ReducedModel:
    """A small model of a parametric problem, which needs NumPy and SciPy only.

    Get one from ``SketchedReducedBasis.model`` or from `load`. Its calls do not communicate, so
    each rank may ask its own questions.
    """

    def __init__(self, parts: Parts) -> None:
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
        return self._parts.step.projection.name

    @property
    def times(self) -> np.ndarray | None:
        """The time at each step; ``None`` if the problem is stationary."""
        return self._parts.times

    @property
    def why_no_bounds(self) -> str | None:
        """Why the error bounds are ``None`` and what to do about it; ``None`` if they are not."""
        return None if self._parts.certificate else self._parts.why_no_bounds

    def evaluate(self, mu: Any, *, signals: Mapping[str, Any] | None = None) -> Evaluation:
        """Outputs and error estimates at one parameter value or at a batch.

        Args:
            mu: A flat vector or a mapping by name; for a batch, either with a leading axis, a
                list of mappings, or a table such as a DataFrame.
            signals: Other values for signals of `TimeSteps`, by name: one for each step.

        Raises:
            ValueError: If `mu` is malformed, or the problem is not defined there.
        """
        parts = self._parts.with_signals(signals)
        batch, single = parts.parameters.batch(mu)
        for points in parts.checked_points(batch):
            parts.step.conditions.require(points, parts.step.parameters)
        if single:
            results = parts.evaluate(batch)
        else:
            count = len(batch) * math.prod(parts.answer_axes) * parts.size
            results = _in_chunks(parts, batch, count <= _MOST_COEFFICIENTS)
        if np.count_nonzero(results["outside"]):
            _warn_if_far_outside(parts, batch)
        if parts.step.cuts:
            _warn_if_on_a_cut(parts, batch)
        if "converged" in results:
            _warn_if_failed(parts, batch, results["converged"])
        if (error := results.get("interpolation_error")) is not None:
            _warn_if_badly_interpolated(parts, error, results["relative_residual"])
        if single:
            results = {key: values[0] for key, values in results.items()}
        bounds = estimates = None
        if parts.certificate:
            bounds = {name: results.get(("bound", name)) for name in parts.outputs}
        if parts.step.wider:
            estimates = {name: results["estimate", name] for name in parts.outputs}
        evaluation = Evaluation(
            results.get("coefficients", batch),
            {name: results["output", name] for name in parts.outputs},
            results["residual_norm"],
            results["relative_residual"],
            results.get("error_bound"),
            bounds,
            results["outside"],
            results.get("interpolation_error"),
            results.get("error_estimate"),
            results.get("relative_error_estimate"),
            estimates,
            results.get("converged", np.True_ if single else np.ones(len(batch), bool)),
        )
        if "coefficients" not in results:
            defer_coefficients(
                evaluation, partial(ReducedModel._coefficients, ReducedModel(parts), batch.copy())
            )
        return evaluation

    def _coefficients(self, batch: np.ndarray) -> np.ndarray:
        return _in_chunks(self._parts, batch, True)["coefficients"]

    def output_gradients(
        self, mu: Any, *, signals: Mapping[str, Any] | None = None
    ) -> dict[str, np.ndarray]:
        """The exact derivatives of the model's outputs along the flat parameter vector.

        Returns:
            By output name, an array (parameters,), after any axes for a batch and for time steps.
            For a complex parameter it is the derivative along the real part.
        """
        parts = self._parts.with_signals(signals)
        batch, single = parts.parameters.batch(mu)
        for points in parts.checked_points(batch):
            parts.step.conditions.require(points, parts.step.parameters)
        _warn_if_far_outside(parts, batch)
        _warn_if_on_a_cut(parts, batch)
        shape = len(batch), *parts.answer_axes, batch.shape[1]
        gradients = {name: np.empty(shape, batch.dtype) for name in parts.outputs}
        for rows in parts.chunks(len(batch), batch.shape[1]) if len(batch) else ():
            for name, values in parts.gradients(batch[rows]).items():
                gradients[name][rows] = values
        if parts.failure:
            converged = _in_chunks(parts, batch, False)["converged"]
            _warn_if_failed(parts, batch, converged)
            for values in gradients.values():
                values[~converged] = np.nan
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
        if not isinstance(self._parts, ModelParts):
            raise ValueError("to_pymor exports stationary linear models only. Use evaluate.")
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


def _in_chunks(parts: Parts, batch: np.ndarray, coefficients: bool) -> dict[Any, np.ndarray]:
    results: dict[Any, np.ndarray] = {}
    for rows in parts.chunks(len(batch)):
        for key, values in parts.evaluate(batch[rows], coefficients).items():
            if key not in results:
                results[key] = np.empty((len(batch), *values.shape[1:]), values.dtype)
            results[key][rows] = values
    return results


def _warn_if_far_outside(parts: Parts, batch: np.ndarray) -> None:
    box = parts.training_range
    if box is not None and (far := box.far_outside(batch)).any():
        warnings.warn(
            f"{far.sum()} of {len(batch)} values of mu lie well outside the training "
            f"range, first {parts.parameters.describe(batch[far.argmax()])}. Check "
            f"{'relative_error_estimate' if parts.step.wider else 'relative_residual'} there, or "
            "extend the training set.",
            stacklevel=3,
        )


def _warn_if_on_a_cut(parts: Parts, batch: np.ndarray) -> None:
    step = parts.step
    for points in parts.checked_points(batch):
        if (row := step.unsettled_row(points)) is not None:
            return warnings.warn(
                f"The forms have {step.cuts.describe(points[row])} at "
                f"({step.parameters.describe(points[row])}). Training has not compared that case "
                f"with DOLFINx, so the answer may be that of the other branch. {step.cuts.REMEDY}",
                stacklevel=3,
            )


def _warn_if_failed(parts: Parts, batch: np.ndarray, converged: np.ndarray) -> None:
    if parts.failure and not converged.all():
        event, remedy = parts.failure
        warnings.warn(
            f"{event} at {np.sum(~converged)} of {len(batch)} values of mu, first "
            f"{parts.parameters.describe(batch[converged.argmin()])}; converged is False there. "
            f"If solve_full does so too, {remedy}. If not, extend the training set there.",
            stacklevel=3,
        )


def _warn_if_badly_interpolated(parts: Parts, error: np.ndarray, residual: np.ndarray) -> None:
    expected = DOUBTFUL_INTERPOLATION * parts.step.interpolation_tolerance
    if not np.all(error <= np.fmax(residual, expected)):
        warnings.warn(
            "A factor that mixes parameters and space, such as exp(k*x[0]), is interpolated "
            f"to only {np.max(error):.1e} at some values of mu. relative_residual does not "
            "show that error; interpolation_error does. Add training points there.",
            stacklevel=3,
        )
