"""Q and the sign of local matrices against DOLFINx's own assembly."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, la, mesh
from problems import factor_rows
from ufl import dS, ds, dx, grad, inner, jump

from dolfinx_sketchmor.adapters.cells import cell_names
from dolfinx_sketchmor.adapters.element_matrices import element_groups, local_sign
from dolfinx_sketchmor.adapters.numbering import make_halo
from dolfinx_sketchmor.embeddings import SparseSign
from dolfinx_sketchmor.system.factor import ElementFactor
from dolfinx_sketchmor.system.theta import Theta

COMM = MPI.COMM_WORLD
QUICK = {"cffi_extra_compile_args": ["-O0"]}


def factor_inner_product(form, V):
    return ElementFactor(make_halo(V), element_groups(form, V, cell_names(V.mesh)))


def box(comm, cell):
    options = {"cell_type": mesh.CellType[cell], "ghost_mode": mesh.GhostMode.shared_facet}
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, 4, 3, **options)
    return mesh.create_unit_cube(comm, 3, 2, 2, **options)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def compiled(a):
    return fem.form(a, jit_options=QUICK)


def mass(u, v):
    return inner(u, v) * dx


def stiffness(u, v):
    return inner(grad(u), grad(v)) * dx


def weighted_with_boundary(u, v):
    V = u.ufl_function_space()
    weight = fem.Function(V)
    weight.interpolate(lambda x: 1 + x[0] * x[1])
    penalty = fem.Constant(V.mesh, default_scalar_type(3))
    return weight * inner(grad(u), grad(v)) * dx + penalty * weight * inner(u, v) * ds


def with_jumps(u, v):
    return mass(u, v) + inner(jump(u), jump(v)) * dS


def adjoint_product(factor, rows):
    local = np.zeros(factor.halo.local_size, rows.dtype)
    for factors, dofs, _ in factor.groups:
        count = factors.shape[0] * factors.shape[1]
        own, rows = rows[:count].reshape(factors.shape[:2]), rows[count:]
        np.add.at(local, dofs, np.einsum("eij,ei->ej", factors.conj(), own))
    return factor.halo.reverse(local)


def assert_factors(form, V):
    factor = factor_inner_product(form, V)
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()
    x, y = (la.vector(matrix.index_map(i), V.dofmap.bs, form.dtype) for i in (1, 0))
    n = factor.halo.owned_size
    x.array[:n] = np.random.default_rng(V.mesh.comm.rank).normal(size=n)
    matrix.mult(x, y)
    product = adjoint_product(factor, factor_rows(factor, x.array[:n, None])[:, 0])
    error = V.mesh.comm.allreduce(np.sum(np.abs(product - y.array[:n]) ** 2)) ** 0.5
    assert error < 1e-12 * la.norm(y)
    return factor


def interpolated(V):
    """A function that is the same on any partition: the space holds it exactly."""
    u = fem.Function(V)
    for part in u.split() if V.ufl_element().is_mixed else [u]:
        size = part.function_space.value_size
        part.interpolate(lambda x, size=size: 1 + np.arange(size)[:, None] + x[[1, 2, 0][:size]])
    return u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


TET, TRI = "tetrahedron", "triangle"
CASES = {
    "P1": (element("P", TET, 1), weighted_with_boundary),
    "P3": (element("P", TET, 3), stiffness),
    "Nedelec": (element("N1curl", TET, 2), lambda u, v: inner(ufl.curl(u), ufl.curl(v)) * dx),
    "RT": (element("RT", TET, 2), lambda u, v: mass(u, v) + inner(ufl.div(u), ufl.div(v)) * dx),
    "DG": (element("DG", TET, 1), with_jumps),
    "Nedelec jumps": (element("N1curl", TRI, 2), with_jumps),
    "hexahedra": (element("Q", "hexahedron", 1, shape=(3,)), stiffness),
    "blocked serendipity": (element("S", "quadrilateral", 3, shape=(2,)), mass),
    "prisms": (element("P", "prism", 1), stiffness),
    "Taylor-Hood": (mixed_element([element("P", TRI, 2, shape=(2,)), element("P", TRI, 1)]), mass),
    "mixed RT": (mixed_element([element("P", TRI, 3), element("RT", TRI, 2)]), mass),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.in_turns
def test_factor_gives_the_assembled_matrix_and_one_sketch_on_any_partition(case):
    ufl_element, inner_product = CASES[case]
    sketches = []
    for comm in (COMM, MPI.COMM_SELF):
        V = fem.functionspace(box(comm, ufl_element.cell_type.name), ufl_element)
        factor = assert_factors(compiled(inner_product(*arguments(V))), V)
        assert factor.is_real
        sketches.append(Theta(factor, SparseSign(40)).apply(interpolated(V)))
    np.testing.assert_allclose(*sketches, atol=1e-11)


def test_curved_cell_that_leaves_ranks_empty():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [-0.1, 0.5], [0.5, 0.0]])
    count = 6 if COMM.rank == 0 else 0
    geometry = ufl.Mesh(element("P", TRI, 2, shape=(2,)))
    domain = mesh.create_mesh(COMM, np.arange(count).reshape(-1, 6), geometry, points[:count])
    V = fem.functionspace(domain, ("P", 1))
    form = compiled(stiffness(*arguments(V)))
    assert Theta(assert_factors(form, V), SparseSign(9)).apply(interpolated(V)).any()
    assert local_sign(form, V, {}) == 1


def test_rows_have_distinct_keys_on_submeshes_and_refined_meshes():
    parent = box(COMM, TRI)
    parent.topology.create_entities(1)
    left = mesh.locate_entities(parent, 2, lambda x: x[0] < 0.6)
    for domain in (mesh.create_submesh(parent, 2, left)[0], mesh.refine(parent)[0]):
        V = fem.functionspace(domain, ("P", 1))
        factor = assert_factors(compiled(stiffness(*arguments(V))), V)
        keys = COMM.allreduce([key for group in factor.groups for key in group.keys])
        assert len(set(keys)) == len(keys) == domain.topology.index_map(2).size_global


@pytest.mark.complex_only
def test_complex_hermitian_inner_product():
    V = fem.functionspace(box(COMM, TRI), ("RT", 2))
    u, v = arguments(V)
    factor = assert_factors(compiled(inner(u[0] + 1j * u[1], v[0] + 1j * v[1]) * dx), V)
    assert not factor.is_real


@pytest.mark.parametrize(
    ("weights", "complaint"),
    [((1, 1), "not Hermitian"), ((-1, 0), "not positive"), ((np.nan, 0), "not finite")],
)
def test_a_fault_in_one_cell_is_raised_on_every_rank(weights, complaint):
    V = fem.functionspace(box(COMM, TRI), ("P", 1))
    u, v = arguments(V)
    weight = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2,))))
    if COMM.rank == 0:
        weight.x.array[:2] = weights
    form = compiled(inner(weight[0] * u + weight[1] * u.dx(0), v) * dx)
    with pytest.raises(ValueError, match=f"^inner_product .*{complaint}"):
        factor_inner_product(form, V)


def test_vertex_integrals_are_refused_and_have_no_sign():
    V = fem.functionspace(box(COMM, TRI), ("P", 1))
    form = compiled(inner(*arguments(V)) * ufl.dP)
    assert local_sign(form, V, {}) == 0
    with pytest.raises(ValueError, match=r"^inner_product has a vertex integral"):
        factor_inner_product(form, V)


@pytest.mark.parametrize(
    ("given", "sign"), [([1], 1), ([4], -1), ([1, 7], 1), ([1, 4], 0), ([7, 9], 0), ([], 1)]
)
def test_local_sign_of_the_subdomains_that_were_given_cells(given, sign):
    V = fem.functionspace(box(COMM, TRI), ("P", 1))
    u, v = arguments(V)
    weight = fem.Function(V)
    weight.x.array[:] = 2
    a = (
        inner(grad(u), grad(v)) * dx(1)
        - weight * inner(u, v) * dx(4)
        + (weight * inner(u, v) + inner(u.dx(0), v) - inner(u, v.dx(0))) * dx(7)
        + inner(u.dx(0), v) * dx(9)
    )
    cells = np.arange(2 if COMM.rank == COMM.size - 1 else 0, dtype=np.int32)
    subdomains = {fem.IntegralType.cell: [(i, cells[: 2 * (i in given)]) for i in (1, 4, 7, 9)]}
    options = {"scalar_type": default_scalar_type}
    code = fem.compile_form(COMM, a, form_compiler_options=options, jit_options=QUICK)
    form = fem.create_form(code, [V, V], V.mesh, subdomains, {weight: weight}, {})
    for ids in (given, [1, 4, 7, 9]):
        assert local_sign(form, V, {"cell": ids}) == sign
