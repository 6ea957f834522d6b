"""Long formulas on large arrays, in few operations and with little memory."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .expressions import ONE, Expression, apply, fold, ordered_nodes, split_number
from .operations import OPERATIONS

_SMALL = range(-4, 5)
# So many entries of each intermediate value stay in the cache, and still pay for a call to NumPy.
CACHED_ENTRIES = 8192


def cheapened(roots: Iterable[Expression]) -> list[Expression]:
    """The same with products for small powers, shared reciprocals, and a*b the same as b*a."""
    met: dict[Expression, int] = {}

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if not operands:
            return node
        first, last = operands[0], operands[-1]
        if node.op == "divide":
            return first * (1 / last)
        if node.op == "power" and last.op == "number" and last.value in _SMALL:
            product = math.prod([first] * int(abs(last.value)), start=ONE)
            return product if last.value > 0 else 1 / product
        if node.op in ("add", "multiply"):
            operands = sorted(operands, key=lambda operand: met.setdefault(operand, len(met)))
        return apply(node.op, *operands)

    return fold(roots, visit)


def _instruction(node: Expression) -> tuple[Callable[..., Any], Sequence[Expression]]:
    for first, second in (node.args, node.args[::-1]) if node.op == "add" else ():
        if (factors := split_number(second))[0] == -1:
            return np.subtract, (first, factors[1])
    return OPERATIONS[node.op].function, node.args


class Program:
    """Evaluates formulas whose parameters are arrays that broadcast, and frees what is used up."""

    def __init__(self, roots: Iterable[Expression]) -> None:
        roots = cheapened(roots)
        nodes = ordered_nodes(roots)
        place = {node: index for index, node in enumerate(nodes)}
        self._constants = [node.value for node in nodes] + [ONE.value]
        self._reads = [(place[node], node.value[0]) for node in nodes if node.op == "parameter"]
        self._roots = [place[root] for root in roots]
        self._steps: list[tuple[int, Callable[..., Any], list[int], list[int]]] = []
        needed = set(self._roots)
        for node in (node for node in reversed(nodes) if node.args and place[node] in needed):
            function, operands = _instruction(node)
            places = [place.get(operand, -1) for operand in operands]
            self._steps.append((place[node], function, places, list(set(places) - needed)))
            needed.update(places)
        self._steps.reverse()

    def __call__(self, columns: Sequence[np.ndarray], results: np.ndarray) -> None:
        """Write each formula's value into a row of `results`, also where it is not finite."""
        values, is_complex = self._constants.copy(), results.dtype.kind == "c"
        for place, index in self._reads:
            values[place] = columns[index]
        with np.errstate(all="ignore"):
            for place, function, operands, spent in self._steps:
                arguments = [values[operand] for operand in operands]
                if is_complex:  # sqrt(-1) is i in a complex build.
                    arguments = [np.asarray(value, complex) for value in arguments]
                values[place] = function(*arguments)
                for operand in spent:
                    values[operand] = None
        for result, root in zip(results, self._roots, strict=True):
            result[...] = values[root]
