"""Assembles parts of forms, with one compilation for all of them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse
from ufl.core.expr import Expr
from ufl.utils.sorting import canonicalize_metadata

from ..distributed.arrays import SCALAR
from .element_matrices import local_sign
from .regions import Region

Part = tuple[Expr, Region]


def assemble(form: fem.Form) -> Any:
    """This rank's rows of the matrix or vector of a compiled form."""
    if form.rank == 2:
        return _assemble_matrix(form)
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def _assemble_matrix(form: fem.Form) -> sparse.csr_array:
    """DOLFINx's own matrix type is quicker to make and to fill than PETSc's."""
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

    def __init__(self, space: fem.FunctionSpace, rank: int, parts: Iterable[Part]) -> None:
        self._space, self._rank = space, rank
        self._ids: dict[Any, int] = {}
        mesh = space.mesh
        kernels: list[ufl.Integral] = []
        for integrand, region in parts:
            key = _kernel_key(integrand, region)
            if key not in self._ids:
                self._ids[key] = len(kernels)
                kind, domain = region.integral_type, mesh.ufl_domain()
                kernels.append(
                    ufl.Integral(integrand, kind, domain, len(kernels), region.metadata, None)
                )
        if kernels:
            self._compiled = fem.compile_form(
                mesh.comm, ufl.Form(kernels), form_compiler_options={"scalar_type": SCALAR}
            )

    def assemble(self, parts: Sequence[Part]) -> Any:
        """The local matrix or vector of the sum of `parts`."""
        return assemble(self._bind(parts)[0])

    def sign(self, parts: Sequence[Part]) -> int:
        """1 or -1 if every element matrix of `parts` is semidefinite with that sign, else 0."""
        form, ids = self._bind(parts)
        return local_sign(form, self._space, ids)

    def _bind(self, parts: Sequence[Part]) -> tuple[fem.Form, dict[str, list[int]]]:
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
            [self._space] * self._rank,
            self._space.mesh,
            domains,
            {function: function for function in source.coefficients()},
            {constant: constant for constant in source.constants()},
        )
        return form, used


def _kernel_key(integrand: Expr, region: Region) -> tuple[Expr, str, Any]:
    return integrand, region.integral_type, canonicalize_metadata(region.metadata)
