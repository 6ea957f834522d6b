"""UFL expressions compiled for one mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..distributed.arrays import SCALAR
from .numbering import orient_entities
from .splitting.leaves import components, reshaped
from .splitting.scalarize import UnsupportedExpression


class CompiledExpression:
    """A ``fem.Expression`` that may hold the Constants and the x of any mesh, as a form may."""

    def __init__(
        self, value: Expr, points: np.ndarray, mesh: Mesh, entity_maps: Sequence[EntityMap] = ()
    ) -> None:
        self._mesh, domain = mesh, mesh.ufl_domain()
        self._twins = {
            constant: fem.Constant(mesh, constant.value.copy())
            for constant in extract_constants(value)
            if constant.ufl_domain() != domain
        }
        value = ufl.replace(value, self._twins) if self._twins else value
        value = with_coordinates_of(mesh, value)
        if not extract_domains(value):  # Plain numbers have no mesh to compile for.
            zero = fem.Constant(mesh, SCALAR.type(0))
            value = reshaped([own + zero for own in components(value)], value.ufl_shape)
        is_foreign = any(
            f.function_space.ufl_domain() != domain for f in extract_coefficients(value)
        )
        options: dict[str, Any] = {"entity_maps": list(entity_maps)} if is_foreign else {}
        orient_entities(mesh)
        self._compiled = fem.Expression(value, points, comm=mesh.comm, dtype=SCALAR, **options)

    def _current(self) -> fem.Expression:
        for constant, twin in self._twins.items():
            twin.value = constant.value
        return self._compiled

    def at(self, entities: np.ndarray) -> np.ndarray:
        """The values on cells, or on pairs of a cell and its facet: (entities, points, ...)."""
        return self._current().eval(self._mesh, np.ascontiguousarray(entities))

    def interpolate_into(self, function: fem.Function) -> None:
        """Set a Function whose interpolation points these are."""
        function.interpolate(self._current())


def with_coordinates_of(mesh: Mesh, value: Expr) -> Expr:
    """The expression with the x of `mesh` in place of any other's."""
    own = ufl.SpatialCoordinate(mesh)
    others = extract_type(value, ufl.SpatialCoordinate) - {own}
    return ufl.replace(value, dict.fromkeys(others, own)) if others else value


def as_expression(value: Any) -> Expr:
    """What the user passed as a number, nested lists or UFL."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    try:
        found = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except ValueError:
        found = None
    if not isinstance(found, Expr):
        raise UnsupportedExpression(
            f"has a {type(value).__name__} as its value. Pass a UFL expression, written with "
            "ufl.SpatialCoordinate."
        )
    if found.ufl_free_indices:
        raise UnsupportedExpression("has a free index. Wrap it in ufl.as_tensor.")
    if SCALAR.kind != "c" and extract_type(found, ufl.classes.ComplexValue):
        raise UnsupportedExpression("has a complex number. Use a complex build of DOLFINx.")
    return found
