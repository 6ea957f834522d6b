"""The function space as the solvers see it, and Functions to and from owned entries."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from ..distributed.arrays import SCALAR
from ..distributed.ranks import collectively, private_comm, summed
from ..solvers.layout import Layout
from .cells import CellNames, Cells
from .numbering import PortableNumbering


class Space:
    """The function space `V`, with `size` dofs: `owned` on this rank, `local_size` with ghosts."""

    def __init__(self, V: fem.FunctionSpace, names: CellNames | None = None) -> None:
        self.V, self.cells = V, Cells(V, names)
        self.comm = private_comm(V.mesh.comm)
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned = index_map.size_local * block
        self.local_size = self.owned + index_map.num_ghosts * block
        self.size = index_map.size_global * block

    @cached_property
    def numbering(self) -> PortableNumbering:
        """Names for the dofs that do not depend on the partition."""
        return PortableNumbering(self.V, self.cells)

    def layout(self, free: np.ndarray) -> Layout:
        """The layout with these free dofs."""
        masks = np.array([self.mask(field) for field, _ in self.fields()])
        block_size = self.V.dofmap.index_map_bs
        return Layout(self.comm, self.size, free, masks, block_size, self._smooth_modes())

    def mask(self, subspace: fem.FunctionSpace) -> np.ndarray:
        """Which owned dofs belong to the space itself, or to one of its subspaces."""
        mask = np.full(self.local_size, subspace is self.V)
        if subspace is not self.V:
            mask[subspace.dofmap.list] = True
        return mask[: self.owned]

    def _smooth_modes(self) -> np.ndarray | None:
        element, block = self.V.ufl_element(), self.V.dofmap.index_map_bs
        if element.is_mixed or element.discontinuous or self.V.mesh.topology.dim != 3:
            return None
        if element.element_family != basix.ElementFamily.P:
            return None
        modes = list(np.tile(np.eye(block), self.owned // block))
        if block == 3:
            points = self.V.tabulate_dof_coordinates()[: self.owned // 3]
            points = points - summed(self.comm, points.sum(axis=0)) / (self.size // 3)
            modes += [np.cross(axis, points).ravel() for axis in np.eye(3)]
        return np.array(modes)

    def fields(self) -> Iterator[tuple[fem.FunctionSpace, range]]:
        """The spaces that are not mixed, each with its components of the flat value."""
        starts = itertools.count()

        def visit(V: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace, range]]:
            if V.ufl_element().is_mixed:
                for index in range(V.num_sub_spaces):
                    yield from visit(V.sub(index))
            else:
                components = list(itertools.islice(starts, int(np.prod(V.value_shape))))
                yield V, range(components[0], components[-1] + 1)

        return visit(self.V)

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """A new Function with these owned entries, its ghosts updated."""
        function = fem.Function(self.V, name=name, dtype=SCALAR)
        function.x.array[: self.owned] = values
        function.x.scatter_forward()
        return function

    def entries(self, argument: str, vector: Any) -> np.ndarray:
        """A copy of the owned entries of the user's Function or Vec."""
        with collectively(self.comm):
            if isinstance(vector, fem.Function):
                other = vector.function_space
                alike = other.mesh is self.V.mesh and other.ufl_element() == self.V.ufl_element()
                if not alike or not np.array_equal(other.dofmap.list, self.V.dofmap.list):
                    raise ValueError(
                        f"{argument} is a Function of another space than the forms'. Interpolate "
                        "it into theirs."
                    )
                values = vector.x.array[: self.owned]
            elif isinstance(vector, PETSc.Vec):
                values = vector.array_r
            else:
                raise ValueError(
                    f"{argument} is a {type(vector).__name__}. Pass a fem.Function or a PETSc Vec."
                )
            if len(values) != self.owned:
                raise ValueError(
                    f"{argument} has {len(values)} entries on a rank that owns {self.owned} dofs. "
                    "Pass a vector of the forms' space."
                )
            if not np.isfinite(values).all() or not np.can_cast(values.dtype, SCALAR):
                raise ValueError(f"{argument} must have finite entries of type {SCALAR}.")
        return np.array(values, SCALAR)


def subfunction(function: fem.Function, subspace: fem.FunctionSpace) -> fem.Function:
    """The view of `function` on a subspace of its own space."""
    for index in subspace.component():
        function = function.sub(index)
    return function
