"""Folders of every version open for ever and train on; bad ones are refused."""

import shutil
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from form_cases import relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import always_transposing
from stored_cases import (
    BUILD,
    CASES,
    MU_TEST,
    MU_TRAIN,
    stored_blocks,
    stored_problem,
    stored_residual,
    stored_steps,
)
from stored_files import DATA, assert_recorded_answers, damage, fuzz, unpacked

from dolfinx_sketchmor import SketchedReducedBasis, SnapshotSketch
from dolfinx_sketchmor.storage.folder import INDEX, VERSION

# Each build has its own folders, so it cannot leave them to the other.
pytestmark = getattr(pytest.mark, f"{BUILD}_only")

FOLDERS = sorted(path.parent for path in DATA.glob(f"reduction_v*_{BUILD}_*/{INDEX}"))
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)


@cache
def problem_of(folder):
    return stored_problem(**CASES[folder.name.split("_")[-1]][0])


def test_every_version_has_stored_folders():
    assert {unpacked(path / INDEX)[0]["version"] for path in FOLDERS} == {*range(1, VERSION + 1)}


@pytest.fixture(params=[nullcontext, always_transposing], ids=["solving", "transposing"])
def either_way(request):
    with request.param():
        yield


@each_folder
@pytest.mark.usefixtures("either_way")
def test_a_stored_reduction_gives_its_recorded_answers_and_trains_on(folder):
    problem = problem_of(folder)
    rb = SketchedReducedBasis.load(folder, problem.forms)
    assert_recorded_answers(rb, folder)
    if "interpolated" in folder.name:  # It has no bounds.
        rb.extend(max_size=len(MU_TRAIN))
        assert relative_error(rb.solve(MU_TRAIN[0]), problem.reference(MU_TRAIN[0])) < 1e-8
        return
    for mu in MU_TEST:
        bound = rb.evaluate(mu).error_bound
        assert bound / 20 < problem.norm(problem.reference(mu), rb.solve(mu)) < bound
    rb.extend(max_size=len(MU_TRAIN))
    rb.certify()
    for mu in MU_TRAIN:
        assert (
            problem.norm(problem.reference(mu), rb.solve(mu)) < rb.evaluate(mu).error_bound < 1e-8
        )


@each_folder
def test_extend_adds_a_reserve_to_a_reduction_that_has_none(folder):
    problem = problem_of(folder)
    rb = SketchedReducedBasis.load(folder, problem.forms)
    is_older = unpacked(folder / INDEX)[0]["version"] < 3
    assert (rb.evaluate(MU_TEST).error_estimate is None) == is_older
    rb.extend(reserve=3)
    validation = rb.validate(MU_TEST)
    assert rb.size == 2
    assert validation.evaluation.error_estimate == pytest.approx(validation.errors, rel=0.5)


@each_folder
def test_the_writer_keeps_to_the_layout(folder, shared_tmp_path):
    SketchedReducedBasis.load(folder, problem_of(folder).forms).save(shared_tmp_path)
    (stored, arrays), (again, new) = unpacked(folder / INDEX), unpacked(shared_tmp_path / INDEX)
    if stored["version"] == again["version"]:
        assert {k: a.shape for k, a in new.items()} == {k: a.shape for k, a in arrays.items()}
        for header in (stored["header"], again["header"]):
            for key in ("vectors", "cells", "fingerprint", "seconds"):
                header[key] = sorted(header[key])
        assert again["header"] == stored["header"]


@pytest.mark.parametrize(
    "folder", sorted(DATA.glob(f"blocks_v*_{BUILD}")), ids=lambda path: path.name
)
def test_stored_blocks_give_their_recorded_answers_and_train_on(folder):
    rb = SketchedReducedBasis.load(folder, stored_blocks())
    assert_recorded_answers(rb, folder)
    rb.extend(max_size=len(MU_TRAIN))
    assert rb.validate(MU_TRAIN).relative_errors.max() < 1e-8


STEPS = sorted(path.parent for path in DATA.glob(f"steps_v*_{BUILD}_*/{INDEX}"))
NONLINEAR = sorted(path.parent for path in DATA.glob(f"nonlinear_v*_{BUILD}_*/{INDEX}"))


@cache
def forms_of(folder):
    if folder in FOLDERS:
        return problem_of(folder).forms
    return (stored_steps if folder in STEPS else stored_residual)(folder.name.split("_")[-1])


@pytest.mark.parametrize("folder", STEPS, ids=lambda path: path.name)
def test_stored_time_steps_give_their_recorded_answers_and_train_on(folder):
    rb = SketchedReducedBasis.load(folder, forms_of(folder))
    assert_recorded_answers(rb, folder)
    rb.extend(max_size=12)
    assert rb.validate(MU_TEST).relative_errors.max() < 1e-8


@pytest.mark.parametrize("folder", NONLINEAR, ids=lambda path: path.name)
def test_stored_nonlinear_reductions_give_their_recorded_answers_and_train_on(folder):
    rb = SketchedReducedBasis.load(folder, forms_of(folder))
    assert_recorded_answers(rb, folder)
    rb.extend(max_size=12, error_tol=1e-6)
    assert rb.validate(MU_TRAIN).relative_errors.max() < 2e-6


@pytest.mark.real_only
def test_terms_that_were_multiplied_out_stay_so(shared_tmp_path):
    problem = problem_of(folder := DATA / "reduction_v1_real_long-interpolated")
    SketchedReducedBasis.load(folder, problem.forms).save(shared_tmp_path)
    again = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    assert_recorded_answers(again, folder)
    # Left whole, the load has fewer terms, but needs more than those five training points.
    dense = np.linspace(*MU_TRAIN[:2], 30)
    assert len(problem.forms.fitted(MU_TRAIN, 0).load) == len(again.forms.load)
    assert len(problem.forms.fitted(dense, 0).load) < len(again.forms.load) / 2
    fitted = replace(problem, outputs={}).forms.fitted(dense, 0)
    sketch = SnapshotSketch(fitted, sketch_size=24, seed=7)
    sketch.solve(MU_TRAIN[2:])
    sketch.merge(
        SnapshotSketch.load(DATA / "snapshot_sketch_v1_real_long-interpolated.npz", fitted)
    )
    assert sketch.pod(tol=0)[0].evaluate(MU_TRAIN).relative_residual.max() < 1e-10


def test_a_reduction_of_the_other_build_is_refused():
    other = DATA / f"reduction_v1_{'complex' if BUILD == 'real' else 'real'}_minres"
    with pytest.raises(ValueError, match="another scalar type"):
        SketchedReducedBasis.load(other, problem_of(FOLDERS[0]).forms)


@pytest.mark.once
@pytest.mark.parametrize(
    "folder", [f for f in FOLDERS if "long" not in f.name] + STEPS + NONLINEAR, ids=lambda f: f.name
)
@settings(fuzz, max_examples=100)
@given(data=st.data())
def test_an_index_with_odd_content_is_refused_or_gives_a_whole_basis(folder, tmp_path, data):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    damage(data, folder / INDEX, tmp_path / INDEX)
    try:
        with warnings.catch_warnings(action="ignore"):
            rb = SketchedReducedBasis.load(tmp_path, forms_of(folder))
    except ValueError as error:
        assert str(tmp_path) in str(error)
    else:
        assert f"size {len(rb.history)}" in repr(rb)
        assert rb.basis_function(-1).x.array.any()
