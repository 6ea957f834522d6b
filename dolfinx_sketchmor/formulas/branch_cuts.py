"""Finds parameter values at which a complex function in a θ is taken on its branch cut.

There the sign of a zero imaginary part decides between two values, such as ±i for sqrt(-1). That
sign depends on how FFCx and the C compiler arrange the formula, so only assembling can tell.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .coefficients import Coefficients
from .expressions import Expression, ordered_nodes


def _is_negative(z: np.ndarray) -> np.ndarray:
    return (z.imag == 0) & (z.real < 0)


def _is_beyond_one(z: np.ndarray) -> np.ndarray:
    return (z.imag == 0) & (np.abs(z.real) > 1)


_ON_CUT: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": _is_negative,
    "ln": _is_negative,
    "power": _is_negative,
    "acos": _is_beyond_one,
    "asin": _is_beyond_one,
    "atan": lambda z: _is_beyond_one(1j * z),
}


def multivalued(coefficients: Iterable[Expression]) -> list[Expression]:
    """The parts of some θ that have a branch cut."""
    nodes = (node for node in ordered_nodes(coefficients) if node.op in _ON_CUT)
    return [node for node in nodes if not _is_integer_power(node)]


def _is_integer_power(node: Expression) -> bool:
    exponent = node.args[-1].value
    return node.op == "power" and isinstance(exponent, float) and exponent.is_integer()


def points_on_cuts(nodes: list[Expression], mu: np.ndarray) -> dict[int, Expression]:
    """For each of `nodes` that some row of `mu` puts on its cut, the first such row."""
    arguments = Coefficients(node.args[0] for node in nodes).unchecked(mu)
    on_cut = {n: _ON_CUT[n.op](np.asarray(z)) for n, z in zip(nodes, arguments, strict=True)}
    return {int(rows.argmax()): node for node, rows in on_cut.items() if rows.any()}
