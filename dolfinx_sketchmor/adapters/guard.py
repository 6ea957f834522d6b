"""Checks that an affine sum is the form: as split, as interpolated, and in floating point."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..distributed.arrays import SCALAR, condensed, entries
from ..distributed.progress_bars import progress_bar
from ..distributed.ranks import any_rank, largest
from ..formulas.coefficients import Coefficients
from ..system.terms import LocalTerm, digests_of
from .blocks import BlockForm
from .dirichlet import BoundaryData
from .shapes.shape import FoldedCell
from .split_form import SplitForm
from .state import State

_TOLERANCE = 1e-9
_ROUND_OFF = 1e-13
_EPSILON = np.finfo(float).eps


def probes(form: BlockForm, state: State) -> Iterator[tuple[np.ndarray, Any]]:
    """Values near the Constants' own at which the whole form is defined, and that form there."""
    is_defined, cause, hint = False, "is not finite", ""
    for mu in form.space.comm.bcast(state.constants.nearby()):
        try:
            with state.at(mu):
                expected = form.assemble()
        except FoldedCell:
            cause = "is on cells that shape folds"
            hint = " shape is the new position and not the displacement, and must be no mirror."
            continue
        if largest(form.space.comm, entries(expected)) < np.inf:
            is_defined = True
            yield mu, expected
    if not is_defined:
        raise ValueError(
            f"{form.name} {cause} near the values that its Constants hold. Give them "
            f"values at which the problem is defined.{hint}"
        )


def check_split(split: SplitForm) -> None:
    """Raise unless `split` sums to the whole form, row by row, near the Constants' own."""
    mu, expected = next(probes(split.form, split.state))
    constants = split.state.constants
    if gap := _mismatch(split, expected, mu):
        hint = (
            "Give erf and Bessel functions their arguments through ufl.real, and write the root of "
            "a negative z as 1j*sqrt(-z). "
        )
        raise ValueError(
            f"The affine sum of {split.argument} differs from DOLFINx's assembly by {gap:.1e} of "
            f"its size, at ({constants.parameters.describe(mu)}), so it would be reduced wrongly. "
            f"{hint * (SCALAR.kind == 'c')}Check that all measures of a kind carry the same "
            "subdomain_data, and pass L = 0 for a zero load. Otherwise report this form."
        )


def check_boundary(boundary: BoundaryData, a: BlockForm, state: State) -> None:
    """The same for boundary values that were pulled back, unless they wait to be interpolated."""
    if not boundary.is_interpolated:
        mu, _ = next(probes(a, state))
        if (gap := boundary.error({}, mu[None])) > _tolerance(state):
            raise ValueError(
                f"The affine sum of bcs differs from DOLFINx's values on the moved mesh by "
                f"{gap:.1e} of their size, so it would be reduced wrongly. Report this problem."
            )


def _tolerance(state: State) -> float:
    return _TOLERANCE + (state.shape.round_off if state.shape else 0)


def _mismatch(split: SplitForm, expected: Any, mu: np.ndarray) -> float:
    """How far the sum is from `expected`, relative to its size; zero if each row agrees."""
    difference, sizes = _rows(expected)
    values, magnitudes = _summed_rows(split.terms_at(mu), mu[None])
    difference, sizes = difference - values[0], sizes + magnitudes[0]
    allowed = _tolerance(split.state) * sizes + _ROUND_OFF * largest(split.comm, sizes)
    if not any_rank(split.comm, (np.abs(difference) > allowed).any()):
        return 0.0
    return largest(split.comm, difference) / largest(split.comm, sizes)


def interpolation_error(
    split: SplitForm, terms: list[LocalTerm], mu: np.ndarray, by_row: bool, harmless: float
) -> float:
    """The error of interpolated `terms` at the rows of `mu`, relative to each row or to all.

    An error below `harmless` may be overstated.
    """

    def relative(found: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> float:
        errors = np.abs(found - expected)
        if not by_row:
            # The sum may be far below its terms, as with 1 - exp(-μx) for a small μ.
            errors = np.maximum(errors - _ROUND_OFF * sizes, 0)
            sizes = np.array(largest(split.comm, expected))
        return largest(split.comm, errors / np.where(sizes > 0, sizes, np.inf))

    worst, found = 0.0, _summed_rows(terms, mu)[0]
    for value, own in zip(progress_bar("checking the interpolation", mu), found, strict=True):
        # The whole form takes one assembly, but does not show how large the terms are that cancel.
        expected, sizes = _rows(split.whole_at(value))
        error = relative(own, expected, np.maximum(sizes, 1e-300))
        if error > harmless:
            error = relative(own, *_summed_rows(split.terms_at(value), value[None]))
        worst = max(worst, error)
    return worst


class Cancellation:
    """Tells when the terms of a form are far larger than their sum, as in (x - μ)² at x = 10⁶."""

    def __init__(self, split: SplitForm) -> None:
        self._argument, terms = split.argument, split.separable
        self._coefficients = Coefficients(term.coefficient for term in terms)
        self._digests = digests_of(split.comm, terms) if terms else np.empty((0, 1))

    def check(self, mu_train: np.ndarray, tol: float) -> None:
        """Warn if round-off exceeds `tol` at most training points."""
        weights = self._coefficients(mu_train[:: len(mu_train) // 64 + 1])
        noise = _EPSILON * np.abs(weights) @ np.linalg.norm(self._digests, axis=1)
        sizes = np.linalg.norm(weights @ self._digests, axis=1)
        error = np.median(noise / np.maximum(np.maximum(sizes, noise), 1e-300))
        if error > max(tol, _TOLERANCE):
            warnings.warn(
                f"The affine terms of {self._argument} cancel, so their sum has a relative "
                f"round-off error of about {error:.0e}. If a parameter k near 1e4 is subtracted "
                "from x[0], say, write (x[0] - 1e4) - d, with a small d as the parameter.",
                stacklevel=3,
            )


def _summed_rows(terms: list[LocalTerm], mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_rows` of the sum, at each row of `mu`."""
    values = sizes = np.zeros((len(mu), 1))
    weights = Coefficients(term.coefficient for term in terms)(mu)
    for column, term in zip(weights.T, terms, strict=True):
        own, magnitudes = _rows(term.values)
        values, sizes = values + np.outer(column, own), sizes + np.outer(abs(column), magnitudes)
    return values, sizes


def _rows(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """A matrix times a fixed vector, or a vector itself; and the sizes of those rows."""
    return condensed(values), abs(values).sum(axis=1) if values.ndim == 2 else np.abs(values)
