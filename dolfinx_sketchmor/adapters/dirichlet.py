"""Dirichlet conditions as an affine sum of boundary values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, require_same_on_all_ranks
from ..formulas.coefficients import Coefficients
from ..formulas.expressions import ONE, Expression
from ..system.terms import LocalTerm
from .constants import ParameterConstants
from .data import ReadData
from .internals import contains, stored_values, unwrapped
from .numbering import cell_dofs
from .space import Space, subfunction
from .splitting.scalarize import UnsupportedExpression, deep_recursion, lowered, reading
from .splitting.separate import Separator

Pieces = Iterator[tuple[Expression, np.ndarray]]
# Writes one condition's values, for what the Constants hold, into the owned and ghost entries.
Setter = Callable[[np.ndarray], None]


@dataclass(frozen=True)
class DirichletProfile:
    """A Dirichlet condition whose value is a UFL expression of space and the parameters.

    It goes in ``bcs`` beside DOLFINx's own conditions, and means the interpolant of `value`.

    Attributes:
        value: A sum of terms θ(μ) g(x), in the shape of the space's values.
        dofs: What ``fem.locate_dofs_topological`` or ``locate_dofs_geometrical`` returns.
        V: The space or subspace that the condition is on.
    """

    value: Expr
    dofs: Any
    V: fem.FunctionSpace


def listed(bcs: Any) -> list[Any]:
    """The argument `bcs` as a list of its own."""
    return list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]


def boundary_values(setters: Sequence[Setter], space: Space) -> np.ndarray:
    """The owned entries as DOLFINx sets them, zero at the free dofs."""
    values = np.zeros(space.local_size, SCALAR)
    for setter in setters:
        setter(values)
    return values[: space.owned]


class BoundaryData:
    """The conditions in order; where they overlap the last one holds, as in DOLFINx.

    `terms` are the boundary values, which depend on `constants` and are zero at the `free` dofs.
    `setters` give the same from the untouched conditions.
    """

    def __init__(
        self,
        bcs: list[Any],
        space: Space,
        constants: ParameterConstants,
        separator: Separator,
        data: ReadData,
    ) -> None:
        self._space, self._parameters, self._separator = space, constants, separator
        self.free = np.ones(space.owned, bool)
        self.constants: set[fem.Constant] = set()
        self.setters: list[Setter] = []
        values: dict[Expression, np.ndarray] = {}
        for index, bc in enumerate(bcs):
            with reading(name := f"bcs[{index}]"):
                dofs, pieces = self._read(bc)
                if isinstance(bc, DirichletProfile):
                    data.add_terminals(name, _as_expression(bc.value))
                else:
                    data.add(name, bc.g)
                dofs = dofs[dofs < space.owned]
                self.free[dofs] = False
                for earlier in values.values():
                    earlier[dofs] = 0
                for coefficient, piece in pieces:
                    if any_rank(space.comm, not np.isfinite(piece[dofs]).all()):
                        raise UnsupportedExpression("has values that are not finite. Check them.")
                    total = values.setdefault(coefficient, np.zeros(space.owned, SCALAR))
                    total[dofs] += piece[dofs]
        remedy = "Give all ranks the same conditions, with the same numbers in them."
        require_same_on_all_ranks(space.comm, "bcs", list(values), remedy)
        self.terms = [LocalTerm(coefficient, vector) for coefficient, vector in values.items()]

    def _read(self, bc: Any) -> tuple[np.ndarray, Pieces]:
        if not isinstance(bc, fem.DirichletBC | DirichletProfile):
            raise UnsupportedExpression(
                f"is a {type(bc).__name__}. Pass a fem.dirichletbc or a DirichletProfile."
            )
        own = bc.V if isinstance(bc, DirichletProfile) else bc.function_space
        if not contains(self._space.V, own):
            raise UnsupportedExpression(
                "is on another function space than a. Create it on that space or a subspace of it."
            )
        if isinstance(bc, DirichletProfile):
            dofs = self._profile_dofs(bc)
            return dofs, self._profile_pieces(bc, dofs)
        if stored_values(bc.g).dtype != SCALAR:
            raise UnsupportedExpression(
                f"does not hold {SCALAR}. Create its value with dolfinx.default_scalar_type."
            )
        self.setters.append(bc.set)
        return bc.dof_indices()[0], self._pieces(bc)

    def _pieces(self, bc: fem.DirichletBC) -> Pieces:
        parameters = self._parameters.by_name.values()
        constant = next((c for c in parameters if unwrapped(bc.g) is unwrapped(c)), None)
        if constant is None:
            yield ONE, self._fixed_values(bc)
            return
        self.constants.add(constant)
        for component in np.ndindex(constant.ufl_shape):
            entry = self._separator.translate(constant[component] if component else constant)
            unit = np.zeros(len(self._parameters.parameters.labels), SCALAR)
            unit[entry.value[0]] = 1
            with self._parameters.holding(unit):
                values = boundary_values([bc.set], self._space)
            yield entry, values

    def _fixed_values(self, bc: fem.DirichletBC) -> np.ndarray:
        """A parameter that is taken for data would be frozen, and no residual would show it."""
        values = boundary_values([bc.set], self._space)
        with self._parameters.holding(np.where(self._parameters.current() == 1, 2, 1)):
            others = boundary_values([bc.set], self._space)
        if any_rank(self._space.comm, not np.array_equal(values, others, equal_nan=True)):
            raise UnsupportedExpression(
                "changes with a parameter, but this version of DOLFINx does not say with which. "
                "Pass DirichletProfile(constant, dofs, V) in its place, and report this."
            )
        return values

    def _profile_dofs(self, bc: DirichletProfile) -> np.ndarray:
        dofs, block = np.asarray(bc.dofs), bc.V.dofmap.bs
        is_valid = dofs.ndim in (1, 2) and (dofs.dtype.kind in "iu" or not dofs.size)
        if is_valid:
            dofs = dofs[0] if dofs.ndim == 2 else (dofs[:, None] * block + np.arange(block)).ravel()
            is_valid = bool(np.isin(dofs, cell_dofs(bc.V, slice(None))).all())
        if any_rank(self._space.comm, not is_valid):
            raise UnsupportedExpression(
                "has dofs that are not dofs of its V. Pass what fem.locate_dofs_topological "
                "returns for that very space."
            )
        return dofs.astype(int)

    def _profile_pieces(self, bc: DirichletProfile, dofs: np.ndarray) -> Pieces:
        value, shape = _as_expression(bc.value), tuple(bc.V.value_shape)
        if value.ufl_shape != shape or extract_arguments(value):
            raise UnsupportedExpression(
                f"has the value {self._separator.translate.show(value)} of shape "
                f"{value.ufl_shape}. Pass an expression of shape {shape}, without trial or test "
                "functions."
            )
        if extract_type(value, ufl.classes.GeometricFacetQuantity):
            raise UnsupportedExpression(
                f"has the value {self._separator.translate.show(value)}, with a quantity of facets "
                "that cannot be interpolated. Write it with coordinates, or as a Function."
            )
        self.constants.update(extract_constants(value))
        untouched, value = value, lowered(value)
        fields: dict[Expression, np.ndarray] = {}
        for component in np.ndindex(shape):
            for summand in self._separator(self._separator.scalarize(value, component)):
                if summand.inseparable is not None:
                    raise UnsupportedExpression(
                        f"contains {self._separator.translate.show(summand.inseparable)}, which "
                        "is not a sum of terms like k**2*sin(x[0]), so its values could not be "
                        "exact. Expand it in such terms, or impose it weakly in the forms."
                    )
                field = fields.setdefault(summand.coefficient, np.zeros(shape, object))
                field[component] += summand.weight * summand.integrand
        terms = {}
        for coefficient, field in fields.items():
            expression = ufl.as_tensor(field.tolist()) if shape else field.item()
            values = _interpolator(expression, bc.V, self._space)()
            terms[coefficient] = values[dofs]
            yield coefficient, values
        self.setters.append(
            _ProfileSetter(untouched, bc.V, dofs, terms, self._space, self._parameters)
        )


@dataclass
class _ProfileSetter:
    """Interpolates the untouched `value`. Its `terms` at the `dofs` stand in if DOLFINx cannot."""

    value: Expr
    V: fem.FunctionSpace
    dofs: np.ndarray
    terms: dict[Expression, np.ndarray]
    space: Space
    parameters: ParameterConstants

    @cached_property
    def _interpolate(self) -> Callable[[], np.ndarray] | None:
        try:
            with deep_recursion():
                return _interpolator(self.value, self.V, self.space)
        except Exception:  # FFCx lacks bessel_I, for one, and cannot compare complex Constants.
            return None

    def __call__(self, values: np.ndarray) -> None:
        if self._interpolate:
            values[self.dofs] = self._interpolate()[self.dofs]
        else:
            weights = Coefficients(self.terms)(self.parameters.current()[None])[0]
            values[self.dofs] = sum(map(np.multiply, weights, self.terms.values()))


def _interpolator(value: Any, V: fem.FunctionSpace, space: Space) -> Callable[[], np.ndarray]:
    """A function that interpolates `value` in the subspace `V`, and gives all local entries."""
    # A plain number has no mesh, which compiling needs.
    one, points = fem.Constant(V.mesh, SCALAR.type(1)), V.element.interpolation_points
    expression = fem.Expression(one * value, points, comm=V.mesh.comm, dtype=SCALAR)

    def interpolate() -> np.ndarray:
        whole = fem.Function(space.V, dtype=SCALAR)
        subfunction(whole, V).interpolate(expression)
        return whole.x.array

    return interpolate


def _as_expression(value: Any) -> Expr:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    try:
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except ValueError:
        raise UnsupportedExpression(
            f"has a {type(value).__name__} as its value. Pass a UFL expression, written with "
            "ufl.SpatialCoordinate."
        ) from None
