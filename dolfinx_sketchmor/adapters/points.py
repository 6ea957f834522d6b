"""Values and loads at a point, as vectors."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry, la
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.core.expr import Expr
from ufl.pullback import IdentityPullback, SymmetricPullback

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, require_same_on_all_ranks
from ..formulas.coefficients import Coefficients
from ..formulas.expressions import ONE
from ..system.terms import LocalTerm
from . import internals
from .data import ReadData
from .expressions import as_expression
from .numbering import cell_dofs, orient_entities
from .space import Block, Space, fields_of, subfunction
from .splitting.leaves import position_of, terminal_of
from .splitting.scalarize import UnsupportedExpression, lowered, reading
from .splitting.translate import Dependence
from .state import State, terminals_of


@dataclass(frozen=True)
class PointValue:
    """An output: the solution's value at a point.

    Where the solution jumps at the point, it is the value in the first cell that touches it.

    Attributes:
        component: The trial function if it is scalar, or one component of it, such as ``u[1]``.
        point: The coordinates.
    """

    component: Expr
    point: Any


@dataclass(frozen=True)
class PointLoad:
    """A load that is concentrated at a point: `magnitude` times the test function there.

    Where the test function jumps at the point, it is the first cell that touches it that is loaded.

    Attributes:
        component: The test function, or one component of it, such as ``v[1]``.
        point: The coordinates.
        magnitude: A number or a UFL expression of Constants, in the shape of `component`.
    """

    component: Expr
    point: Any
    magnitude: Any = 1.0


class PointLoads:
    """The argument `point_loads`: its `terms`, and the Constants in them as `terminals`."""

    def __init__(self, loads: list[Any], space: Space, state: State, data: ReadData) -> None:
        self.terms: list[LocalTerm] = []
        self.terminals: set[Any] = set()
        scalarize, translate = state.separator.scalarize, state.separator.translate
        for index, load in enumerate(loads):
            with reading(name := f"point_loads[{index}]"):
                if not isinstance(load, PointLoad) or not isinstance(load.component, Expr):
                    raise UnsupportedExpression("must be a PointLoad(v, point, magnitude).")
                magnitude, shape = lowered(as_expression(load.magnitude)), load.component.ufl_shape
                is_field = Dependence.SPACE in translate.dependence(magnitude)
                if is_field or magnitude.ufl_shape != shape:
                    raise UnsupportedExpression(
                        f"has the magnitude {translate.show(magnitude)}. Pass numbers or Constants "
                        f"of shape {shape}, without x or Functions."
                    )
                self.terminals |= terminals_of(magnitude)
                data.add_terminals(name, magnitude)
                for own in np.ndindex(shape):
                    component = load.component[own] if own else load.component
                    term = _basis_at(name, component, load.point, space, state)
                    theta = translate(scalarize(magnitude, own))
                    (values,) = Coefficients([theta]).unchecked(np.array(state.constants.nearby()))
                    if not any_rank(space.comm, np.isfinite(values).any()):
                        raise UnsupportedExpression("has a magnitude that is not finite. Check it.")
                    self.terms.append(replace(term, coefficient=theta))
        remedy = "Give all ranks the same loads, with the same numbers in them."
        coefficients = [term.coefficient for term in self.terms]
        require_same_on_all_ranks(space.comm, "point_loads", coefficients, remedy)


def total_load(terms: list[LocalTerm], mu: np.ndarray) -> np.ndarray | int:
    """The sum of the terms of point loads."""
    magnitudes = Coefficients(term.coefficient for term in terms)(mu[None])[0]
    return sum(m * term.values for m, term in zip(magnitudes, terms, strict=True))


def point_terms(name: str, output: PointValue, space: Space, state: State) -> list[LocalTerm]:
    """The vector whose product with a solution is its value at the point."""
    return [_basis_at(name, output.component, output.point, space, state)]


def _basis_at(name: str, component: Any, coordinates: Any, space: Space, state: State) -> LocalTerm:
    """One component of each basis function at a point."""
    argument, index = _flat_component(name, component)
    number = space.block_of(name, argument)
    block = space.blocks[number]
    field, components = next(item for item in fields_of(block.V) if index in item[1])
    is_plain = isinstance(field.ufl_element().pullback, IdentityPullback | SymmetricPullback)
    if state.shape and not is_plain:
        raise ValueError(
            f"{name} is at a point of a Piola-mapped element, whose values there change with "
            "shape. Integrate over a small region in its place."
        )
    point, cell = _locate(name, coordinates, block)
    function = fem.Function(block.V, dtype=SCALAR)
    view = subfunction(function, field)
    orient_entities(block.V.mesh)
    if cell is not None:
        dofs, values = cell_dofs(block.V, np.array([cell]))[0], []
        for dof in dofs:
            function.x.array[dof] = 1
            values.append(view.eval(point, [cell]).ravel()[index - components[0]])
            function.x.array[dof] = 0
        function.x.array[dofs] = values
    function.x.scatter_reverse(la.InsertMode.add)
    place = f"the point {tuple(point[0, : block.V.mesh.geometry.dim].tolist())}"
    return LocalTerm(
        ONE, space.embedded(function.x.array[: block.owned].copy(), (number,)), (place,)
    )


def _flat_component(name: str, component: Any) -> tuple[Any, int]:
    is_scalar = isinstance(component, Expr) and not (
        component.ufl_shape or component.ufl_free_indices
    )
    argument = terminal_of(component) if is_scalar else None
    if not isinstance(argument, classes.Argument) or position_of(component)[0]:
        kind = "test" if name.startswith("point_loads") else "scalar trial"
        raise ValueError(
            f"{name} asks for {component!s:.80} at a point. Pass the {kind} function of a, "
            "or one component of it such as u[0]."
        )
    indices = position_of(component)[1]
    return argument, int(np.ravel_multi_index(indices, argument.ufl_shape)) if indices else 0


def _locate(name: str, coordinates: Any, block: Block) -> tuple[np.ndarray, int | None]:
    """The padded point, and its cell on the one rank that evaluates it."""
    mesh = block.V.mesh
    entries = coordinates if isinstance(coordinates, list | tuple) else [coordinates]
    if any(isinstance(entry, Expr) for entry in entries):
        raise ValueError(
            f"{name} has UFL in its point, which cannot vary. Pass numbers, and move the point "
            "with shape, or write a narrow source into the forms."
        )
    given = np.atleast_1d(coordinates)
    is_point = given.dtype.kind in "iuf" and given.shape in ((mesh.geometry.dim,), (3,))
    if not is_point or not np.isfinite(given).all():
        raise ValueError(f"{name} has the point {given}. Pass {mesh.geometry.dim} coordinates.")
    require_same_on_all_ranks(mesh.comm, name, given, "Pass the same point on all.")
    point = np.zeros((1, 3))
    point[0, : len(given)] = given
    extent = mesh.comm.allreduce(float(np.abs(mesh.geometry.x).max(initial=0)), MPI.MAX)
    cells = _cells_around(mesh, point, 1e-10 * extent)
    names, nowhere = block.cells.names[cells], np.iinfo(np.int64).max
    first = mesh.comm.allreduce(int(names.min(initial=nowhere)), MPI.MIN)
    if first == nowhere:
        raise ValueError(
            f"{name} has the point {given}, which is outside the mesh. Move it inside."
        )
    return point, int(cells[names.argmin()]) if first in names else None


def _cells_around(mesh: Mesh, point: np.ndarray, slack: float) -> np.ndarray:
    """The owned cells that hold the point. Collective."""
    dim = mesh.topology.dim
    # A face with four corners is curved unless they lie in a plane.
    has_quadrilaterals = dim == 3 and mesh.basix_cell() != basix.CellType.tetrahedron
    is_curved = internals.coordinate_map(mesh).degree > 1 or has_quadrilaterals
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    bulge = mesh.h(dim, owned).max(initial=0) / 4 if is_curved else 0
    tree = geometry.bb_tree(mesh, dim, padding=slack + bulge)
    cells = geometry.compute_collisions_points(tree, point).links(0)
    cells = cells[cells < len(owned)]
    if is_curved and dim == mesh.geometry.dim:
        inside = cells[[_pulls_back_inside(mesh, point, cell) for cell in cells]]
        if any_rank(mesh.comm, len(inside)):
            return inside
    # The distance to the hull of the nodes. DOLFINx's own test of it has an absolute tolerance,
    # which a mesh in micrometres would defeat.
    squares = geometry.squared_distance(mesh, dim, cells, point.repeat(len(cells), 0))
    return cells[np.asarray(squares) <= slack**2]


def _pulls_back_inside(mesh: Mesh, point: np.ndarray, cell: int) -> bool:
    dim = mesh.geometry.dim
    nodes = mesh.geometry.x[internals.cell_nodes(mesh)[cell], :dim]
    try:
        (reference,) = internals.pull_back(mesh, point[:, :dim].copy(), nodes)
    except RuntimeError:  # Newton's method may fail far from the cell.
        return False
    kind = mesh.basix_cell()
    corners = basix.geometry(kind)[[facet[0] for facet in basix.topology(kind)[-2]]]
    return bool(
        (np.vecdot(reference - corners, basix.cell.facet_outward_normals(kind)) < 1e-8).all()
    )
