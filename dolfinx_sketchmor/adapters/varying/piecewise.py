"""A material that is constant on each tagged set of cells, as a parameter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...distributed.ranks import any_rank
from ...formulas.expressions import ONE
from ..internals import unwrapped
from ..meshes import Meshes
from ..regions import Region
from ..splitting.leaves import Side, position_of, rewritten, terminal_of, with_terminal
from ..splitting.translate import Translator
from .function import Terms

_UNTAGGED = -1


@dataclass(frozen=True)
class Piecewise:
    """A parameter that is the value of a DG0 Function on each tag, in rising order of the tags.

    In the forms, any formula of it is split exactly. Cells without a tag keep their values.

    Attributes:
        function: The Function in the forms; scalar, vector or tensor.
        cell_tags: The tags that it was filled by.
    """

    function: fem.Function
    cell_tags: MeshTags


class Material:
    """A `Piecewise` that has been read.

    Attributes:
        constant: Holds the parameter, with a leading axis for the tags.
        untagged: Which entries of `function` are data.
    """

    translate: Translator

    def __init__(self, argument: str, given: Piecewise) -> None:
        _require_matching(argument, given.function, given.cell_tags)
        self.function, tags, V = given.function, given.cell_tags, given.function.function_space
        self._nodes, comm, size = V.dofmap.list[:, 0], V.mesh.comm, V.dofmap.bs
        values = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
        if not len(values):
            raise ValueError(f"{argument} has cell_tags that mark nothing. Tag some cells.")
        # Tags may leave out the ghost cells.
        marker = fem.Function(V, dtype=SCALAR)
        places = 1 + np.searchsorted(values, tags.values)
        marker.x.array.reshape(-1, size)[self._nodes[tags.indices]] = places[:, None]
        marker.x.scatter_forward()
        self._labels = marker.x.array.real[::size].astype(int) - 1
        self.untagged = np.repeat(self._labels == _UNTAGGED, size)
        self._fixed = self.function.copy()
        self._fixed.x.scatter_forward()
        self._fixed.x.array[~self.untagged] = 0
        held = self._held(argument, values, comm)
        self.constant = fem.Constant(V.mesh, held.reshape(len(values), *self.function.ufl_shape))

    def _held(self, argument: str, tags: np.ndarray, comm: MPI.Comm) -> np.ndarray:
        """The one value that the Function has on each tag."""
        dofmap = self.function.function_space.dofmap
        labels = self._labels[: dofmap.index_map.size_local]
        tagged = np.flatnonzero(labels != _UNTAGGED)
        labels, rows = labels[tagged], self.function.x.array.reshape(-1, dofmap.bs)[tagged]
        present, first = np.unique(labels, return_index=True)
        held = np.zeros((len(tags), dofmap.bs), SCALAR)
        for own, values in comm.allgather((present, rows[first])):
            held[own] = values
        is_off = ~np.isclose(rows, held[labels], rtol=1e-12, atol=0).all(axis=1)
        if any_rank(comm, is_off.any()):
            tag = tags[comm.allreduce(int(labels[is_off].max(initial=0)), MPI.MAX)]
            raise ValueError(
                f"{argument} has a Function that is not constant on the tag {tag}. Pass the tags "
                "that it was filled by."
            )
        return held

    def update(self) -> None:
        """Fill the Function from `constant`."""
        rows = self.constant.value.reshape(len(self.constant.value), -1)[self._labels].ravel()
        self.function.x.array[:] = np.where(self.untagged, self._fixed.x.array, rows)

    @cached_property
    def terms(self) -> Terms:
        """The Function as Σ θ(μ) g, for where it is not integrated but interpolated."""
        terms, size = [(ONE, self._fixed)], self.function.function_space.dofmap.bs
        for position, index in enumerate(np.ndindex(self.constant.ufl_shape)):
            indicator = fem.Function(self.function.function_space, dtype=SCALAR)
            indicator.x.array[position % size :: size] = self._labels == index[0]
            terms.append((self.translate(self.constant[index]), indicator))
        return terms

    def labels_on(self, region: Region, meshes: Meshes) -> np.ndarray:
        """The position of the tag on each side of each entity."""
        cells = meshes.cells_on(self.function.function_space.mesh, region.mesh, region.sides)
        return np.append(self._labels[self._nodes], _UNTAGGED)[cells]

    def leaf_on(self, label: int, leaf: Expr) -> Expr:
        """What a component of the Function is on a tag."""
        if label == _UNTAGGED:
            return with_terminal(leaf, self._fixed)
        return self.constant[(label, *position_of(leaf)[1])]


def by_material(
    scalar: Expr, region: Region, materials: Sequence[Material], meshes: Meshes
) -> Iterator[tuple[Expr, Region]]:
    """The integrand on each part of the region where its materials are plain parameters."""
    present = extract_coefficients(scalar) if materials else ()
    used = {material.function: material for material in materials if material.function in present}
    if not used:
        yield scalar, region
        return
    labels = np.hstack([material.labels_on(region, meshes) for material in used.values()])
    for key, part in region.partition(labels):
        own = dict(zip(used, np.reshape(key, (len(used), -1)).tolist(), strict=True))

        def on_leaf(leaf: Expr, side: Side, own: dict = own) -> Expr:
            if (function := terminal_of(leaf)) not in used:
                return leaf
            return used[function].leaf_on(own[function][side == "-"], leaf)

        yield rewritten(scalar, on_leaf), part


def _require_matching(argument: str, function: Any, tags: Any) -> None:
    V = function.function_space if isinstance(function, fem.Function) else None
    if (
        V is None
        or len(V.component())
        or V.dofmap.list.shape[1] != 1
        or V.dofmap.bs != np.prod(function.ufl_shape)
        or not V.ufl_element().discontinuous
        or function.dtype != SCALAR
    ):
        raise ValueError(
            f"{argument} is a Piecewise without a DG0 Function of type {SCALAR}. Pass first the "
            "Function of the space ('DG', 0) that the forms contain."
        )
    topology = V.mesh.topology
    is_own = isinstance(tags, MeshTags) and unwrapped(tags.topology) is unwrapped(topology)
    if not is_own or tags.dim != topology.dim:
        raise ValueError(
            f"{argument} is a Piecewise whose tags do not mark the cells of its Function's mesh. "
            "Pass that mesh's cell tags second."
        )
