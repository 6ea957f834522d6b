"""Sharp peaks keep their height, and a snapshot on one does not drown the others."""

from dataclasses import replace
from functools import cache

import hard_problems
import numpy as np
import pytest
from problems import constant

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch

rod = cache(hard_problems.rod)
GRID = np.linspace(1, 20, 300)
# The eigenvalues of 200 linear elements with one fixed end.
_COSINES = np.cos((np.arange(6) + 0.5) * np.pi / 200)
PEAKS = 200 * np.sqrt(6 * (1 - _COSINES) / (2 + _COSINES))


def relative_errors(problem, model, ks):
    true = [problem.reference_output("total", problem.reference(np.array([k]))) for k in ks]
    return np.abs(model.evaluate(ks).outputs["total"] / true - 1)


@pytest.mark.complex_only
@pytest.mark.parametrize("damping", [1e-3, 1e-5, 1e-6])
@pytest.mark.parametrize("options", [{}, {"error_tol": 1e-3}, {"method": "pod"}], ids=repr)
def test_the_default_gets_the_peaks_of_a_sweep(damping, options):
    rb = SketchedReducedBasis(rod(damping).forms, GRID, **options)
    assert rb.converged and relative_errors(rod(damping), rb, PEAKS).max() < 1e-3


@pytest.mark.complex_only
def test_an_equation_that_was_divided_by_i_has_the_same_peaks():
    usual = rod(1e-6)
    turn = constant(usual.V.mesh, -1j)
    problem = replace(usual, a=turn * usual.a, L=turn * usual.L)
    assert relative_errors(usual, SketchedReducedBasis(problem.forms, GRID), PEAKS).max() < 1e-3


@pytest.mark.complex_only
def test_the_height_of_the_last_peak_and_the_projection_survive_storage(shared_tmp_path):
    SketchedReducedBasis(rod(1e-5).forms, GRID).save(shared_tmp_path)
    rb = SketchedReducedBasis.load(shared_tmp_path, rod(1e-5).forms)
    rb.extend(tol=1e-5)
    assert rb.model.projection == "galerkin"
    assert abs(rb.evaluate(17.284133709).outputs["total"]) == pytest.approx(2.242, abs=1e-3)


@pytest.mark.complex_only
@pytest.mark.parametrize(
    "options", [{"projection": "sketched_minres"}, {"keep_basis": False}], ids=repr
)
def test_where_minres_must_stay_the_estimate_shows_a_flattened_peak(options):
    rb = SketchedReducedBasis(rod(1e-6).forms, GRID, **options)
    errors = relative_errors(rod(1e-6), rb, PEAKS)
    assert rb.model.projection == "sketched_minres" and errors.max() > 0.05
    assert rb.evaluate(PEAKS).relative_error_estimate.max() == pytest.approx(errors.max(), rel=0.2)


@pytest.mark.once
def test_a_saddle_point_stays_with_minres():
    problem = hard_problems.hard_problem("stokes")
    rb = SketchedReducedBasis(problem.forms, problem.sample(30), tol=1e-2)
    assert rb.model.projection == "sketched_minres"


@pytest.mark.parametrize("kind", ["pod", "exact_pod", "sketch", "sketch without mu"])
def test_one_snapshot_next_to_a_resonance_does_not_end_a_pod(kind):
    problem, ks = rod(), np.append(GRID[::5], PEAKS[2] + 1e-6)
    if kind.startswith("sketch"):
        sketch = SnapshotSketch(problem.forms, sketch_size=300)
        for k in ks:
            sketch.add(problem.reference(np.array([k])), k if kind == "sketch" else None)
        model, summary = sketch.pod()
    else:
        rb = SketchedReducedBasis(problem.forms, ks, method=kind)
        model, summary = rb.model, rb.pod
        assert rb.converged
        validation = rb.validate(GRID[2:290:60])
        assert validation.evaluation.error_estimate == pytest.approx(validation.errors, rel=0.5)
    assert summary.relative_errors()[4] < 1e-4
    assert relative_errors(problem, model, GRID[2:290:15]).max() < 1e-3
