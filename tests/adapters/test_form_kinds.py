"""Each kind of form, space and boundary value, reduced and compared with LinearProblem."""

from functools import cache

import form_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from form_cases import COMM, assert_reduces, field_errors, relative_error
from problems import COMPLEX, Problem, constant, factor_rows, integral, side_dofs
from ufl import dx, grad, inner

from dolfinx_sketchmor import ParametricForms, PointValue, SketchedReducedBasis

KINDS = [
    cases.elasticity,
    cases.supg,
    cases.rod,
    cases.pull_back,
    cases.stokes,
    cases.mixed_elasticity,
    cases.interior_penalty,
    cases.nedelec,
    cases.raviart_thomas,
    cases.darcy,
    cases.symmetric_stress,
    cases.surface,
]


@cache
def reduced(kind):
    return SketchedReducedBasis(kind().forms, kind().sample(150), tol=1e-7, max_size=100)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.in_turns
def test_solution_and_outputs_match_linear_problem(kind):
    assert_reduces(kind(), reduced(kind))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.in_turns
def test_q_factors_the_natural_inner_product(kind):
    problem = kind()
    solution = problem.reference(problem.sample(1)[0])
    factor = problem.forms._problem.system.inner_product.factor
    rows = factor_rows(factor, solution.x.petsc_vec.array_r[:, None])
    square = COMM.allreduce(np.linalg.norm(rows) ** 2)
    assert np.sqrt(square) == pytest.approx(problem.norm(solution), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("kind", "operator", "lifting"),
    [
        (cases.elasticity, 2, 1),
        # 1/peclet, cos, sin and their products, of which cos conj(sin) is new if complex.
        (cases.supg, 7 if COMPLEX else 6, 2),
        (cases.stokes, 3, 1),
        (cases.mixed_elasticity, 3, 0),
        (cases.darcy, 3, 0),
    ],
)
@pytest.mark.in_turns
def test_term_counts(kind, operator, lifting):
    assert (len(kind().forms.operator), len(kind().forms.lifting)) == (operator, lifting)


@pytest.mark.parametrize(
    ("kind", "norm"),
    [
        (cases.elasticity, "h1"),
        (cases.stokes, "h1 + l2"),
        (cases.interior_penalty, "dg"),
        (cases.nedelec, "hcurl"),
        (cases.raviart_thomas, "hdiv"),
        (cases.darcy, "hdiv + l2"),
    ],
)
@pytest.mark.in_turns
def test_natural_inner_products(kind, norm):
    assert f"inner product: {norm}\n" in repr(kind().forms)


@pytest.mark.parametrize("kind", [cases.supg, cases.stokes, cases.elasticity])
@pytest.mark.in_turns
def test_boundary_values_are_exact_with_one_basis_vector(kind):
    problem = kind()
    mu = problem.sample(1, seed=2)[0]
    dofs = np.concatenate([bc.dof_indices()[0] for bc in problem.bcs])
    found, expected = reduced(kind).solve(mu, size=1), problem.reference(mu)
    assert relative_error(found, expected, dofs) < 1e-14 < 1e-4 < relative_error(found, expected)


@pytest.mark.parametrize(
    ("kind", "scales"),
    [
        (cases.elasticity, [1 / 2e11, 1, 1e-5, 1e-16]),
        (cases.elasticity, [1, 1, 0, 1e-16]),
        (cases.elasticity, [1, 1, 1, 0]),
        (cases.stokes, [2e11, 2e11, 1e8, 1e-3]),
        (cases.stokes, [2e11, 2e11, 1e-8, 0]),
        (cases.stokes, [1e-6, 1e-6, 0, 1e8]),
        (cases.mixed_elasticity, [1 / 2e11, 1, 1]),
        (cases.mixed_elasticity, [1, 1, 1e-16]),
    ],
)
@pytest.mark.in_turns
def test_accuracy_does_not_depend_on_units(kind, scales):
    problem = kind()
    rb = SketchedReducedBasis(problem.forms, problem.sample(60) * scales, tol=1e-7, max_size=40)
    assert rb.converged
    for mu in problem.sample(2, seed=1) * scales:
        assert max(field_errors(rb.solve(mu), problem.reference(mu))) < 1e-4


def test_zero_data_give_the_zero_solution():
    problem = cases.elasticity()
    mu = problem.sample(5) * [1, 1, 0, 0]
    rb = SketchedReducedBasis(problem.forms, mu)
    assert rb.converged and not rb.solve(mu[0]).x.array.any()
    assert not rb.evaluate(mu).relative_residual.any()


