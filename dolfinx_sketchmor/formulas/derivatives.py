"""Derivatives of coefficients along the real direction of one parameter."""

import math
from collections.abc import Callable, Iterable, Mapping

from .expressions import ONE, ZERO, Expression, apply, fold

_CHAIN_RULES: dict[str, Callable[[Expression], Expression]] = {
    "exp": lambda x: apply("exp", x),
    "ln": lambda x: 1 / x,
    "cos": lambda x: -apply("sin", x),
    "sin": lambda x: apply("cos", x),
    "tan": lambda x: apply("cos", x) ** -2,
    "cosh": lambda x: apply("sinh", x),
    "sinh": lambda x: apply("cosh", x),
    "tanh": lambda x: 1 - apply("tanh", x) ** 2,
    # Written with the function itself, these stay on its side of the branch cut.
    "acos": lambda x: -1 / apply("sin", apply("acos", x)),
    "asin": lambda x: 1 / apply("cos", apply("asin", x)),
    "atan": lambda x: 1 / (1 + x * x),
    "erf": lambda x: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
}
# The weights of the orders ν - 1 and ν + 1 in the derivative of order ν.
_BESSEL_WEIGHTS = {
    "bessel_j": (0.5, -0.5),
    "bessel_y": (0.5, -0.5),
    "bessel_i": (0.5, 0.5),
    "bessel_k": (-0.5, -0.5),
}
_PIECEWISE_CONSTANT = {"less", "less_equal", "equal", "and", "or", "not"}


def differentiate(expressions: Iterable[Expression], index: int) -> list[Expression]:
    """The derivatives with respect to entry `index` of the flat parameter vector."""
    return along(expressions, {index: ONE})


def along(expressions: Iterable[Expression], rates: Mapping[int, Expression]) -> list[Expression]:
    """The derivatives when these entries change at these rates, and the others stay."""

    def visit(node: Expression, slopes: list[Expression]) -> Expression:
        if node.op == "parameter":
            return rates.get(node.value[0], ZERO)
        if node.op in _PIECEWISE_CONSTANT or all(slope is ZERO for slope in slopes):
            return ZERO
        return _derivative(node, slopes)

    return fold(expressions, visit)


def _derivative(node: Expression, slopes: list[Expression]) -> Expression:
    op, x, y, dx, dy = node.op, node.args[0], node.args[-1], slopes[0], slopes[-1]
    if op in _CHAIN_RULES:
        return _CHAIN_RULES[op](x) * dx
    if op in _BESSEL_WEIGHTS and dx is ZERO:
        below, above = _BESSEL_WEIGHTS[op]
        return (below * apply(op, x - 1, y) + above * apply(op, x + 1, y)) * dy
    if op in ("min", "max", "atan2"):
        x, y, dx, dy = (apply("real", item) for item in (x, y, dx, dy))
    match op:
        case "add":
            return dx + dy
        case "multiply":
            return dx * y + x * dy
        case "divide":
            return (dx - node * dy) / y
        case "sqrt":
            return _where_moving(dx, 0.5 / node)
        case "power":
            logarithm = apply("ln", apply("where", apply("equal", x, 0), 1, x))
            return _where_moving(dx, y * x ** (y - 1)) + node * logarithm * dy
        case "where":
            return apply("where", x, slopes[1], dy)
        case "min" | "max":
            first_wins = apply("less", x, y) if op == "min" else apply("less", y, x)
            return apply("where", first_wins, dx, dy)
        case "atan2":
            return (y * dx - x * dy) / (x * x + y * y)
        case "abs":
            slope = apply("real", apply("conj", x) * dx) / node
            return apply("where", apply("equal", x, 0), 0, slope)
        case "conj" | "real" | "imag":
            return apply(op, dx)
        case "lu_solve" | "matmul":
            # A slope may be the same at all points, and must still have a row for each.
            return apply(op, x, apply("where", apply("equal", y, y), dy, 0))
        case "entry":
            return apply(op, dx, y)
    raise ValueError(f"The coefficient {node} has no derivative. Use finite differences.")


def _where_moving(slope: Expression, factor: Expression) -> Expression:
    """The product, which is zero with `slope` even if `factor` is infinite, as for sqrt(μ·0)."""
    return apply("where", apply("equal", slope, 0), 0, factor * slope)
