"""The tags of the gmsh meshes mark the regions that they are named for."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import read_from_msh
from dolfinx.mesh import entities_to_geometry

from meshes import cloak, thermal_block

# A mesh does not depend on the scalar type.
pytestmark = [pytest.mark.real_only, pytest.mark.slow]
both_meshes = pytest.mark.parametrize("script", [thermal_block, cloak], ids=["block", "cloak"])


def measures_and_centroids(mesh, tags, values):
    """Return the measure and the centroid of the simplices with each tag, on all ranks."""
    dim = tags.dim
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    owned = tags.indices < mesh.topology.index_map(dim).size_local
    corners = mesh.geometry.x[entities_to_geometry(mesh, dim, tags.indices[owned])]
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(dim)
    weights = (tags.values[owned] == np.array(values)[:, None]) * sizes
    measures = mesh.comm.allreduce(weights.sum(axis=1))
    return measures, mesh.comm.allreduce(weights @ corners.mean(axis=1)) / measures[:, None]


def boundary_measure(mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.ds(domain=mesh))))


def test_thermal_block_tags():
    mesh, cell_tags, facet_tags, *_ = thermal_block.create_mesh(MPI.COMM_WORLD, 1000)
    volumes, centroids = measures_and_centroids(mesh, cell_tags, thermal_block.BLOCKS)
    quarters = (0.25, 0.75)
    np.testing.assert_allclose(volumes, 1 / 8)
    np.testing.assert_allclose(
        centroids, [(x, y, z) for z in quarters for y in quarters for x in quarters]
    )

    faces = [thermal_block.BOTTOM, thermal_block.TOP]
    areas, centroids = measures_and_centroids(mesh, facet_tags, faces)
    np.testing.assert_allclose(areas, 1)
    np.testing.assert_allclose(centroids, [(0.5, 0, 0.5), (0.5, 1, 0.5)], atol=1e-12)
    assert boundary_measure(mesh) == pytest.approx(6)  # so the blocks are joined


def test_cloak_tags():
    mesh, cell_tags, facet_tags, *_ = cloak.create_mesh(MPI.COMM_WORLD, 20_000)
    areas, _ = measures_and_centroids(mesh, cell_tags, [*cloak.LAYERS, cloak.BACKGROUND])
    half_discs = np.pi / 2 * np.linspace(0.1, 0.2, 11) ** 2
    np.testing.assert_allclose(areas, np.diff([*half_discs, 0.5]), rtol=3e-3)

    sides = [cloak.INFLOW, cloak.OUTFLOW, cloak.SCATTERER, cloak.SYMMETRY]
    lengths, centroids = measures_and_centroids(mesh, facet_tags, sides)
    np.testing.assert_allclose(lengths, [0.5, 1.5, 0.1 * np.pi, 0.8], rtol=1e-3)
    expected = [(0.25, 0), (1 / 12, 2 / 3), (0.5 - 0.2 / np.pi, 0.5), (0.5, 0.5)]
    np.testing.assert_allclose(centroids[:, :2], expected, atol=1e-3)
    assert boundary_measure(mesh) == pytest.approx(lengths.sum())  # so the layers are joined


@pytest.mark.once
@pytest.mark.parametrize(
    ("script", "degree", "dofs"),
    [(thermal_block, 1, 10_000), (cloak, 2, 20_000)],
)
def test_number_of_dofs(script, degree, dofs):
    V = fem.functionspace(script.create_mesh(MPI.COMM_WORLD, dofs).mesh, ("Lagrange", degree))
    assert V.dofmap.index_map.size_global == pytest.approx(dofs, rel=0.1)


@both_meshes
def test_same_mesh_on_any_communicator_and_no_output(script, capfd):
    whole = script.create_mesh(MPI.COMM_SELF, 2000).mesh.geometry
    part = script.create_mesh(MPI.COMM_WORLD, 2000).mesh.geometry
    points = whole.x[np.argsort(whole.input_global_indices)]
    np.testing.assert_array_equal(part.x, points[part.input_global_indices])
    assert capfd.readouterr() == ("", "")


@both_meshes
def test_bad_size_raises_on_every_rank(script):
    with pytest.raises(ValueError, match="dofs must be a positive number"):
        script.create_mesh(MPI.COMM_WORLD, 0)


@pytest.mark.once
@both_meshes
def test_command_writes_the_same_mesh(script, run_python, tmp_path):
    run_python(["-m", script.__name__, "--dofs", 2000, "--output", "mesh.msh"], cwd=tmp_path)
    built = script.create_mesh(MPI.COMM_WORLD, 2000)
    read = read_from_msh(tmp_path / "mesh.msh", MPI.COMM_WORLD, gdim=built.mesh.geometry.dim)
    assert read.physical_groups == built.physical_groups
    assert read.mesh.geometry.x.shape == built.mesh.geometry.x.shape
    np.testing.assert_array_equal(*(np.bincount(data.cell_tags.values) for data in (read, built)))
