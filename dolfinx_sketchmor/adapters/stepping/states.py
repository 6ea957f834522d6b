"""The Functions that hold earlier states: where each lies in the solution, and what it becomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ZERO, Expression
from ...formulas.relations import Expander
from ..expressions import as_expression
from ..numbering import cell_dofs
from ..space import Field, Space
from ..splitting.leaves import position_of, terminal_of
from ..splitting.monomials import NotQuadratic, Unknown, is_argument, monomials
from ..splitting.scalarize import Scalarizer, UnsupportedExpression, lowered, reading
from ..splitting.translate import Dependence, Translator

SEVERAL_SOLVES = (
    "A scheme of several coupled solves in a step, such as a projection method, cannot be "
    "reduced. Write the step as one system, on a mixed space or in blocks."
)
_NOT_LINEAR = (
    "is not a linear combination of the trial function and the Functions of previous, with "
    "coefficients that are numbers or Constants. Write it as in 2/dt*(u - u_n) - v_n."
)


@dataclass(frozen=True)
class Place:
    """A block of the solution, or one of its fields, as the `field` of the `space`."""

    space: Space
    field: Field

    @cached_property
    def _dofs(self) -> np.ndarray:
        return cell_dofs(self.field.V, slice(None))

    def whole(self, entries: np.ndarray) -> np.ndarray:
        """The vector of all blocks that has these `entries`, and is zero elsewhere."""
        block = self.space.blocks[self.field.block]
        values = np.zeros(block.local_size, SCALAR)
        values[self._dofs] = entries
        return self.space.embedded(values[: block.owned], (self.field.block,))

    def entries(self, values: np.ndarray) -> np.ndarray:
        """Those of a vector of all blocks on each cell, ghosts included."""
        return self.space.blocks[self.field.block].function(values).x.array[self._dofs]

    def holds(self, function: fem.Function) -> bool:
        """Whether the Function has this element and mesh."""
        V, own = function.function_space, self.field.V
        return V.mesh is own.mesh and V.ufl_element() == own.ufl_element()


# For each component of a state: the slot and the flat component that it takes from, and a weight.
_Update = list[list[tuple[Any, int, Expr]]]


class States:
    """The argument `previous`. The new solution is slot 0, and these Functions follow.

    Attributes:
        places: Where each lies.
        expressions: What each becomes.
    """

    def __init__(self, previous: Mapping[fem.Function, Any], space: Space) -> None:
        self.functions, self._space = list(previous), space
        self._members = set(previous)
        self._updates: dict[fem.Function, _Update] = {}
        self.expressions: dict[fem.Function, Expr] = {}
        for function, value in previous.items():
            with reading(label(function)):
                self.expressions[function] = self._checked(function, as_expression(value))
                self._updates[function] = list(self._read(self.expressions[function]))
        if not any(extract_type(own, classes.Argument) for own in self.expressions.values()):
            raise ValueError(
                "previous never takes the new solution, so no step would depend on the last. Write "
                "the trial function for it, as in {u_n: u}."
            )
        self.places: dict[fem.Function, Place] = {}
        while waiting := [own for own in self.functions if own not in self.places]:
            function = min(waiting, key=lambda own: not self._known_sources(own))
            self.places[function] = self._place(function)
        for function in self.functions:
            if not self._fits(function, self.places[function]):
                raise _misplaced(function)

    def _checked(self, function: fem.Function, value: Expr) -> Expr:
        if function.dtype != SCALAR:
            raise UnsupportedExpression(f"is no Function of type {SCALAR}. Create it so.")
        for other in extract_coefficients(value):
            if other not in self.functions:
                raise UnsupportedExpression(
                    f"contains the Function {other.name!r}, which is not in previous. If that is "
                    f"the new solution, write the trial function in its place. {SEVERAL_SOLVES}"
                )
        for argument in extract_type(value, classes.Argument):
            with suppress(ValueError):
                if argument.number() == 1 and self._space.block_of("", argument) >= 0:
                    continue
            raise UnsupportedExpression(
                f"contains a test function, or the trial function of another problem than a. "
                f"{SEVERAL_SOLVES}"
            )
        if value.ufl_shape != function.ufl_shape:
            raise UnsupportedExpression(
                f"has the shape {value.ufl_shape}, but its Function has {function.ufl_shape}. For "
                "a whole mixed Function, pass ufl.TrialFunction(W)."
            )
        return value

    def _read(self, value: Expr) -> Iterator[list[tuple[Any, int, Expr]]]:
        scalarize, value = Scalarizer(), lowered(value)
        for index in np.ndindex(value.ufl_shape):
            try:
                found = monomials(scalarize(value, index), lambda t: is_argument(t) or t in self)
            except NotQuadratic:
                raise UnsupportedExpression(_NOT_LINEAR) from None
            found = {key: weight for key, weight in found.items() if weight != 0}
            if any(len(k) != 1 or k[0].is_conjugated or position_of(k[0].leaf)[0] for k in found):
                raise UnsupportedExpression(_NOT_LINEAR)
            yield [(*_component(unknown.leaf), weight) for (unknown,), weight in found.items()]

    def __contains__(self, terminal: Any) -> bool:
        return isinstance(terminal, fem.Function) and terminal in self._members

    def _located(self, terminal: Any, component: int) -> tuple[int, int]:
        """The block and its flat component."""
        if is_argument(terminal):
            return self._space.block_of("previous", terminal), component
        field = self.places[terminal].field
        return field.block, field.components[component]

    def _known_sources(self, function: fem.Function) -> list[tuple[int, Any, int]]:
        return [
            (own, terminal, component)
            for own, sources in enumerate(self._updates[function])
            for terminal, component, _ in sources
            if is_argument(terminal) or terminal in self.places
        ]

    def _fits(self, function: fem.Function, place: Place) -> bool:
        field = place.field
        return place.holds(function) and all(
            self._located(terminal, component) == (field.block, field.components[own])
            for own, terminal, component in self._known_sources(function)
        )

    def _place(self, function: fem.Function) -> Place:
        space = self._space
        wholes = [
            Field(index, block.V, range(int(np.prod(block.V.value_shape))))
            for index, block in enumerate(space.shown)
        ]
        for field in (*wholes, *space.fields()):
            if field.block < len(space.shown) and self._fits(function, Place(space, field)):
                return Place(space, field)
        raise _misplaced(function)

    def updates(self, translate: Translator) -> Coefficients:
        """α, row by row."""
        found, expand = [], Expander().expand
        for function in self.functions:
            with reading(label(function)):
                first, *others = (self._row(own, translate) for own in self._updates[function])
                if any([*map(expand, row)] != [*map(expand, first)] for row in others):
                    raise UnsupportedExpression(
                        "treats its components differently. Give each field its own Function."
                    )
            found += first
        return Coefficients(found)

    def _row(self, sources: list[tuple[Any, int, Expr]], translate: Translator) -> list[Expression]:
        row = [ZERO] * (1 + len(self.functions))
        for terminal, _, weight in sources:
            if Dependence.SPACE in translate.dependence(weight := ufl.as_ufl(weight)):
                raise UnsupportedExpression(_NOT_LINEAR)
            row[self.slot(terminal)] += translate(weight)
        return row

    def slot(self, terminal: Any) -> int:
        """That of a state, or 0 for anything else that stands for the solution."""
        return 1 + self.functions.index(terminal) if terminal in self else 0

    def require_used(self, used: set[Any]) -> None:
        """Refuse a state that neither the forms nor the updates of their states have."""
        for _ in self.functions:
            used = used.union(
                *(extract_coefficients(self.expressions[f]) for f in used if f in self)
            )
        for function in (function for function in self.functions if function not in used):
            raise ValueError(
                f"previous names the Function {function.name!r}, which no form uses. Build L from "
                "this very Function, with ufl.split for its fields, or remove it."
            )

    def block_of(self, function: fem.Function) -> int:
        """The block in which a state lies."""
        return self.places[function].field.block

    def as_argument(self, unknown: Unknown, argument: ufl.Argument) -> Expr:
        """The leaf of a state, with a function of its block in its place."""
        (function, component), (order, indices) = (
            _component(unknown.leaf),
            position_of(unknown.leaf),
        )
        flat = np.unravel_index(self._located(function, component)[1], argument.ufl_shape)
        own = (*map(int, flat), *indices[len(function.ufl_shape) :])
        for _ in range(order):
            argument = classes.Grad(argument)
        return argument[own] if own else argument

    @contextmanager
    def holding(self, block: np.ndarray) -> Iterator[None]:
        """Give the Functions these states, and their own values again afterwards."""
        own = [function.x.array.copy() for function in self.functions]
        try:
            for function, values in zip(self.functions, block, strict=True):
                dofs = cell_dofs(function.function_space, slice(None))
                function.x.array[dofs] = self.places[function].entries(values)
            yield
        finally:
            for function, values in zip(self.functions, own, strict=True):
                function.x.array[:] = values


def label(function: fem.Function) -> str:
    """How messages name an entry of `previous`."""
    return f"previous[{function.name}]"


def _component(leaf: Expr) -> tuple[Any, int]:
    terminal: Any = terminal_of(leaf)
    shape = terminal.ufl_shape
    indices = position_of(leaf)[1][: len(shape)]
    return terminal, int(np.ravel_multi_index(indices, shape)) if shape else 0


def _misplaced(function: fem.Function) -> ValueError:
    return ValueError(
        f"{label(function)} is not in the space of what it becomes. Create it in the space of the "
        "solution, of one of its blocks, or of one field, and keep the order of the components."
    )
