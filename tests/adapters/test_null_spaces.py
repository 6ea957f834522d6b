"""Problems that fix their solution only up to a constant, a rigid motion, or what the user says."""

import re
from functools import cache

import numpy as np
import pytest
import script_cases as cases
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from form_cases import COMM, arguments, function, square, subspace_dofs
from problems import constant, integral
from ufl import div, ds, dx, grad, inner
from user_scripts import Script, errors, tags_of

from dolfinx_sketchmor import (
    DirichletProfile,
    ParametricForms,
    ReducedModel,
    SketchedReducedBasis,
    SnapshotSketch,
)
from dolfinx_sketchmor.system import snapshots
from dolfinx_sketchmor.system.spectrum import Spectrum


@cache
def heated():
    """A source and a flux, which balance if the first is four times the second."""
    u, v = arguments(fem.functionspace(square(4), ("P", 1)))
    k = constant(v.ufl_function_space().mesh, [1, 1])
    L = inner(k[0], v) * dx - inner(k[1], v) * ds
    return ParametricForms(inner(grad(u), grad(v)) * dx, L, {"k": k}, outputs={"rim": u * ds})


def test_a_load_that_does_not_balance_is_refused_wherever_it_is_asked_for(shared_tmp_path):
    refused = pytest.raises(ValueError, match=r"not compatible at mu = \(k.*4\.5.*pinning")
    with refused:
        SketchedReducedBasis(heated(), [[4, 1], [4.5, 1]])
    rb = SketchedReducedBasis(heated(), [[4, 1], [8, 2]])
    rb.model.save(path := shared_tmp_path / f"model{COMM.rank}.npz")
    model, sketch = ReducedModel.load(path), SnapshotSketch(heated(), sketch_size=20)
    queries = rb.solve, rb.solve_full, model.evaluate, model.output_gradients, sketch.solve
    for call in (*queries, lambda mu: rb.extend([mu])):
        with pytest.raises(ValueError, match="not compatible"):
            call([4.5, 1])
    # The solution is -k₁ (x² - x + y² - y + 1/3), whose integral over the rim is -2 k₁/3.
    assert model.evaluate([6, 1.5]).outputs["rim"] == pytest.approx(-1, rel=0.1)


def test_a_small_excess_warns_and_is_spread_evenly():
    rb = SketchedReducedBasis(heated(), [[4, 1], [8, 2]])
    with pytest.warns(UserWarning, match="compatible only to between"):
        found = rb.solve([4.03, 1]), rb.solve_full([4.03, 1])
    assert max(errors(each, rb.solve([4, 1])) for each in found) < 1e-10


def test_terms_that_cancel_do_not_hide_an_excess():
    domain = square(4)
    (u, v), k = arguments(fem.functionspace(domain, ("P", 1))), constant(domain, 300)
    L = inner(k - (299.5 + ufl.SpatialCoordinate(domain)[0]), v) * dx
    rb = SketchedReducedBasis(ParametricForms(inner(grad(u), grad(v)) * dx, L, {"k": k}), [300])
    with pytest.raises(ValueError, match="not compatible"):
        rb.evaluate(300.1)


