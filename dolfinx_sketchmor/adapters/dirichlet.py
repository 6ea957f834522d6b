"""Dirichlet conditions as an affine sum of boundary values."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, require_same_on_all_ranks
from ..formulas.expressions import ONE, Expression
from ..system.terms import LocalTerm
from .constants import ParameterConstants
from .numbering import cell_dofs
from .space import Space, subfunction
from .splitting.scalarize import UnsupportedExpression, lowered, reading
from .splitting.separate import Separator

Pieces = Iterator[tuple[Expression, np.ndarray]]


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


class BoundaryData:
    """The conditions in order; where they overlap the last one holds, as in DOLFINx.

    `terms` are the boundary values, which depend on `constants` and are zero at the `free` dofs.
    """

    def __init__(
        self, bcs: Any, space: Space, constants: ParameterConstants, separator: Separator
    ) -> None:
        self._space, self._parameters, self._separator = space, constants, separator
        self.free = np.ones(space.owned, bool)
        self.constants: set[fem.Constant] = set()
        values: dict[Expression, np.ndarray] = {}
        bcs = bcs if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
        for index, bc in enumerate(bcs):
            with reading(f"bcs[{index}]"):
                dofs, pieces = self._read(bc)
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
        whole, own = self._space.V._cpp_object, getattr(own, "_cpp_object", own)
        if not isinstance(own, type(whole)) or not whole.contains(own):
            raise UnsupportedExpression(
                "is on another function space than a. Create it on that space or a subspace of it."
            )
        if isinstance(bc, DirichletProfile):
            return self._profile_dofs(bc), self._profile_pieces(bc)
        if not type(bc._cpp_object).__name__.endswith(SCALAR.name):
            raise UnsupportedExpression(
                f"does not hold {SCALAR}. Create its value with dolfinx.default_scalar_type."
            )
        return bc.dof_indices()[0], self._pieces(bc)

    def _pieces(self, bc: fem.DirichletBC) -> Pieces:
        def boundary_values() -> np.ndarray:
            values = np.zeros(self._space.local_size, SCALAR)
            bc.set(values)
            return values

        parameters = self._parameters.by_name.values()
        constant = next((c for c in parameters if bc.g is c._cpp_object), None)
        if constant is None:
            yield ONE, boundary_values()
            return
        self.constants.add(constant)
        for component in np.ndindex(constant.ufl_shape):
            entry = self._separator.translate(constant[component] if component else constant)
            unit = np.zeros(len(self._parameters.parameters.labels), SCALAR)
            unit[entry.value[0]] = 1
            with self._parameters.holding(unit):
                values = boundary_values()
            yield entry, values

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

    def _profile_pieces(self, bc: DirichletProfile) -> Pieces:
        value, shape = _as_expression(bc.value), tuple(bc.V.value_shape)
        if value.ufl_shape != shape or extract_arguments(value):
            raise UnsupportedExpression(
                f"has the value {value!s:.200} of shape {value.ufl_shape}. Pass an expression of "
                f"shape {shape}, without trial or test functions."
            )
        if extract_type(value, ufl.classes.GeometricFacetQuantity):
            raise UnsupportedExpression(
                f"has the value {self._separator.translate.show(value)}, with a quantity of facets "
                "that cannot be interpolated. Write it with coordinates, or as a Function."
            )
        self.constants.update(extract_constants(value))
        value = lowered(value)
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
        # A plain number has no mesh, which compiling needs.
        one = fem.Constant(bc.V.mesh, SCALAR.type(1))
        for coefficient, field in fields.items():
            expression = one * (ufl.as_tensor(field.tolist()) if shape else field.item())
            whole = fem.Function(self._space.V, dtype=SCALAR)
            part = subfunction(whole, bc.V)
            points = bc.V.element.interpolation_points
            part.interpolate(fem.Expression(expression, points, bc.V.mesh.comm, dtype=SCALAR))
            yield coefficient, whole.x.array


def _as_expression(value: Any) -> Expr:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    try:
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except ValueError:
        raise UnsupportedExpression(
            f"has a {type(value).__name__} as its value. Pass a UFL expression, written with "
            "ufl.SpatialCoordinate."
        ) from None
