"""Scalar UFL of the parameters as coefficient expressions."""

from collections.abc import Callable, Mapping, Sequence
from enum import Flag, auto
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from ...formulas import expressions
from ...formulas.expressions import Expression, apply, number, parameter
from ...formulas.operations import OPERATIONS
from ...parameters.names import Parameters
from .leaves import Side, terminal_of
from .scalarize import UnsupportedExpression

_NAMES = {
    "sum": "add",
    "product": "multiply",
    "division": "divide",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "and_condition": "and",
    "or_condition": "or",
    "not_condition": "not",
    "conditional": "where",
    "min_value": "min",
    "max_value": "max",
}


class Dependence(Flag):
    """What an expression varies with."""

    NOTHING = 0
    PARAMETERS = auto()
    SPACE = auto()


class Translator:
    """Knows which Constants are parameters, and turns UFL of them into expressions.

    `varying` has the Functions whose values hold parameters, each with something whose `terms` are
    pairs (θ, Function) that sum to it, or ``None``. They must be entered before they are met.
    """

    def __init__(self, constants: Mapping[str, fem.Constant], parameters: Parameters) -> None:
        self._constants, self._labels = constants, parameters.labels
        sizes = [constant.value.size for constant in constants.values()]
        self._offsets = dict(zip(constants.values(), np.cumsum([0, *sizes]).tolist(), strict=False))
        self.varying: dict[Expr, Any] = {}
        self._symbols: dict[Expression, Expr] = {}
        self._has_sides: dict[Expr, bool] = {}
        self._dependence: dict[Expr, Dependence] = {}
        self._translated: dict[Expr, Expression] = {}

    def symbol(self, formula: Expression, domain: ufl.Mesh) -> Expr:
        """A UFL scalar that translates to `formula`. It has no value, and cannot be compiled."""
        if formula.op == "number":
            return ufl.as_ufl(formula.value)
        if formula not in self._symbols:
            symbol = self._symbols[formula] = ufl.Constant(domain)
            self._dependence[symbol], self._translated[symbol] = Dependence.PARAMETERS, formula
        return self._symbols[formula]

    def dependence(self, node: Expr) -> Dependence:
        """What `node` varies with."""
        if node not in self._dependence:
            found = Dependence.NOTHING
            if isinstance(node, classes.Constant) and node in self._offsets:
                found = Dependence.PARAMETERS
            elif isinstance(node, classes.Coefficient) and node in self.varying:
                found = Dependence.PARAMETERS | Dependence.SPACE
            elif isinstance(node, classes.FormArgument | classes.GeometricQuantity):
                found = Dependence.SPACE
            for operand in node.ufl_operands:
                found |= self.dependence(operand)
            self._dependence[node] = found
        return self._dependence[node]

    def __call__(self, node: Expr) -> Expression:
        """The expression for a `node` that does not vary in space."""
        if node not in self._translated:
            self._translated[node] = self._translate(node, self)
        return self._translated[node]

    def with_fields(
        self, nodes: Sequence[Expr], field: Callable[[Expr, Side], Expression]
    ) -> list[Expression]:
        """Their expressions, where `field` supplies each part that DOLFINx must evaluate.

        Those are the largest parts that have no parameter and lie on one side of a facet, and the
        leaves of the `varying` Functions.
        """
        known: dict[tuple[Expr, Side], Expression] = {}

        def visit(part: Expr, side: Side = None) -> Expression:
            if (part, side) not in known:
                if Dependence.SPACE not in self.dependence(part):
                    known[part, side] = self(part)
                elif self._is_field(part):
                    known[part, side] = field(part, side)
                else:
                    inner = part.side() if isinstance(part, classes.Restricted) else side
                    known[part, side] = self._translate(part, partial(visit, side=inner))
            return known[part, side]

        return list(map(visit, nodes))

    def _is_field(self, part: Expr) -> bool:
        is_plain = self.dependence(part) == Dependence.SPACE and not self._is_restricted(part)
        return terminal_of(part) is not None or (
            is_plain and not isinstance(part, classes.Condition)
        )

    def _is_restricted(self, node: Expr) -> bool:
        if node not in self._has_sides:
            found = isinstance(node, classes.Restricted)
            self._has_sides[node] = found or any(map(self._is_restricted, node.ufl_operands))
        return self._has_sides[node]

    def _translate(self, node: Expr, visit: Callable[[Expr], Expression]) -> Expression:
        match node:
            case classes.Zero():
                return number(0)
            case classes.ScalarValue():
                return number(node.value())
            case classes.Constant():
                return self._entry(node, 0)
            case classes.Indexed():
                tensor, indices = node.ufl_operands
                component = tuple(map(int, indices))
                if isinstance(tensor, classes.Identity):
                    return number(tensor[component])
                return self._entry(tensor, int(np.ravel_multi_index(component, tensor.ufl_shape)))
        operands = [visit(operand) for operand in node.ufl_operands]
        match node:
            case classes.Restricted():
                return operands[0]
            case classes.GT() | classes.GE():
                return apply(
                    "less" if isinstance(node, classes.GT) else "less_equal", *operands[::-1]
                )
            case classes.NE():
                return apply("not", apply("equal", *operands))
        name = _NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        if name not in OPERATIONS:
            raise UnsupportedExpression(
                f"applies {type(node).__name__} to a parameter, in {self.show(node)}. "
                "Write it with arithmetic, elementary functions and conditionals."
            )
        return apply(name, *operands)

    def _entry(self, constant: fem.Constant, position: int) -> Expression:
        if constant not in self._offsets:
            return number(np.ravel(constant.value)[position])
        index = self._offsets[constant] + position
        return parameter(index, self._labels[index])

    def show(self, node: Expr) -> str:
        """The text of `node`, with the parameters by name. UFL's own omits needed parentheses."""
        names = {constant: name for name, constant in self._constants.items()}
        known: dict[int, expressions.Printed] = {}
        operation = partial(expressions.format_operation, spaced=True)

        def visit(part: Expr) -> expressions.Printed:
            if id(part) not in known:
                known[id(part)] = write(part, [visit(operand) for operand in part.ufl_operands])
            return known[id(part)]

        def write(part: Expr, operands: list[expressions.Printed]) -> expressions.Printed:
            match part:
                case classes.Constant() if part in names:
                    return expressions.format_name(names[part])
                case classes.Constant() if part.ufl_shape:
                    values = part.value if np.any(part.value.imag) else part.value.real
                    return str(values.tolist()), expressions.ATOM
                case classes.Constant() | classes.ScalarValue() | classes.Zero():
                    return expressions.format_number(self(part).value)
                case classes.Argument() if part.number() < 2:
                    return "vu"[part.number()], expressions.ATOM
                case classes.Coefficient():
                    return expressions.format_name(str(part))
                case classes.Terminal():
                    return str(part), expressions.ATOM
                case classes.Variable():
                    return operands[0]
                case classes.Indexed(ufl_operands=(classes.Constant() as tensor, _)) if (
                    tensor not in names and not part.ufl_free_indices
                ):
                    return expressions.format_number(self(part).value)
                case classes.Indexed() | classes.Restricted():
                    suffix = f"[{operands[1][0]}]" if operands[1:] else f"({part.side()!r})"
                    base = expressions.enclosed(operands[0], expressions.ATOM)
                    return base + suffix, expressions.ATOM
                case classes.GT() | classes.GE():
                    name = "less" if isinstance(part, classes.GT) else "less_equal"
                    return operation(name, operands[::-1])
                case classes.NE():
                    return operation("not", [operation("equal", operands)])
            name = part._ufl_handler_name_
            return operation(_NAMES.get(name, name), operands)

        text, _ = visit(node)
        return text if len(text) <= 300 else text[:300] + "…"
