"""Outputs as forms that DOLFINx can assemble, and point values as vectors."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, geometry, la
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, require_same_on_all_ranks
from ..formulas.expressions import ONE, apply
from ..system.terms import LocalTerm
from . import internals
from .checks import argument_numbers
from .numbering import cell_dofs, orient_entities
from .space import Space, subfunction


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


def output_label(name: str) -> str:
    """How messages name an output."""
    return f"outputs[{name!r}]"


def as_assemblable(name: str, form: Any) -> ufl.Form:
    """An output form with the test function in the place of a lone trial function."""
    numbers = argument_numbers(name, form)
    if numbers == (1,):
        (trial,) = form.arguments()
        # The basis is real, so the conjugate that DOLFINx insists on changes nothing.
        return ufl.replace(form, {trial: ufl.conj(ufl.TestFunction(trial.ufl_function_space()))})
    if numbers not in ((0,), (0, 1)):
        raise ValueError(
            f"{name} is not a linear or bilinear form. Write it with the TrialFunction in the "
            "place of the solution, and a quadratic output as a form in u and v."
        )
    return form


def conjugated(terms: list[LocalTerm]) -> list[LocalTerm]:
    """The terms of lᴴu, from those of l."""
    if SCALAR.kind != "c":
        return terms
    return [
        replace(term, coefficient=apply("conj", term.coefficient), values=term.values.conj())
        for term in terms
    ]


def point_terms(name: str, output: PointValue, space: Space) -> list[LocalTerm]:
    """The vector whose product with a solution is its value at the point."""
    index = _flat_component(name, output.component, space)
    field, components = next(item for item in space.fields() if index in item[1])
    point, cell = _locate(name, output.point, space)
    function = fem.Function(space.V, dtype=SCALAR)
    view = subfunction(function, field)
    orient_entities(space.V.mesh)
    if cell is not None:
        dofs, values = cell_dofs(space.V, np.array([cell]))[0], []
        for dof in dofs:
            function.x.array[dof] = 1
            values.append(view.eval(point, [cell]).ravel()[index - components[0]])
            function.x.array[dof] = 0
        function.x.array[dofs] = values
    function.x.scatter_reverse(la.InsertMode.add)
    place = f"the point {tuple(point[0, : space.V.mesh.geometry.dim].tolist())}"
    return [LocalTerm(ONE, function.x.array[: space.owned].copy(), (place,))]


def _flat_component(name: str, component: Any, space: Space) -> int:
    argument, indices = component, ()
    if isinstance(component, classes.Indexed) and not component.ufl_free_indices:
        argument, indices = component.ufl_operands
    is_trial = isinstance(argument, classes.Argument) and argument.ufl_function_space() == space.V
    if not is_trial or component.ufl_shape:
        raise ValueError(
            f"{name} asks for {component!s:.80} at a point. Pass the scalar trial function of a, "
            "or one component of it such as u[0]."
        )
    return int(np.ravel_multi_index(tuple(map(int, indices)), argument.ufl_shape)) if indices else 0


def _locate(name: str, coordinates: Any, space: Space) -> tuple[np.ndarray, int | None]:
    """The padded point, and its cell on the one rank that evaluates it."""
    mesh = space.V.mesh
    given = np.atleast_1d(coordinates)
    is_point = given.dtype.kind in "iuf" and given.shape in ((mesh.geometry.dim,), (3,))
    if not is_point or not np.isfinite(given).all():
        raise ValueError(f"{name} has the point {given}. Pass {mesh.geometry.dim} coordinates.")
    require_same_on_all_ranks(space.comm, name, given, "Pass the same point on all.")
    point = np.zeros((1, 3))
    point[0, : len(given)] = given
    extent = space.comm.allreduce(float(np.abs(mesh.geometry.x).max(initial=0)), MPI.MAX)
    cells = _cells_around(mesh, point, 1e-10 * extent)
    names, nowhere = space.cells.names[cells], np.iinfo(np.int64).max
    first = space.comm.allreduce(int(names.min(initial=nowhere)), MPI.MIN)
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
