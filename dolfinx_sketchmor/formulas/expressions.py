"""Coefficients θ(μ) as small expression graphs."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from .operations import OPERATIONS

T = TypeVar("T")
_PRINT_LIMIT = 400
# The text of a formula, and how tightly it binds. A name or a call binds as ATOM.
Printed = tuple[str, int]
ATOM = 9


class Expression:
    """A scalar function of the parameters. ``str`` gives its formula.

    Equal expressions are the same object, so they compare and hash at no cost.

    Attributes:
        op: ``"number"``, ``"parameter"``, ``"table"``, or the name of an operation.
        value: The number, the parameter's flat index and label, or the table's 2D array.
    """

    __slots__ = ("__weakref__", "args", "op", "value")

    def __init__(self, op: str, args: tuple[Expression, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value

    def __add__(self, other: Expression | complex) -> Expression:
        return apply("add", self, other)

    def __radd__(self, other: complex) -> Expression:
        return apply("add", other, self)

    def __sub__(self, other: Expression | complex) -> Expression:
        return self + -other

    def __rsub__(self, other: complex) -> Expression:
        return other + -self

    def __neg__(self) -> Expression:
        return -1 * self

    def __mul__(self, other: Expression | complex) -> Expression:
        return apply("multiply", self, other)

    def __rmul__(self, other: complex) -> Expression:
        return apply("multiply", other, self)

    def __truediv__(self, other: Expression | complex) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: complex) -> Expression:
        return apply("divide", other, self)

    def __pow__(self, other: Expression | complex) -> Expression:
        return apply("power", self, other)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.op == "table":
            return table, (self.value,)
        return _node, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return fold([self], _format)[0][0]


_known: WeakValueDictionary[tuple[Any, ...], Expression] = WeakValueDictionary()


def _node(op: str, args: tuple[Expression, ...], value: Any = None) -> Expression:
    return _known.setdefault((op, tuple(map(id, args)), value), Expression(op, args, value))


def number(value: complex) -> Expression:
    """A constant."""
    value = complex(value)
    return _node("number", (), value if value.imag else value.real)


def parameter(index: int, label: str) -> Expression:
    """Entry `index` of the flat parameter vector."""
    return _node("parameter", (), (index, label))


def table(values: np.ndarray) -> Expression:
    """A constant 2D array."""
    return Expression("table", (), values)


ZERO, ONE = number(0), number(1)


def apply(op: str, *operands: Expression | complex) -> Expression:
    """The operation `op` on `operands`, with constants folded."""
    args = tuple(arg if isinstance(arg, Expression) else number(arg) for arg in operands)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            value = OPERATIONS[op].function(*(arg.value for arg in args))
        if np.isfinite(value):
            return number(value)
    first, last = args[0], args[-1]
    if op == "add" and ZERO in args:
        return last if first is ZERO else first
    if op == "multiply":
        return _product(first, last)
    if op == "divide" and last.op == "number" and last is not ZERO:
        return _product(number(1 / last.value), first)
    if op == "divide" and first is ZERO:
        return ZERO
    if op == "power" and last in (ZERO, ONE):
        return ONE if last is ZERO else first
    if op == "conj" and first.op == "conj":
        return first.args[0]
    if op == "where" and (first.op == "number" or args[1] is last):
        return last if first is ZERO else args[1]
    return _node(op, args)


def split_number(expression: Expression) -> tuple[complex, Expression]:
    """The leading numeric factor of `expression`, and the rest."""
    if expression.op == "number":
        return expression.value, ONE
    if expression.op == "multiply" and expression.args[0].op == "number":
        return expression.args[0].value, expression.args[1]
    return 1.0, expression


def _product(first: Expression, second: Expression) -> Expression:
    """Numeric factors gather in front."""
    (a, first), (b, second) = split_number(first), split_number(second)
    factors = tuple(factor for factor in (first, second) if factor is not ONE)
    if a * b == 0 or not factors:
        return number(a * b)
    rest = factors[0] if len(factors) == 1 else _node("multiply", factors)
    return rest if a * b == 1 else _node("multiply", (number(a * b), rest))


def ordered_nodes(roots: Iterable[Expression]) -> list[Expression]:
    """Every node under `roots` once, each after its operands."""
    done: dict[Expression, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def fold(roots: Iterable[Expression], visit: Callable[[Expression, list[T]], T]) -> list[T]:
    """Call ``visit(node, results of its operands)`` bottom-up; return the roots' results."""
    roots = list(roots)
    results: dict[Expression, T] = {}
    for node in ordered_nodes(roots):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return [results[root] for root in roots]


def rewritten(
    roots: Iterable[Expression], replacement: Callable[[Expression], Expression | None]
) -> list[Expression]:
    """The expressions with another in the place of each node that has a `replacement`."""

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if (other := replacement(node)) is not None:
            return other
        return node if tuple(operands) == node.args else apply(node.op, *operands)

    return fold(roots, visit)


def substituted(roots: Iterable[Expression], values: Mapping[int, complex]) -> list[Expression]:
    """The expressions with numbers in the place of these entries of the parameter vector."""

    def replacement(node: Expression) -> Expression | None:
        is_known = node.op == "parameter" and node.value[0] in values
        return number(values[node.value[0]]) if is_known else None

    return rewritten(roots, replacement)


def _format(node: Expression, operands: list[Printed]) -> Printed:
    if node.op == "number":
        return format_number(node.value)
    if node.op == "parameter":
        return format_name(node.value[1])
    if node.op == "table":
        return "<table>", ATOM
    if node.op == "entry":
        return f"interpolant[{operands[1][0]}]", ATOM
    return format_operation(node.op, operands)


def format_number(value: complex) -> Printed:
    """A number to six digits. With a sign, it binds like the product that it looks like."""
    if value.imag and value.real:
        return f"({value:g})", ATOM
    text = f"{value.imag:g}j" if value.imag else f"{value.real:g}"
    return text, OPERATIONS["multiply"].precedence if text.startswith("-") else ATOM


def format_name(name: str) -> Printed:
    """A name. One such as ``"a-b"`` gets parentheses wherever it is an operand."""
    return name, ATOM if re.fullmatch(r"[\w.]+(\[[\d,]+\])?", name) else -1


def format_operation(op: str, operands: list[Printed], spaced: bool = False) -> Printed:
    """The operation as Python reads it. One that has no symbol is written as a call."""
    symbol, binds = OPERATIONS[op][2:] if op in OPERATIONS else (None, ATOM)
    if symbol is None:
        text = f"{op}({', '.join(text for text, _ in operands)})"
        if op == "not":  # No function: `not(a)*b` would negate the product.
            binds = OPERATIONS["and"].precedence
    else:
        # Powers group from the right, and comparisons chain.
        is_strict = op in ("power", "less", "less_equal", "equal")
        left = enclosed(operands[0], binds + is_strict)
        right = enclosed(operands[1], binds + (is_strict or op == "divide"))
        if op == "multiply" and right.startswith("-"):
            right = f"({right})"
        if op == "multiply" and left == "-1":
            text = f"-{right}"
        elif op == "add" and right.startswith("-"):
            text = f"{left} - {right[1:]}"
        else:
            text = f"{left} {symbol.strip()} {right}" if spaced else f"{left}{symbol}{right}"
    return (text if len(text) <= _PRINT_LIMIT else text[:_PRINT_LIMIT] + "…"), binds


def enclosed(operand: Printed, least: int) -> str:
    """The text of `operand`, in parentheses if it binds less tightly than `least`."""
    text, binds = operand
    return text if binds >= least else f"({text})"
