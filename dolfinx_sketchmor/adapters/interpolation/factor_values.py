"""An inseparable factor f(x, μ) at quadrature points, in a form that NumPy can evaluate."""

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...formulas.expressions import Expression, table
from ..numbering import orient_entities
from ..regions import Region
from ..splitting.scalarize import UnsupportedExpression
from ..splitting.translate import Translator


class FactorValues:
    """Evaluates the parts of a factor that have no parameter, once, with DOLFINx.

    `fields` holds them at this rank's quadrature points, shape (points, parts).
    """

    def __init__(
        self, factor: Expr, regions: Sequence[Region], V: fem.FunctionSpace, translate: Translator
    ) -> None:
        self.text = translate.show(factor)
        self._factor, self._translate = factor, translate
        self._parts: dict[Expr, int] = {}

        def record(part: Expr) -> Expression:
            self._parts.setdefault(part, len(self._parts))
            return table(np.zeros((1, 1)))

        translate.with_fields(self._factor, record)
        self.fields = np.concatenate([self._evaluate(V, r) for r in dict.fromkeys(regions)])

    def at(self, fields: np.ndarray) -> Expression:
        """The factor at some rows of `fields`: it evaluates to (points, parameter values)."""
        return self._translate.with_fields(
            self._factor, lambda part: table(fields[:, [self._parts[part]]])
        )

    def _evaluate(self, V: fem.FunctionSpace, region: Region) -> np.ndarray:
        mesh = V.mesh
        cell, kind, entities = mesh.basix_cell(), region.integral_type, region.entities
        parts = ufl.as_vector(list(self._parts))
        # Both sides of an interior facet are sampled: which is "+" depends on the partition.
        entities = entities if kind == "cell" else entities.reshape(-1, 2)
        at_vertices = kind == "vertex" or (kind != "cell" and mesh.topology.dim == 1)
        if kind == "ridge" or (at_vertices and extract_type(parts, classes.GeometricFacetQuantity)):
            raise UnsupportedExpression(
                f"contains {self.text} on {region.label}, where it cannot be interpolated. "
                "Write it as a sum of terms such as k**2*sin(x[0])."
            )
        orient_entities(mesh)
        if at_vertices:
            expression = fem.Expression(parts, basix.geometry(cell), comm=mesh.comm, dtype=SCALAR)
            values = expression.eval(mesh, entities[:, 0].copy())
            return values[np.arange(len(entities)), entities[:, 1]]
        cell = cell if kind == "cell" else basix.cell.subentity_types(cell)[-2][0]
        points = _points(cell, region, V.ufl_element().polyset_type)
        expression = fem.Expression(parts, points, comm=mesh.comm, dtype=SCALAR)
        return expression.eval(mesh, entities).reshape(-1, len(self._parts))


def _points(cell: basix.CellType, region: Region, polyset: basix.PolysetType) -> np.ndarray:
    rule = region.metadata.get("quadrature_rule", "default")
    if rule == "custom":
        return np.asarray(region.metadata["quadrature_points"])
    if rule == "vertex":
        return basix.geometry(cell)
    degree = region.metadata["quadrature_degree"]
    return basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(rule), polyset)[0]
