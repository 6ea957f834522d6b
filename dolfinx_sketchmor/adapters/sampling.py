"""Formulas in x and μ at the quadrature points of a region, in a form that NumPy can evaluate."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr

from ..formulas.expressions import ONE, ZERO, Expression, table
from .expressions import CompiledExpression
from .meshes import Meshes
from .regions import Region
from .splitting.leaves import Side, terminal_of
from .splitting.scalarize import UnsupportedExpression
from .splitting.translate import Translator

# For a Function whose values hold parameters, pairs (c, g) such that it is Σ c(μ) g.
Expanded = Mapping[fem.Function, Sequence[tuple[Expression, np.ndarray]]]


def terms_of_function(
    function: fem.Function, translate: Translator, expanded: Expanded
) -> Sequence[tuple[Expression, np.ndarray]]:
    """Those of a varying Function: exact, or as far as it is `expanded` yet."""
    if (terms := translate.varying[function].terms) is None:
        return expanded.get(function, [])
    return [(coefficient, g.x.array) for coefficient, g in terms]


class Sampler:
    """Evaluates the parts of some scalars that have no parameter, with DOLFINx.

    Each part is a column of the *fields*. A varying Function has one for each term.
    """

    def __init__(
        self, scalars: Sequence[Expr], translate: Translator, meshes: Meshes, expanded: Expanded
    ) -> None:
        self._scalars, self._translate = scalars, translate
        self._meshes = meshes
        self._expanded = {
            function: terms_of_function(function, translate, expanded)
            for scalar in scalars
            for function in extract_coefficients(scalar)
            if function in translate.varying
        }
        self._columns: dict[tuple[Expr, Side], list[tuple[Expression, int]]] = {}
        self._width = 0
        translate.with_fields(scalars, self._record)

    def _record(self, part: Expr, side: Side) -> Expression:
        terminal = terminal_of(part)
        terms = self._expanded[terminal] if terminal in self._expanded else [(ONE, None)]
        self._columns[part, side] = [(c, self._width + i) for i, (c, _) in enumerate(terms)]
        self._width += len(terms)
        return table(np.zeros((1, 1)))

    def formulas(self, column: Callable[[int], Expression]) -> list[Expression]:
        """The scalars, where `column` gives the value of each field."""

        def field(part: Expr, side: Side) -> Expression:
            return sum((c * column(index) for c, index in self._columns[part, side]), ZERO)

        return self._translate.with_fields(self._scalars, field)

    def fields(self, region: Region, both_ways: bool) -> tuple[np.ndarray, np.ndarray]:
        """The fields and x on each entity, both of shape (entities, points, columns).

        Which side of a facet is "+" depends on the partition; `both_ways` takes each in turn.
        """
        sides = region.sides
        if both_ways and sides.shape[1] == 2:
            sides = np.stack([sides, sides[:, ::-1]], axis=1).reshape(-1, 2, 2)
        parts = [
            [key for key in self._columns if (key[1] == "-") == is_second]
            for is_second in (False, True)
        ]
        for position, keys in enumerate(parts):
            for function in {f for part, _ in keys for f in extract_coefficients(part)}:
                cells = self._meshes.cells_on(function.function_space.mesh, region.mesh, sides)
                sides = sides[cells[:, position] >= 0]
        fields, x = self._on_side(parts[0], region, sides[:, 0])
        if parts[1]:
            more, other = self._on_side(parts[1], region, sides[:, 1])
            fields += np.take_along_axis(more, nearest_points(x, other)[..., None], axis=1)
        return fields, x

    def _on_side(
        self, keys: list[tuple[Expr, Side]], region: Region, entities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        parts = [part for part, _ in keys]
        vector = ufl.as_vector([*parts, *ufl.SpatialCoordinate(region.mesh)])
        evaluate = evaluator(vector, region, self._meshes)
        varying = [f for f in extract_coefficients(vector) if f in self._expanded]
        own = [function.x.array.copy() for function in varying]
        try:
            for term in range(max([1, *(len(self._expanded[f]) for f in varying)])):
                for function in varying:
                    for _, array in self._expanded[function][term : term + 1]:
                        function.x.array[:] = array
                values = evaluate(entities)
                if not term:
                    fields = np.zeros((*values.shape[:2], self._width), values.dtype)
                for position, key in enumerate(keys):
                    for _, index in self._columns[key][term : term + 1]:
                        fields[:, :, index] = values[:, :, position]
        finally:
            for function, array in zip(varying, own, strict=True):
                function.x.array[:] = array
        return fields, values[:, :, len(parts) :].real


def nearest_points(x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where each point of an entity is among the `other`: two cells may count them differently."""
    return np.linalg.norm(x[:, :, None] - other[:, None], axis=3).argmin(axis=2)


def _is_at_vertices(region: Region) -> bool:
    kind = region.integral_type
    return kind == "vertex" or (kind != "cell" and region.mesh.topology.dim == 1)


def require_samples(scalars: Sequence[Expr], text: str, region: Region) -> None:
    """Refuse what DOLFINx cannot evaluate on the region."""
    of_facets = any(extract_type(each, classes.GeometricFacetQuantity) for each in scalars)
    if region.integral_type == "ridge" or (_is_at_vertices(region) and of_facets):
        raise UnsupportedExpression(
            f"contains {text} on {region.label}, where it cannot be interpolated. "
            "Write it as a sum of terms such as k**2*sin(x[0])."
        )


def evaluator(vector: Expr, region: Region, meshes: Meshes) -> Callable[[np.ndarray], Any]:
    """Its values at the quadrature points, as a function of pairs of cell and local entity."""
    mesh, maps = region.mesh, meshes.entity_maps
    if not _is_at_vertices(region):
        expression = CompiledExpression(vector, _rule(region)[0], mesh, maps)
        return lambda pairs: expression.at(pairs[:, 0] if region.integral_type == "cell" else pairs)
    versions = [vector]
    if extract_type(vector, ufl.FacetNormal):  # It points backwards at a line's first vertex.
        tangent = ufl.Jacobian(mesh)[:, 0]
        tangent = tangent / ufl.sqrt(ufl.dot(tangent, tangent))
        versions = [ufl.replace(vector, {ufl.FacetNormal(mesh): s * tangent}) for s in (-1, 1)]
    corners = basix.geometry(mesh.basix_cell())
    compiled = [CompiledExpression(own, corners, mesh, maps) for own in versions]

    def at(pairs: np.ndarray) -> np.ndarray:
        values = np.array([own.at(pairs[:, 0]) for own in compiled])
        return values[pairs[:, 1] % len(values), np.arange(len(pairs)), pairs[:, 1], None]

    return at


def quadrature_weights(region: Region) -> np.ndarray:
    """Those of the points on the reference cell or facet."""
    return np.ones(1) if _is_at_vertices(region) else _rule(region)[1]


def _rule(region: Region) -> tuple[np.ndarray, np.ndarray]:
    cell, given = region.mesh.basix_cell(), region.metadata
    cell = cell if region.integral_type == "cell" else basix.cell.subentity_types(cell)[-2][0]
    rule = given.get("quadrature_rule", "default")
    if rule == "custom":
        return np.asarray(given["quadrature_points"]), np.asarray(given.get("quadrature_weights"))
    if rule == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    kind = basix.quadrature.string_to_type(rule)
    return basix.make_quadrature(cell, given["quadrature_degree"], kind, region.polyset)
