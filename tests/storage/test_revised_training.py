"""Training goes on after a failed solve, and takes points in and out of its training set."""

import numpy as np
import pytest
from training_runs import assert_same_model, block, flow, press_ctrl_c, train

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch, SolveError


@pytest.mark.parametrize("good", [0, 3])
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_a_singular_training_point_leaves_a_usable_basis(method, good, shared_tmp_path):
    mu_train = np.vstack([block().sample(good), np.zeros(4)])
    with pytest.raises(SolveError, match=r"kappa = \[0.0, 0.0, 0.0, 0.0\]") as caught:
        SketchedReducedBasis(block().forms, mu_train, method=method)
    rb = caught.value.reduced_basis
    assert not rb.converged and rb.size <= good
    rb.save(shared_tmp_path)
    with pytest.warns(UserWarning, match="cut short"):
        loaded = SketchedReducedBasis.load(shared_tmp_path, block().forms)
    for mu in mu_train[: rb.size if method == "pod" else 0]:
        assert block().norm(block().reference(mu), loaded.solve(mu)) < 1e-9


@pytest.mark.parametrize(
    "options", [{}, {"method": "pod"}, {"method": "pod", "keep_basis": False}], ids=repr
)
def test_the_point_that_failed_is_dropped_as_the_error_says(options, shared_tmp_path):
    good, options = block().sample(8), {"tol": 1e-2} | options
    mu_train = np.insert(good, 3, 0, axis=0)
    with pytest.raises(SolveError, match=r"extend\(drop=error.mu\)") as caught:
        SketchedReducedBasis(block().forms, mu_train, checkpoint=shared_tmp_path, **options)
    rb = caught.value.reduced_basis
    rb.extend(drop=caught.value.mu)
    rb.extend(checkpoint=shared_tmp_path)  # The folder has an earlier state, with that point.
    rb = SketchedReducedBasis.load(shared_tmp_path, block().forms)
    rb.extend(drop=caught.value.mu, checkpoint=shared_tmp_path)  # As a script that is run again.
    expected = SketchedReducedBasis(block().forms, good, **options).evaluate(good).outputs["mean"]
    for each in (rb, SketchedReducedBasis.load(shared_tmp_path, block().forms)):
        assert each.converged
        accuracy = 1e-10 if "method" in options else 2e-2
        np.testing.assert_allclose(each.evaluate(good).outputs["mean"], expected, rtol=accuracy)


@pytest.mark.parametrize("keep_basis", [True, False])
def test_a_pod_forgets_the_snapshots_of_dropped_points(keep_basis, solves):
    mu, options = block().sample(8), {"method": "pod", "tol": 0, "max_size": 2}
    rb = SketchedReducedBasis(block().forms, mu[:6], keep_basis=keep_basis, **options)
    rb.extend(mu[6:], drop={"kappa": mu[[0, 4, 7]]})
    assert solves.count == 7
    rest = SketchedReducedBasis(block().forms, mu[[1, 2, 3, 5, 6]], **options)
    np.testing.assert_allclose(rb.pod.singular_values, rest.pod.singular_values)


def test_points_that_cannot_be_dropped_are_refused():
    rb = train()
    for drop, message in [([1, 1, 1], "no training point"), (flow().sample(12), "leaves no")]:
        with pytest.raises(ValueError, match=f"drop.*{message}"):
            rb.extend(drop=drop)
    assert rb.converged


@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_extension_that_is_repeated_adds_its_points_once(is_loaded, shared_tmp_path, solves):
    more, options = flow().sample(4, seed=1), {"method": "pod", "count": 4, "tol": 3e-2}
    unbroken, rb = train(**options), train(**options)
    unbroken.extend(more)
    solves.count, solves.before[2] = 0, press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        rb.extend(more, checkpoint=shared_tmp_path)
    if is_loaded:
        with pytest.warns(UserWarning, match="cut short"):
            rb = SketchedReducedBasis.load(shared_tmp_path, flow().forms)
    rb.extend(more, checkpoint=shared_tmp_path)
    rb.extend(np.vstack([more, flow().sample(4)]))
    assert solves.count == len(more)
    assert_same_model(rb, unbroken)


def test_a_sketch_does_not_solve_twice_at_one_value():
    sketch, good = SnapshotSketch(block().forms, sketch_size=40), block().sample(4)
    with pytest.raises(SolveError):
        sketch.solve(np.insert(good, 2, 0, axis=0))
    sketch.solve(good)
    assert len(sketch) == 4


def test_another_solver_takes_over_from_one_that_failed(shared_tmp_path):
    weak = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(SolveError) as caught:
        train(petsc_options=weak, checkpoint=shared_tmp_path)
    rb, unbroken = caught.value.reduced_basis, train()
    with pytest.raises(ValueError, match="petsc_options"):
        rb.extend(petsc_options={"ksp_type": "misspelt"})
    rb.extend(petsc_options={})
    assert_same_model(rb, unbroken)
    assert_same_model(train(checkpoint=shared_tmp_path), unbroken)
