"""Coefficients with their common factors cancelled, as a person would write them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .expressions import ONE, ZERO, Expression, apply, fold


class _Product(NamedTuple):
    """A number times integer powers of expressions that are no products."""

    scale: complex
    powers: dict[Expression, int]

    def expression(self) -> Expression:
        above, below = (
            math.prod((b ** abs(n) for b, n in self.powers.items() if n * side > 0), start=ONE)
            for side in (1, -1)
        )
        return self.scale * above / below


def cancelled(expressions: Iterable[Expression]) -> list[Expression]:
    """The same functions. Sums are left alone, so no digits are lost."""
    return [product.expression() for product in fold(expressions, _visit)]


def _visit(node: Expression, operands: list[_Product]) -> _Product:
    if node.op == "number" and node is not ZERO:
        return _Product(node.value, {})
    if node.op in ("multiply", "divide"):
        (scale, first), (other, second) = operands
        sign = 1 if node.op == "multiply" else -1
        powers = first | {base: first.get(base, 0) + sign * n for base, n in second.items()}
        return _Product(scale * other**sign, powers)
    if node.args:
        node = apply(node.op, *(operand.expression() for operand in operands))
    if node.op == "power" and node.args[1].op == "number" and node.args[1].value in range(-9, 10):
        return _Product(1.0, {node.args[0]: int(node.args[1].value)})
    return _Product(1.0, {node: 1})
