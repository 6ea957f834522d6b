"""What blocks, materials, data and misfits promise beyond their solutions."""

import numpy as np
import pytest
import script_cases as cases
import shape_cases as shapes
import ufl
from basix.ufl import quadrature_element
from dolfinx import fem
from form_cases import COMM, arguments, relative_error, square
from problems import constant
from ufl import dS, dx, grad, inner
from user_scripts import Script, boundary_dofs, errors

from dolfinx_sketchmor import ParametricForms, SketchedReducedBasis
from dolfinx_sketchmor.adapters.interpolation import whole_forms


@pytest.mark.parametrize(
    ("case", "norm"),
    [
        (cases.cavity, "h1 + l2"),
        (cases.multiplier, "h1 + l2"),
        (cases.boundary_multiplier, "h1 + l2"),
        (cases.two_domains, "h1 + h1"),
        (cases.hybridised, "h1 + l2"),
        (shapes.hinged_cavity, "h1 + l2"),
    ],
)
@pytest.mark.in_turns
def test_each_block_gets_its_natural_norm(case, norm):
    assert f"inner product: {norm}\n" in repr(case().forms)


def test_blocks_take_a_norm_each_and_write_a_file_for_each_mesh(shared_tmp_path):
    script = cases.boundary_multiplier()
    spaces = script.forms.function_space
    norms = [3 * inner(*arguments(V)) * dx(V.mesh) for V in spaces]
    forms = script.changed(inner_product=norms, data=None)
    ones, image = forms.inner_product.createVecs()
    ones.set(1)
    forms.inner_product.mult(ones, image)
    assert image.sum() == pytest.approx(3 + 3)  # The square's area, and its side.
    ones.destroy(), image.destroy()
    rb = SketchedReducedBasis(forms, [1, 2])
    assert [u.function_space for u in rb.solve(1.5)] == spaces
    rb.write(shared_tmp_path / "u.pvd", 1.5)
    COMM.barrier()
    assert {path.name for path in shared_tmp_path.glob("*.pvd")} == {"u.pvd", "u_1.pvd"}


def test_a_list_of_loads_may_end_where_extract_blocks_ends_it():
    script = cases.multiplier()
    first, _ = script.plain["L"]
    short, padded = (
        script.changed(
            L=L, outputs={"s": script.parameters["k"][1] * script.options["outputs"]["sum"]}
        )
        for L in ([first], [first, None])
    )
    assert (
        errors(*(SketchedReducedBasis(f, [[1, 1]]).solve([1, 1]) for f in (short, padded))).max()
        == 0
    )


def test_the_unknown_may_be_a_quadrature_element():
    domain = square(2)
    V = fem.functionspace(domain, quadrature_element("triangle", degree=2))
    (u, v), k, x = arguments(V), constant(domain, 1), ufl.SpatialCoordinate(domain)
    outputs = {"gap": (u - x[0]) ** 2.0 * dx}
    forms = ParametricForms(k * inner(u, v) * dx, inner(x[0], v) * dx, {"k": k}, outputs=outputs)
    assert SketchedReducedBasis(forms, [1, 3]).evaluate(2).outputs["gap"] == pytest.approx(1 / 12)


def test_a_material_has_an_entry_for_each_tag_and_a_term_for_each_formula():
    forms = cases.free_body().forms
    assert forms.parameters == {"E": (2,), "nu": (1,), "pull": ()}
    assert len(forms.operator) == 6  # For each E: two Lamé terms below, and one above.
    assert cases.layered_dg().forms.parameters == {"material": (2, 2)}


@pytest.mark.parametrize("case", [cases.layered_dg, cases.incident_wave])
def test_functions_that_hold_parameters_are_put_back_and_may_change(case):
    script = case()
    function = next(iter(script.options["data"]))
    function.x.array[:] = 7
    rb = SketchedReducedBasis(script.changed(), script.sample(40), error_tol=1e-3)
    rb.solve_full(mu := script.sample(1, seed=1)[0])
    assert (function.x.array == 7).all()
    expected, _ = script.reference(mu)  # Fills them, which is no reason for a warning.
    assert errors(rb.solve(mu), expected).max() < 1e-2


def test_the_untagged_cells_of_a_material_are_data():
    script = cases.free_body.__wrapped__()
    rb = SketchedReducedBasis(script.forms, script.sample(20), tol=1e-2)
    before = rb.solve_full(mu := script.sample(1)[0])
    script.parameters["nu"].function.x.array[:] = 0.1
    with pytest.warns(UserWarning, match="the untagged cells of the Function"):
        assert errors(rb.solve_full(mu), before) < 1e-12


def plate():
    domain = square(4)
    (u, v), k = arguments(fem.functionspace(domain, ("P", 1))), constant(domain, [1, 1])
    return u, v, k, ufl.SpatialCoordinate(domain), (inner(grad(u), grad(v)) + inner(u, v)) * dx


