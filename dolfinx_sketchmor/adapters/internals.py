"""All that leans on DOLFINx's private names, or on names that differ between its versions.

The tests run on 0.11. The other spellings are read from the sources of 0.10, and of the main branch
while it was 0.12.0.dev0. Nothing here touches DOLFINx on import, so any version gets to be refused.
"""

from __future__ import annotations

import ctypes
import inspect
import re
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import cffi  # type: ignore[import-untyped]
import dolfinx
import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

_OLDEST, _TESTED = (0, 10), (0, 11)
# The order of `ufcx_form.form_integral_offsets`.
_INTEGRAL_TYPES = ("cell", "exterior_facet", "interior_facet", "vertex", "ridge")
_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def require_supported_version() -> None:
    """Refuse a DOLFINx that is too old."""
    if _release(dolfinx.__version__) < _OLDEST:
        raise ImportError(
            f"DOLFINx {dolfinx.__version__} is too old: dolfinx_sketchmor needs 0.10 or later, and "
            "is tested with 0.11. Upgrade it, or install this package with its extra 'real' or "
            "'complex' in a new environment. ReducedModel.load works without DOLFINx."
        )


def check_version() -> None:
    """The same, with one warning in a process for a DOLFINx that is newer than the tested one."""
    require_supported_version()
    _warn_if_untested(dolfinx.__version__)


@cache
def _warn_if_untested(version: str) -> None:
    if _release(version) > _TESTED:
        warnings.warn(
            f"DOLFINx {version} is newer than 0.11, with which dolfinx_sketchmor is tested. Check "
            "your model with validate, or look for a newer release of this package.",
            stacklevel=4,
        )


def has_vtx_writer() -> bool:
    """Whether DOLFINx was built with ADIOS2."""
    return bool(getattr(dolfinx, "has_adios2", True)) and hasattr(io, "VTXWriter")


def unwrapped(item: Any) -> Any:
    """The C++ object. Which attributes give it, and which its Python wrapper, varies."""
    return getattr(item, "_cpp_object", item)


def contains(whole: Any, part: Any) -> bool:
    """Whether `part` is the function space `whole`, or a subspace of it."""
    whole, part = unwrapped(whole), unwrapped(part)
    return type(part) is type(whole) and whole.contains(part)


def is_same_space(first: Any, second: Any) -> bool:
    """Whether two function spaces are one, and not only alike."""
    return contains(first, second) and contains(second, first)


def mesh_of(domain: Any) -> Mesh:
    """A mesh for a UFL domain, which remembers only the C++ object."""
    return Mesh(domain.ufl_cargo(), domain)


def stored_values(item: Any) -> np.ndarray:
    """A view of the values of a Constant or a Function, wrapped or not."""
    return item.x.array if hasattr(item, "x") else item.value


def is_real_element(element: Any) -> bool:
    """Whether a UFL element has one dof on the whole mesh."""
    return getattr(element, "is_real", False)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The rows of ``geometry.x`` of each owned and ghost cell, corners first."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_map(mesh: Mesh) -> Any:
    """The element that maps the reference cell to the cells."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def pull_back(mesh: Mesh, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The reference coordinates of points, in the cell with these nodes."""
    function = coordinate_map(mesh).pull_back
    options = {"tol": 1e-10} if "tol" in inspect.signature(function).parameters else {}
    return function(points, nodes, **options)


def input_cell_indices(mesh: Mesh) -> np.ndarray:
    """Each owned and ghost cell's index in the mesh's input; empty if it had none."""
    try:
        return np.array(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return np.empty(0, dtype=np.int64)


def cell_permutations(mesh: Mesh) -> np.ndarray:
    """How each cell's edges and faces are turned and reflected. Collective."""
    topology = mesh.topology
    getattr(topology, "create_cell_permutations", topology.create_entity_permutations)()
    return topology.get_cell_permutation_info()


def facet_permutations(mesh: Mesh) -> np.ndarray:
    """The same as kernels take it, flat, for each facet of each cell. Collective."""
    topology = mesh.topology
    if hasattr(topology, "get_entity_permutations"):
        topology.create_entity_permutations(topology.dim - 1)
        return topology.get_entity_permutations(topology.dim - 1)
    topology.create_entity_permutations()
    return topology.get_facet_permutations()


def tagged_entities(kind: str, markers: Any, tag: int) -> Any:
    """The flat list of what a measure of this kind integrates over, for one tag."""
    domains = fem.forms.get_integration_domains(fem.IntegralType[kind], markers, [tag])
    return dict(domains).get(tag, [])


class Kernel(NamedTuple):
    """One compiled integral of a form.

    Attributes:
        key: What DOLFINx files it under: its type and its position, not its subdomain.
        subdomain: The tag, or -1 for the whole mesh.
        function: UFCx's ``tabulate_tensor``.
    """

    kind: str
    key: tuple[Any, int]
    subdomain: int
    function: Any


def kernels(form: fem.Form) -> Iterator[Kernel]:
    """The compiled integrals of a form."""
    ufcx, ffi = form.ufcx_form, cffi.FFI()
    for number, kind in enumerate(_INTEGRAL_TYPES if ufcx is not None else ()):
        first, last = ufcx.form_integral_offsets[number], ufcx.form_integral_offsets[number + 1]
        for position in range(first, last):
            pointer = getattr(ufcx.form_integrals[position], f"tabulate_tensor_{form.dtype.name}")
            function = _KERNEL(int(ffi.cast("uintptr_t", pointer)))
            key = fem.IntegralType[kind], position - first
            yield Kernel(kind, key, ufcx.form_integral_ids[position], function)


def kernel_entities(form: fem.Form, kernel: Kernel) -> np.ndarray:
    """This rank's cells of an integral, each with its local facet if it is over facets."""
    try:
        return unwrapped(form).domains(*kernel.key)
    except (RuntimeError, IndexError):  # The form was not given this subdomain.
        return np.empty(0, np.int32)


def packed_coefficients(form: fem.Form) -> dict[tuple[Any, int], np.ndarray]:
    """The values of a form's Functions as its kernels read them, by `Kernel.key`."""
    return fem.pack_coefficients(form) if unwrapped(form).coefficients else {}


def needs_facet_permutations(form: fem.Form) -> bool:
    """Whether a form's kernels read `facet_permutations`."""
    return unwrapped(form).needs_facet_permutations
