"""One UFL form as a list of affine terms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..distributed.arrays import entries
from ..distributed.progress_bars import progress_bar
from ..distributed.ranks import largest
from ..formulas.expressions import ONE, Expression
from ..system.terms import LocalTerm, shorten
from .assembly import Assembler, Part, assemble
from .constants import ParameterConstants
from .regions import Region, integrals
from .splitting.scalarize import UnsupportedExpression, deep_recursion, reading
from .splitting.separate import MAX_TERMS, Separator, without_sides

T = TypeVar("T")
# For an inseparable factor f: pairs (c, ν) such that f(x, μ) = Σ c(μ) f(x, ν).
Expansion = Sequence[tuple[Expression, np.ndarray]]


class SplitForm:
    """The separable terms of a form, assembled, and what is needed to assemble the others.

    Attributes:
        argument: The name under which the user passed the form.
        separable: The terms whose θ was found exactly, once `assemble` has run.
        factors: Each factor that is not separable, with the regions where it is integrated.
    """

    def __init__(
        self,
        argument: str,
        form: ufl.Form,
        space: fem.FunctionSpace,
        constants: ParameterConstants,
        separator: Separator,
    ) -> None:
        self.argument, self._constants, self.comm = argument, constants, space.mesh.comm
        self._space, self._rank = space, len(form.arguments())
        self.separable: list[LocalTerm] = []
        self._groups: dict[tuple[Expression, complex, Expr | None], list[Part]] = {}
        self.factors: dict[Expr, list[Region]] = {}
        with reading(argument):
            self._split(form, separator)

    def assemble(self, whole: fem.Form, find_signs: bool) -> None:
        """Compile all parts, and assemble the separable terms. `whole` is the untouched form."""
        self._whole = whole
        every_part = (part for group in self._groups.values() for part in group)
        with deep_recursion():
            self._assembler = Assembler(self._space, self._rank, every_part)
        groups = [(key, parts) for key, parts in self._groups.items() if key[2] is None]
        separable = [
            self._term(coefficient, weight, parts, find_signs)
            for (coefficient, weight, _), parts in self._counted(groups)
        ]
        self.separable = shorten(self.comm, separable)

    def _counted(self, terms: list[T]) -> Iterable[T]:
        return progress_bar(f"assembling {self.argument}", terms, unit="term") if terms else ()

    def _split(self, form: ufl.Form, separator: Separator) -> None:
        directions = set()
        for integrand, region in integrals(form, self._space.mesh):
            for summand in separator(separator.scalarize(integrand)):
                factor, rest = summand.inseparable, summand.integrand
                if factor is not None:
                    rest, factor = factor * rest, without_sides(factor, separator.translate)
                    self.factors.setdefault(factor, []).append(region)
                key = summand.coefficient, summand.weight, factor
                self._groups.setdefault(key, []).append((rest, region))
                directions.add((summand.coefficient, factor))
            if len(directions) > MAX_TERMS:
                raise UnsupportedExpression(
                    f"expands to more than the limit of {MAX_TERMS} affine terms, in "
                    f"{separator.translate.show(integrand)}. Use fewer parameters, or fewer "
                    "parametric factors in one product."
                )

    def _term(
        self, coefficient: Expression, weight: complex, parts: list[Part], find_sign: bool = False
    ) -> LocalTerm:
        values: Any = self._assembler.assemble(parts)
        places = tuple(dict.fromkeys(region.label for _, region in parts))
        if largest(self.comm, entries(values)) == np.inf:
            raise ValueError(
                f"{self.argument} is not finite on {', '.join(places)}. Check its Functions and "
                "Constants for NaN, and its denominators for zeros."
            )
        sign = self._assembler.sign(parts) if find_sign else 0
        # A real weight goes into the tensor; i M would hide that M is Hermitian.
        if weight.imag:
            return LocalTerm(weight * coefficient, values, places, sign)
        size = abs(weight)
        return LocalTerm(weight.real / size * coefficient, size * values, places, sign)

    def terms(self, expansions: Mapping[Expr, Expansion]) -> list[LocalTerm]:
        """All terms, with each inseparable factor replaced by its expansion."""
        terms = list(self.separable)
        wanted = [
            (multiplier * coefficient, weight, parts, mu)
            for (coefficient, weight, factor), parts in self._groups.items()
            if factor is not None
            for multiplier, mu in expansions[factor]
        ]
        for coefficient, weight, parts, mu in self._counted(wanted):
            with self._constants.holding(mu):
                terms.append(self._term(coefficient, weight, parts))
        return shorten(self.comm, terms) if self.factors else terms

    def terms_at(self, mu: np.ndarray) -> list[LocalTerm]:
        """Terms whose sum is exact at `mu`."""
        return self.terms({factor: [(ONE, mu)] for factor in self.factors})

    def whole_at(self, mu: np.ndarray) -> Any:
        """DOLFINx's assembly of the untouched form."""
        with self._constants.holding(mu):
            return assemble(self._whole)