def test_a_lifted_load_that_cancels_needs_no_basis():
    """With u = level on one side and no source, the solution is that level everywhere."""
    block = cases.pull_back()
    level = fem.Constant(block.V.mesh, block.parameters["width"].value.copy())
    bcs = [fem.dirichletbc(level, side_dofs(block.V, 0, 0), block.V)]
    bounds = [*block.low, 1], [*block.high, 2]
    parameters = block.parameters | {"level": level}
    problem = Problem(block.a, 0, parameters, *bounds, bcs, inner_product="h1_semi")
    rb = SketchedReducedBasis(problem.forms, problem.sample(20), tol=1e-7)
    mu = problem.sample(1, seed=1)[0]
    assert rb.converged and rb.size == 0
    np.testing.assert_allclose(rb.solve(mu).x.array, mu[-1], rtol=1e-12)


@pytest.mark.parametrize(
    ("kind", "name", "arrays"),
    [
        (cases.stokes, "flow.pvd", ["u_0", "u_1"]),
        (cases.symmetric_stress, "stress.pvd", ["u_0", "u_1"]),
        (cases.nedelec, "field.pvd", ["u"]),
    ],
)
@pytest.mark.in_turns
def test_write_gives_paraview_a_step_for_each_value(kind, name, arrays, shared_tmp_path):
    reduced(kind).write(shared_tmp_path / name, kind().sample(2))
    COMM.barrier()
    assert (shared_tmp_path / name).read_text().count("<DataSet") == 2
    piece = min(shared_tmp_path.glob("*.vtu")).read_text()
    assert all(f'Name="{array}' in piece for array in arrays)


def test_write_takes_vtx_and_refuses_other_formats(shared_tmp_path):
    rb, mu = reduced(cases.stokes), cases.stokes().sample(2)
    rb.write(shared_tmp_path / "flow.bp", mu)
    COMM.barrier()
    assert (shared_tmp_path / "flow.bp" / "data.0").stat().st_size > 0
    with pytest.raises(ValueError, match=r"End it in \.pvd"):
        rb.write(shared_tmp_path / "flow.txt", mu)
    with pytest.raises(NotADirectoryError):
        rb.write(shared_tmp_path / "flow.bp" / "data.0" / "flow.bp", mu)


def test_a_point_in_a_curved_cell_is_found_in_that_cell():
    """Just above the bent edge y = 0.5, where the cell below reaches beyond its nodes' hull."""
    problem = cases.pull_back()
    domain, u = problem.V.mesh, problem.a.arguments()[1]
    # The parabola through the edge's three nodes, at a quarter of its length.
    height = 0.5 + 0.1 * np.sin(np.pi * np.array([0.25, 0.375, 0.5])) @ [3 / 8, 3 / 4, -1 / 8]
    outputs = {
        side: PointValue(u, (0.3125, height + step)) for side, step in [("-", -1e-4), ("+", 1e-4)]
    }
    forms = ParametricForms(problem.a, 0, problem.parameters, bcs=problem.bcs, outputs=outputs)
    # Each cell's basis functions are zero at the dofs of the far side of the edge.
    points = problem.V.tabulate_dof_coordinates()[: problem.V.dofmap.index_map.size_local]
    beyond = points[:, 1] - 0.1 * np.sin(np.pi * points[:, 0]) - 0.5
    for side, far in [("-", beyond > 0.01), ("+", beyond < -0.01)]:
        weights = forms.outputs[side][0].tensor.array_r
        assert not weights[far].any()
        assert domain.comm.allreduce(weights @ points[:, 0]) == pytest.approx(0.3125)


@pytest.mark.once
def test_a_point_in_a_distorted_hexahedron_is_found_in_that_cell():
    """The hulls of both cells hold the points, as the face between them is a saddle."""
    domain = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.hexahedron)
    x = domain.geometry.x
    x[:, 0] += 0.2 * (x[:, 0] == 0.5) * (2 * x[:, 1] - 1) * (2 * x[:, 2] - 1)
    V = fem.functionspace(domain, ("DG", 0))
    (u, v), k = cases.arguments(V), constant(domain, 1)
    outputs = {"left": PointValue(u, (0.45, 0.5, 0.5)), "right": PointValue(u, (0.55, 0.5, 0.5))}
    L = inner(ufl.SpatialCoordinate(domain)[0], v) * dx
    forms = ParametricForms(k * inner(u, v) * dx, L, {"k": k}, outputs=outputs)
    found = SketchedReducedBasis(forms, [1, 2]).evaluate(1).outputs
    assert found["left"] < 0.3 and found["right"] > 0.7


