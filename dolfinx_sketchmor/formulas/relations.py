"""Linear relations between coefficients, found symbolically.

Each coefficient is multiplied out into a polynomial in its parameters and opaque function calls.
The polynomial only serves for comparison: evaluating it would lose digits that the user's own
formula keeps. A relation that this misses costs a term, never accuracy.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from .expressions import Expression, fold, ordered_nodes

Monomial = tuple[tuple[int, int], ...]
Polynomial = dict[Monomial, complex]

_MAX_PRODUCTS = 512
_MAX_EXPONENT = 16
_CANCELLED = 8 * np.finfo(float).eps


class Expander:
    """Multiplies coefficients out, over one shared set of atoms."""

    def __init__(self) -> None:
        self._atoms: dict[Hashable, int] = {}
        self._expanded: dict[Expression, Polynomial] = {}

    def expand(self, expression: Expression) -> Polynomial:
        """The polynomial; empty for a coefficient that is identically zero."""
        if expression not in self._expanded:
            fold([expression], self._visit)
        return self._expanded[expression]

    def direction(self, expression: Expression) -> tuple[complex, Hashable]:
        """A scale, and a key that proportional coefficients share."""
        return _normalized(self.expand(expression))

    def _visit(self, node: Expression, operands: list[Polynomial]) -> Polynomial:
        if node not in self._expanded:
            self._expanded[node] = self._expand_node(node, operands)
        return self._expanded[node]

    def _expand_node(self, node: Expression, operands: list[Polynomial]) -> Polynomial:
        if node.op == "number":
            return {(): node.value} if node.value else {}
        if node.op == "add":
            return _combined(operands[0], 1, operands[1])
        if node.op == "multiply":
            return self._product(*operands)
        if node.op == "divide" and operands[1]:
            return self._product(operands[0], self._power(operands[1], -1))
        if node.op == "power" and operands[0] and node.args[1].op == "number":
            exponent = node.args[1].value
            if exponent in range(-_MAX_EXPONENT, _MAX_EXPONENT + 1):
                return self._power(operands[0], int(exponent))
        key = node.op, tuple(frozenset(operand.items()) for operand in operands)
        return {((self._atom(key if operands else node), 1),): 1.0}

    def _atom(self, key: Hashable) -> int:
        return self._atoms.setdefault(key, len(self._atoms))

    def _as_monomial(self, polynomial: Polynomial) -> Polynomial:
        if len(polynomial) <= 1:
            return polynomial
        scale, key = _normalized(polynomial)
        return {((self._atom(key), 1),): scale}

    def _product(self, first: Polynomial, second: Polynomial) -> Polynomial:
        if len(first) * len(second) > _MAX_PRODUCTS:
            first, second = self._as_monomial(first), self._as_monomial(second)
        product: Polynomial = {}
        for left, weight in first.items():
            shifted = {_times(left, right): other for right, other in second.items()}
            product = _combined(product, weight, shifted)
        return product

    def _power(self, base: Polynomial, exponent: int) -> Polynomial:
        if exponent < 0:
            ((monomial, weight),) = self._as_monomial(base).items()
            base = {tuple((atom, -power) for atom, power in monomial): 1 / weight}
        result: Polynomial = {(): 1.0}
        for _ in range(abs(exponent)):
            result = self._product(result, base)
        return result


def _times(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for atom, power in right:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


def _combined(first: dict, weight: complex, second: dict) -> dict:
    """``first + weight*second``, without the entries that cancel."""
    total = dict(first)
    for key, value in second.items():
        before = total.pop(key, 0)
        after = before + weight * value
        if abs(after) > _CANCELLED * abs(before):
            total[key] = after
    return total


def _normalized(polynomial: Polynomial) -> tuple[complex, Hashable]:
    if not polynomial:
        return 0.0, ()
    scale = polynomial[min(polynomial)]
    items = sorted(polynomial.items())
    return scale, tuple((key, f"{complex(value / scale) + 0:.14e}") for key, value in items)


def independent_subset(expressions: Sequence[Expression]) -> tuple[list[int], np.ndarray]:
    """Indices of coefficients that span all, and weights (all, kept) that rebuild each one."""
    expander = Expander()
    kept: list[int] = []
    echelon: list[tuple[Monomial, Polynomial, dict[int, complex]]] = []
    weights = np.zeros((len(expressions), len(expressions)), complex)
    costs = [_cost(expression) for expression in expressions]
    for index in sorted(range(len(expressions)), key=costs.__getitem__):
        # Throughout, `rest` equals the combination `recipe` of the coefficients.
        rest, recipe = expander.expand(expressions[index]), {index: 1.0 + 0j}
        for pivot, row, row_recipe in echelon:
            if pivot in rest:
                factor = -rest[pivot] / row[pivot]
                rest, recipe = _combined(rest, factor, row), _combined(recipe, factor, row_recipe)
                rest.pop(pivot, None)
        if rest:
            echelon.append((min(rest), rest, recipe))
            kept.append(index)
            weights[index, index] = 1
        else:
            for other in recipe.keys() - {index}:
                weights[index, other] = -recipe[other]
    weights = weights[:, kept]
    _prefer_positive_weights(kept, weights)
    order = np.argsort(kept)
    return sorted(kept), weights[:, order]


def _cost(expression: Expression) -> tuple[bool, int]:
    """Short formulas are kept first, but real ones before all: stability bounds need them."""
    nodes = ordered_nodes([expression])
    return any(isinstance(node.value, complex) for node in nodes), len(nodes)


def _prefer_positive_weights(kept: list[int], weights: np.ndarray) -> None:
    """Of 1, μ and 1 - μ keep the last two: sums of semidefinite terms then stay semidefinite."""
    for index in range(len(weights)):
        row = weights[index].copy()
        positive = np.flatnonzero(row.real > 0)
        if len(positive) == 1 and (row.real < 0).any() and not row.imag.any():
            column = positive[0]
            share = weights[:, column] / row[column]
            weights -= np.outer(share, row)
            weights[:, column] = share
            kept[column] = index
