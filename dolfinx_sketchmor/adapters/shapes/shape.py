"""The argument `shape`: it moves the meshes, and refuses to fold them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ...distributed.arrays import SCALAR
from ...distributed.ranks import any_rank, largest, summed
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ONE, Expression, apply
from ...online.conditions import Condition, Conditions
from ...system.terms import LocalTerm, shorten
from ..constants import ParameterConstants
from ..expressions import as_expression
from ..meshes import Meshes
from ..sampling import Expanded
from ..splitting.scalarize import UnsupportedExpression, reading
from ..splitting.separate import Separator
from ..varying.function import Interpolated, Terms, as_functions
from .motion import Motion

_FOLDS = (
    "shape folds or flattens a cell at {mu}. Keep mu where the map is one-to-one, or spread the "
    "motion over more of the mesh."
)
_FLAT, _EXACT = 1e-12, 1e-9
_ENTRIES_AT_ONCE = 2**22


class Shape:
    """The `Motion` of each mesh. That of a submesh is taken from its parent's nodes."""

    def __init__(
        self, given: Any, meshes: Meshes, separator: Separator, constants: ParameterConstants
    ) -> None:
        self._parameters = constants.parameters
        with reading("shape"):
            self.value = as_expression(given)
            domains = [meshes.of(domain) for domain in extract_domains(self.value)]
            parent = max([*meshes, *domains], key=lambda mesh: _size(mesh))
            self._main = main = Motion(parent, separator)
            value = ufl.real(self.value) if SCALAR.kind == "c" else self.value
            V = main.function.function_space
            self.interpolated = Interpolated("shape", main.function, V, value, separator)
            if self.interpolated.terms is not None:
                main.terms = _independent(self.interpolated.terms, main.function)
            with constants.holding(mu := parent.comm.bcast(constants.nearby()[0])):
                self._examine(mu)
            self._others = [_Follower(m, main, separator) for m in meshes if m is not parent]
        self.motions = [main, *self._others]
        for motion in self.motions:
            sources: list[Any] = [motion, motion.corners] if motion.corners else [motion]
            separator.translate.varying.update({own.function: own for own in sources})

    def _examine(self, mu: np.ndarray) -> None:
        """Compare the formula with its interpolant, at each cell's nodes and inside it."""
        main, comm = self._main, self._main.mesh.comm
        nodes = main.function.function_space.element.interpolation_points
        inside = np.average(nodes, axis=0, weights=1.5 + np.cos(np.arange(len(nodes))))[None]
        tear, bend = (self.interpolated.error(mu, points) for points in (nodes, inside))
        places = np.nan_to_num(main.at_nodes(main.function.x.array))
        centre = summed(comm, places.sum(axis=0)) / comm.allreduce(len(places))
        slack = _EXACT * largest(comm, places - centre) + 1e-14 * largest(comm, places)
        if tear > slack:
            raise UnsupportedExpression(
                "sends a node to different places from the cells around it, which would tear the "
                "mesh. Make the map continuous for all values of the parameters."
            )
        # A smooth map has a piece for each cell, or for each layer of a structured mesh.
        main.is_smooth = bend > slack

    @cached_property
    def round_off(self) -> float:
        """What storing the moved nodes may change in a form, if the cells are far from zero."""
        mesh = self._main.mesh
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        smallest = mesh.comm.allreduce(
            mesh.h(mesh.topology.dim, cells).min(initial=np.inf), MPI.MIN
        )
        return float(1e-14 * largest(mesh.comm, mesh.geometry.x) / smallest)

    def on(self, mesh: Mesh) -> Motion:
        """The motion of one mesh."""
        return next(
            motion for motion in self.motions if motion.mesh.ufl_domain() == mesh.ufl_domain()
        )

    def unmove(self, value: Expr, V: fem.FunctionSpace) -> Expr:
        """What to interpolate on the unmoved mesh for the dofs of `value` on the moved one."""
        return self.on(V.mesh).general.dofs(value, V)

    @property
    def is_uniform(self) -> bool:
        """Whether all volumes change by one factor, so that means are those of the unmoved mesh."""
        return all(motion.pieces and len(motion.pieces[1]) == 1 for motion in self.motions)

    @contextmanager
    def moved(self, mu: np.ndarray) -> Iterator[None]:
        """Move the meshes for `mu`, which the Constants hold, and move them back afterwards."""
        self.interpolated.update(mu)
        array = self._main.function.x.array
        self.require_unfolded(mu[None], [(ONE, array.copy())])
        rows = self._main.at_nodes(array)
        places = [rows, *(rows[other.nodes] for other in self._others)]
        own = [motion.mesh.geometry.x.copy() for motion in self.motions]
        try:
            for motion, points in zip(self.motions, places, strict=True):
                motion.mesh.geometry.x[:, : points.shape[1]] = points
            yield
        finally:
            for motion, points in zip(self.motions, own, strict=True):
                motion.mesh.geometry.x[:] = points

    def expanded(self, terms: Sequence[tuple[Expression, np.ndarray]]) -> Expanded:
        """The terms of each mesh's map, from those of the parent's."""
        found = {own.function: [(c, own.follow(g)) for c, g in terms] for own in self._others}
        found[self._main.function] = list(terms)
        for motion in self.motions:
            if corners := motion.corners:
                own = found[motion.function]
                found[corners.function] = [(c, corners.follow(g)) for c, g in own]
        return found

    @property
    def conditions(self) -> Conditions:
        """That no affine piece is folded."""
        pieces = self._main.pieces[1] if self._main.pieces else []
        flat = (apply("less_equal", volume, 0) for _, volume in pieces)
        return Conditions(Condition(formula, _FOLDS) for formula in flat if formula.op != "number")

    def require_separable_unfolded(self, mu: np.ndarray) -> None:
        """`require_unfolded` for a map with exact terms. Another is checked once it has terms."""
        if (terms := self._main.terms) is not None:
            self.require_unfolded(mu, [(theta, g.x.array) for theta, g in terms])

    def require_unfolded(
        self, mu: np.ndarray, terms: Sequence[tuple[Expression, np.ndarray]]
    ) -> None:
        """Refuse a batch if the map Σ c(μ) g folds a cell at one of its values."""
        mesh = self._main.mesh
        d, weights = mesh.geometry.dim, Coefficients(c for c, _ in terms)(mu).real
        slopes = np.array([self._main.local_maps(g)[..., d : d + d * d].ravel() for _, g in terms])
        step, is_folded = _ENTRIES_AT_ONCE // max(slopes.shape[1], 1) + 1, np.zeros(len(mu), bool)
        for start in range(0, len(mu) if slopes.size else 0, step):
            F = (weights[start : start + step] @ slopes).reshape(-1, slopes.shape[1] // d**2, d, d)
            is_folded[start : start + step] = ~_keeps_cells(F, mesh.topology.dim).all(axis=1)
        mesh.comm.Allreduce(MPI.IN_PLACE, is_folded, MPI.LOR)
        if is_folded.any():
            place = f"mu = ({self._parameters.describe(mu[is_folded.argmax()])})"
            raise FoldedCell(_FOLDS.replace("{mu}", place))


class FoldedCell(ValueError):
    """The moved mesh is no mesh."""


class _Follower(Motion):
    """A submesh, whose `nodes` are these rows of its parent's."""

    def __init__(self, mesh: Mesh, parent: Motion, separator: Separator) -> None:
        super().__init__(mesh, separator)
        self._parent, geometry = parent, parent.mesh.geometry
        names, wanted = geometry.input_global_indices, mesh.geometry.input_global_indices
        order = np.argsort(names)
        found = np.searchsorted(names, wanted, sorter=order)
        self.nodes = order[found[found < len(order)]]
        if any_rank(mesh.comm, not np.array_equal(geometry.x[self.nodes], mesh.geometry.x)):
            raise UnsupportedExpression(
                "must move several meshes, which are not one mesh and its submeshes. Write it with "
                "the SpatialCoordinate of the mesh that they were cut from."
            )
        self.is_smooth = parent.is_smooth
        if parent.terms is not None:
            terms = (LocalTerm(theta, self.follow(g.x.array)) for theta, g in parent.terms)
            self.terms = as_functions(terms, self.function)

    def follow(self, array: np.ndarray) -> np.ndarray:
        """The entries of its Function, from those of the parent's."""
        return self.from_nodes(self._parent.at_nodes(array)[self.nodes])


def _size(mesh: Mesh) -> tuple[int, int]:
    return mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_global


def _independent(terms: Terms, like: fem.Function) -> Terms:
    """With independent θ, each g is continuous even if the map is written piece by piece."""
    comm = like.function_space.mesh.comm
    if any(largest(comm, g.x.array) == np.inf for _, g in terms):
        raise UnsupportedExpression("is not finite at some nodes of the mesh. Check it.")
    merged = shorten(comm, [LocalTerm(theta, g.x.array.real) for theta, g in terms])
    for term in merged:  # Where nothing moves, it must be exactly so.
        term.values[np.abs(term.values) < 1e-14 * largest(comm, term.values)] = 0
    return as_functions(merged, like)


def _keeps_cells(F: np.ndarray, dim: int) -> np.ndarray:
    """Whether Jacobians keep the orientation; on a manifold, whether they keep their rank."""
    if dim < F.shape[-1]:
        stretches = np.linalg.svd(np.nan_to_num(F), compute_uv=False)
        return stretches[..., dim - 1] > _FLAT * stretches[..., 0]
    if dim == 3:
        volumes = np.vecdot(F[..., 0], np.cross(F[..., 1], F[..., 2]))
    else:
        volumes = (
            F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0] if dim == 2 else F[..., 0, 0]
        )
    return volumes > _FLAT * np.abs(F).max(axis=(-2, -1)) ** dim
