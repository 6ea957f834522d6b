"""Portable vectors: written on all ranks, they must mean the same function on one."""

from mpi4py import MPI

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

from dolfinx_sketchmor.adapters.cells import Cells
from dolfinx_sketchmor.adapters.numbering import PortableNumbering, make_halo

COMM = MPI.COMM_WORLD
TET = "tetrahedron"
ELEMENTS = {
    "P3": element("P", TET, 3),
    "blocked": element("P", TET, 2, shape=(3,)),
    "DG": element("DG", TET, 1),
    "Nedelec": element("N1curl", TET, 2),
    "RT": element("RT", TET, 2),
    "hexahedral Nedelec": element("N1curl", "hexahedron", 2),
    "mixed": mixed_element([element("P", TET, 3, shape=(3,)), element("N1curl", TET, 2)]),
}


def space(comm, ufl_element):
    cell_type = mesh.CellType[ufl_element.cell_type.name]
    return fem.functionspace(mesh.create_unit_cube(comm, 3, 2, 2, cell_type), ufl_element)


def interpolated(V):
    """The owned entries of two complex functions that the space holds exactly."""
    u = fem.Function(V)
    for part in u.split() if V.ufl_element().is_mixed else [u]:
        size = part.function_space.value_size
        part.interpolate(lambda x, size=size: 1 + 2 * x[[1, 2, 0][:size]] + np.pi * x[:size])
    return np.outer(u.x.array[: make_halo(V).owned_size], [1, 2 - 1j])


def test_halo_agrees_with_scatter_forward():
    u = fem.Function(space(COMM, ELEMENTS["blocked"]))
    halo = make_halo(u.function_space)
    u.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(u.x.array))
    local = halo.forward(u.x.array[: halo.owned_size])
    u.x.scatter_forward()
    np.testing.assert_array_equal(local, u.x.array)


@pytest.mark.parametrize("name", ELEMENTS)
def test_vectors_move_between_partitions(name):
    V, serial_V = space(COMM, ELEMENTS[name]), space(MPI.COMM_SELF, ELEMENTS[name])
    numbering, serial = (PortableNumbering(W, Cells(W)) for W in (V, serial_V))
    owned, serial_owned = interpolated(V), interpolated(serial_V)
    expected = serial.to_portable(serial_owned)[np.searchsorted(serial.keys, numbering.keys)]
    values, restored = numbering.to_portable(owned), numbering.from_portable(expected)
    all_keys = np.concatenate(COMM.allgather(numbering.keys))
    assert len(serial.keys) == len(serial_owned)
    assert (np.diff(numbering.keys) > 0).all()
    np.testing.assert_array_equal(np.sort(all_keys), serial.keys)
    np.testing.assert_allclose(values, expected, atol=1e-12)
    np.testing.assert_allclose(restored, owned, atol=1e-12)


def test_geometry_digest_sees_the_mesh_and_not_the_partition():
    def digest(comm, diagonal=mesh.DiagonalType.right, move=lambda x: x):
        domain = mesh.create_unit_square(comm, 5, 5, diagonal=diagonal)
        domain.geometry.x[:] = move(domain.geometry.x)
        return Cells(fem.functionspace(domain, ("P", 1))).digest

    reference = digest(MPI.COMM_SELF)
    np.testing.assert_allclose(digest(COMM), reference, rtol=1e-13)
    for other in (
        digest(COMM, diagonal=mesh.DiagonalType.left),
        digest(COMM, move=lambda x: -x),
        digest(COMM, move=lambda x: x + 1e-4 * (x.sum(axis=1, keepdims=True) == 0)),
    ):
        assert not np.allclose(other, reference, rtol=1e-8, atol=0)
