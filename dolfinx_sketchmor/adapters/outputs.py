"""An output as forms that DOLFINx can assemble: one for each way in which the solution enters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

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


class Earlier(Protocol):
    """The Functions that hold the states of a time scheme, as `stepping.states.States`."""

    def __contains__(self, terminal: Any) -> bool: ...

    def slot(self, terminal: Any) -> int:
        """That of a state, or 0."""

    def block_of(self, function: Any) -> int:
        """The block in which a state lies."""

    def as_argument(self, unknown: Unknown, argument: ufl.Argument) -> Any:
        """The leaf of a state, with a function of its block in its place."""


class Outputs:
    """All of them, in the user's order.

    An output that holds any of the `states` has an entry of a selector as a factor beside each
    unknown, which says whether that is the new solution or which state.
    """

    def __init__(
        self,
        given: dict[str, Any],
        space: Space,
        meshes: Meshes,
        states: Earlier | None = None,
        selectors: Sequence[fem.Constant] = (),
    ) -> None:
        self._given, self._space, self._meshes = given, space, meshes
        self._points: dict[str, list[LocalTerm]] = {}
        self._forms = {
            name: _OutputForms(output_label(name), output, space, meshes, states, selectors)
            for name, output in given.items()
            if not isinstance(output, PointValue)
        }
        self.forms = [part for output in self._forms.values() for part in output.parts.values()]
        self.states_used = set().union(*(output.states_used for output in self._forms.values()))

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

    def values(self, solution: np.ndarray) -> dict[str, complex]:
        """DOLFINx's assembly of the untouched outputs of a whole solution, as all else is now."""
        space, (functions, functionals) = self._space, self._functionals
        for function, block in zip(functions, space.shown, strict=True):
            function.x.array[:] = block.function(solution).x.array
        found = {
            name: sum(space.comm.allreduce(term.values @ solution) for term in terms)
            for name, terms in self._points.items()
        }
        for name, functional in functionals.items():
            (value,) = functional.assemble()
            found[name] = value.conjugate() if self._forms[name].is_conjugated else value
        return found

    @cached_property
    def _functionals(self) -> tuple[list[fem.Function], dict[str, BlockForm]]:
        solution, found = _new_solution(self._space), {}
        for name, output in self._forms.items():
            found[name] = BlockForm(output_label(name), 0, [], self._space, self._meshes)
            for form in output.given:
                found[name].add(output.functional(form, solution), ())
        return solution, found


def _new_solution(space: Space) -> list[fem.Function]:
    return [fem.Function(block.V, dtype=SCALAR) for block in space.shown]


class _OutputForms:
    """A form, or blocks of forms, with the solution in the place of each trial and test function.

    Attributes:
        parts: By how the solution enters, a form in as many arguments.
        is_conjugated: Whether the output is the conjugate of that value, as lᴴu is of L(u).
    """

    def __init__(
        self,
        name: str,
        given: Any,
        space: Space,
        meshes: Meshes,
        states: Earlier | None,
        selectors: Sequence[fem.Constant],
    ) -> None:
        self._name, self._space, self._meshes = name, space, meshes
        self.given = forms = [
            form for form in entries_of(given) if not (is_list(given) and is_zero(form))
        ]
        numbers = {number for form in forms for number in checks.argument_numbers(name, form)}
        # A form's own list of them refuses the trial functions of two spaces.
        functions = set().union(*map(extract_coefficients, forms))
        self.states_used = {function for function in functions if function in (states or ())}
        self._states, self._selectors = states if self.states_used else None, selectors
        if self.states_used and not numbers:
            raise ValueError(
                f"{name} has only Functions of previous, which hold the states before a step, so "
                "it would lag by one. Write what they become in their places, with the trial "
                "function."
            )
        if not numbers or numbers - {0, 1}:
            raise ValueError(
                f"{name} is not a linear or bilinear form. Write it with the TrialFunction in the "
                "place of the solution, as in u*dx or (u - f)**2*dx."
            )
        self.is_conjugated = numbers == {0} and SCALAR.kind == "c"
        self.parts: dict[Places, BlockForm] = {}
        with reading(name):
            for form in forms:
                if self._states or not self._add_whole(form):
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

    def functional(self, form: ufl.Form, solution: list[fem.Function]) -> ufl.Form:
        """The form with the solution in the places of its trial and test functions."""
        arguments = extract_type(form, ufl.Argument)
        return ufl.replace(
            form, {each: solution[self._space.block_of(self._name, each)] for each in arguments}
        )

    def _as_argument(self, unknown: Unknown, argument: ufl.Argument) -> Any:
        states, function = self._states, terminal_of(unknown.leaf)
        if states and function in states:
            leaf = states.as_argument(unknown, argument)
        else:
            leaf = with_terminal(unknown.leaf, argument)
        leaf = leaf(unknown.side) if unknown.side else leaf
        leaf = leaf if argument.number() else ufl.conj(leaf)
        return self._selectors[argument.number()][states.slot(function)] * leaf if states else leaf

    def _add_by_degree(self, form: ufl.Form) -> None:
        """Multiply it out. Each part keeps the quadrature rule that the whole would get."""
        spaces, scalarize = [block.V for block in self._space.shown], Scalarizer()
        solution = _new_solution(self._space)
        block_of = {function: block for block, function in enumerate(solution)}
        if self._states:
            block_of |= {function: self._states.block_of(function) for function in self.states_used}
        functional = self.functional(form, solution)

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
                        term = term * self._as_argument(
                            unknown, ufl.Argument(spaces[block], number)
                        )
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
