"""The meshes of a problem, and the entity maps between them."""

from collections.abc import Iterable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import EntityMap, Mesh
from ufl.algorithms.analysis import extract_type

from .internals import mesh_of, unwrapped


class Meshes:
    """Those that have been met so far, in that order, and the user's `entity_maps`."""

    def __init__(self, known: Iterable[Mesh], entity_maps: Any) -> None:
        self._meshes = {mesh.ufl_domain(): mesh for mesh in known}
        maps = [entity_maps] if isinstance(entity_maps, EntityMap) else entity_maps or []
        if not isinstance(maps, list | tuple) or not all(isinstance(m, EntityMap) for m in maps):
            raise ValueError(
                f"entity_maps is {entity_maps!r:.80}. Pass a list of the maps that "
                "mesh.create_submesh returns second."
            )
        self.entity_maps: list[EntityMap] = list(maps)

    def __iter__(self) -> Iterator[Mesh]:
        return iter(self._meshes.values())

    def of(self, domain: ufl.Mesh) -> Mesh:
        """The mesh behind a UFL domain."""
        if domain not in self._meshes:
            self._meshes[domain] = mesh_of(domain)
        return self._meshes[domain]

    def require_related(self, name: str, form: ufl.Form, mesh: Mesh) -> None:
        """Refuse a form on `mesh` with a function of a mesh that no map leads to."""
        for function in extract_type(form, ufl.classes.FormArgument):
            other = self.of(function.ufl_function_space().ufl_domain())
            if other is not mesh and self._map(mesh, other) is None:
                raise ValueError(
                    f"{name} involves another mesh than that of its measure. For a submesh, pass "
                    "entity_maps as for LinearProblem; else interpolate the data onto one mesh."
                )

    def _map(self, mesh: Mesh, other: Mesh) -> tuple[EntityMap, bool] | None:
        """The map between two meshes, and whether `other` is the submesh."""
        pair = unwrapped(mesh.topology), unwrapped(other.topology)
        for found in self.entity_maps:
            ends = unwrapped(found.topology), unwrapped(found.sub_topology)
            if pair in (ends, ends[::-1]):
                return found, pair == ends
        return None

    def cells_on(self, other: Mesh, mesh: Mesh, sides: np.ndarray) -> np.ndarray:
        """The cells of `other` at the `Region.sides` of an integral on `mesh`, or -1."""
        cells, found = sides[..., 0], self._map(mesh, other)
        if other is mesh or found is None:
            return cells
        if (dim := other.topology.dim) < mesh.topology.dim:
            entities = mesh.topology.connectivity(mesh.topology.dim, dim)
            cells = entities.array[entities.offsets[cells] + sides[..., 1]]
        flat = np.ascontiguousarray(cells, np.int32).ravel()
        return np.reshape(found[0].sub_topology_to_topology(flat, found[1]), cells.shape)


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest coordinates. Collective."""
    points = mesh.geometry.x
    limits = np.array([-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
    return -limits[0], limits[1]


def extent(mesh: Mesh) -> float:
    """The longest side of that box."""
    low, high = bounding_box(mesh)
    return float((high - low).max())
