"""Spares the many terms of an interpolated factor the large quadrature rule of their form.

On an affine simplex, the trial and test functions make a polynomial P of low degree. A rule for
w·P then sees no more of the weight w than its moments up to that degree. So w is replaced by the
polynomial with those moments, which gives the same numbers from a few points and a shared kernel.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import basix
import basix.polynomials
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from .assembly import Part
from .expressions import CompiledExpression
from .space import Space
from .splitting.joint import Factor

LEAST_SAVING = 3
_ENTRIES_AT_ONCE = 2**18
_NUMBERS = classes.ScalarValue, classes.MultiIndex, classes.Zero
_IN_POLYNOMIALS = (
    *_NUMBERS,
    *(classes.Argument, classes.Grad, classes.Indexed, classes.Conj, classes.Sum, classes.Product),
)
_IN_WEIGHTS = *_NUMBERS, classes.SpatialCoordinate, classes.Constant, classes.Coefficient
_LEGENDRE = basix.PolynomialType.legendre
_ONE = ufl.as_ufl(1)


class _Family:
    """The weights that share a factor, cells, a rule and the degree of their moments.

    They are evaluated together, as a compilation for each would take longer than all the rest.
    """

    def __init__(self, space: fem.FunctionSpace, cells: np.ndarray, degree: int) -> None:
        self._space, self.cells = space, cells
        self._points, self._sizes = basix.make_quadrature(space.mesh.basix_cell(), degree)
        self.weights: dict[Expr, int] = {}

    @cached_property
    def _expression(self) -> CompiledExpression:
        weights = ufl.as_vector(list(self.weights))
        return CompiledExpression(weights, self._points, self._space.mesh)

    def moments(self) -> np.ndarray:
        """Shape (cells, moments, weights), as the Constants are now."""
        expression, shape = self._expression, (len(self._points), len(self.weights))
        orthonormal = self._space.element.basix_element.tabulate(0, self._points)[0, :, :, 0]
        moments = np.empty((len(self.cells), orthonormal.shape[1], shape[1]), SCALAR)
        step = _ENTRIES_AT_ONCE // math.prod(shape) + 1
        for own in (slice(start, start + step) for start in range(0, len(moments), step)):
            values = expression.at(self.cells[own]).reshape(-1, *shape)
            moments[own] = (orthonormal.T * self._sizes) @ values
        return moments


class StandIn(NamedTuple):
    """Parts with `functions` in place of the weights of a family that `columns` names."""

    parts: list[Part]
    functions: list[fem.Function]
    family: _Family
    columns: list[int]

    def fill(self, known: dict[_Family, np.ndarray]) -> None:
        """Set the Functions. `known` keeps moments for as long as the Constants do not change."""
        if self.family not in known:
            known[self.family] = self.family.moments()
        dofs = self.functions[0].function_space.dofmap.list[self.family.cells]
        for function, column in zip(self.functions, self.columns, strict=True):
            function.x.array[dofs] = known[self.family][:, :, column]


class StandIns:
    """Makes those of one form. They share their Functions, and so their kernels."""

    def __init__(self, space: Space) -> None:
        self._space, self._mesh = space, space.blocks[0].V.mesh
        self._cell = self._mesh.basix_cell()
        self._functions: dict[int, list[fem.Function]] = {}
        self._families: dict[Hashable, _Family] = {}

    def make(self, factor: Factor, parts: Sequence[Part]) -> StandIn | None:
        """The stand-in for the parts of one term, if they have one and it pays."""
        integrand, region = parts[0]
        if not (self._suits(parts) and (weights := _weights_of(integrand))):
            return None
        order = max(map(estimate_total_polynomial_degree, weights))
        degree = region.metadata["quadrature_degree"]
        few, many = (len(basix.make_quadrature(self._cell, d)[1]) for d in (2 * order, degree))
        moments = len(weights) * basix.polynomials.dim(_LEGENDRE, self._cell, order)
        # The moments must not take more memory than an element matrix.
        dofs = max(self._space.blocks[block].V.element.space_dimension for block in region.blocks)
        if LEAST_SAVING * few > many or moments > dofs**2:
            return None
        functions = self._first_functions(order, len(weights))
        key = factor, tuple(own.label for _, own in parts), degree, order
        if key not in self._families:
            cells = np.concatenate([own.entities for _, own in parts])
            self._families[key] = _Family(functions[0].function_space, cells, degree)
        family = self._families[key]
        columns = [family.weights.setdefault(w, len(family.weights)) for w in weights.values()]
        simple = sum(w * polynomial for w, polynomial in zip(functions, weights, strict=True))
        rule = {"quadrature_degree": 2 * order}
        simpler = [(simple, replace(own, metadata=rule)) for _, own in parts]
        return StandIn(simpler, functions, family, columns)

    def _suits(self, parts: Sequence[Part]) -> bool:
        integrand, first = parts[0]
        functions = extract_type(integrand, classes.FormArgument)
        return (
            bool(first.blocks)
            and all(each.ufl_function_space().mesh is self._mesh for each in functions)
            and first.polyset == basix.PolysetType.standard
            and self._mesh.ufl_domain().is_piecewise_linear_simplex_domain()
            and first.metadata.keys() == {"quadrature_degree"}
            and all(
                own.integral_type == "cell"
                and own.mesh is self._mesh
                and own.metadata == first.metadata
                and other == integrand
                for other, own in parts
            )
        )

    def _first_functions(self, order: int, count: int) -> list[fem.Function]:
        functions = self._functions.setdefault(order, [])
        if not functions:
            variant = basix.LagrangeVariant.legendre
            element = basix.ufl.element("DG", self._cell, order, lagrange_variant=variant)
            functions.append(fem.Function(fem.functionspace(self._mesh, element), dtype=SCALAR))
        functions += [functions[0].copy() for _ in range(count - len(functions))]
        return functions[:count]


def _weights_of(integrand: Expr) -> dict[Expr, Expr] | None:
    """The weight of each polynomial in the arguments; ``None`` if it is no such sum."""

    @cache
    def kinds(node: Expr) -> frozenset[type]:
        return frozenset([type(node)]).union(*map(kinds, node.ufl_operands))

    @cache
    def weights(node: Expr) -> dict[Expr, Expr] | None:
        if not any(issubclass(kind, classes.Argument) for kind in kinds(node)):
            terminals = (kind for kind in kinds(node) if issubclass(kind, classes.Terminal))
            return (
                {_ONE: node} if all(issubclass(kind, _IN_WEIGHTS) for kind in terminals) else None
            )
        if all(issubclass(kind, _IN_POLYNOMIALS) for kind in kinds(node)):
            return {node: _ONE}
        if not isinstance(node, classes.Sum | classes.Product):
            return None
        first, second = map(weights, node.ufl_operands)
        if first is None or second is None:
            return None
        terms = [*first.items(), *second.items()]
        if isinstance(node, classes.Product):
            terms = [(p * q, v * w) for p, v in first.items() for q, w in second.items()]
        total: dict[Expr, Expr] = {}
        for polynomial, weight in terms:
            total[polynomial] = total.get(polynomial, 0) + weight
        return total

    return weights(integrand)
