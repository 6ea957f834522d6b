"""What a hurried user passes either works, or gets a clear error on every rank."""

import os
import resource
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import Problem, block_measure, constant, side_dofs, thermal_block
from ufl import grad, inner

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis, SnapshotSketch, SolveError
from dolfinx_sketchmor.distributed.memory import memory_limit
from dolfinx_sketchmor.offline import sketcher

WORLD = MPI.COMM_WORLD
parallel = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")


@pytest.fixture(scope="module")
def block():
    return thermal_block(4)


@pytest.fixture(scope="module")
def rb(block):
    return SketchedReducedBasis(block.forms, block.sample(20), tol=1e-2)


def assert_solves(problem, rb, mu):
    reference = problem.reference(mu)
    assert problem.norm(reference, rb.solve(mu)) <= 1e-7 * problem.norm(reference)


def diffusion(problem, dx, weight=1):
    v, u = problem.a.arguments()
    return problem.a + weight * inner(grad(u), grad(v)) * dx


BAD_FORMS = {
    "swapped": (lambda p: {"a": p.L, "L": p.a}, "a is linear in a test function"),
    "residual": (lambda p: {"a": ufl.action(p.a, fem.Function(p.V))}, "Nonlinear"),
    "nonlinear": (
        lambda p: {"a": diffusion(p, ufl.dx, ufl.TrialFunction(p.V))},
        "a is not linear in its trial",
    ),
    "two meshes": (lambda p: {"L": thermal_block(4).L}, "L involves another mesh"),
    "unused tag": (lambda p: {"a": diffusion(p, next_measure(p)(9))}, "tag 9 marks nothing"),
    "other tags": (lambda p: {"a": diffusion(p, block_measure(p.V.mesh)(1))}, "subdomain_data"),
    "singular norm": (lambda p: {"bcs": []}, "inner_product is singular"),
}


def next_measure(problem):
    tags = problem.a.integrals()[0].subdomain_data()
    return ufl.Measure("dx", problem.V.mesh, subdomain_data=tags)


@pytest.mark.parametrize("name", BAD_FORMS)
def test_bad_forms(block, name):
    changes, message = BAD_FORMS[name]
    with pytest.raises(ValueError, match=message):
        SketchedReducedBasis(replace(block, **changes(block)).forms, block.sample(5))


def test_a_singular_operator(block):
    with pytest.raises(ValueError, match="only up to a constant"):
        SketchedReducedBasis(replace(block, bcs=[], inner_product="h1").forms, block.sample(5))
    with pytest.raises(SolveError, match=r"kappa = .*singular"):
        SketchedReducedBasis(block.forms, [1, 2, 0, 0])


@pytest.mark.parametrize(
    ("mu_train", "message"),
    [
        (np.ones((4, 9)), "Transpose it"),
        (np.ones((9, 3)), r"shape \(9, 3\)"),
        (np.ones((0, 4)), "empty"),
        ([[1, 1, 1, np.nan]], r"kappa\[3\] is \(?nan"),
        ([[1, 1, 1, 1], [1, 1]], "rectangular"),
        ({"kapa": np.ones((3, 4))}, "kapa"),
        (None, "numbers"),
        (100, "shape"),
        pytest.param(np.full((3, 4), 1 + 1j), "complex", marks=pytest.mark.real_only),
    ],
)
def test_bad_training_sets(block, rb, mu_train, message):
    with pytest.raises(ValueError, match=f"mu_train.*{message}"):
        SketchedReducedBasis(block.forms, mu_train)
    with pytest.raises(ValueError, match=f"mu_test.*{message}"):
        rb.validate(mu_train)


@pytest.mark.parametrize("method", ["greedy", "pod"])
@pytest.mark.parametrize(
    "mu_train",
    [[[1, 2, 3, 4], [4, 1, 1, 2]], [[1.0, 2, 3, 4], [4, 1, 1, 2]] * 5, [1, 2, 3, 4]],
    ids=["integer", "duplicated", "one value"],
)
def test_odd_training_sets_work(block, mu_train, method):
    rb = SketchedReducedBasis(block.forms, np.array(mu_train), method=method)
    assert rb.converged and rb.size == np.ndim(mu_train)
    assert_solves(block, rb, np.array([1, 2, 3, 4]))


