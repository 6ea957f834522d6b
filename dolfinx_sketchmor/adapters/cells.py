"""Names for the cells that do not depend on the partition, and that another mesh can take over."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..distributed.directory import has_repeats, mixed
from ..distributed.ranks import any_rank, largest, summed
from ..embeddings.base import Chunk, Spread
from ..embeddings.sparse_sign import SparseSign
from .internals import cell_nodes, input_cell_indices

# A record is a cell's name, followed by three bits for each of up to eight corners.
_CORNER_BITS, _NAME_SHIFT = 3, 24
# Coordinates are rounded this far from the grid's lines, on which round numbers would lie.
_OFFSET = 0.3183


class CellNames(NamedTuple):
    """What an earlier mesh called each owned and ghost cell, and each corner of it.

    `corners` is ``None`` if the corners are in the same order on all ranks.
    """

    names: np.ndarray
    corners: np.ndarray | None = None


def cell_names(mesh: Mesh) -> np.ndarray:
    """A distinct int64 for each owned and ghost cell. Collective.

    It is the cell's index in the mesh's input. Where that is missing or repeats, it is the global
    index, which depends on the partition.
    """
    cells, names = mesh.topology.index_map(mesh.topology.dim), input_cell_indices(mesh)
    is_missing = len(names) != cells.size_local + cells.num_ghosts or (names < 0).any()
    if any_rank(mesh.comm, is_missing) or has_repeats(mesh.comm, names[: cells.size_local]):
        return np.concatenate([np.arange(*cells.local_range, dtype=np.int64), cells.ghosts])
    return names


class Cells:
    """The cells of a space as they are now, under their own names or `given` ones. Collective.

    Attributes:
        names: Of the owned cells, and then of the ghosts.
        points: A copy of the coordinates: the user may go on to move the mesh.
    """

    def __init__(self, V: fem.FunctionSpace, given: CellNames | None = None) -> None:
        self._V, self._comm, self.points = V, V.mesh.comm, np.array(V.mesh.geometry.x, float)
        self.names, self._corners = given or CellNames(cell_names(V.mesh))
        self.owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
        self._corner_count = len(basix.geometry(V.mesh.basix_cell()))

    def in_named_order(self, dofs: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The dofs of some cells, each in the order that the cell has under its name."""
        if self._corners is None:
            return dofs
        return _reordered(dofs, self._corners[cells], partial(_dof_places, self._V))

    def _nodes(self) -> np.ndarray:
        """The same for the nodes of the owned cells."""
        nodes = cell_nodes(self._V.mesh)[: self.owned]
        if self._corners is None:
            return nodes
        element = self._V.mesh.ufl_domain().ufl_coordinate_element().basix_element
        return _reordered(nodes, self._corners[: self.owned], partial(_point_places, element))

    @cached_property
    def digest(self) -> np.ndarray:
        """Five non-negative floats that change with the cells, their names or the coordinates.

        On any number of ranks they agree to round-off, relative to each entry.
        """
        nodes, names, embedding = self._nodes(), self.names[: self.owned], SparseSign(32)
        # The fourth column tells a mesh from its mirror image.
        points = np.column_stack([self.points, np.maximum(self.points, 0).sum(axis=1)])
        sums = embedding.new_sums(points.shape[1])
        for corner in range(nodes.shape[1]):
            keys = (names * nodes.shape[1] + corner).astype(np.uint64)
            embedding.accumulate(sums, Chunk(points[nodes[:, corner]], keys, 0), Spread(0, 1, 0))
        norms = np.linalg.norm(summed(self._comm, sums), axis=0)
        return np.append(norms, self._comm.allreduce(len(nodes)))

    @cached_property
    def grid(self) -> float:
        """Fine enough to tell the nodes apart, and far coarser than a text file's round-off."""
        nodes = self._nodes()[:, : self._corner_count]
        edges = (self.points[column] - self.points[nodes[:, 0]] for column in nodes.T[1:])
        shortest = min(np.abs(edge).max(axis=1).min(initial=np.inf) for edge in edges)
        finest = 1e-15 * largest(self._comm, self.points)
        return float(max(self._comm.allreduce(shortest, MPI.MIN) / 1024, finest))

    @cached_property
    def table(self) -> tuple[float, np.ndarray, np.ndarray]:
        """A grid size, and what `on_grid` gives for it."""
        return self.grid, *self.on_grid(self.grid)

    def on_grid(self, grid: float) -> tuple[np.ndarray, np.ndarray]:
        """For each owned cell a hash of its place on the grid, and a record."""
        places, orders = self._located(self._nodes()[:, : self._corner_count], grid)
        codes = (orders << _CORNER_BITS * np.arange(self._corner_count)).sum(axis=1)
        return places, (self.names[: self.owned] << _NAME_SHIFT) + codes

    def _located(self, corners: np.ndarray, grid: float) -> tuple[np.ndarray, np.ndarray]:
        """For each cell a hash of the set of its corners, and the order that sorts them."""
        hashes = np.zeros(len(self.points), np.uint64)
        with np.errstate(all="ignore"):  # Another mesh may not fit on the grid.
            for column in np.floor(self.points / grid + _OFFSET).astype(np.int64).T:
                hashes = mixed(hashes + column.view(np.uint64) + np.uint64(1))
        return hashes[corners].sum(axis=1).view(np.int64), np.argsort(hashes[corners], axis=1)

    def renamed(self, grid: float, records_at: Callable[[np.ndarray], np.ndarray]) -> Any:
        """The `CellNames` from another mesh's `table`; ``None`` unless it has all these cells.

        `records_at` gives the record for each hash, or -1.
        """
        places, ours = self._located(cell_nodes(self._V.mesh)[:, : self._corner_count], grid)
        records = records_at(places)
        if any_rank(self._comm, (records < 0).any()):
            return None
        names, shifts = records >> _NAME_SHIFT, _CORNER_BITS * np.arange(self._corner_count)
        if has_repeats(self._comm, names[: self.owned]):
            raise ValueError(
                "its cells are in another order, and cannot be matched, as some lie on top of each "
                "other. Make the mesh as it was made then, on as many ranks"
            )
        corners = np.empty_like(ours)
        np.put_along_axis(corners, ours, (records[:, None] >> shifts) % 2**_CORNER_BITS, axis=1)
        if not any_rank(self._comm, (corners != np.arange(self._corner_count)).any()):
            return CellNames(names)
        try:
            for order in np.unique(corners, axis=0):
                _dof_places(self._V, order)
            fits = True
        except _NotPointValues:
            fits = False
        if any_rank(self._comm, not fits):
            raise ValueError(
                "its mesh has the same cells, but with their vertices in another order, as a "
                "submesh of facets has on another number of ranks. Only elements whose dofs are "
                "values at points, such as Lagrange, can be matched then. Make the mesh as it was "
                "made then, on as many ranks"
            )
        return CellNames(names, corners)


