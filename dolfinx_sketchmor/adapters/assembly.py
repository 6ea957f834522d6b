"""Assembles parts of forms, with one compilation for all of them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from scipy import sparse
from ufl.core.expr import Expr
from ufl.utils.sorting import canonicalize_metadata

from ..distributed.arrays import SCALAR, destroying, to_local
from .element_matrices import local_sign
from .internals import unwrapped
from .meshes import Meshes
from .regions import Region
from .space import Space

Part = tuple[Expr, Region]


def assemble(form: fem.Form) -> Any:
    """This rank's rows of the matrix or vector of a compiled form; or its number, on all ranks."""
    if form.rank == 2:
        return _assemble_matrix(form)
    if form.rank == 0:
        return np.array([form.mesh.comm.allreduce(fem.assemble_scalar(form))], SCALAR)
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def no_values(space: Space, rank: int) -> Any:
    """What `assemble` would give for a zero form of all blocks."""
    if rank == 2:
        return sparse.csr_array((space.owned, space.size), dtype=SCALAR)
    return np.zeros(space.owned if rank else 1, SCALAR)


def _assemble_matrix(form: fem.Form) -> sparse.csr_array:
    """DOLFINx's own matrix type is quicker than PETSc's, but its blocks must be square."""
    if len({unwrapped(V).dofmap.bs for V in form.function_spaces}) > 1:
        with destroying(petsc.assemble_matrix(form)) as (whole,):
            whole.assemble()
            return to_local(whole)
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()
    columns, block = matrix.index_map(1), matrix.block_size[0]
    starts = matrix.indptr[: matrix.index_map(0).size_local + 1]
    names = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
    blocks = matrix.data[: starts[-1] * block**2].reshape(-1, block, block)
    shape = (len(starts) - 1) * block, columns.size_global * block
    indices = names[matrix.indices[: starts[-1]]]
    if block == 1:
        rows = sparse.csr_array((blocks.ravel(), indices, starts), shape, copy=True)
    else:
        rows = sparse.bsr_array((blocks, indices, starts), shape).tocsr(copy=True)
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows.copy()  # Frees the room that the zeros took.


class Assembler:
    """Compiles each distinct integrand once, however many regions it is integrated over."""

    def __init__(self, space: Space, meshes: Meshes, parts: Iterable[Part]) -> None:
        self._space = space
        self._kernels = {
            place: _Kernels([space.blocks[b].V for b in place[1]], place[0], meshes, own)
            for place, own in _by_place(parts).items()
        }

    def assemble(self, parts: Sequence[Part]) -> Any:
        """The local matrix or vector of the sum of `parts`."""
        first, *others = (
            self._space.embedded(assemble(self._kernels[place].bind(own)[0]), place[1])
            for place, own in _by_place(parts).items()
        )
        return sum(others, first)

    def sign(self, parts: Sequence[Part]) -> int:
        """1 or -1 if every element matrix of `parts` is semidefinite with that sign, else 0."""
        signs = set()
        for (mesh, blocks), own in _by_place(parts).items():
            V = self._space.blocks[blocks[0]].V
            if blocks[0] != blocks[1] or V.mesh is not mesh:
                return 0
            form, ids = self._kernels[mesh, blocks].bind(own)
            signs.add(local_sign(form, V, ids))
        return signs.pop() if len(signs) == 1 else 0


def _by_place(parts: Iterable[Part]) -> dict[tuple[Mesh, tuple[int, ...]], list[Part]]:
    found: dict[tuple[Mesh, tuple[int, ...]], list[Part]] = {}
    for integrand, region in parts:
        found.setdefault((region.mesh, region.blocks), []).append((integrand, region))
    return found


class _Kernels:
    """The compiled integrands that share a mesh and their trial and test spaces."""

    def __init__(
        self, spaces: list[fem.FunctionSpace], mesh: Mesh, meshes: Meshes, parts: Iterable[Part]
    ) -> None:
        self._spaces, self._mesh, self._entity_maps = spaces, mesh, meshes.entity_maps
        self._ids: dict[Any, int] = {}
        kernels: list[ufl.Integral] = []
        for integrand, region in parts:
            key = _kernel_key(integrand, region)
            if key not in self._ids:
                self._ids[key] = len(kernels)
                kind, domain = region.integral_type, mesh.ufl_domain()
                kernels.append(
                    ufl.Integral(integrand, kind, domain, len(kernels), region.metadata, None)
                )
        self._compiled = fem.compile_form(
            mesh.comm, ufl.Form(kernels), form_compiler_options={"scalar_type": SCALAR}
        )

    def bind(self, parts: Sequence[Part]) -> tuple[fem.Form, dict[str, list[int]]]:
        """The form of some of them, and the ids that it uses for each kind of integral."""
        chosen: dict[int, list[np.ndarray]] = {}
        for integrand, region in parts:
            chosen.setdefault(self._ids[_kernel_key(integrand, region)], []).append(region.entities)
        # DOLFINx files an integral by its position, so each id needs an entry.
        domains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        used: dict[str, list[int]] = {}
        for (_, kind, _), index in self._ids.items():
            entities = np.concatenate([np.empty(0, np.int32), *chosen.get(index, [])])
            domains.setdefault(fem.IntegralType[kind], []).append((index, entities))
            used.setdefault(kind, []).extend([index] if index in chosen else [])
        source = self._compiled.ufl_form
        form = fem.create_form(
            self._compiled,
            self._spaces,
            self._mesh,
            domains,
            {function: function for function in source.coefficients()},
            {constant: constant for constant in source.constants()},
            self._entity_maps,
        )
        return form, used


def _kernel_key(integrand: Expr, region: Region) -> tuple[Expr, str, Any]:
    return integrand, region.integral_type, canonicalize_metadata(region.metadata)