def test_the_training_set_is_copied(block):
    mu_train = block.sample(5).astype(default_scalar_type)
    rb, first = SketchedReducedBasis(block.forms, mu_train, tol=0.5), mu_train[0].copy()
    mu_train[:] = 0
    rb.extend(tol=1e-9)
    assert_solves(block, rb, first)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": -1},
        {"tol": np.nan},
        {"tol": "1e-3"},
        {"max_size": 0},
        {"max_size": 2.5},
        {"method": "POD"},
        {"projection": None},
        {"embedding": "sparse"},
        {"sketch_size": 10**12},
        {"seed": -1},
        {"petsc_options": "-ksp_type cg"},
        {"petsc_options": {"pc_type": "misspelt"}},
        {"petsc_options": {"ksp_rtol": np.nan}},
        {"progress": "no"},
        {"dual": "yes"},
        {"dual": "classical", "keep_basis": False},
        {"basis": []},
        {"checkpoint": True},
        {"checkpoint": ""},
        {"checkpoint_interval": -1},
    ],
    ids=repr,
)
def test_bad_options_are_named(block, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SketchedReducedBasis(block.forms, block.sample(5), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rb: SketchedReducedBasis(np.ones((3, 4)), rb.forms), "forms is a ndarray"),
        (lambda rb: SketchedReducedBasis.load(rb.forms, "folder"), "forms is a str"),
        (lambda rb: rb.solve(np.ones((2, 4))), "takes one"),
        (lambda rb: rb.solve(np.ones(4), size=999), "size is 999"),
        (lambda rb: rb.solve_full([1, 2]), "mu has shape"),
        (lambda rb: rb.basis_function(999), "index is 999"),
        (lambda rb: rb.extend(max_size=1), "max_size is 1"),
        (lambda rb: rb.extend(1e-6), "mu_train has shape"),
        (lambda rb: rb.extend(progress="no"), "progress is 'no'"),
        (lambda rb: rb.certify(0), "delta is 0"),
        (lambda rb: rb.certify(95), "delta is 95"),
        (lambda rb: rb.certify(embedding="srht"), "embedding is 'srht'"),
        (lambda rb: rb.certify(sketch_size=10), "sketch_size is 10"),
        (lambda rb: rb.save(None), "folder is None"),
        (lambda rb: rb.model.save(3), "path is 3"),
        (lambda rb: rb.model.save(""), "path is ''"),
        (lambda rb: ReducedModel.load(None), "path is None"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_calls_are_named_and_change_nothing(rb, call, message):
    model = rb.model
    with pytest.raises(ValueError, match=message):
        call(rb)
    assert rb.model is model
    rb.extend()
    assert rb.size == model.size


def test_a_sketch_that_cannot_fit_in_memory_is_refused_at_once(block, rb, monkeypatch):
    monkeypatch.setattr(sketcher, "memory_limit", lambda comm: 10**8)
    small = SketchedReducedBasis(block.forms, np.ones(4), sketch_size=10**5)
    sketch, many = SnapshotSketch(block.forms, sketch_size=10**5), block.sample(100)
    monkeypatch.delattr(sketcher.Sketcher, "embed")
    for call in (
        lambda: SketchedReducedBasis(block.forms, block.sample(100), sketch_size=10**7),
        lambda: SnapshotSketch(block.forms, sketch_size=10**7),
        lambda: rb.certify(sketch_size=10**7),
        lambda: small.extend(many),
        lambda: sketch.solve(many),
        lambda: SketchedReducedBasis(block.forms, many, max_size=1, sketch_size=10**5),
        lambda: SketchedReducedBasis(
            block.forms, many, max_size=1, sketch_size=10**5, method="pod"
        ),
    ):
        with pytest.raises(ValueError, match=r"sketch_size is 10.* GB.*smaller sketch_size"):
            call()
    assert small.converged


def test_the_memory_limit_heeds_that_of_the_process(monkeypatch):
    assert 10**8 < memory_limit(WORLD) <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1000 + WORLD.rank, -1))
    assert memory_limit(WORLD) == 1000


def test_calls_that_need_the_basis_say_so(block):
    rb = SketchedReducedBasis(block.forms, block.sample(3), keep_basis=False)
    for call in (rb.solve, rb.validate, lambda _: rb.certify(), lambda _: rb.basis_function(0)):
        with pytest.raises(ValueError, match="keep_basis=True"):
            call(np.ones(4))


