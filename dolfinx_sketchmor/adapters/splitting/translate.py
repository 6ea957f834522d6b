"""Scalar UFL of the parameters as coefficient expressions."""

import re
from collections.abc import Callable, Mapping
from enum import Flag, auto

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from ...formulas.expressions import Expression, apply, number, parameter
from ...formulas.operations import OPERATIONS
from ...parameters.names import Parameters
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
    """Knows which Constants are parameters, and turns UFL of them into expressions."""

    def __init__(self, constants: Mapping[str, fem.Constant], parameters: Parameters) -> None:
        self._constants, self._labels = constants, parameters.labels
        sizes = [constant.value.size for constant in constants.values()]
        self._offsets = dict(zip(constants.values(), np.cumsum([0, *sizes]).tolist(), strict=False))
        self._dependence: dict[Expr, Dependence] = {}
        self._translated: dict[Expr, Expression] = {}

    def dependence(self, node: Expr) -> Dependence:
        """What `node` varies with."""
        if node not in self._dependence:
            found = Dependence.NOTHING
            if isinstance(node, classes.Constant) and node in self._offsets:
                found = Dependence.PARAMETERS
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

    def with_fields(self, node: Expr, field: Callable[[Expr], Expression]) -> Expression:
        """The expression for `node`, where `field` supplies each part that has no parameter."""
        known: dict[Expr, Expression] = {}

        def visit(part: Expr) -> Expression:
            if part not in known:
                dependence = self.dependence(part)
                if Dependence.SPACE not in dependence:
                    known[part] = self(part)
                elif dependence == Dependence.SPACE and not isinstance(part, classes.Condition):
                    known[part] = field(part)
                else:
                    known[part] = self._translate(part, visit)
            return known[part]

        return visit(node)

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
        """The text of `node`, with the parameters by name."""
        names = {str(c): str(self(c)) for c in extract_constants(node) if not c.ufl_shape}
        names |= {str(constant): name for name, constant in self._constants.items()}
        names |= {str(arg): "vu"[arg.number()] for arg in extract_arguments(node)}
        text = re.sub(r"\b[cv]_(\d+|\{\d+\})", lambda m: names.get(m[0], m[0]), str(node))
        text = re.sub(r"\d\.\d{7,}(e-?\d+)?", lambda m: f"{float(m[0]):g}", text)
        text = text.replace("-1 * ", "-").replace("+ -", "- ")
        return text if len(text) <= 300 else text[:300] + "…"
