"""The function spaces as the solvers see them, and Functions to and from owned entries."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.halo import Halo
from ..distributed.ranks import collectively, private_comm, summed
from ..solvers.layout import Layout
from .cells import CellNames, Cells
from .internals import is_same_space
from .joined import JoinedCells, JoinedNumbering
from .numbering import PortableNumbering
from .splitting.leaves import reshaped


class Block:
    """The function space `V`, with `size` dofs: `owned` on this rank, `local_size` with ghosts.

    `rows` is where the owned ones lie in a vector of all blocks.
    """

    def __init__(self, V: fem.FunctionSpace, names: CellNames | None, start: int) -> None:
        self.V, self.cells = V, Cells(V, names)
        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned = index_map.size_local * block
        self.local_size = self.owned + index_map.num_ghosts * block
        self.size = index_map.size_global * block
        self.rows = slice(start, start + self.owned)

    def function(self, values: np.ndarray, name: str = "f") -> fem.Function:
        """A new Function with its share of a vector of all blocks, its ghosts updated."""
        function = fem.Function(self.V, name=name, dtype=SCALAR)
        function.x.array[: self.owned] = values[self.rows]
        function.x.scatter_forward()
        return function


class Field(NamedTuple):
    """One of the `fields_of` the block with this number."""

    block: int
    V: fem.FunctionSpace
    components: range


class Space:
    """The `blocks` of the unknown. A vector holds each rank's owned dofs, block after block.

    Attributes:
        is_blocked: Whether the user has a list of Functions for a solution.
        shown: The blocks that are in it. Any others are multipliers of our own.
    """

    def __init__(
        self,
        spaces: fem.FunctionSpace | list[fem.FunctionSpace],
        names: CellNames | list[CellNames] | None = None,
    ) -> None:
        self.is_blocked = isinstance(spaces, list)
        own = spaces if isinstance(spaces, list) else [spaces]
        self.comm = private_comm(own[0].mesh.comm)
        self._names = iter(names if isinstance(names, list) else [names])
        self.blocks: list[Block] = []
        self.owned = self.size = 0
        for V in own:
            self.add_hidden(V)
        self.shown = list(self.blocks)

    def add_hidden(self, V: fem.FunctionSpace) -> int:
        """Append a block, before any vector is made for good; and give its number."""
        self.blocks.append(block := Block(V, next(self._names, None), self.owned))
        self.owned, self.size = self.owned + block.owned, self.size + block.size
        # For each rank and block, the global index of its first dof in the block, and in the whole.
        counts = np.array(self.comm.allgather([block.owned for block in self.blocks]))
        self._in_block = counts.cumsum(axis=0) - counts
        self._in_whole = counts.cumsum().reshape(counts.shape) - counts
        return len(self.blocks) - 1

    @cached_property
    def cells(self) -> Cells | JoinedCells:
        """What tells whether stored vectors belong to these meshes."""
        parts = [block.cells for block in self.blocks]
        return JoinedCells(parts) if parts[1:] else parts[0]

    @cached_property
    def numbering(self) -> PortableNumbering | JoinedNumbering:
        """Names for the dofs that do not depend on the partition."""
        parts = [PortableNumbering(block.V, block.cells) for block in self.blocks]
        return JoinedNumbering(parts, [b.owned for b in self.blocks]) if parts[1:] else parts[0]

    def fields(self) -> list[Field]:
        """Those of all blocks."""
        return [Field(b, *own) for b, block in enumerate(self.blocks) for own in fields_of(block.V)]

    def block_of(self, name: str, argument: Any) -> int:
        """The block that a trial or test function in the user's argument `name` belongs to."""
        V = argument.ufl_function_space()
        found = [b for b, block in enumerate(self.shown) if is_same_space(block.V, V)]
        if not found:
            is_near = any(V.ufl_domain() == block.V.ufl_domain() for block in self.shown)
            cause = (
                "has a trial or test function of another space"
                if is_near
                else "involves another mesh"
            )
            raise ValueError(
                f"{name} {cause} than the test function of a. Take all trial and test functions "
                "from the FunctionSpace objects of a."
            )
        if found[1:] and argument.part() not in found:
            raise ValueError(
                f"{name} has a function of a space that the blocks {found} share, so it may mean "
                "either. Give each block its own V.clone()."
            )
        return argument.part() if found[1:] else found[0]

    def probe(self) -> np.ndarray:
        """An irregular vector that is the same on any partition."""
        return self.numbering.from_portable(np.cos(1.7 * self.numbering.keys))

    def layout(self, free: np.ndarray) -> Layout:
        """The layout with these free dofs."""
        fields = (field for field in self.fields() if field.block < len(self.shown))
        masks = np.array([self.mask(field.block, field.V) for field in fields])
        if self.blocks[1:]:
            return Layout(self.comm, self.size, free, masks, 1, None)
        V = self.blocks[0].V
        return Layout(self.comm, self.size, free, masks, V.dofmap.index_map_bs, self._modes(V))

    def mask(self, block: int, subspace: fem.FunctionSpace) -> np.ndarray:
        """Which owned dofs belong to the space of a block, or to one of its subspaces."""
        own = self.blocks[block]
        mask = np.full(own.local_size, subspace is own.V)
        if subspace is not own.V:
            mask[subspace.dofmap.list] = True
        return self.embedded(mask[: own.owned], (block,))

    def _modes(self, V: fem.FunctionSpace) -> np.ndarray | None:
        element, block = V.ufl_element(), V.dofmap.index_map_bs
        if element.is_mixed or element.discontinuous or V.mesh.topology.dim != 3:
            return None
        if element.element_family != basix.ElementFamily.P:
            return None
        modes = list(np.tile(np.eye(block), self.owned // block))
        if block == 3:
            points = V.tabulate_dof_coordinates()[: self.owned // 3]
            points = points - summed(self.comm, points.sum(axis=0)) / (self.size // 3)
            modes += [np.cross(axis, points).ravel() for axis in np.eye(3)]
        return np.array(modes)

    def _global(self, block: int, indices: np.ndarray) -> np.ndarray:
        """The global indices in the whole, for those in a block."""
        owners = np.searchsorted(self._in_block[:, block], indices, side="right") - 1
        return indices + (self._in_whole - self._in_block)[owners, block]

    def embedded(self, values: Any, blocks: tuple[int, ...]) -> Any:
        """The owned rows of the vector of a block, or the matrix of two, in those of the whole."""
        if not (blocks and self.blocks[1:]):
            return values
        rows = self.blocks[blocks[0]].rows
        padding = rows.start, self.owned - rows.stop
        if len(blocks) == 1:
            return np.pad(values, padding)
        columns, starts = self._global(blocks[1], values.indices), values.indptr
        parts = values.data, columns, np.pad(starts, padding, "edge")
        return sparse.csr_array(parts, (self.owned, self.size))

    def halo(self) -> tuple[Halo, list[np.ndarray]]:
        """The ghost exchange, and where each block's owned and ghost dofs lie in its arrays."""
        ghosts, owners, places, end = [], [], [], self.owned
        for index, block in enumerate(self.blocks):
            index_map, size = block.V.dofmap.index_map, block.V.dofmap.index_map_bs
            own = (index_map.ghosts[:, None] * size + np.arange(size)).ravel()
            ghosts.append(self._global(index, own))
            owners.append(np.repeat(index_map.owners, size))
            places.append(np.r_[block.rows, end : end + len(own)])
            end += len(own)
        first = self._in_whole[self.comm.rank, 0]
        halo = Halo(self.comm, self.owned, first, np.concatenate(ghosts), np.concatenate(owners))
        return halo, places

    def function(self, values: np.ndarray, name: str) -> fem.Function | list[fem.Function]:
        """A new Function with these owned entries, or one for each block."""
        if not self.is_blocked:
            return self.blocks[0].function(values, name)
        return [block.function(values, f"{name}_{b}") for b, block in enumerate(self.shown)]

    def entries(self, argument: str, vector: Any) -> np.ndarray:
        """A copy of the owned entries of the user's Function, list of Functions, or Vec."""
        owned = self.shown[-1].rows.stop
        with collectively(self.comm):
            if isinstance(vector, PETSc.Vec):
                values = vector.array_r
            else:
                functions = vector if isinstance(vector, list | tuple) else [vector]
                values = np.concatenate(list(self._owned_entries(argument, functions)))
            if len(values) != owned:
                raise ValueError(
                    f"{argument} has {len(values)} entries on a rank that owns {owned} dofs. "
                    "Pass a vector of the forms' space."
                )
            if not np.isfinite(values).all() or not np.can_cast(values.dtype, SCALAR):
                raise ValueError(f"{argument} must have finite entries of type {SCALAR}.")
        return np.pad(np.asarray(values, SCALAR), (0, self.owned - owned))

    def _owned_entries(self, argument: str, functions: Sequence[Any]) -> Iterator[np.ndarray]:
        wanted = f"a list of {len(self.shown)} Functions" if self.is_blocked else "a fem.Function"
        strangers = [item for item in functions if not isinstance(item, fem.Function)]
        if strangers or len(functions) != len(self.shown):
            found = f"a {type(strangers[0]).__name__}" if strangers else f"{len(functions)} of them"
            raise ValueError(f"{argument} is {found}. Pass {wanted} or a PETSc Vec.")
        for function, block in zip(functions, self.shown, strict=True):
            other, V = function.function_space, block.V
            alike = other.mesh is V.mesh and other.ufl_element() == V.ufl_element()
            if not alike or not np.array_equal(other.dofmap.list, V.dofmap.list):
                raise ValueError(
                    f"{argument} is a Function of another space than the forms'. Interpolate "
                    "it into theirs."
                )
            yield function.x.array[: block.owned]


def fields_of(V: fem.FunctionSpace) -> list[tuple[fem.FunctionSpace, range]]:
    """The spaces in it that are not mixed, each with its components of the flat value."""
    if not V.ufl_element().is_mixed:
        return [(V, range(math.prod(V.value_shape)))]
    found: list[tuple[fem.FunctionSpace, range]] = []
    for index in range(V.num_sub_spaces):
        start = found[-1][1].stop if found else 0
        found += [(W, range(start + r.start, start + r.stop)) for W, r in fields_of(V.sub(index))]
    return found


def by_field(value: Expr, V: fem.FunctionSpace) -> list[tuple[fem.FunctionSpace, Expr]]:
    """Those spaces, each with its part of a value in the shape of V's."""
    if not V.ufl_element().is_mixed:
        return [(V, value)]
    return [(W, reshaped([value[i] for i in own], tuple(W.value_shape))) for W, own in fields_of(V)]


def subfunction(function: fem.Function, subspace: fem.FunctionSpace) -> fem.Function:
    """The view of `function` on a subspace of its own space."""
    for index in subspace.component():
        function = function.sub(index)
    return function