def test_a_factor_may_have_values_from_both_sides_of_a_facet():
    _, v, k, _, a = plate()
    f = fem.Function(fem.functionspace(v.ufl_function_space().mesh, ("DG", 1)))
    f.interpolate(lambda x: x[0] + x[1] ** 2)
    f.x.array[:] *= np.repeat(1 + f.x.array.reshape(-1, 3).mean(axis=1), 3)
    L = inner(k[1] / (1 + k[0] * f("+") * f("-")), ufl.avg(v)) * dS
    script = Script(a, L, {"k": k}, 0.5, 2)
    script.assert_matches(SketchedReducedBasis(script.forms, script.sample(60), error_tol=1e-6))


@pytest.mark.parametrize(("gap", "is_in_load"), [(0, False), (1e-3, True)])
def test_boundary_data_are_accurate_however_large_they_are_inside(gap, is_in_load):
    _, v, k, x, a = plate()
    V, r = v.ufl_function_space(), ufl.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
    g, value = fem.Function(V), k[1] * ufl.cos(4 * k[0] * r) / (r + gap)
    options = {"bcs": [fem.dirichletbc(g, boundary_dofs(V))], "data": {g: value}}
    script = Script(a, inner(g if is_in_load else 1, v) * dx, {"k": k}, 0.5, 2, options)
    script.prepare = lambda _: g.interpolate(fem.Expression(value, V.element.interpolation_points))
    rb, mu = SketchedReducedBasis(script.forms, script.sample(60)), script.sample(1, seed=1)[0]
    found, (expected,) = rb.solve(mu), script.reference(mu)[0]
    assert relative_error(found, expected, boundary_dofs(V)) < 1e-4


def test_a_power_that_explodes_is_interpolated_whole():
    _, v, k, x, a = plate()
    wave = 3 + sum(k[0] ** i * ufl.sin((i + 1) * x[0]) for i in range(8))
    script = Script(a, inner(k[1] * wave**12, v) * dx(degree=2), {"k": k}, 0.1, 0.3)
    rb = SketchedReducedBasis(script.forms, script.sample(60), error_tol=1e-6)
    assert len(rb.forms.load) < 15
    script.assert_matches(rb)


def test_factors_that_explode_once_interpolated_are_joined(monkeypatch):
    _, v, k, x, a = plate()
    source = sum((k[1] + i) ** -1 * x[1] ** i * ufl.exp(k[0] * x[0]) for i in range(4))
    script = Script(a, inner(source, v) * dx(degree=2), {"k": k}, 0.9, 1.1)
    apart = len(script.forms.fitted(mu := script.sample(80), 1e-5).load)
    monkeypatch.setattr(whole_forms, "MAX_TERMS", apart - 1)
    rb = SketchedReducedBasis(script.forms, mu, error_tol=1e-4)
    assert len(rb.forms.load) < apart
    script.assert_matches(rb, tolerance=1e-3)


def test_a_radial_layer_takes_few_terms():
    script = cases.radial_layer()
    assert len(script.forms.fitted(script.sample(50)).operator) < 10


def test_a_constant_part_needs_no_basis_and_keeps_the_bounds():
    u, v, k, x, a = plate()
    outputs = {"plain": u * dx, "shifted": (u - k[0] * x[0]) * dx}
    forms = ParametricForms(
        a + k[1] * x[0] * inner(u, v) * dx, inner(1, v) * dx, {"k": k}, outputs=outputs
    )
    mu = np.random.default_rng(0).uniform(1, 9, (20, 2))
    streamed = SketchedReducedBasis(forms, mu, keep_basis=False).evaluate(mu).outputs
    np.testing.assert_allclose(streamed["plain"] - streamed["shifted"], mu[:, 0] / 2)
    rb = SketchedReducedBasis(forms, mu, tol=0, max_size=1, dual=True)
    rb.certify()
    check = rb.validate(mu[:3])
    assert (check.output_errors["shifted"] <= check.evaluation.output_bounds["shifted"]).all()
    np.testing.assert_allclose(*check.output_errors.values(), atol=1e-13)


def test_the_estimate_of_a_misfit_sees_its_parts_cancel():
    u, v, k, x, a = plate()
    a += 9 * (k[0] * x[0] + k[1] * x[1] ** 2) * inner(u, v) * dx
    outputs = {"misfit": (u - 0.03) ** 2 * dx}
    forms = ParametricForms(a, inner(x[0], v) * dx, {"k": k}, outputs=outputs)
    mu = np.random.default_rng(0).uniform(1, 9, (40, 2))
    check = SketchedReducedBasis(forms, mu[5:], tol=0, max_size=2, reserve=12).validate(mu[:5])
    estimates = check.evaluation.output_error_estimates["misfit"]
    np.testing.assert_allclose(estimates, check.output_errors["misfit"], rtol=0.1)


def test_a_reduction_with_another_constant_part_is_refused(shared_tmp_path):
    u, v, k, _, a = plate()
    first, second = (
        ParametricForms(a, inner(k[0], v) * dx, {"k": k}, outputs={"s": (u - level) * dx})
        for level in (k[1], 2 * k[1])
    )
    SketchedReducedBasis(first, [[1, 1], [2, 2]]).save(shared_tmp_path)
    with pytest.raises(ValueError, match="another set of outputs"):
        SketchedReducedBasis.load(shared_tmp_path, second)
