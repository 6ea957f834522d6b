"""A scalar integrand as a polynomial in its unknown functions, with everything else left whole."""

from collections.abc import Callable
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.core.expr import Expr

from .leaves import Side, position_of, terminal_of

_HIGHEST_DEGREE = 2
_TWO = ufl.as_ufl(2), ufl.as_ufl(2.0)


class NotQuadratic(Exception):
    """The expression is no polynomial of degree two or less in the unknowns."""


class Unknown(NamedTuple):
    """One occurrence of an unknown function."""

    leaf: Expr
    side: Side = None
    is_conjugated: bool = False

    @property
    def key(self) -> tuple:
        """An order that does not depend on what the process has made before; conjugates first."""
        terminal = terminal_of(self.leaf)
        number = terminal.number() if isinstance(terminal, classes.Argument) else 0
        return not self.is_conjugated, number, *position_of(self.leaf), self.side or ""


Monomials = dict[tuple[Unknown, ...], Expr]


def monomials(scalar: Expr, is_unknown: Callable[[Expr | None], bool]) -> Monomials:
    """The coefficient of each product of unknowns. `is_unknown` is asked about terminals."""
    return _Collector(is_unknown)(scalar)


def is_argument(terminal: Expr | None) -> bool:
    """Whether it is a trial or a test function."""
    return isinstance(terminal, classes.Argument)


class _Collector:
    def __init__(self, is_unknown: Callable[[Expr | None], bool]) -> None:
        self._is_unknown = is_unknown
        self._known: dict[Expr, Monomials] = {}

    def __call__(self, node: Expr) -> Monomials:
        if node not in self._known:
            self._known[node] = self._collect(node)
        return self._known[node]

    def _collect(self, node: Expr) -> Monomials:
        if (terminal := terminal_of(node)) is not None:
            return {(Unknown(node),): ufl.as_ufl(1)} if self._is_unknown(terminal) else {(): node}
        operands, squared = node.ufl_operands, None
        if isinstance(node, classes.Power) and operands[1] in _TWO:
            squared = operands[0]
            if isinstance(squared, classes.Abs) and _varies(inner := self(squared.ufl_operands[0])):
                return _product(inner, _conjugate(inner))
        parts = [self(operand) for operand in operands]
        varying = [_varies(part) for part in parts]
        if not any(varying):
            return {(): node}
        match node:
            case classes.Sum():
                return _sum(*parts)
            case classes.Product():
                return _product(*parts)
            case classes.Power() if squared is not None:
                return _product(parts[0], parts[0])
            case classes.Division() if not varying[1]:
                return {key: value / operands[1] for key, value in parts[0].items()}
            case classes.Conj():
                return _conjugate(parts[0])
            case classes.Real() | classes.Imag():
                half = _product(parts[0], {(): 0.5 if isinstance(node, classes.Real) else -0.5j})
                return _sum(half, _conjugate(half))
            case classes.Restricted():
                return _mapped(parts[0], lambda u: u._replace(side=node.side()), node.side())
            case classes.Conditional() if not varying[0]:
                _, first, second = parts
                return {
                    key: ufl.conditional(operands[0], first.get(key, 0), second.get(key, 0))
                    for key in first | second
                }
        raise NotQuadratic


def _varies(polynomial: Monomials) -> bool:
    return any(polynomial)


def _sorted(unknowns: list[Unknown]) -> tuple[Unknown, ...]:
    return tuple(sorted(unknowns, key=lambda unknown: unknown.key))


def _sum(*polynomials: Monomials) -> Monomials:
    total: Monomials = {}
    for polynomial in polynomials:
        for key, value in polynomial.items():
            total[key] = total[key] + value if key in total else value
    return total


def _product(first: Monomials, second: Monomials) -> Monomials:
    if max(map(len, first)) + max(map(len, second)) > _HIGHEST_DEGREE:
        raise NotQuadratic
    return _sum(*({_sorted([*a, *b]): x * y} for a, x in first.items() for b, y in second.items()))


def _conjugate(polynomial: Monomials) -> Monomials:
    flipped = _mapped(polynomial, lambda u: u._replace(is_conjugated=not u.is_conjugated))
    return {key: ufl.conj(value) for key, value in flipped.items()}


def _mapped(
    polynomial: Monomials, change: Callable[[Unknown], Unknown], side: Side = None
) -> Monomials:
    return _sum(
        *(
            {_sorted(list(map(change, key))): value(side) if side else value}
            for key, value in polynomial.items()
        )
    )
