"""Names for the dofs that do not depend on how the mesh is partitioned."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from ..distributed.halo import Halo
from .cells import Cells
from .internals import cell_permutations

_CHUNK_ENTRIES = 2**18


def make_halo(V: fem.FunctionSpace) -> Halo:
    """The ghost exchange of a space, with blocks unrolled. Collective."""
    return _halo_of(V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs)


def _halo_of(comm: Any, index_map: Any, block_size: int) -> Halo:
    return Halo(
        comm,
        index_map.size_local * block_size,
        index_map.local_range[0] * block_size,
        (index_map.ghosts[:, None] * block_size + np.arange(block_size)).ravel(),
        np.repeat(index_map.owners, block_size),
    )


def cell_dofs(V: fem.FunctionSpace, cells: np.ndarray | slice) -> np.ndarray:
    """The local dofs of some cells, with blocks unrolled; shape (cells, d)."""
    nodes, block_size = V.dofmap.list[cells], V.dofmap.bs
    if block_size == 1:
        return np.array(nodes)
    dofs = nodes[:, :, None] * block_size + np.arange(block_size, dtype=nodes.dtype)
    return dofs.reshape(len(nodes), nodes.shape[1] * block_size)


def has_mixed_facets(domain: mesh.Mesh) -> bool:
    """Whether cells have facets of two shapes, which most of DOLFINx's topology cannot handle."""
    return domain.topology.cell_type in (mesh.CellType.prism, mesh.CellType.pyramid)


def orient_entities(domain: mesh.Mesh) -> None:
    """Prepare for evaluating Functions and Expressions. Collective."""
    if not has_mixed_facets(domain):
        cell_permutations(domain)


def _line_ends(line: mesh.Mesh) -> np.ndarray:
    """The vertices of this rank's own cells that no other cell has."""
    topology = line.topology
    halo, owned = _halo_of(line.comm, topology.index_map(0), 1), topology.index_map(1).size_local
    counts = np.bincount(topology.connectivity(1, 0).array[: 2 * owned], minlength=halo.local_size)
    return np.flatnonzero((counts == 1) & (halo.forward(halo.reverse(counts)) == 1))


class DofTransformations:
    """The matrices T by which DOLFINx orients a cell's basis: A = T Ã Tᵀ and ũ = Tᵀu.

    A tilde marks the reference orientation. T depends on the global vertex numbers and so on the
    partition. It is the identity where the dofmap does the orienting, as for Lagrange elements.
    Construction is collective.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._parts = list(_transformed_parts(V, 0))
        self.is_identity = not self._parts
        if self._parts:
            self._orientations = cell_permutations(V.mesh)

    def apply(self, operation: str, data: np.ndarray, cells: np.ndarray) -> None:
        """Transform `data` (cells, d, p) in place, by "T_apply", "Tt_apply" or "Tt_inv_apply"."""
        if not data.size:
            return
        for element, dofs, block_size in self._parts:
            transform = getattr(element, operation)
            for component in (data.real, data.imag) if np.iscomplexobj(data) else (data,):
                part = np.array(component[:, dofs], dtype=element.dtype, order="C")
                transform(part.reshape(-1), self._orientations[cells], block_size * data.shape[2])
                component[:, dofs] = part


def _transformed_parts(
    V: fem.FunctionSpace, offset: int
) -> Iterator[tuple[fem.FiniteElement, slice, int]]:
    """Split mixed elements, which DOLFINx's Python interface cannot transform whole."""
    if not V.element.needs_dof_transformations:
        return
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            subspace = V.sub(i)
            yield from _transformed_parts(subspace, offset)
            offset += subspace.element.space_dimension
    else:
        size = V.element.space_dimension
        yield V.element, slice(offset, offset + size), size // V.element.basix_element.dim


class PortableNumbering:
    """Vectors of a space in a form that any partition of the same mesh can read back.

    Of the cells around a dof, the one with the lowest name gives the dof its key,
    name · d + local index, and its value, the coefficient in that cell's reference orientation.
    The rank that owns that cell holds the key, among its sorted `keys`. All calls are collective.
    """

    def __init__(self, V: fem.FunctionSpace, named: Cells) -> None:
        self._space, self._mesh = V, V.mesh
        self._halo = make_halo(V)
        self._transformations = DofTransformations(V)
        cells = np.argsort(named.names[: named.owned])
        dofs = named.in_named_order(cell_dofs(V, cells), cells)
        keys = named.names[cells, None] * dofs.shape[1] + np.arange(dofs.shape[1])
        lowest = np.full(self._halo.local_size, np.iinfo(np.int64).max)
        np.minimum.at(lowest, dofs.ravel(), keys.ravel())
        lowest = self._halo.forward(self._halo.reverse(lowest, np.minimum))
        is_held = keys == lowest[dofs]
        self.keys: np.ndarray = keys[is_held]
        self._held_dofs = dofs[is_held]
        gives_keys = is_held.any(axis=1)
        self._cells, self._is_held = cells[gives_keys], is_held[gives_keys]

    def to_portable(self, owned: np.ndarray) -> np.ndarray:
        """The value of each key, shape (len(keys), p), from the owned entries, shape (n, p)."""
        return self._reoriented("Tt_apply", self._halo.forward(owned)[self._held_dofs])

    def from_portable(self, values: np.ndarray) -> np.ndarray:
        """The owned entries, shape (n, p), from the value of each key, shape (len(keys), p)."""
        local = np.zeros((self._halo.local_size, *values.shape[1:]), dtype=values.dtype)
        local[self._held_dofs] = self._reoriented("Tt_inv_apply", values)
        return self._halo.reverse(local)

    def near_boundary(self, as_dolfinx: bool) -> np.ndarray:
        """Which owned dofs belong to a cell with an exterior facet.

        In a submesh of a 2D mesh's edges, DOLFINx also counts the ends of each rank's part.
        """
        topology, local = self._mesh.topology, np.zeros(self._halo.local_size, np.int8)
        if not has_mixed_facets(self._mesh):
            topology.create_connectivity(topology.dim - 1, topology.dim)
            cells = topology.connectivity(topology.dim - 1, topology.dim)
            is_sound = as_dolfinx or topology.dim > 1
            outer = mesh.exterior_facet_indices(topology) if is_sound else _line_ends(self._mesh)
            local[cell_dofs(self._space, cells.array[cells.offsets[outer]])] = 1
        return self._halo.reverse(local, np.maximum) > 0

    def _reoriented(self, operation: str, values: np.ndarray) -> np.ndarray:
        """Transform the held dofs. T mixes only dofs of one entity, and one cell holds them all."""
        if self._transformations.is_identity or not values.size:
            return values
        columns = values.reshape(len(values), -1)
        result = np.empty(columns.shape, dtype=values.dtype)
        step = max(_CHUNK_ENTRIES // (self._is_held.shape[1] * columns.shape[1]), 1)
        done = 0
        for start in range(0, len(self._cells), step):
            is_held = self._is_held[start : start + step]
            part = slice(done, done + int(is_held.sum()))
            data = np.zeros((*is_held.shape, columns.shape[1]), dtype=values.dtype)
            data[is_held] = columns[part]
            self._transformations.apply(operation, data, self._cells[start : start + step])
            result[part], done = data[is_held], part.stop
        return result.reshape(values.shape)
