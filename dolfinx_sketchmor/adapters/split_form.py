"""One UFL form as a list of affine terms."""

from collections import defaultdict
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
from .moments import StandIn, StandIns
from .regions import Region, integrals
from .splitting.scalarize import UnsupportedExpression, deep_recursion, reading
from .splitting.separate import MAX_TERMS, Separator, without_sides

T = TypeVar("T")
# A coefficient, a weight, and any inseparable factor.
Group = tuple[Expression, complex, Expr | None]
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
        self._groups: dict[Group, list[Part]] = {}
        self._groups_of: dict[Expr | None, list[Group]] = defaultdict(list)
        self._stand_ins: dict[Group, StandIn] = {}
        self.factors: dict[Expr, list[Region]] = {}
        with reading(argument):
            self._split(form, separator)

    def assemble(self, whole: fem.Form, find_signs: bool) -> None:
        """Compile all parts, and assemble the separable terms. `whole` is the untouched form."""
        self._whole = whole
        with deep_recursion():
            stand_ins = StandIns(self._space)
            for key, parts in self._groups.items():
                self._groups_of[key[2]].append(key)
                if key[2] is not None and (stand_in := stand_ins.make(key[2], parts)):
                    self._groups[key], self._stand_ins[key] = stand_in.parts, stand_in
            every_part = (part for group in self._groups.values() for part in group)
            self._assembler = Assembler(self._space, self._rank, every_part)
        keys = self._counted(self._groups_of[None])
        separable = [self._term(key[0], key[1], self._groups[key], find_signs) for key in keys]
        self.separable = shorten(self.comm, separable)

    def _counted(self, terms: list[T]) -> Iterable[T]:
        return progress_bar(f"assembling {self.argument}", terms) if terms else ()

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
        found: dict[Group, list[LocalTerm]] = {key: [] for key in self._groups}
        runs = [(factor, *pair) for factor in self.factors for pair in expansions[factor]]
        for factor, multiplier, mu in self._counted(runs):
            moments: dict[Any, np.ndarray] = {}
            with self._constants.holding(mu), deep_recursion():
                for key in self._groups_of[factor]:
                    if key in self._stand_ins:
                        self._stand_ins[key].fill(moments)
                    found[key].append(self._term(multiplier * key[0], key[1], self._groups[key]))
        terms = [*self.separable, *(term for group in found.values() for term in group)]
        return shorten(self.comm, terms) if self.factors else terms

    def terms_at(self, mu: np.ndarray) -> list[LocalTerm]:
        """Terms whose sum is exact at `mu`."""
        return self.terms({factor: [(ONE, mu)] for factor in self.factors})

    def whole_at(self, mu: np.ndarray) -> Any:
        """DOLFINx's assembly of the untouched form."""
        with self._constants.holding(mu):
            return assemble(self._whole)
