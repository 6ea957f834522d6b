"""Interpolates the factors that are not separable as finely as the forms need them.

A factor's tolerance is relative to its maximum. That is not enough where the factor is small,
masked or cancelled, so the tolerance falls until each form, and each row of a, is accurate.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...distributed.progress_bars import progress_bar
from ...parameters.sets import spread
from ...system.terms import LocalTerm
from ..dirichlet import BoundaryData
from ..guard import interpolation_error
from ..regions import Region
from ..sampling import Expanded, Sampler
from ..split_form import Joining, SplitForm
from ..splitting.joint import Factor, Joint
from ..splitting.scalarize import UnsupportedExpression, reading
from ..splitting.separate import MAX_TERMS
from ..state import State
from ..varying.function import Interpolated
from .empirical import FINEST, Interpolant, interpolate, tolerance_for
from .factor_values import FactorValues, JointValues

_CHECKED_POINTS = 8


class InterpolatedForms(NamedTuple):
    """At one tolerance: the interpolants, the terms of Functions and forms, each form's error."""

    interpolants: dict[Factor, Interpolant]
    expanded: Expanded
    terms: dict[SplitForm, list[LocalTerm]]
    tolerance: float
    errors: dict[str, float]


class Exploded(Exception):
    """The terms of the `split`, times those of its factors, are too many."""

    def __init__(self, split: SplitForm) -> None:
        self.split = split


class NotShorter(Exception):
    """An integrand that was left whole needs more training points than its factors may."""


class Interpolation:
    """What the forms, the boundary values and the state's Functions leave to interpolate."""

    def __init__(
        self,
        state: State,
        splits: Sequence[SplitForm],
        boundary: BoundaryData,
        further: Sequence[Interpolated],
    ) -> None:
        self._state, self._splits, self._comm = state, splits, boundary.comm
        self._boundary, shape = boundary, [state.shape.interpolated] if state.shape else []
        # Each comes after those that it may contain.
        functions = *shape, *state.data.values(), *boundary.profiles, *further
        self._functions = [function for function in functions if function.terms is None]
        self._factors: dict[Factor, tuple[str, list[Region]]] = {}
        for split in splits:
            for factor, regions in split.factors.items():
                if factor not in state.data:
                    self._factors.setdefault(factor, (split.argument, []))[1].extend(regions)

    def __len__(self) -> int:
        return len(self._functions) + len(self._factors)

    def __str__(self) -> str:
        texts = [f"{own.factor.text} (in {own.argument})" for own in self._functions]
        texts += [f"{self._text(key)} (in {name})" for key, (name, _) in self._factors.items()]
        return ", ".join(texts)

    def _text(self, factor: Factor) -> str:
        show = self._state.separator.translate.show
        return factor.text if isinstance(factor, Joint) else show(factor)

    def __call__(self, mu_train: np.ndarray, tol: float) -> InterpolatedForms:
        """All terms for a model that aims at `tol`."""
        goal, found = 10 * tolerance_for(tol), self._attempt(mu_train, tolerance_for(tol), tol)
        while (error := max(found.errors.values(), default=0)) > goal and found.tolerance > FINEST:
            finer = max(10 ** np.floor(np.log10(found.tolerance * goal / error / 3)), FINEST)
            try:
                found = self._attempt(mu_train, float(finer), tol)
            except ValueError:
                if found.errors.get("a", 0) > goal:
                    raise
                break  # A load or an output may all but vanish at some values.
        for name, error in found.errors.items():
            if error > max(10 * goal, 1e-9):
                subject = "Some rows of a are" if name == "a" else f"{name} is"
                warnings.warn(
                    f"{subject} interpolated to only {error:.0e}, because a factor that is not "
                    "separable has too high a contrast or cancels. Narrow the parameter range.",
                    stacklevel=6,
                )
        return found

    def _attempt(self, mu_train: np.ndarray, tolerance: float, tol: float) -> InterpolatedForms:
        interpolants, expanded = self._interpolants(mu_train, tolerance)
        expansions = {factor: item.expansion for factor, item in interpolants.items()}
        terms = {}
        for split in self._splits:
            may_join = split.factors and split.joining is not Joining.ALWAYS
            # Merging seldom saves much, so far too many terms are not even assembled.
            if may_join and split.count(expansions) > 2 * MAX_TERMS:
                raise Exploded(split)
            terms[split] = split.terms(expansions)
            if may_join and len(terms[split]) > MAX_TERMS:
                raise Exploded(split)
        checked, harmless = spread(mu_train, _CHECKED_POINTS), 5 * tolerance_for(tol)
        errors: dict[str, float] = {}
        for split in (split for split in terms if split.factors):
            name = split.argument
            error = interpolation_error(split, terms[split], checked, name == "a", harmless)
            errors[name] = max(error, errors.get(name, 0))
        if self._boundary.is_interpolated:
            errors["bcs"] = self._boundary.error(expanded, checked)
        return InterpolatedForms(interpolants, expanded, terms, tolerance, errors)

    def _interpolants(
        self, mu_train: np.ndarray, tolerance: float
    ) -> tuple[dict[Factor, Interpolant], Expanded]:
        state, shape = self._state, self._state.shape
        interpolants: dict[Factor, Interpolant] = {}
        expanded: dict[Any, Any] = {}
        with progress_bar("interpolation", total=len(self), unit="factor") as bar:

            def fit(name: str, factor: Factor, regions: list[Region], *chosen: Any) -> Interpolant:
                scalars = factor.components if isinstance(factor, Joint) else [factor]
                kind = JointValues if isinstance(factor, Joint) else FactorValues
                is_optional = any(factor in split.shortened for split in self._splits)
                with reading(name):
                    sampler = Sampler(scalars, state.separator.translate, state.meshes, expanded)
                    values = kind(self._text(factor), sampler, regions, *chosen)
                    request = (
                        mu_train,
                        tolerance,
                        bar.set_postfix_str,
                        is_optional,
                        state.constants.listed,
                    )
                    try:
                        found = interpolate(self._comm, values, *request)
                    except UnsupportedExpression:
                        if is_optional:
                            raise NotShorter from None
                        raise
                bar.update()
                return found

            for own in self._functions:
                found = interpolants[own.function] = fit(
                    own.argument, own.factor, [own.region], own.chosen
                )
                expanded[own.function] = [
                    (c, state.values_of(own, nu)) for c, nu in found.expansion
                ]
                if shape and own is shape.interpolated:
                    expanded |= shape.expanded(expanded[own.function])
                    shape.require_unfolded(mu_train, expanded[own.function])
            for factor, (name, regions) in self._factors.items():
                interpolants[factor] = fit(name, factor, regions)
        return interpolants, expanded
