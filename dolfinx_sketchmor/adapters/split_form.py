"""One form as a list of affine terms."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import numpy as np
from ufl.core.expr import Expr

from ..distributed.arrays import entries
from ..distributed.progress_bars import progress_bar
from ..distributed.ranks import largest
from ..formulas.expressions import ONE, Expression
from ..system.terms import LocalTerm, shorten
from .assembly import Assembler, Part
from .blocks import BlockForm
from .meshes import extent
from .moments import StandIn, StandIns
from .regions import Region, integrals
from .round_off import without_round_off
from .sampling import require_samples
from .shapes.integrals import exact_terms, pulled_back
from .splitting.joint import Factor, Joint
from .splitting.leaves import terminal_of
from .splitting.scalarize import UnsupportedExpression, deep_recursion, reading
from .splitting.separate import MAX_TERMS, Summand, TooManyTerms, without_sides
from .state import State
from .varying.piecewise import by_material

T = TypeVar("T")
# A coefficient, a weight, and any inseparable factor.
Group = tuple[Expression, complex, Factor | None]
# For an inseparable factor f: pairs (c, ν) such that f(x, μ) = Σ c(μ) f(x, ν).
Expansion = Sequence[tuple[Expression, np.ndarray]]


class Joining(Enum):
    """When to interpolate all the coefficients of an integrand as one `Joint` factor."""

    IF_TOO_LONG = auto()  # What files were made with whose fingerprint does not say "shortened".
    IF_SHORTER = auto()
    ALWAYS = auto()


class SplitForm:
    """The separable terms of a form, assembled, and what is needed to assemble the others.

    A term of an inseparable factor is the user's own integrand at some ν, on the mesh as it is
    moved there. `joining` says when an integrand with such factors is not multiplied out.

    Attributes:
        argument: The name under which the user passed the form.
        shortened: The factors of integrands that were left whole, but could be multiplied out.
        separable: The terms whose θ was found exactly, once `assemble` has run.
        factors: Each factor that is not separable, with the regions where it is integrated.
    """

    def __init__(self, form: BlockForm, state: State, joining: Joining) -> None:
        self.form, self.argument, self.comm = form, form.name, form.space.comm
        self.state, self._separator, self.joining = state, state.separator, joining
        self.shortened: set[Factor | None] = set()
        self.separable: list[LocalTerm] = []
        self._groups: dict[Group, list[Part]] = {}
        self._groups_of: dict[Factor | None, list[Group]] = defaultdict(list)
        self._stand_ins: dict[Group, StandIn] = {}
        self.factors: dict[Factor, list[Region]] = {}
        with reading(self.argument):
            self._split()

    def assemble(self, find_signs: bool) -> None:
        """Compile all parts, and assemble the separable terms."""
        with deep_recursion():
            stand_ins = StandIns(self.form.space)
            for key, parts in self._groups.items():
                self._groups_of[key[2]].append(key)
                if key[2] is not None and (stand_in := stand_ins.make(key[2], parts)):
                    self._groups[key], self._stand_ins[key] = stand_in.parts, stand_in
            every_part = (part for group in self._groups.values() for part in group)
            self._assembler = Assembler(self.form.space, self.form.meshes, every_part)

        def separable() -> list[LocalTerm]:
            keys = self._counted(self._groups_of[None])
            return [self._term(key[0], key[1], self._groups[key], find_signs) for key in keys]

        if self.state.shape:
            self.separable = without_round_off(self.comm, self.state.meshes, separable)
        else:
            self.separable = shorten(self.comm, separable())

    def _counted(self, terms: list[T]) -> Iterable[T]:
        return progress_bar(f"assembling {self.argument}", terms) if terms else ()

    def _split(self) -> None:
        found = [part for pair in self._integrands() for part in self._parts(*pair)]
        if len(_directions(found)) > MAX_TERMS and self.joining is not Joining.ALWAYS:
            self.joining = Joining.ALWAYS
            return self._split()
        if len(_directions(found)) > MAX_TERMS:
            raise UnsupportedExpression(
                f"expands to more than the limit of {MAX_TERMS} affine terms. Use fewer "
                "parameters, or fewer parametric factors in one product."
            )
        for key, part in found:
            self._groups.setdefault(key, []).append(part)
            if (factor := key[2]) is not None:
                self._add_factor(factor, part[1])

    def _parts(self, scalar: Expr, region: Region) -> list[tuple[Group, Part]]:
        whole = partial(self._whole, Summand(ONE, 1.0, scalar, None), region)
        with suppress(TooManyTerms):
            if self.joining is Joining.IF_SHORTER and self._separator.is_shorter_whole(scalar):
                key, part = whole()
                self.shortened.add(key[2])
                return [(key, part)]
            found = list(self._multiplied_out(scalar, region))
            is_joined = self.joining is Joining.ALWAYS and any(
                key[2] is not None for key, _ in found
            )
            if len(_directions(found)) <= MAX_TERMS and not is_joined:
                return found
        return [whole()]

    def _integrands(self) -> Iterator[tuple[Expr, Region]]:
        materials, meshes = self.state.constants.materials, self.state.meshes
        for form, blocks, mesh in self.form.pieces:
            for integrand, region in integrals(form, mesh, blocks):
                scalar = self._separator.scalarize(integrand)
                yield from by_material(scalar, region, materials, meshes)

    def _add_factor(self, factor: Factor, region: Region) -> None:
        if isinstance(factor, Joint):
            require_samples(factor.components, factor.text, region)
        elif factor not in self.state.data:
            require_samples([factor], self._separator.translate.show(factor), region)
        self.factors.setdefault(factor, []).append(region)

    def _multiplied_out(self, scalar: Expr, region: Region) -> Iterator[tuple[Group, Part]]:
        for summand in self._separator(scalar):
            if self.state.shape:
                yield from self._moved(summand, region)
                continue
            factor, rest = summand.inseparable, summand.integrand
            if factor is not None:
                rest, factor = factor * rest, without_sides(factor)
                # Whatever is linear in a Function of `data` shares the terms of that Function.
                factor = function if (function := terminal_of(factor)) is not None else factor
            yield (summand.coefficient, summand.weight, factor), (rest, region)

    def _moved(self, summand: Summand, region: Region) -> Iterator[tuple[Group, Part]]:
        state, left = self.state, region
        if state.shape and summand.inseparable is None:
            motion = state.shape.on(region.mesh)
            exact, left = exact_terms(  # type: ignore[assignment]
                summand.integrand, region, motion, self._separator, state.meshes
            )
            for own, part in exact:
                key = summand.coefficient * own.coefficient, summand.weight * own.weight, None
                yield key, (own.integrand, part)
        if left is not None:
            yield self._whole(summand, left)

    def _whole(self, summand: Summand, region: Region) -> tuple[Group, Part]:
        """The summand with all its coefficients as one factor."""
        integrand = summand.integrand
        integrand = integrand if summand.inseparable is None else summand.inseparable * integrand
        sampled, text = integrand, f"an integrand on {region.label}"
        if shape := self.state.shape:
            sampled = pulled_back(integrand, region, [shape.on(region.mesh).general])
            text += " of the moved mesh"
        joint = Joint.of_integrand(sampled, extent(region.mesh), text)
        return (summand.coefficient, summand.weight, joint), (integrand, region)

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

    def count(self, expansions: Mapping[Factor, Expansion]) -> int:
        """How many terms `terms` would assemble."""
        return sum(len(expansions[key[2]]) for key in self._groups if key[2] is not None)

    def terms(self, expansions: Mapping[Factor, Expansion]) -> list[LocalTerm]:
        """All terms, with each inseparable factor replaced by its expansion."""
        found: dict[Group, list[LocalTerm]] = {key: [] for key in self._groups}
        runs = [(factor, *pair) for factor in self.factors for pair in expansions[factor]]
        for factor, multiplier, mu in self._counted(runs):
            moments: dict[Any, np.ndarray] = {}
            with self.state.at(mu), deep_recursion():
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
        with self.state.at(mu):
            return self.form.assemble()


def _directions(found: list[tuple[Group, Part]]) -> set[tuple[Expression, Factor | None]]:
    return {(coefficient, factor) for (coefficient, _, factor), _ in found}