class _NotPointValues(Exception):
    """Renumbering a cell's corners does more to an element than to exchange its dofs."""


def _reordered(rows: np.ndarray, corners: np.ndarray, places: Callable[..., Any]) -> np.ndarray:
    """Each cell's row, with its entries moved to the `places` for the order of its corners."""
    result = np.empty_like(rows)
    for order in np.unique(corners, axis=0):
        cells = np.flatnonzero((corners == order).all(axis=1))
        result[np.ix_(cells, places(order))] = rows[cells]
    return result


def _dof_places(V: fem.FunctionSpace, corners: np.ndarray) -> np.ndarray:
    if V.ufl_element().is_mixed:
        places = np.empty(0, int)
        for index in range(V.num_sub_spaces):
            places = np.append(places, len(places) + _dof_places(V.sub(index), corners))
        return places
    try:
        element = V.element.basix_element
    except RuntimeError as error:  # A quadrature element has none.
        raise _NotPointValues from error
    block = V.element.space_dimension // element.dim
    return (_point_places(element, corners)[:, None] * block + np.arange(block)).ravel()


def _point_places(element: Any, corners: np.ndarray) -> np.ndarray:
    """Where each point of an element goes when corner i of its cell becomes ``corners[i]``."""
    if element.map_type != basix.MapType.identity or not element.interpolation_is_identity:
        raise _NotPointValues
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    points = np.array(element.points, float)
    moved = linear.tabulate(0, points)[0, :, :, 0] @ basix.geometry(element.cell_type)[corners]
    distances = np.abs(moved[:, None] - points).max(axis=2)
    if len(points) != element.dim or distances.min(axis=1).max() > 1e-10:
        raise _NotPointValues
    return distances.argmin(axis=1)
