"""A saved model or reduction comes back whole, on any ranks, and only for the same problem."""

import errno
import os
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import (
    COMPLEX,
    Problem,
    advection,
    constant,
    integral,
    side_dofs,
    thermal_block,
    unit_mesh,
)
from ufl import curl, grad, inner

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis

WORLD = MPI.COMM_WORLD


def nedelec(comm=WORLD):
    """Second degree on tetrahedra, where the orientation of a face mixes its dofs."""
    domain = unit_mesh(comm, 2, 3)
    V = fem.functionspace(domain, ("N1curl", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    sigma, values = constant(domain, 1), fem.Function(V)
    values.interpolate(lambda x: np.array([x[1], 0 * x[0], x[0]]))
    a = (inner(curl(u), curl(v)) + sigma * inner(u, v)) * ufl.dx
    bcs = [fem.dirichletbc(values, side_dofs(V, 1, 1))]
    return Problem(a, inner(x, v) * ufl.dx, {"sigma": sigma}, 0.1, 100, bcs)


def moving_source(comm=WORLD):
    """Its load must be interpolated."""
    problem = thermal_block(8, comm=comm)
    domain, v = problem.V.mesh, ufl.TestFunction(problem.V)
    x, centre = ufl.SpatialCoordinate(domain), constant(domain, 0.5)
    problem.L = inner(ufl.exp(-((x[0] - centre) ** 2)), v) * ufl.dx(degree=2)
    problem.parameters["centre"] = centre
    problem.low, problem.high = 0.3, 0.9
    return problem


def warm_lid(comm=WORLD):
    """Its lifting is constant, so the lifted loads are round-off."""
    problem = thermal_block(8, comm=comm)
    problem.bcs = [fem.dirichletbc(default_scalar_type(3), side_dofs(problem.V, 1, 1), problem.V)]
    return problem


@cache
def flow(comm_size=WORLD.size):
    return advection(8, WORLD if comm_size == WORLD.size else MPI.COMM_SELF)


def assert_same_answers(first, second, mu, rtol=0):
    ours, theirs = vars(first.evaluate(mu)), vars(second.evaluate(mu))
    for key, value in ours.items():
        pairs = [(value, theirs[key])]
        if isinstance(value, dict):
            assert list(value) == list(theirs[key])
            pairs = [(item, theirs[key][name]) for name, item in value.items()]
        for own, other in pairs:
            if own is None or not rtol:
                np.testing.assert_array_equal(own, other, err_msg=key)
            else:
                np.testing.assert_allclose(own, other, rtol=rtol, atol=rtol * np.abs(own).max())


def assert_meets(problem, rb, mu, tolerance):
    reference = problem.reference(mu)
    assert problem.norm(reference, rb.solve(mu)) < tolerance * problem.norm(reference)


@pytest.mark.parametrize(
    "options",
    [
        {"dual": True},
        {"method": "pod", "keep_basis": False},
        {"dual": "improved", "projection": "sketched_galerkin", "embedding": "srht"},
        {"dual": "sketched", "keep_basis": False},
        {"method": "pod", "projection": "galerkin"},
    ][: None if WORLD.size == 1 else 2],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_what_is_loaded_answers_and_trains_on_as_the_original(options, shared_tmp_path):
    problem, folder, file = flow(), shared_tmp_path / "new" / "rb", shared_tmp_path / "model"
    mu_train = problem.sample(20)
    rb = SketchedReducedBasis(problem.forms, mu_train, tol=1e-2, max_size=30, **options)
    if kept := options.get("keep_basis", True):
        rb.certify()
    rb.save(folder)
    rb.model.save(file)
    loaded, model = SketchedReducedBasis.load(folder, problem.forms), ReducedModel.load(file)
    for other in (loaded, model):
        assert_same_answers(rb, other, mu_train, rtol=1e-12)
    assert (repr(loaded), repr(model)) == (repr(rb), repr(rb.model))
    assert (repr(loaded.history), repr(loaded.pod)) == (repr(rb.history), repr(rb.pod))
    size = rb.size
    for each in (rb, loaded):
        each.extend(problem.sample(5, seed=1), tol=1e-4, max_size=40)
        if kept:
            each.certify()
    assert loaded.converged and loaded.size == rb.size > size
    assert_same_answers(rb, loaded, mu_train, rtol=1e-7)


@pytest.mark.parametrize("writers", [WORLD.size, 1][: min(WORLD.size, 2)])
@pytest.mark.parametrize(
    ("make", "embedding"),
    [(nedelec, "sparse_sign"), (moving_source, "sparse_sign"), (warm_lid, "srht")],
)
def test_written_on_some_ranks_and_read_on_others(make, embedding, writers, shared_tmp_path):
    comms = [WORLD, MPI.COMM_SELF]
    writer, reader = map(make, comms if writers > 1 else comms[::-1])
    mu_train = writer.sample(20)
    rb = SketchedReducedBasis(writer.forms, mu_train, tol=1e-2, embedding=embedding)
    if writers > 1 or WORLD.rank == 0:
        rb.save(shared_tmp_path)
    WORLD.barrier()
    loaded = SketchedReducedBasis.load(shared_tmp_path, reader.forms)
    assert_same_answers(rb, loaded, mu_train, rtol=1e-10)
    reader.forms = loaded.forms

    def moment(function):
        x = ufl.SpatialCoordinate(function.function_space.mesh)
        return integral(inner(function, x if function.ufl_shape else x[0]) * x[1] * ufl.dx)

    for index in (0, -1):
        np.testing.assert_allclose(*(moment(each.basis_function(index)) for each in (rb, loaded)))
    assert_meets(reader, loaded, mu_train[0], 5e-2)
    loaded.extend(tol=1e-7)
    assert loaded.converged
    assert_meets(reader, loaded, mu_train[0], 1e-6)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two partitions")
def test_sketches_that_cannot_be_remade_still_answer_but_do_not_train(shared_tmp_path):
    mu_train = flow().sample(10)
    rb = SketchedReducedBasis(flow().forms, mu_train, embedding="srht", keep_basis=False)
    rb.save(shared_tmp_path)
    loaded = SketchedReducedBasis.load(shared_tmp_path, flow(1).forms)
    with pytest.raises(ValueError, match="'srht' is on another partition"):
        loaded.extend(tol=1e-6)
    assert_same_answers(rb, loaded, mu_train, rtol=1e-12)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = WORLD.bcast(tmp_path_factory.mktemp("saved") if WORLD.rank == 0 else None)
    problem = thermal_block(8)
    rb = SketchedReducedBasis(problem.forms, problem.sample(20), tol=1e-2)
    rb.save(folder)
    return folder, problem, rb


def changed(**changes):
    """The thermal block, with arguments that functions of it replace."""
    problem = thermal_block(8)
    return replace(problem, **{name: make(problem) for name, make in changes.items()})


def moved_node():
    problem = thermal_block(8)
    x = problem.V.mesh.geometry.x
    x[np.isclose(x, [0.25, 0.25, 0]).all(axis=1), 0] += 1e-4
    return problem


def other_diagonals(monkeypatch):
    square = mesh.create_unit_square
    diagonal = mesh.DiagonalType.left
    monkeypatch.setattr(mesh, "create_unit_square", lambda *a: square(*a, diagonal=diagonal))
    return thermal_block(8)


def with_kappa(problem, function):
    kappa = problem.parameters["kappa"]
    return ufl.replace(problem.a, {kappa: ufl.as_vector(function(list(kappa)))})


def other_side(problem):
    return [fem.dirichletbc(default_scalar_type(0), side_dofs(problem.V, 0, 1), problem.V)]


OTHER_PROBLEMS = {
    "finer": ("mesh", lambda _: thermal_block(10)),
    "moved node": ("mesh", lambda _: moved_node()),
    "diagonals": ("mesh", other_diagonals),
    "degree": ("function space", lambda _: thermal_block(8, degree=2)),
    "norm": ("inner product", lambda _: thermal_block(8, inner_product="h1")),
    "side": ("set of boundary conditions", lambda _: changed(bcs=other_side)),
    "value": ("set of boundary conditions", lambda _: warm_lid()),
    "blocks": ("form a", lambda _: changed(a=lambda p: with_kappa(p, lambda k: k[::-1]))),
    "θ": ("form a", lambda _: changed(a=lambda p: with_kappa(p, lambda k: [abs(k[0]), *k[1:]]))),
    "load": ("form L", lambda _: changed(L=lambda p: constant(p.V.mesh, 1.000001) * p.L)),
    "outputs": ("set of outputs", lambda _: thermal_block(8, outputs={})),
    "names": (
        "set of parameters",
        lambda _: changed(parameters=lambda p: {"k": p.parameters["kappa"]}),
    ),
}


@pytest.mark.parametrize("name", OTHER_PROBLEMS)
def test_another_problem_is_refused(saved, name, monkeypatch):
    if name == "degree" and (COMPLEX or WORLD.size > 1):
        pytest.skip("its forms are slow to compile")
    aspect, make = OTHER_PROBLEMS[name]
    with pytest.raises(ValueError, match=f"{saved[0].name}.* another {aspect}"):
        SketchedReducedBasis.load(saved[0], make(monkeypatch).forms)


def heated_steel(conductivity=15, source=1, penalty=1):
    """Two fields in SI units, with data whose change is far below the round-off of the rest."""
    domain = unit_mesh(WORLD, 6, 2)
    element = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    (w, T), (z, s), h = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, 1)
    E, k, f, big = (constant(domain, value) for value in (2e11, conductivity, source, penalty))
    a = (E * (inner(grad(w), grad(z)) + inner(w, z)) + k * inner(grad(T), grad(s))) * ufl.dx
    a += h * inner(T, s) * ufl.dx + big * inner(T, s) * ufl.ds
    return Problem(a, inner(f, s) * ufl.dx + inner(big, s) * ufl.ds, {"h": h}, 1, 20)


@pytest.mark.parametrize(
    ("penalty", "change", "aspect"),
    [(1, {"conductivity": 25}, "a"), (1e11, {"conductivity": 25}, "a"), (1e10, {"source": 2}, "L")],
)
@pytest.mark.real_only
def test_a_change_beside_far_larger_entries_is_refused(penalty, change, aspect, shared_tmp_path):
    problem = heated_steel(penalty=penalty)
    SketchedReducedBasis(problem.forms, problem.sample(5), tol=0, max_size=1).save(shared_tmp_path)
    assert SketchedReducedBasis.load(shared_tmp_path, heated_steel(penalty=penalty).forms).size == 1
    # A field's weight may change with its data.
    with pytest.raises(ValueError, match=f"another (form {aspect}|inner product)"):
        SketchedReducedBasis.load(shared_tmp_path, heated_steel(penalty=penalty, **change).forms)


def test_an_interpolant_outlives_the_points_that_it_was_fitted_to(shared_tmp_path):
    problem = moving_source()
    mu_train = problem.sample(12)
    rb = SketchedReducedBasis(problem.forms, mu_train, tol=1e-2, keep_basis=False)
    rb.extend(drop=mu_train[:5])
    rb.save(shared_tmp_path)
    assert_same_answers(rb, SketchedReducedBasis.load(shared_tmp_path, problem.forms), mu_train[5:])


def test_a_finer_interpolant_makes_a_pod_solve_again(shared_tmp_path):
    problem = moving_source()
    mu_train = problem.sample(12)
    rb = SketchedReducedBasis(problem.forms, mu_train, method="pod", tol=1e-2)
    rb.save(shared_tmp_path)
    rb.extend(tol=1e-4)
    rb.extend(tol=1e-8, checkpoint=shared_tmp_path)
    assert rb.validate(mu_train[:4]).relative_errors.max() < 1e-8


@pytest.mark.once
def test_the_order_of_the_terms_does_not_matter(shared_tmp_path):
    """UFL sorts a sum by the order in which its Constants were made."""

    def make(order):
        domain = unit_mesh(WORLD, 4, 2)
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        c = dict(sorted((name, constant(domain, 1)) for name in order))
        a = (c["p"] * inner(grad(u), grad(v)) + c["q"] * inner(u, v)) * ufl.dx
        x = ufl.SpatialCoordinate(domain)
        return Problem(a, (c["p"] * inner(x[0], v) + c["q"] * inner(1, v)) * ufl.dx, c, 0.1, 10)

    first, second = make("pq"), make("qp")
    mu_train = first.sample(10)
    rb = SketchedReducedBasis(first.forms, mu_train, tol=1e-2)
    rb.save(shared_tmp_path)
    loaded = SketchedReducedBasis.load(shared_tmp_path, second.forms)
    for each in (rb, loaded):
        each.extend(tol=1e-4)
        each.certify()
    assert_same_answers(rb, loaded, mu_train, rtol=1e-6)


def test_a_certificate_is_dropped_with_the_stability_that_it_rests_on(shared_tmp_path):
    problem = thermal_block(8, stability=0.1)
    rb = SketchedReducedBasis(problem.forms, problem.sample(5))
    rb.certify()
    rb.save(shared_tmp_path)
    assert SketchedReducedBasis.load(shared_tmp_path, problem.forms).model.why_no_bounds is None
    other = SketchedReducedBasis.load(shared_tmp_path, replace(problem, stability=0.05).forms)
    assert "another stability" in other.model.why_no_bounds


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("pattern", ["reduction.npz", "vectors-*"])
@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: os.truncate(path, 100)])
def test_a_damaged_file_is_named_on_every_rank(saved, pattern, damage, shared_tmp_path):
    path = shared_tmp_path / max(saved[0].glob(pattern)).name
    if WORLD.rank == 0:
        shutil.copytree(saved[0], shared_tmp_path, dirs_exist_ok=True)
        damage(path)
    WORLD.barrier()
    with pytest.raises(ValueError, match=f"{path}.*(corrupt|cut)"):
        SketchedReducedBasis.load(shared_tmp_path, saved[1].forms)