def test_queries_outside_the_training_range_are_flagged(block, rb):
    inside, edge = block.sample(1)[0], block.sample(20).max(axis=0)
    flags = rb.evaluate([inside, edge, 1.01 * edge]).outside_training_range
    assert flags.tolist() == [False, False, True]
    with pytest.warns(UserWarning, match="1 of 2 values of mu lie well outside"):
        rb.evaluate([inside, 10 * edge])
    with pytest.warns(UserWarning, match="well outside"):
        rb.model.output_gradients(10 * edge)


def test_a_zero_load_gives_an_empty_basis_that_works(block, shared_tmp_path):
    problem = replace(block, L=0)
    SketchedReducedBasis(problem.forms, block.sample(3), dual=True).save(shared_tmp_path)
    rb, mu = SketchedReducedBasis.load(shared_tmp_path, problem.forms), block.sample(3)
    rb.certify()
    assert rb.converged and rb.size == 0
    assert not rb.evaluate(mu).error_bound.any() and not rb.validate(mu).errors.any()


@parallel
@pytest.mark.parametrize(
    "call",
    [
        lambda rb, rank: SketchedReducedBasis(rb.forms, np.full((3, 4), 1 + rank)),
        lambda rb, rank: SketchedReducedBasis(rb.forms, np.ones((3 + rank, 4))),
        lambda rb, rank: SketchedReducedBasis(rb.forms, np.ones(4), seed=rank),
        lambda rb, rank: SketchedReducedBasis(
            rb.forms, np.ones(4), checkpoint=(rank and "x") or None
        ),
        lambda rb, rank: SketchedReducedBasis(
            rb.forms, np.ones(4), basis=[rb.basis_function(0)][:rank] or None
        ),
        lambda rb, rank: SketchedReducedBasis(
            rb.forms, np.ones(4), basis=[rb.basis_function(0)] * (1 + rank)
        ),
        lambda rb, rank: SnapshotSketch(rb.forms).add(
            rb.basis_function(0), np.ones(4) if rank else None
        ),
        lambda rb, rank: rb.extend(np.ones(4) if rank else None),
        lambda rb, rank: rb.extend(drop=np.ones(4) if rank else None),
        lambda rb, rank: rb.extend(tol=1e-3 if rank else None),
        lambda rb, rank: rb.solve(np.full(4, 1 + rank)),
        lambda rb, rank: rb.validate(np.full(4, 1 + rank)),
        lambda rb, rank: rb.certify(0.1 / (1 + rank)),
        lambda rb, rank: rb.save(f"folder{rank}"),
    ],
)
def test_arguments_that_differ_between_ranks(rb, call):
    with pytest.raises(ValueError, match="differs between ranks"):
        call(rb, WORLD.rank)


@parallel
def test_a_training_set_on_one_rank_only(block):
    with pytest.raises(ValueError, match="mu_train"):
        SketchedReducedBasis(block.forms, block.sample(3) if WORLD.rank == 0 else None)


def use_everything(problem, folder):
    mu_train = problem.sample(4, seed=problem.V.mesh.comm.bcast(WORLD.rank))
    SketchedReducedBasis(problem.forms, mu_train, tol=0.5, dual=True, checkpoint=folder)
    rb = SketchedReducedBasis.load(folder, problem.forms)
    rb.extend(tol=1e-9)
    rb.certify()
    assert_solves(problem, rb, mu_train[0])
    assert rb.validate(mu_train).effectivities.min() >= 1


def test_a_mesh_of_one_cell(shared_tmp_path):
    domain = mesh.create_unit_interval(WORLD, 1)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, nu = ufl.TrialFunction(V), ufl.TestFunction(V), constant(domain, 1)
    bcs = [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 0), V)]
    a, L = nu * inner(grad(u), grad(v)) * ufl.dx, inner(1, v) * ufl.dx
    use_everything(Problem(a, L, {"nu": nu}, 1, 2, bcs, {"work": L}, "l2"), shared_tmp_path)


@parallel
@pytest.mark.parametrize("kind", ["self", "alone", "reversed"])
def test_meshes_on_other_communicators(kind, shared_tmp_path):
    """Each group has its own mesh and training set, so a stray collective call would fail."""
    colour = 0 if kind == "reversed" else WORLD.rank
    comm = MPI.COMM_SELF if kind == "self" else WORLD.Split(colour, -WORLD.rank)
    problem = thermal_block(4 + 2 * colour, comm=comm)
    if kind != "self":
        comm.Free()
    if kind != "alone" or WORLD.rank == 1:
        use_everything(problem, shared_tmp_path / str(colour))
