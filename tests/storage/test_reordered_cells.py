"""A reduction loads on the same cells in any order; where it cannot, the cause is named."""

import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import stored_cases
import ufl
from dolfinx import fem, io, mesh
from problems import Problem, constant, integral, unit_mesh
from stored_cases import BUILD, stored_problem
from stored_files import DATA, assert_recorded_answers
from ufl import dx, grad, inner

from dolfinx_sketchmor import PointValue, SketchedReducedBasis, SnapshotSketch

WORLD = MPI.COMM_WORLD


def shuffled(domain, turn=False, comm=WORLD):
    """The same cells from arrays, in a random order. `turn` renumbers their corners too."""
    cell_map = domain.topology.index_map(domain.topology.dim)
    corners = domain.geometry.x[domain.geometry.dofmaps[0][: cell_map.size_local]]
    corners = np.concatenate(domain.comm.allgather(corners))[..., : domain.geometry.dim]
    points, cells = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    rng = np.random.default_rng(0)
    cells = rng.permutation(cells.reshape(corners.shape[:2]))
    cells = rng.permuted(cells, axis=1) if turn else cells
    element = ufl.Mesh(domain.ufl_domain().ufl_coordinate_element())
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[own], element, points[own])


def diffusion(domain, element=("Lagrange", 1)):
    V = fem.functionspace(domain, element)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, weight = constant(domain, 1), x if V.value_shape else x[0]
    a = (k * inner(grad(u), grad(v)) + inner(u, v)) * dx
    L = inner(x[1] * weight, v) * dx
    return Problem(a, L, {"k": k}, 0.01, 1, outputs={"work": L})


def jumps(domain):
    """Its norm has interior facets, and its output lies where the solution jumps."""
    V = fem.functionspace(domain, ("DG", 0))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, probe = constant(domain, 1), {"probe": PointValue(u, (0.5, 0.5))}
    a = k * inner(ufl.jump(u), ufl.jump(v)) * ufl.dS + inner(u, v) * dx
    return Problem(a, inner(x[0] * x[1], v) * dx, {"k": k}, 0.01, 1, outputs=probe)


