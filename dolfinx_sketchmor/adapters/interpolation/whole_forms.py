"""Interpolates the factors that are not separable as finely as the forms need them.

A factor's tolerance is relative to its maximum. That is not enough where the factor is small,
masked or cancelled, so the tolerance falls until each form, and each row of a, is accurate.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from ...distributed.progress_bars import progress_bar
from ...parameters.sets import spread
from ...system.terms import LocalTerm
from ..guard import interpolation_error
from ..split_form import SplitForm
from ..splitting.scalarize import reading
from .empirical import FINEST, Interpolant, interpolate, tolerance_for
from .factor_values import FactorValues

_CHECKED_POINTS = 8


class InterpolatedForms(NamedTuple):
    """The interpolants at one tolerance, the terms of each form, and each form's error."""

    interpolants: dict[Expr, Interpolant]
    terms: dict[SplitForm, list[LocalTerm]]
    tolerance: float
    errors: dict[str, float]


def interpolate_forms(
    comm: MPI.Comm,
    splits: Mapping[str, SplitForm],
    factors: Mapping[Expr, tuple[str, FactorValues]],
    mu_train: np.ndarray,
    tol: float,
) -> InterpolatedForms:
    """The forms by argument, with each of `factors` replaced, for a model that aims at `tol`."""
    checked, goal = spread(mu_train, _CHECKED_POINTS), 10 * tolerance_for(tol)

    def attempt(tolerance: float) -> InterpolatedForms:
        interpolants = {}
        with progress_bar("interpolation", total=len(factors), unit="factor") as bar:
            for factor, (name, values) in factors.items():
                with reading(name):
                    found = interpolate(comm, values, mu_train, tolerance, bar.set_postfix_str)
                interpolants[factor] = found
                bar.update()
        expansions = {factor: item.expansion for factor, item in interpolants.items()}
        terms = {split: split.terms(expansions) for split in splits.values()}
        errors = {
            name: interpolation_error(split, terms[split], checked, name == "a", goal / 2)
            for name, split in splits.items()
            if split.factors
        }
        return InterpolatedForms(interpolants, terms, tolerance, errors)

    found = attempt(tolerance_for(tol))
    while (error := max(found.errors.values(), default=0)) > goal and found.tolerance > FINEST:
        finer = max(10 ** np.floor(np.log10(found.tolerance * goal / error / 3)), FINEST)
        try:
            found = attempt(float(finer))
        except ValueError:
            if found.errors.get("a", 0) > goal:
                raise
            break  # A load or an output may all but vanish at some values.
    for name, error in found.errors.items():
        if error > max(10 * goal, 1e-9):
            warnings.warn(
                f"{'Some rows of a are' if name == 'a' else f'{name} is'} interpolated to only "
                f"{error:.0e}, because a factor that is not separable has too high a contrast or "
                "cancels. Narrow the parameter range.",
                stacklevel=6,
            )
    return found