def test_a_file_and_a_folder_are_told_apart(saved):
    folder, problem, _ = saved
    with pytest.raises(ValueError, match=r"ReducedModel\.load"):
        SketchedReducedBasis.load(folder / "reduction.npz", problem.forms)
    with pytest.raises(ValueError, match=r"SketchedReducedBasis\.load"):
        ReducedModel.load(folder)
    with pytest.raises(FileNotFoundError, match="absent"):
        SketchedReducedBasis.load(folder / "absent", problem.forms)


@pytest.mark.parametrize("failing", ["vectors", "index"])
def test_a_full_disk_on_one_rank_leaves_the_earlier_save(
    saved, failing, shared_tmp_path, monkeypatch
):
    _, problem, rb = saved
    rb.save(shared_tmp_path)
    before = sorted(os.listdir(shared_tmp_path))
    larger = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    larger.extend(tol=1e-3)

    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        if failing == "index" or WORLD.rank == WORLD.size - 1:
            patch.setattr(os, "replace" if failing == "index" else "fsync", no_space)
        larger.save(shared_tmp_path)
    assert Path(caught.value.filename).parent == shared_tmp_path
    assert sorted(os.listdir(shared_tmp_path)) == before
    assert SketchedReducedBasis.load(shared_tmp_path, problem.forms).size == rb.size
    larger.save(shared_tmp_path)
    assert len(os.listdir(shared_tmp_path)) == len(before)
    assert SketchedReducedBasis.load(shared_tmp_path, problem.forms).size == larger.size
