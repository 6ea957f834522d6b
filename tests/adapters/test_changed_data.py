"""Data are read once, and every call that would then mislead says what has changed."""

from contextlib import contextmanager
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import Problem, constant, side_dofs
from ufl import dx, grad, inner

from dolfinx_sketchmor import (
    DirichletProfile,
    ParametricForms,
    SketchedReducedBasis,
    SnapshotSketch,
)

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def rod():
    """-(c k u')' = f with u(0) = 0, so that u(1) = f / 2ck."""
    domain = mesh.create_unit_interval(WORLD, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, c, f = constant(domain, 1), constant(domain, 1), fem.Function(V, name="source")
    f.x.array[:], wall, weight = 1, fem.Function(V, name="wall"), fem.Function(V, name="weight")
    dofs = side_dofs(V, 0, 0)
    bcs = [fem.dirichletbc(default_scalar_type(0), dofs, V), fem.dirichletbc(wall, dofs)]
    a, L = c * k * inner(grad(u), grad(v)) * dx, inner(f, v) * dx
    problem = Problem(a, L, {"k": k}, 1, 2, bcs, {"mean": weight * u * dx})
    views = {
        "the Function 'source' in L": f.x.array,
        "the Constant 1.0 in a": c.value,
        r"the Constant 0.0 in bcs\[0\]": bcs[0].g.value,
        r"the Function 'wall' in bcs\[1\]": wall.x.array,
        r"the Function 'weight' in outputs\['mean'\]": weight.x.array,
        "the mesh": domain.geometry.x[:, 0],
    }
    rb = SketchedReducedBasis(problem.forms, [1, 2])
    return SimpleNamespace(problem=problem, forms=problem.forms, rb=rb, views=views, f=f)


@contextmanager
def changed(values, ranks=range(WORLD.size)):
    before = values.copy()
    values[...] = 2 * before + 1 if WORLD.rank in ranks else before
    try:
        yield
    finally:
        values[...] = before


def peak(function):
    return WORLD.allreduce(function.x.array.real.max(), MPI.MAX)


@pytest.mark.parametrize("index", range(6))
def test_a_change_is_named_and_the_answer_is_that_of_the_data_as_read(rod, index):
    name, values = list(rod.views.items())[index]
    with changed(values, ranks=[WORLD.size - 1]):
        after = values.copy()
        for solve in (rod.rb.solve, rod.rb.solve_full):
            with pytest.warns(UserWarning, match=f"read them: {name}\\. .*the forms again"):
                assert peak(solve(1)) == pytest.approx(0.5)
        np.testing.assert_array_equal(values, after)
    assert peak(rod.rb.solve(1)) == pytest.approx(0.5)  # With its old values, nothing warns.


CALLS = {
    "train": lambda rod, _: SketchedReducedBasis(rod.forms, [1]),
    "extend": lambda rod, _: rod.rb.extend(),
    "validate": lambda rod, _: rod.rb.validate([1.5]),
    "certify": lambda rod, _: rod.rb.certify(),
    "write": lambda rod, folder: rod.rb.write(folder / "u.pvd", [1, 2]),
    "fitted": lambda rod, _: rod.forms.fitted([1]),
    "sketch": lambda rod, _: SnapshotSketch(rod.forms, sketch_size=20).solve([1]),
    "add": lambda rod, _: SnapshotSketch(rod.forms, sketch_size=20).add(rod.f),
}


@pytest.mark.parametrize("call", CALLS)
def test_each_call_warns_once_at_the_line_of_the_user(rod, call, shared_tmp_path):
    with changed(rod.f.x.array), pytest.warns(UserWarning, match="'source' in L") as caught:
        CALLS[call](rod, shared_tmp_path)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_remedy_works_and_parameters_are_no_data(rod):
    rod.problem.assign([7])
    assert peak(rod.rb.solve(1)) == pytest.approx(0.5)
    with changed(rod.f.x.array):
        forms = ParametricForms(
            rod.problem.a,
            rod.problem.L,
            {"k": rod.problem.parameters["k"]},
            bcs=iter(rod.problem.bcs),
        )
        assert peak(SketchedReducedBasis(forms, [1]).solve_full(1)) == pytest.approx(1.5)


def test_printing_lists_the_data(rod):
    for name in rod.views:
        assert name.replace("\\", "") in repr(rod.forms)


def test_data_of_profiles_norms_and_bounds_are_watched_too(rod):
    problem, V = rod.problem, rod.problem.V
    (v, u), k = problem.a.arguments(), problem.parameters["k"]
    data = [constant(V.mesh, value) for value in (0.25, 2, 3)]
    forms = ParametricForms(
        problem.a,
        problem.L,
        {"k": k},
        bcs=[DirichletProfile(data[2] * k, side_dofs(V, 0, 0), V)],
        inner_product=data[1] * inner(grad(u), grad(v)) * dx,
        stability=data[0],
    )
    rb = SketchedReducedBasis(forms, [1, 2])
    for item, place in zip(data, ["stability", "inner_product", "bcs"], strict=True):
        with changed(item.value), pytest.warns(UserWarning, match=f"in {place}"):
            assert peak(rb.solve_full(2)) == pytest.approx(6.25)


def test_a_save_after_the_mesh_has_moved_is_that_of_the_mesh_as_read(rod, shared_tmp_path):
    arguments = rod.problem.a, rod.problem.L, rod.problem.parameters
    rb = SketchedReducedBasis(ParametricForms(*arguments, bcs=rod.problem.bcs), [1])
    with changed(rod.views["the mesh"]):
        rb.save(shared_tmp_path)
    forms = ParametricForms(*arguments, bcs=rod.problem.bcs)
    assert peak(SketchedReducedBasis.load(shared_tmp_path, forms).solve(1)) == pytest.approx(0.5)