def assert_moves(writer, reader, folder, **options):
    """What is loaded gives the reader's solutions, trains on, and moves back again."""
    mu = writer.sample(12)
    rb = SketchedReducedBasis(writer.forms, mu, tol=1e-2, **options)
    if writer.V.mesh.comm.size > 1 or WORLD.rank == 0:
        rb.save(folder / "first")
    WORLD.barrier()
    loaded = SketchedReducedBasis.load(folder / "first", reader.forms)
    np.testing.assert_array_equal(loaded.evaluate(mu).coefficients, rb.evaluate(mu).coefficients)
    expected = reader.reference(mu[0])
    error = reader.norm(expected, loaded.solve(mu[0]))
    assert error == pytest.approx(rb.validate(mu[:1]).errors[0], abs=1e-11)
    loaded.extend(tol=1e-7)
    assert reader.norm(expected, loaded.solve(mu[0])) < 1e-6 * reader.norm(expected)
    loaded.save(folder / "second")
    back = SketchedReducedBasis.load(folder / "second", writer.forms)
    assert back.validate(mu[:1]).relative_errors < 1e-6
    return rb, loaded


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"][: 1 if WORLD.size > 1 else 2])
def test_a_mesh_that_was_written_to_xdmf_and_read_back(encoding, shared_tmp_path):
    domain, path = unit_mesh(WORLD, 7, 2), shared_tmp_path / "mesh.xdmf"
    with io.XDMFFile(WORLD, path, "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain)
    with io.XDMFFile(WORLD, path, "r", io.XDMFFile.Encoding[encoding]) as file:
        again = file.read_mesh()
    rb, loaded = assert_moves(diffusion(domain), diffusion(again), shared_tmp_path)
    rb.extend(tol=1e-7)
    np.testing.assert_equal(*([step.mu for step in each.history] for each in (rb, loaded)))


@pytest.mark.parametrize(
    "make", [jumps, lambda domain: diffusion(domain, ("N1curl", 2))], ids=["DG", "Nedelec"]
)
@pytest.mark.in_turns
def test_cells_in_a_random_order(make, shared_tmp_path):
    domain = unit_mesh(WORLD, 4, 2)
    assert_moves(make(shuffled(domain, comm=MPI.COMM_SELF)), make(domain), shared_tmp_path)


def submesh(comm, whole, codimension):
    domain, dim = unit_mesh(comm, 12 // whole, whole), whole - codimension
    locate = mesh.locate_entities_boundary if codimension else mesh.locate_entities
    return mesh.create_submesh(domain, dim, locate(domain, dim, lambda x: x[0] < 0.7))[0]


@pytest.mark.parametrize("dimensions", [(3, 0), (3, 1), (2, 1)], ids=repr)
@pytest.mark.skipif(WORLD.size == 1, reason="needs two partitions")
def test_a_submesh_on_another_number_of_ranks(dimensions, shared_tmp_path):
    writer, reader = (diffusion(submesh(comm, *dimensions)) for comm in (MPI.COMM_SELF, WORLD))
    assert_moves(writer, reader, shared_tmp_path)


@pytest.mark.parametrize("kind", ["cubic", "mixed"])
@pytest.mark.in_turns
def test_corners_in_another_order(kind, shared_tmp_path):
    cubic, flat = basix.ufl.element("P", "triangle", 3), basix.ufl.element("DG", "triangle", 1)
    element = cubic if kind == "cubic" else basix.ufl.mixed_element([flat, cubic])
    domain = unit_mesh(WORLD, 3, 2)
    problems = (diffusion(each, element) for each in (domain, shuffled(domain, turn=True)))
    assert_moves(*problems, shared_tmp_path)


def test_a_checkpoint_with_an_own_basis_resumes_on_reordered_cells(shared_tmp_path):
    domain, sizes = unit_mesh(WORLD, 7, 2), []
    for problem in map(diffusion, (domain, shuffled(domain))):
        own = [problem.reference(mu) for mu in problem.sample(2)]
        rb = SketchedReducedBasis(problem.forms, [0.5], basis=own, checkpoint=shared_tmp_path)
        sizes.append(integral(rb.solve(0.5) * dx))
    assert sizes[0] == pytest.approx(sizes[1])


@pytest.mark.real_only
def test_edge_elements_with_other_corners_are_refused_with_the_cause(shared_tmp_path):
    domain = unit_mesh(WORLD, 4, 2)
    first, second = (diffusion(each, ("N1curl", 2)) for each in (domain, shuffled(domain, True)))
    SketchedReducedBasis(first.forms, [1]).save(shared_tmp_path)
    with pytest.raises(ValueError, match="same cells, but with their vertices in another order"):
        SketchedReducedBasis.load(shared_tmp_path, second.forms)


def test_a_sketch_on_reordered_cells_is_refused_with_the_cause(shared_tmp_path):
    domain, path = unit_mesh(WORLD, 7, 2), shared_tmp_path / "sketch"
    SnapshotSketch(diffusion(domain).forms, sketch_size=20).save(path)
    with pytest.raises(ValueError, match=r"cells in another order.*XDMF"):
        SnapshotSketch.load(path, diffusion(shuffled(domain)).forms)


def test_only_a_folder_of_version_1_must_be_saved_again_first(shared_tmp_path, monkeypatch):
    original, square = stored_problem(), stored_cases.square
    monkeypatch.setattr(stored_cases, "square", lambda comm: shuffled(square(comm)))
    folder, reordered = shared_tmp_path / "old", stored_problem()
    if WORLD.rank == 0:
        shutil.copytree(DATA / f"reduction_v1_{BUILD}_minres", folder)
    WORLD.barrier()
    with pytest.raises(ValueError, match=r"cells in another order.*save it again"):
        SketchedReducedBasis.load(folder, reordered.forms)
    SketchedReducedBasis.load(folder, original.forms).save(folder)
    assert SketchedReducedBasis.load(folder, reordered.forms).size == 2
    stored = DATA / f"reduction_v2_{BUILD}_{'minres' if BUILD == 'complex' else 'pod'}"
    reordered = stored_problem(**stored_cases.CASES[stored.name.split("_")[-1]][0])
    assert_recorded_answers(SketchedReducedBasis.load(stored, reordered.forms), stored)
