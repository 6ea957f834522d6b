"""The map of one mesh: as a Function, and as a few affine pieces if it is that."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...distributed.ranks import largest
from ...formulas.expressions import ZERO, Expression, apply, number
from ...formulas.relations import Expander
from ...system.terms import LocalTerm
from ..expressions import CompiledExpression
from ..internals import cell_nodes
from ..meshes import extent
from ..splitting.scalarize import lowered
from ..splitting.separate import Separator
from ..varying.function import Terms, as_functions
from .few_values import few_values
from .pull_back import Map, PullBack, adjugate_and_volume

# Each piece adds its own terms, so beyond this many an interpolation is shorter.
MAX_PIECES = 64


class Motion:
    """Where the nodes of `mesh` go.

    Attributes:
        function: Their new places, in the mesh's own element.
        terms: That as Σ θ(μ) g, if it is separable.
        corners: Those of each cell, unless F is constant in it and so says where they go.
        is_smooth: Whether the user's formula bends cells, so that it is not affine in pieces.
        symbols: The Constants that stand for real formulas in the affine `pieces`.
    """

    def __init__(self, mesh: Mesh, separator: Separator) -> None:
        self.mesh, self._separator = mesh, separator
        V = fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())
        self.function = fem.Function(V, name="shape", dtype=SCALAR)
        self.terms: Terms | None = None
        self.is_smooth = False
        self.symbols: set[Expr] = set()
        self._dofs = np.zeros(len(mesh.geometry.x), int)
        self._dofs[cell_nodes(mesh)] = V.dofmap.list
        self._dim = mesh.geometry.dim
        self._is_manifold = mesh.topology.dim < self._dim
        is_simplex = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        self.corners = None if is_simplex else _Corners(self)

    def at_nodes(self, array: np.ndarray) -> np.ndarray:
        """A row for each node, from the entries of a Function."""
        return array.real.reshape(-1, self._dim)[self._dofs]

    def from_nodes(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `at_nodes`."""
        array = np.zeros_like(self.function.x.array)
        array.reshape(-1, self._dim)[self._dofs] = rows
        return array

    @property
    def _tangential(self) -> Expr:
        return ufl.dot(ufl.Jacobian(self.mesh), ufl.JacobianInverse(self.mesh))

    @cached_property
    def general(self) -> PullBack:
        """The pull-back in terms of `function`."""
        F, x = ufl.grad(self.function), ufl.SpatialCoordinate(self.mesh)
        position = [x[i] if self._keeps(i) else self.function[i] for i in range(self._dim)]
        inverse = adjugate_and_volume(F, self._tangential if self._is_manifold else None)
        corners = self.corners.function if self.corners else None
        mapping = Map(ufl.as_vector(position), F, *inverse, corners)
        return PullBack(mapping, self.mesh, self._separator.scalarize)

    def _keeps(self, axis: int) -> bool:
        """Whether a coordinate never changes, so that any formula of it stays separable."""
        gaps, fixed = [], -self.mesh.geometry.x[:, axis]
        for coefficient, g in self.terms or ():
            column = self.at_nodes(g.x.array)[:, axis]
            if coefficient.op == "number":
                fixed = fixed + coefficient.value * column
            else:
                gaps.append(column)
        gap = largest(self.mesh.comm, np.array([fixed, *gaps]))
        return self.terms is not None and gap <= 1e-14 * extent(self.mesh)

    @cached_property
    def _local_maps(self) -> CompiledExpression:
        x, F = ufl.SpatialCoordinate(self.mesh), ufl.grad(self.function)
        rows = [F, self._tangential] if self._is_manifold else [F]
        entries = [M[index] for M in rows for index in np.ndindex(M.ufl_shape)]
        vector = ufl.as_vector([*(self.function - ufl.dot(F, x)), *entries])
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        points = basix.geometry(self.mesh.basix_cell()).mean(axis=0, keepdims=True)
        if self.corners:
            points = np.vstack([points, element.basix_element.points])
        return CompiledExpression(vector, points, self.mesh)

    def local_maps(self, array: np.ndarray) -> np.ndarray:
        """For a g, at points of each owned and ghost cell: g - ∇g x, ∇g, and any projector."""
        own = self.function.x.array.copy()
        self.function.x.array[:] = array
        values = self._local_maps.at(np.arange(len(cell_nodes(self.mesh)), dtype=np.int32))
        self.function.x.array[:] = own
        return values.real

    @cached_property
    def pieces(self) -> tuple[np.ndarray, list[tuple[PullBack, Expression]]] | None:
        """The piece of each cell, and for each its pull-back and its change of volume."""
        if self.terms is None or self.is_smooth:
            return None
        comm, d, length = self.mesh.comm, self._dim, extent(self.mesh)
        reach = max(largest(comm, self.mesh.geometry.x), length)
        labels, values = np.zeros(len(cell_nodes(self.mesh)), int), [np.zeros(0, object)]
        for coefficient, g in self.terms:
            samples = self.local_maps(g.x.array)
            slope = largest(comm, samples[..., d : d + d * d]) + largest(comm, g.x.array) / reach
            scales = np.r_[[slope * reach] * d, [slope] * d * d, [1] * d * d][: samples.shape[2]]
            if (found := few_values(comm, samples, scales, MAX_PIECES)) is None:
                return None
            pairs = labels * MAX_PIECES + found[0]
            present = np.unique(np.concatenate(comm.allgather(np.unique(pairs))))
            if len(present) > MAX_PIECES:
                return None
            labels = np.searchsorted(present, pairs)
            values = [
                _added(values[pair // MAX_PIECES], coefficient, found[1][pair % MAX_PIECES], d)
                for pair in present
            ]
        return labels, [self._piece(own) for own in values]

    def _piece(self, values: np.ndarray) -> tuple[PullBack, Expression]:
        d, separator = self._dim, self._separator

        def formulas(tensor: Expr) -> list[Expression]:
            tensor = lowered(ufl.as_ufl(tensor))
            scalars = (separator.scalarize(tensor, i) for i in np.ndindex(tensor.ufl_shape))
            return list(map(separator.translate, scalars))

        # A sum cancels against its own inverse only as one opaque factor.
        entries = values[d : d + d * d].reshape(d, d).copy()
        if any(all(entry is ZERO for entry in entries[half]) for half in _triangles(d)):
            entries[np.diag_indices(d)] = list(map(_opaque, entries.diagonal()))
        shift, F = ufl.as_vector(self._symbols(values[:d])), self._matrix(entries.ravel())
        tangential = self._matrix(values[d + d * d :]) if self._is_manifold else None
        adjugate, (volume,) = map(formulas, adjugate_and_volume(F, tangential))
        (symbol,) = self._symbols([_opaque(volume)])
        position = ufl.dot(F, ufl.SpatialCoordinate(self.mesh)) + shift
        mapping = Map(position, F, self._matrix(adjugate), symbol)
        return PullBack(mapping, self.mesh, separator.scalarize), volume

    def _matrix(self, formulas: np.ndarray | list[Expression]) -> Expr:
        symbols, d = self._symbols(formulas), self._dim
        return ufl.as_matrix([symbols[row * d : (row + 1) * d] for row in range(d)])

    def _symbols(self, formulas: np.ndarray | list[Expression]) -> list[Expr]:
        found = [self._separator.translate.symbol(own, self.mesh.ufl_domain()) for own in formulas]
        self.symbols.update(found)
        return found


class _Corners:
    """The moved vertices of each cell as a DG0 Function, which cell sizes are made from."""

    def __init__(self, motion: Motion) -> None:
        self._motion, mesh = motion, motion.mesh
        self._nodes = cell_nodes(mesh)[:, : len(basix.geometry(mesh.basix_cell()))]
        V = fem.functionspace(mesh, ("DG", 0, (self._nodes.shape[1], mesh.geometry.dim)))
        self.function = fem.Function(V, name="corners", dtype=SCALAR)

    def follow(self, array: np.ndarray) -> np.ndarray:
        """The entries of its Function, from those of the motion's."""
        result, dofmap = np.empty_like(self.function.x.array), self.function.function_space.dofmap
        by_cell = result.reshape(-1, *self.function.ufl_shape)
        by_cell[dofmap.list[:, 0]] = self._motion.at_nodes(array)[self._nodes]
        return result

    @cached_property
    def terms(self) -> Terms | None:
        """As those of the motion."""
        if (terms := self._motion.terms) is None:
            return None
        return as_functions((LocalTerm(c, self.follow(g.x.array)) for c, g in terms), self.function)


def _triangles(dim: int) -> tuple[Any, Any]:
    return np.triu_indices(dim, 1), np.tril_indices(dim, -1)


def _opaque(formula: Expression) -> Expression:
    return apply("real", formula) if len(Expander().expand(formula)) > 1 else formula


def _added(total: np.ndarray, coefficient: Expression, values: np.ndarray, dim: int) -> np.ndarray:
    """Formulas for the entries of `Motion.local_maps`, with one more term."""
    moving = dim + dim * dim
    earlier = total[:moving] if len(total) else [ZERO] * moving
    sums = [own + coefficient * value for own, value in zip(earlier, values[:moving], strict=True)]
    return np.array([*sums, *map(number, values[moving:])], object)
