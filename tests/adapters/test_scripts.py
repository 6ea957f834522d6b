"""Each way to state a problem, with each feature of a model, against the author's own solve."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import script_cases as cases
import shape_cases as shapes
from script_cases import WORLD
from user_scripts import as_list, errors

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis, SnapshotSketch

pytestmark = pytest.mark.in_turns

CASES = cases.CASES + shapes.CASES
INTERPOLATED = {
    *(cases.boundary_multiplier, cases.data_on_a_submesh, cases.incident_wave, cases.profile),
    *(cases.radial_layer, shapes.bulged_plate, shapes.twisted_darcy, shapes.bulged_penalty),
    shapes.bulged_multiplier,
}


@cache
def reduced(case):
    return SketchedReducedBasis(case().forms, case().sample(150), error_tol=1e-6, max_size=100)


@pytest.mark.parametrize("case", CASES)
def test_solution_and_outputs_are_the_authors(case):
    case().assert_matches(reduced(case))


@pytest.mark.parametrize("case", CASES)
def test_only_what_is_not_separable_is_interpolated(case):
    answer = reduced(case).evaluate(case().sample(1)[0])
    assert (answer.interpolation_error is not None) == (case in INTERPOLATED)


@pytest.mark.parametrize("case", CASES)
def test_gradients_are_those_of_the_authors_outputs(case):
    script = case()
    mu, step = script.sample(1, seed=2)[0], 1e-4 * np.cos(np.arange(script.sample(1).size))
    above, below = (script.reference(mu + sign * step)[1] for sign in (1, -1))
    for name, gradient in reduced(case).model.output_gradients(mu).items():
        expected = (above[name] - below[name]) / 2
        assert abs(gradient @ step - expected) < 1e-3 * abs(expected) + 1e-9 * abs(above[name]), (
            name
        )


@pytest.mark.parametrize("case", CASES)
def test_a_pod_with_duals_estimates_its_errors(case):
    script = case()
    rb = SketchedReducedBasis(
        script.forms, script.sample(60), error_tol=1e-3, method="pod", dual=True
    )
    check = rb.validate(mu := script.sample(5, seed=3))
    answer, floor = check.evaluation, 1e-7 * check.errors.max() / check.relative_errors.max()
    assert check.relative_errors.max() < 5e-3
    assert 0.4 < np.median((answer.error_estimate + floor) / (check.errors + floor)) < 2.5
    for name, exact in script.reference(mu[0])[1].items():
        assert check.outputs[name][0] == pytest.approx(exact, rel=1e-8), name
        slack = 1e-8 * np.abs(check.outputs[name]).max()
        assert (
            check.output_errors[name].max() < 10 * answer.output_error_estimates[name].max() + slack
        )


@pytest.mark.parametrize("case", CASES)
def test_a_saved_reduction_opens_on_one_rank_and_is_written(case, shared_tmp_path):
    rb, mu = reduced(case), case().sample(2, seed=1)
    rb.save(shared_tmp_path / "folder")
    rb.model.save(shared_tmp_path / f"model{WORLD.rank}.npz")
    rb.write(shared_tmp_path / "u.pvd", mu)
    WORLD.barrier()
    assert (shared_tmp_path / "u.pvd").read_text().count("<DataSet") == 2
    stored = ReducedModel.load(shared_tmp_path / f"model{WORLD.rank}.npz").evaluate(mu)
    for name, values in rb.evaluate(mu).outputs.items():
        np.testing.assert_allclose(stored.outputs[name], values, rtol=1e-12)
    alone = case.__wrapped__(MPI.COMM_SELF)
    loaded = SketchedReducedBasis.load(shared_tmp_path / "folder", alone.forms)
    assert errors(loaded.solve(mu[0]), alone.reference(mu[0])[0]).max() < 1e-4


@pytest.mark.parametrize("case", [cases.cavity, cases.two_domains, shapes.hinged_cavity])
def test_own_solutions_are_taken_whatever_their_means(case):
    script = case()
    mu = script.sample(40)
    solutions = [script.reference(value)[0] for value in mu]
    if case is not shapes.hinged_cavity:
        for solution in solutions:
            for block in solution[case is cases.cavity :]:
                block.x.array[:] += 3
    rb = SketchedReducedBasis(script.forms, mu, basis=solutions[:3], tol=0)
    expected, outputs = script.reference(mu[1])
    assert errors(rb.solve(mu[1]), expected).max() < 1e-7
    assert len(as_list(rb.basis_function(0))) == len(rb.forms.function_space) == 2
    linear = {name: script.options["outputs"][name] for name in list(outputs)[:1]}
    sketch = SnapshotSketch(script.changed(outputs=linear), sketch_size=200)
    for solution in solutions[:3]:
        sketch.add(solution)
    for name, value in sketch.pod(tol=1e-10)[0].evaluate(mu[1]).outputs.items():
        assert value == pytest.approx(outputs[name], rel=1e-6)
