"""An output as forms that DOLFINx can assemble: one for each way in which the solution enters."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from ..distributed.arrays import SCALAR
from ..formulas.expressions import apply
from ..online.outputs import CONSTANT, LINEAR, QUADRATIC, Places
from ..system.terms import LocalTerm
from . import checks
from .blocks import BlockForm, by_mesh, entries_of, is_list, is_zero
from .meshes import Meshes
from .points import PointValue, point_terms
from .regions import integrals
from .space import Space
from .splitting.leaves import terminal_of, with_terminal
from .splitting.monomials import NotQuadratic, Unknown, monomials
from .splitting.scalarize import Scalarizer, UnsupportedExpression, reading
from .state import State


def output_label(name: str) -> str:
    """How messages name an output."""
    return f"outputs[{name!r}]"


def named_outputs(outputs: Any) -> dict[str, Any]:
    """The argument `outputs` as a mapping of its own."""
    outputs = {} if outputs is None else outputs
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise ValueError("outputs must map names to forms, as in {'mean': u*dx}.")
    return dict(outputs)


class Outputs:
    """All of them, in the user's order."""

    def __init__(self, given: dict[str, Any], space: Space, meshes: Meshes) -> None:
        self._given, self._space = given, space
        self._points: dict[str, list[LocalTerm]] = {}
        self._forms = {
            name: _OutputForms(output_label(name), output, space, meshes)
            for name, output in given.items()
            if not isinstance(output, PointValue)
        }
        self.forms = [part for output in self._forms.values() for part in output.parts.values()]

    def locate_points(self, state: State) -> None:
        """Read the point values, once the space has all its blocks."""
        for name in (name for name in self._given if name not in self._forms):
            self._points[name] = point_terms(
                output_label(name), self._given[name], self._space, state
            )

    def terms(
        self, terms_of: Callable[[BlockForm], list[LocalTerm]]
    ) -> dict[str, dict[Places, list[LocalTerm]]]:
        """The terms of each part of each output, from those of the `forms`."""
        found = {name: {LINEAR: terms} for name, terms in self._points.items()}
        for name, output in self._forms.items():
            found[name] = {
                places: output.finished(terms_of(output.parts[places]))
                for places in sorted(output.parts)
            }
        return {name: found[name] for name in self._given}


class _OutputForms:
    """A form, or blocks of forms, with the solution in the place of each trial and test function.

    Attributes:
        parts: By how the solution enters, a form in as many arguments.
        is_conjugated: Whether the output is the conjugate of that value, as lᴴu is of L(u).
    """

    def __init__(self, name: str, given: Any, space: Space, meshes: Meshes) -> None:
        self._name, self._space, self._meshes = name, space, meshes
        forms = [form for form in entries_of(given) if not (is_list(given) and is_zero(form))]
        numbers = {number for form in forms for number in checks.argument_numbers(name, form)}
        if not numbers or numbers - {0, 1}:
            raise ValueError(
                f"{name} is not a linear or bilinear form. Write it with the TrialFunction in the "
                "place of the solution, as in u*dx or (u - f)**2*dx."
            )
        self.is_conjugated = numbers == {0} and SCALAR.kind == "c"
        self.parts: dict[Places, BlockForm] = {}
        with reading(name):
            for form in forms:
                if not self._add_whole(form):
                    self._add_by_degree(form)

    def _part(self, places: Places) -> BlockForm:
        empty = BlockForm(self._name, len(places), [], self._space, self._meshes)
        return self.parts.setdefault(places, empty)

    def _add(self, form: ufl.Form, places: Places, blocks: tuple[int, ...]) -> None:
        if SCALAR.kind != "c":
            places = (CONSTANT, LINEAR, QUADRATIC)[len(places)]
        elif self.is_conjugated and len(places) == 2:
            raise UnsupportedExpression("is quadratic in a test function. Use the trial function.")
        elif self.is_conjugated:
            places = tuple(not is_conjugated for is_conjugated in places)
        self._part(places).add(form, blocks)

    def _add_whole(self, form: ufl.Form) -> bool:
        """Take the form as it is, if it is linear or bilinear in the functions of single blocks."""
        arguments = sorted(extract_type(form, ufl.Argument), key=lambda each: each.number())
        numbers = tuple(argument.number() for argument in arguments)
        if numbers not in ((0,), (1,), (0, 1)):
            return False
        blocks = tuple(self._space.block_of(self._name, argument) for argument in arguments)
        if numbers == (1,):
            # The basis is real, so the conjugate that DOLFINx insists on changes nothing.
            test = ufl.TestFunction(arguments[0].ufl_function_space())
            form = ufl.replace(form, {arguments[0]: ufl.conj(test)})
        if is_linear := checks.is_linear(form):
            self._add(form, tuple(number == 0 for number in numbers), blocks)
        return is_linear

    def _add_by_degree(self, form: ufl.Form) -> None:
        """Multiply it out. Each part keeps the quadrature rule that the whole would get."""
        spaces, scalarize = [block.V for block in self._space.shown], Scalarizer()
        solution = [fem.Function(V, dtype=SCALAR) for V in spaces]
        block_of = {function: block for block, function in enumerate(solution)}
        arguments = extract_type(form, ufl.Argument)
        functional = ufl.replace(
            form, {each: solution[self._space.block_of(self._name, each)] for each in arguments}
        )

        def order(unknown: Unknown) -> tuple:
            return not unknown.is_conjugated, block_of[terminal_of(unknown.leaf)], unknown.key

        for own, mesh in by_mesh(functional, self._meshes):
            checks.require_readable(self._name, own)
            for integrand, region in integrals(own, mesh):
                try:
                    found = monomials(scalarize(integrand), block_of.__contains__)
                except NotQuadratic:
                    raise UnsupportedExpression(
                        "is neither linear nor quadratic in the solution. Make such parts of it "
                        "outputs, and combine their values yourself."
                    ) from None
                sums: dict[tuple[Places, tuple[int, ...]], Any] = {}
                for unknowns, term in found.items():
                    ordered = sorted(unknowns, key=order)
                    blocks = tuple(order(unknown)[1] for unknown in ordered)
                    for number, (unknown, block) in enumerate(zip(ordered, blocks, strict=True)):
                        term = term * _as_argument(unknown, ufl.Argument(spaces[block], number))
                    key = tuple(unknown.is_conjugated for unknown in ordered), blocks
                    sums[key] = sums.get(key, 0) + term
                for (places, blocks), total in sums.items():
                    if not is_zero(part := region.form(ufl.as_ufl(total))):
                        self._add(part, places, blocks)

    def finished(self, terms: list[LocalTerm]) -> list[LocalTerm]:
        """The terms of a part of the output, from those of its form."""
        if not self.is_conjugated:
            return terms
        return [
            replace(term, coefficient=apply("conj", term.coefficient), values=term.values.conj())
            for term in terms
        ]


def _as_argument(unknown: Unknown, argument: ufl.Argument) -> Any:
    leaf = with_terminal(unknown.leaf, argument)
    leaf = leaf(unknown.side) if unknown.side else leaf
    return leaf if argument.number() else ufl.conj(leaf)
