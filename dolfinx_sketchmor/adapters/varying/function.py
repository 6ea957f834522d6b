"""A Function that stands for the interpolant of a formula in x and the parameters."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...distributed.ranks import largest
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import Expression
from ...system.terms import LocalTerm
from ..expressions import CompiledExpression, with_coordinates_of
from ..numbering import cell_dofs
from ..regions import Region
from ..round_off import without_round_off
from ..space import by_field, fields_of, subfunction
from ..splitting.joint import Joint
from ..splitting.scalarize import UnsupportedExpression, deep_recursion, lowered
from ..splitting.separate import Separator, TooManyTerms

Terms = list[tuple[Expression, fem.Function]]
# Rewrites a value for a space so that interpolating it gives the dofs on the moved mesh.
Unmove = Callable[[Expr, fem.FunctionSpace], Expr]
_Filler = Callable[[fem.Function], np.ndarray]


class Interpolated:
    """The `function`, of which the subspace `V` holds the interpolant of `value`.

    Attributes:
        argument: The name under which the user passed it.
        terms: Pairs (θ, g) such that it is Σ θ(μ) g; ``None`` if `factor` must be interpolated.
        factor: The components of the value.
        chosen: Which interpolation points of each owned cell matter; ``None`` for all.
    """

    def __init__(
        self,
        argument: str,
        function: fem.Function,
        V: fem.FunctionSpace,
        value: Expr,
        separator: Separator,
        unmove: Unmove | None = None,
    ) -> None:
        self.argument, self.function, self._V = argument, function, V
        self.chosen: np.ndarray | None = None
        text = separator.translate.show(value)
        _require_interpolable(value, text, V)
        self._value = value = with_coordinates_of(V.mesh, value)
        value = unmove(lowered(value), V) if unmove else lowered(value)
        scalars = {i: separator.scalarize(value, i) for i in np.ndindex(value.ufl_shape)}
        self.factor = Joint(tuple(dict.fromkeys(scalars.values())), text)
        try:
            self.terms = self._separated(scalars, separator, is_moved=unmove is not None)
        except TooManyTerms:
            self.terms = None
        if self.terms is None and self._fill is None:
            raise UnsupportedExpression(
                f"has the value {text}, which DOLFINx cannot interpolate. Wrap what it compares in "
                "ufl.real, or write it as a sum of terms such as k**2*sin(x[0])."
            )

    def _separated(
        self, scalars: dict[tuple[int, ...], Expr], separator: Separator, is_moved: bool
    ) -> Terms | None:
        fields: dict[Expression, np.ndarray] = {}
        shape = self._value.ufl_shape
        for component, scalar in scalars.items():
            for summand in separator(scalar):
                if summand.inseparable is not None:
                    return None
                field = fields.setdefault(summand.coefficient, np.zeros(shape, object))
                field[component] += summand.weight * summand.integrand
        comm, spare = self._V.mesh.comm, fem.Function(self.function.function_space, dtype=SCALAR)
        fillers = {
            theta: self._compile(
                ufl.as_tensor(field.tolist()) if shape else ufl.as_ufl(field.item())
            )
            for theta, field in fields.items()
        }

        def interpolated() -> list[LocalTerm]:
            return [LocalTerm(theta, fill(spare).copy()) for theta, fill in fillers.items()]

        terms = (
            without_round_off(comm, [self._V.mesh], interpolated) if is_moved else interpolated()
        )
        return as_functions(terms, spare)

    def _compile(self, value: Expr) -> _Filler:
        """DOLFINx interpolates a mixed element only field by field."""
        compiled = [
            (V, CompiledExpression(own, V.element.interpolation_points, self._V.mesh))
            for V, own in by_field(value, self._V)
        ]

        def fill(function: fem.Function) -> np.ndarray:
            for V, expression in compiled:
                expression.interpolate_into(subfunction(function, V))
            function.x.scatter_forward()
            return function.x.array

        return fill

    @cached_property
    def _fill(self) -> _Filler | None:
        try:
            with deep_recursion():
                return self._compile(self._value)
        except Exception:  # FFCx lacks bessel_I, for one, and cannot compare complex Constants.
            return None

    def update(self, mu: np.ndarray) -> None:
        """Interpolate the untouched value, while the Constants hold `mu`."""
        if self._fill:
            self._fill(self.function)
        else:
            self.function.x.array[:] = summed_terms(self.terms or [], mu)

    def error(self, mu: np.ndarray, points: np.ndarray) -> float:
        """How far the interpolant is from the value at points of each cell; zero if unknown."""
        if not self._fill:
            return 0.0
        self.update(mu)
        gap = CompiledExpression(self._value - self.function, points, self._V.mesh)
        return largest(self._V.mesh.comm, np.nan_to_num(gap.at(self.region.entities)))

    def choose(self, dofs: np.ndarray) -> None:
        """Let the interpolation points of these dofs matter, beside those chosen before."""
        V = self._V
        if self.terms is not None or V.ufl_element().is_mixed or V.ufl_element().is_quadrature:
            return
        element, cells = V.element.basix_element, cell_dofs(V, self.region.entities)
        by_node = len(cells), element.dim, cells.shape[1] // element.dim
        weights = np.abs(element.interpolation_matrix).reshape(element.dim, -1, len(element.points))
        points = np.isin(cells, dofs).reshape(by_node).any(axis=2) @ (weights.max(axis=1) > 1e-14)
        self.chosen = points if self.chosen is None else points | self.chosen

    @property
    def region(self) -> Region:
        """The interpolation points, as if they were a quadrature rule."""
        points = [V.element.interpolation_points for V, _ in fields_of(self._V)]
        return Region.of_points(self._V.mesh, np.vstack(points))


def as_functions(terms: Iterable[LocalTerm], like: fem.Function) -> Terms:
    """From terms whose values are the owned and ghost entries of such a Function."""
    result = []
    for term in terms:
        result.append((term.coefficient, like.copy()))
        result[-1][1].x.array[:] = term.values
    return result


def summed_terms(terms: Terms, mu: np.ndarray) -> np.ndarray | int:
    """The owned and ghost entries of Σ θ(μ) g."""
    weights = Coefficients(coefficient for coefficient, _ in terms)(mu[None])[0]
    return sum(weight * g.x.array for weight, (_, g) in zip(weights, terms, strict=True))


def _require_interpolable(value: Expr, text: str, V: fem.FunctionSpace) -> None:
    if value.ufl_shape != (shape := tuple(V.value_shape)) or extract_arguments(value):
        raise UnsupportedExpression(
            f"has the value {text} of shape {value.ufl_shape}. Pass an expression of shape "
            f"{shape}, without trial or test functions."
        )
    if extract_type(value, ufl.classes.GeometricFacetQuantity):
        raise UnsupportedExpression(
            f"has the value {text}, with a quantity of facets that cannot be interpolated. Write "
            "it with coordinates, or as a Function."
        )
    for function in extract_coefficients(value):
        if function.function_space.ufl_domain() != V.ufl_domain():
            raise UnsupportedExpression(
                f"has the value {text}, with a Function of another mesh. Interpolate that onto "
                "this one first."
            )
