"""Plots of training, validation and outputs. Each draws on the given axes, or a new figure's.

They need Matplotlib, the extra ``plot``. None communicates, so call them on one rank.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .parameters.sets import spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .offline.decomposition import PodSummary
    from .offline.validation import Validation
    from .online.model import ReducedModel
    from .reduced_basis import SketchedReducedBasis

__all__ = ["convergence", "error_against_estimate", "outputs_over_time", "singular_values"]

_POINTS = 500
_SIZES = 30


def convergence(rb: SketchedReducedBasis, ax: Axes | None = None) -> Axes:
    """Plot the error on the training set against the size of the basis, and return the axes.

    That is the largest estimated error at up to 500 training points, if `rb` has a reserve; and
    what `tol` is compared with.
    """
    _require("rb", rb, "history", "a SketchedReducedBasis")
    steps = [step for step in rb.history if step.error > 0]
    quantity = "largest relative residual" if rb.pod is None else "relative RMS error of snapshots"
    ax, mu = _axes(ax), spread(rb.mu_train, _POINTS)
    has_estimates = rb.size and rb.evaluate(mu[:1]).error_estimate is not None
    if has_estimates:
        sizes = np.unique(np.linspace(1, rb.size, _SIZES).round().astype(int))
        errors = [rb.model.truncate(n).evaluate(mu).relative_error_estimate.max() for n in sizes]
        ax.plot(sizes, errors, ".-", label="largest estimated error")
    ax.plot([step.size for step in steps], [step.error for step in steps], ".-", label=quantity)
    if has_estimates:
        ax.legend()
    return _against_size(ax, "basis size", "relative error" if has_estimates else quantity)


def singular_values(rb: SketchedReducedBasis | PodSummary, ax: Axes | None = None) -> Axes:
    """Plot the singular values of a POD, relative to the first, and return the axes.

    Given a `SketchedReducedBasis`, a line marks where its basis ends.
    """
    summary: Any = getattr(rb, "pod", rb)
    if summary is None:
        raise ValueError("rb was not made by a POD. Train with method='pod', or plot convergence.")
    _require("rb", summary, "singular_values", "a SketchedReducedBasis or a POD's summary")
    values = summary.singular_values
    ax = _axes(ax)
    (line,) = ax.plot(np.arange(1, len(values) + 1), values / values[:1], ".-")
    if size := getattr(rb, "size", None):
        ax.axvline(size + 0.5, color=line.get_color(), linestyle=":", label=f"basis size {size}")
        ax.legend()
    return _against_size(ax, "mode", "singular value / largest")


def error_against_estimate(validation: Validation, ax: Axes | None = None) -> Axes:
    """Plot the estimates, and any bound, over the true error, and return the axes.

    A bound lies above the diagonal. The residual differs from the error by the operator's scale.
    """
    _require("validation", validation, "evaluation", "the result of rb.validate")
    evaluation = validation.evaluation
    series = {
        "error estimate": evaluation.error_estimate,
        "residual estimate": evaluation.residual_norm,
        "error bound": evaluation.error_bound,
    }
    ax = _axes(ax)
    for (label, values), marker in zip(series.items(), "o+^", strict=True):
        if values is not None:
            shown = (validation.errors > 0) & (values > 0) & np.isfinite(values)
            ax.plot(validation.errors[shown], values[shown], marker, markersize=4, label=label)
    # Whole decades, or the labels of the minor ticks would run into each other.
    powers = np.log10(validation.errors[validation.errors > 0])
    ends = [10 ** np.floor(powers.min()), 10 ** np.ceil(powers.max())] if len(powers) else []
    ax.plot(ends, ends, color="0.4", linewidth=1, label="estimate = error")
    ax.set(xscale="log", yscale="log", xlabel="true error", ylabel="estimate")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def outputs_over_time(
    model: SketchedReducedBasis | ReducedModel,
    mu: Any,
    ax: Axes | None = None,
    *,
    outputs: str | Sequence[str] | None = None,
    signals: Mapping[str, Any] | None = None,
) -> Axes:
    """Plot the `outputs`, or all, at each time step and each value of `mu`, and return the axes.

    A band shows the root mean square of the estimated error. Of complex values, the real part is
    drawn solid and the imaginary part dashed.
    """
    own: Any = getattr(model, "model", model)
    _require("model", own, "output_names", "a SketchedReducedBasis or a ReducedModel")
    if (times := own.times) is None:
        raise ValueError("model is stationary. Pass one whose forms had time=.")
    names = own.output_names if outputs is None else np.atleast_1d(outputs).tolist()
    if not names or not set(names) <= set(own.output_names):
        raise ValueError(f"outputs is {outputs!r}. Choose among {list(own.output_names)}.")
    answer, ax = own.evaluate(mu, signals=signals), _axes(ax)
    for name in names:
        curves, color = np.atleast_2d(answer.outputs[name]), None
        bands = np.broadcast_to((answer.output_error_estimates or {}).get(name, 0), len(curves))
        for curve, band in zip(curves, bands, strict=True):
            (line,) = ax.plot(times, curve.real, color=color, label=None if color else name)
            color = line.get_color()
            if np.abs(curve.imag).max() > 1e-10 * np.abs(curve).max():
                ax.plot(times, curve.imag, "--", color=color)
            if 0 < band < np.inf:
                ax.fill_between(times, curve.real - band, curve.real + band, color=color, alpha=0.3)
    ax.set(xlabel="time", ylabel="output")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _require(argument: str, value: object, attribute: str, expected: str) -> None:
    # A test by class would import DOLFINx.
    if not hasattr(value, attribute):
        raise ValueError(f"{argument} is a {type(value).__name__}. Pass {expected}.")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        _require("ax", ax, "plot", "one Matplotlib Axes, or None")
        return ax
    try:
        from matplotlib import pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "Plots need Matplotlib. Install this package with its extra 'plot'.", name=error.name
        ) from error
    return plt.subplots(layout="constrained")[1]


def _against_size(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(yscale="log", xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    return ax
