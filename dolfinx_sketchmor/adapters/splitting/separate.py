"""Separates a scalar integrand into Σ θ(μ) × (a product of factors that vary in space)."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...formulas.expressions import ONE, ZERO, Expression, apply, number, split_number
from ...formulas.relations import Expander
from ...parameters.names import Parameters
from .leaves import leaves_of, terminal_of, with_terminal
from .scalarize import Scalarizer, UnsupportedExpression
from .translate import Dependence, Translator

MAX_TERMS = 1000
_MAX_PRODUCTS = 20_000
# Each interpolated summand costs several terms, and each product some code to compile.
_MANY_SUMMANDS, _MANY_PRODUCTS = 6, 500

# A sorted tuple of factor numbers, with its coefficient.
Polynomial = dict[tuple[int, ...], Expression]


class TooManyTerms(Exception):
    """Multiplying out would give more products than any model could use."""


@dataclass(frozen=True)
class Summand:
    """coefficient(μ) × weight × inseparable(x, μ) × integrand(x), where the third may be absent."""

    coefficient: Expression
    weight: complex
    integrand: Expr
    inseparable: Expr | None


class Separator:
    """Splits scalar UFL. Summands with proportional θ share one coefficient object."""

    def __init__(self, constants: Mapping[str, fem.Constant], parameters: Parameters) -> None:
        self.translate = Translator(constants, parameters)
        self.scalarize = Scalarizer()
        self._expander = Expander()
        self._numbers: dict[Expr, int] = {}
        self._factors: list[Expr] = []
        self._split: dict[Expr, Polynomial] = {}
        self._representatives: dict[Hashable, tuple[complex, Expression]] = {}

    def __call__(self, scalar: Expr) -> list[Summand]:
        """The summands of a scalar expression that came from `scalarize`."""
        return self._summands(self._polynomial(scalar))

    def is_shorter_whole(self, scalar: Expr) -> bool:
        """Whether many summands must be interpolated, and one of them in all the parameters."""
        polynomial = self._polynomial(scalar)
        summands = {
            (self._expander.direction(coefficient)[1], mixed)
            for monomial, coefficient in polynomial.items()
            if (mixed := self._mixed(monomial))
        }
        if len(summands) < _MANY_SUMMANDS and len(polynomial) < _MANY_PRODUCTS:
            return False
        everything = self._parameters_in(scalar)
        return any(self._parameters_in(self._product(mixed)) == everything for _, mixed in summands)

    def _parameters_in(self, node: Expr) -> set[Expr]:
        leaves = (leaf for leaf in leaves_of(node) if self._has_parameter(leaf))
        return {
            own if (own := terminal_of(leaf)) in self.translate.varying else leaf for leaf in leaves
        }

    def _mixed(self, monomial: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(index for index in monomial if self._has_parameter(self._factors[index]))

    def _summands(self, polynomial: Polynomial) -> list[Summand]:
        groups: dict[tuple[Expression, tuple[int, ...]], list[tuple[complex, Expr]]] = {}
        for monomial, coefficient in sorted(polynomial.items()):
            scale, direction = self._expander.direction(coefficient)
            if scale == 0:
                continue
            if direction not in self._representatives:
                front, rest = split_number(coefficient)
                self._representatives[direction] = scale / front, rest
            unit, representative = self._representatives[direction]
            mixed = self._mixed(monomial)
            product = self._product(tuple(i for i in monomial if i not in mixed))
            groups.setdefault((representative, mixed), []).append((scale / unit, product))
        summands = []
        for (coefficient, mixed), parts in groups.items():
            # With the first weight taken out, subdomains that differ by a number share a kernel.
            weight = parts[0][0]
            if any((own / weight).imag for own, _ in parts):
                weight = abs(weight)  # No phase makes this Hermitian, and bounds need a real θ.
            integrand = sum(_literal(own / weight) * product for own, product in parts)
            inseparable = self._product(mixed) if mixed else None
            summands.append(Summand(coefficient, weight, integrand, inseparable))
        return summands

    def _has_parameter(self, node: Expr) -> bool:
        return Dependence.PARAMETERS in self.translate.dependence(node)

    def _product(self, monomial: tuple[int, ...]) -> Expr:
        return math.prod((self._factors[index] for index in monomial), start=ufl.as_ufl(1))

    def _factor(self, node: Expr, coefficient: Expression = ONE) -> Polynomial:
        if Dependence.SPACE not in self.translate.dependence(node):
            return _without_zeros({(): coefficient * self.translate(node)})
        if node not in self._numbers:
            self._numbers[node] = len(self._factors)
            self._factors.append(node)
        return {(self._numbers[node],): coefficient}

    def _polynomial(self, node: Expr) -> Polynomial:
        if node not in self._split:
            self._split[node] = self._expand(node)
        return self._split[node]

    def _expand(self, node: Expr) -> Polynomial:
        if Dependence.SPACE not in self.translate.dependence(node):
            return self._factor(node)
        operands = node.ufl_operands
        match node:
            case classes.Product():
                return _multiply(*map(self._polynomial, operands))
            case classes.Conj():
                return self._map_factors(operands[0], ufl.conj, lambda c: apply("conj", c))
            case classes.Restricted():
                return self._map_factors(operands[0], lambda e: e(node.side()), lambda c: c)
            case _ if not self._has_parameter(node):
                return self._factor(node)
            case _ if (function := terminal_of(node)) is not None:
                if (terms := self.translate.varying[function].terms) is None:
                    return self._factor(node)
                return _add(*(self._factor(with_terminal(node, g), theta) for theta, g in terms))
            case classes.Sum():
                return _add(*map(self._polynomial, operands))
            case classes.Division():
                inverse = self._power(operands[1], -1) or self._inseparable(1 / operands[1])
                return _multiply(self._polynomial(operands[0]), inverse)
            case classes.Power() if (exponent := self._integer(operands[1])) is not None:
                return self._power(operands[0], exponent) or self._inseparable(node)
            case classes.Conditional():
                return self._conditional(node)
            case classes.Abs() if single := self._single_product(operands[0]):
                return self._factor(abs(single[1]), apply("abs", single[0]))
            case classes.Real() | classes.Imag():
                return self._real_or_imaginary_part(node)
        return self._inseparable(node)

    def _inseparable(self, node: Expr) -> Polynomial:
        if extract_arguments(node):
            raise UnsupportedExpression(
                f"is not linear in the trial or test function, in {self.translate.show(node)}. "
                "For a nonlinear problem, use NonlinearForms."
            )
        return self._factor(node)

    def _integer(self, node: Expr) -> int | None:
        if self.translate.dependence(node):
            return None
        value = self.translate(node).value
        return int(value) if isinstance(value, float) and value.is_integer() else None

    def _map_factors(
        self,
        node: Expr,
        on_factor: Callable[[Expr], Expr],
        on_coefficient: Callable[[Expression], Expression],
    ) -> Polynomial:
        terms = []
        for monomial, coefficient in self._polynomial(node).items():
            term: Polynomial = {(): on_coefficient(coefficient)}
            for index in monomial:
                term = _multiply(term, self._factor(on_factor(self._factors[index])))
            terms.append(term)
        return _add(*terms)

    def _single_product(self, node: Expr) -> tuple[Expression, Expr] | None:
        """θ and f, if `node` is θ(μ) f(x)."""
        summands = self(node)
        if len(summands) != 1 or summands[0].inseparable is not None:
            return None
        return summands[0].weight * summands[0].coefficient, summands[0].integrand

    def _power(self, base: Expr, exponent: int) -> Polynomial | None:
        if single := self._single_product(base):
            coefficient, field = single
            if exponent < 0:
                return self._factor(1 / field**-exponent, 1 / coefficient**-exponent)
            return self._factor(field**exponent, coefficient**exponent)
        if not 0 <= exponent < MAX_TERMS:
            return None
        power: Polynomial = {(): ONE}
        for _ in range(exponent):
            power = _multiply(power, self._polynomial(base))
        return power

    def _conditional(self, node: Expr) -> Polynomial:
        condition, *branches = node.ufl_operands
        first, second = map(self._polynomial, branches)
        dependence = self.translate.dependence(condition)
        if Dependence.SPACE not in dependence:
            test = self.translate(condition)
            return {
                key: apply("where", test, first.get(key, ZERO), second.get(key, ZERO))
                for key in first | second
            }
        if Dependence.PARAMETERS in dependence and not extract_arguments(node):
            return self._inseparable(node)
        terms = []
        for polynomial, order in ((first, 1), (second, -1)):
            for summand in self._summands(polynomial):
                # Selecting, unlike multiplying by 0 or 1, hides what is undefined elsewhere.
                mixed = summand.inseparable
                if Dependence.PARAMETERS in dependence and mixed is None:
                    mixed = ufl.as_ufl(1.0)
                field = summand.integrand
                if Dependence.PARAMETERS not in dependence:
                    field = ufl.conditional(condition, *(field, 0)[::order])
                term = self._factor(field, summand.weight * summand.coefficient)
                if mixed is not None:
                    selected = ufl.conditional(condition, *(mixed, 0)[::order])
                    term = _multiply(term, self._factor(selected))
                terms.append(term)
        return _add(*terms)

    def _real_or_imaginary_part(self, node: Expr) -> Polynomial:
        summands = self(node.ufl_operands[0])
        if any(summand.inseparable is not None for summand in summands):
            return self._inseparable(node)
        terms = []
        for summand in summands:
            theta, field = summand.weight * summand.coefficient, summand.integrand
            if isinstance(node, classes.Imag):
                theta = number(-1j) * theta
            terms.append(self._factor(ufl.real(field), apply("real", theta)))
            terms.append(self._factor(ufl.imag(field), -apply("imag", theta)))
        return _add(*terms)


def _literal(value: complex) -> Expr:
    return ufl.as_ufl(value if value.imag else value.real)


def _without_zeros(polynomial: Polynomial) -> Polynomial:
    return {key: coefficient for key, coefficient in polynomial.items() if coefficient is not ZERO}


def _multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > _MAX_PRODUCTS:
        raise TooManyTerms
    product: Polynomial = {}
    for left, left_coefficient in first.items():
        for right, right_coefficient in second.items():
            monomial = tuple(sorted(left + right))
            term = left_coefficient * right_coefficient
            product[monomial] = product.get(monomial, ZERO) + term
    return _without_zeros(product)


def _add(*polynomials: Polynomial) -> Polynomial:
    total = dict(polynomials[0]) if polynomials else {}
    for polynomial in polynomials[1:]:
        for key, coefficient in polynomial.items():
            total[key] = total.get(key, ZERO) + coefficient
    return _without_zeros(total)


def without_sides(factor: Expr) -> Expr:
    """A factor of one side without its restriction, so that cells and facets share its terms."""
    sides = {
        node.side()
        for node in extract_type(factor, classes.Restricted)
        if extract_type(node, (classes.Coefficient, classes.GeometricQuantity))
        - extract_type(node, classes.SpatialCoordinate)
    }
    if len(sides) > 1:
        return factor

    def strip(node: Expr) -> Expr:
        if isinstance(node, classes.Restricted):
            return strip(node.ufl_operands[0])
        if not extract_type(node, classes.Restricted):
            return node
        return node._ufl_expr_reconstruct_(*map(strip, node.ufl_operands))

    return strip(factor)