def enclosed(inflow, cells=4, **options):
    domain = square(cells)
    elements = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    W = fem.functionspace(domain, mixed_element(list(elements)))
    (u, p), (v, q), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, 1)
    x, (V, _) = ufl.SpatialCoordinate(domain), W.sub(0).collapse()
    a = (k * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    walls = subspace_dofs(W.sub(0), V, (0, 0), (0, 1), (1, 0), (1, 1))
    profile = ufl.as_vector([inflow(x[0]) * x[1] * (1 - x[1]), 0])
    return ParametricForms(
        a, 0, {"k": k}, bcs=[DirichletProfile(profile, walls, W.sub(0))], **options
    ), x


def test_an_enclosed_flow_on_a_mixed_element_has_poiseuilles_pressure():
    forms, x = enclosed(lambda _: 1)
    pressure = ufl.split(SketchedReducedBasis(forms, [1, 2, 3], error_tol=1e-8).solve(2.5))[1]
    assert abs(integral((pressure - 5 * (0.5 - x[0])) ** 2 * dx)) < 1e-20


@pytest.mark.parametrize("viscosity", [1, 1e13])
def test_more_inflow_than_outflow_is_refused(viscosity):
    forms, _ = enclosed(lambda x: 1 - x / 10, inner_product="h1")
    with pytest.raises(ValueError, match="not compatible"):
        SketchedReducedBasis(forms, [viscosity, 2 * viscosity])


def test_a_pinned_pressure_does_not_upset_the_weights_of_the_fields():
    forms, _ = enclosed(lambda _: 1, cells=12)
    assert "field weights" not in repr(forms.fitted([1, 2]))
    assert re.search(r"field weights: 1, 1e-2[2-4]", repr(forms.fitted([1e11, 2e11])))


def test_a_body_far_from_the_origin_may_rotate():
    domain = square(4)
    domain.geometry.x[:, :2] += 1e4 / 3
    (u, v), k = arguments(fem.functionspace(domain, ("P", 2, (2,)))), constant(domain, 1)
    forms = ParametricForms(k * inner(ufl.sym(grad(u)), grad(v)) * dx, 0, {"k": k})
    assert "null space:    of dimension 3" in repr(forms)


def test_rigid_motions_are_found_without_being_named():
    script = cases.free_body()
    rb = SketchedReducedBasis(script.changed(nullspace=None), script.sample(60), error_tol=1e-6)
    assert "null space:    of dimension 3" in repr(rb)
    script.assert_matches(rb)


def test_a_constant_on_each_part_of_a_mesh_can_be_named():
    whole = square(5)
    apart = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 0.09)
    apart = np.setdiff1d(apart, tags_of(whole, lambda x: np.abs(x[0] - 0.5) < 0.1).indices)
    domain = mesh.create_submesh(whole, 2, apart)[0]
    V, k, x = (
        fem.functionspace(domain, ("P", 2)),
        constant(domain, 1),
        ufl.SpatialCoordinate(domain),
    )
    (u, v), left = arguments(V), function(V, lambda x: 1.0 * (x[0] < 0.5))
    a, L = k * inner(grad(u), grad(v)) * dx, inner(2 * x[1], v.dx(1)) * dx
    found = SketchedReducedBasis(ParametricForms(a, L, {"k": k}, nullspace=[left]), [1, 3]).solve(2)
    assert errors(found, function(V, lambda x: (x[1] ** 2 - 1 / 3) / 2)) < 1e-12


def test_multigrid_solves_a_floating_body(monkeypatch, caplog):
    monkeypatch.setattr(snapshots, "MULTIGRID_DOFS", 0)
    caplog.set_level("DEBUG", "dolfinx_sketchmor")
    domain = mesh.create_unit_cube(COMM, 6, 6, 6)
    (u, v), k = arguments(fem.functionspace(domain, ("P", 1))), constant(domain, 1)
    x = ufl.SpatialCoordinate(domain)
    a, L = (1 + k * x[0]) * inner(grad(u), grad(v)) * dx, inner(x[0] - x[1], v) * dx
    script = Script(a, L, {"k": k}, 0, 5, finish=cases.zero_mean(0), plain=cases.SINGULAR)
    script.assert_matches(SketchedReducedBasis(script.forms, script.sample(30), error_tol=1e-6))
    assert "cg took" in caplog.text and "fails" not in caplog.text


@pytest.mark.parametrize("restarts", [20, 1], ids=["iterating", "factorising"])
def test_the_coercivity_constant_is_that_on_functions_of_zero_mean(restarts, monkeypatch):
    monkeypatch.setattr("dolfinx_sketchmor.system.spectrum._RESTARTS_BEFORE_FACTORIZING", restarts)
    monkeypatch.setattr("dolfinx_sketchmor.system.spectrum._SUBSPACE", 40 if restarts > 1 else 4)
    system = cases.neumann().forms._problem.system
    theta = system.operator.coefficients(np.ones((1, 2), system.parameters.dtype))[0].real
    least, _ = Spectrum(system).minimum(theta, 0)
    assert least == pytest.approx(np.pi**2 / (1 + np.pi**2), rel=1e-3)


@pytest.mark.parametrize("case", [cases.neumann, cases.two_domains])
def test_bounds_hold_with_a_null_space(case):
    script = case()
    forms = script.changed(stability="scm" if case is cases.two_domains else None)
    rb = SketchedReducedBasis(forms, script.sample(40), tol=0, max_size=2, dual=True)
    rb.certify()
    check = rb.validate(script.sample(4, seed=1))
    assert (1 < check.effectivities).all() and (check.effectivities < 100).all()
    for name, error in check.output_errors.items():
        assert (error <= check.evaluation.output_bounds[name]).all()