@pytest.mark.real_only
def test_prisms_with_a_point_value_and_an_interpolated_factor(shared_tmp_path):
    V = fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism), ("P", 1))
    (u, v), x, k = cases.arguments(V), ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 1)
    a = (inner(grad(u), grad(v)) + ufl.exp(k * x[0]) * inner(u, v)) * dx(degree=2)
    outputs = {"probe": PointValue(u, [0.3, 0.4, 0.1])}
    problem = Problem(a, inner(x[1], v) * dx, {"k": k}, 0.5, 2, outputs=outputs)
    SketchedReducedBasis(problem.forms, problem.sample(30), tol=1e-7).save(shared_tmp_path)
    assert_reduces(problem, SketchedReducedBasis.load(shared_tmp_path, problem.forms))
    with pytest.raises(ValueError, match="L integrates over ds on cells whose facets"):
        ParametricForms(a, inner(1, v) * ufl.ds, {"k": k})


@pytest.mark.complex_only
@pytest.mark.parametrize("sign", [1, -1])
def test_a_square_root_on_its_branch_cut_is_that_of_dolfinx_or_is_refused(sign):
    V = fem.functionspace(cases.square(4), ("Lagrange", 1))
    (u, v), k = cases.arguments(V), constant(V.mesh, 2)
    root = ufl.sqrt(1 - k * k) if sign > 0 else ufl.sqrt(k * k - 10)
    a = inner(grad(u), grad(v)) * dx + root * inner(u, v) * ufl.ds
    problem = Problem(a, inner(1, v) * dx, {"k": k}, 1.5, 3)
    if integral(root * dx(V.mesh)).imag > 0:
        assert_reduces(problem, SketchedReducedBasis(problem.forms, problem.sample(30), tol=1e-7))
    else:
        with pytest.raises(ValueError, match=r"a has sqrt\(.*\) on its branch cut"):
            SketchedReducedBasis(problem.forms, problem.sample(30))
        rb = SketchedReducedBasis(problem.forms, [0.1, 0.5] if sign > 0 else [4, 5])
        with pytest.raises(ValueError, match="on its branch cut"):
            rb.extend([2])


def test_the_natural_norm_suits_a_mesh_in_micrometres():
    problem = cases.vector_element("N1curl", ufl.curl, size=1e-6)
    problem.outputs = {}  # DOLFINx's own search for a point needs a mesh of ordinary size.
    assert "hcurl, with 1e-06 as the unit of length" in repr(problem.forms)
    assert_reduces(problem, SketchedReducedBasis(problem.forms, problem.sample(60), tol=1e-7))


def test_a_parameter_in_several_conditions_and_one_in_an_output_only():
    """A vector Constant on two sides, partly overridden, with complex values where possible."""
    V = fem.functionspace(cases.square(4), ("Lagrange", 1, (2,)))
    (u, v), turn = cases.arguments(V), 1 + 0.4j if COMPLEX else 1
    shift, k, gain = constant(V.mesh, [1, 1]), constant(V.mesh, 1), constant(V.mesh, 1)
    bcs = [fem.dirichletbc(shift, side_dofs(V, 0, side), V) for side in (0, 1)]
    bcs.append(fem.dirichletbc(k, side_dofs(V.sub(1), 1, 0), V.sub(1)))
    a, L = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx, inner(turn * shift, v) * dx
    outputs = {
        "work": L,
        "mean": gain * u[0] * dx,
        "twist": gain * inner(u[0] + u[0].dx(1), v[1]) * dx,
    }
    problem = Problem(a, L, {"shift": shift, "k": k, "gain": gain}, 0.5, 2, bcs, outputs)
    mu = problem.sample(63) * turn ** np.arange(4)
    assert_reduces(problem, SketchedReducedBasis(problem.forms, mu[3:], tol=1e-7), mu[:3])


@pytest.mark.skipif(COMM.size == 1, reason="needs a second rank")
def test_a_rank_may_own_nothing():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 1), ("Lagrange", 4))
    (u, v), (x,), k = cases.arguments(V), ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 1)
    a, L = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx, inner(ufl.exp(k * x), v) * dx
    bcs = [fem.dirichletbc(k, side_dofs(V, 0, 0), V)]
    problem = Problem(a, L, {"k": k}, 0.5, 2, bcs, {"probe": PointValue(u, [0.3])})
    assert_reduces(problem, SketchedReducedBasis(problem.forms, problem.sample(30), tol=1e-7))
