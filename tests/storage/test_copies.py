"""Copies are independent, pickles hold a versioned file, and what is saved can be loaded."""

import copy
import os
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from problems import advection

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis, SnapshotSketch


@cache
def flow():
    return advection(8)


def train(**options):
    return SketchedReducedBasis(flow().forms, flow().sample(12), tol=5e-2, **options)


def answers(rb):
    return rb.evaluate(flow().sample(12)).outputs["moment"]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("options", [{"dual": True}, {"method": "pod"}], ids=repr)
def test_a_copy_trains_on_by_itself(duplicate, options, shared_tmp_path):
    rb, twin = train(**options), train(**options)
    other, before = duplicate(rb), (repr(rb), repr(rb.history), rb.timings)
    other.extend(flow().sample(3, seed=1), tol=1e-6)
    assert other.size > rb.size and (repr(rb), repr(rb.history), rb.timings) == before
    rb.save(shared_tmp_path)
    loaded = SketchedReducedBasis.load(shared_tmp_path, flow().forms)
    for each in (rb, twin, loaded):
        each.extend(flow().sample(3, seed=2), tol=1e-5)
        np.testing.assert_allclose(answers(each), answers(rb), rtol=1e-10)
    mu = flow().sample(1)[0]
    assert flow().norm(flow().reference(mu), other.solve(mu)) < 1e-4


def test_a_copy_of_a_sketch_takes_snapshots_by_itself():
    sketch = SnapshotSketch(flow().forms, sketch_size=40)
    sketch.solve(flow().sample(2))
    other = copy.copy(sketch)
    other.solve(flow().sample(3, seed=1))
    assert (len(sketch), len(other)) == (2, 5)
    with pytest.raises(TypeError, match=r"cannot be pickled.*save"):
        pickle.dumps(sketch)


def test_a_model_pickles_and_a_basis_points_to_it():
    rb = train()
    rb.certify()
    with pytest.raises(TypeError, match=r"Pickle rb\.model"):
        pickle.dumps(rb)
    for model in (pickle.loads(pickle.dumps(rb.model)), copy.deepcopy(rb.model)):
        np.testing.assert_array_equal(answers(model), answers(rb))
        assert repr(model) == repr(rb.model)


def spoil_a_sketch(rb):
    rb._training.basis.sketched[0, 0] = np.nan


FAULTS = {
    "model": lambda rb: setattr(rb, "_parts", rb._parts.truncate(1)),
    "history": lambda rb: rb._training.primal.history.pop(),
    "vectors": lambda rb: rb._training.primal.basis.kept.extend(rb._basis[0][None]),
    "sketch": spoil_a_sketch,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_save_spares_a_good_folder_from_a_state_that_would_not_load(fault, shared_tmp_path):
    rb = train()
    rb.save(shared_tmp_path)
    files, expected = sorted(os.listdir(shared_tmp_path)), answers(rb)
    FAULTS[fault](rb)
    with pytest.raises(ValueError, match=r"Cannot write.*would not load"):
        rb.save(shared_tmp_path)
    assert sorted(os.listdir(shared_tmp_path)) == files
    loaded = SketchedReducedBasis.load(shared_tmp_path, flow().forms)
    np.testing.assert_array_equal(answers(loaded), expected)


@pytest.mark.serial
def test_nor_is_a_model_or_a_sketch_written_that_would_not_load(tmp_path):
    parts, sketch = train()._parts, SnapshotSketch(flow().forms, sketch_size=40)
    sketch.solve(flow().sample(1))
    sketch._snapshots.sketches.vectors[0, 0] = np.inf
    for item in (ReducedModel(replace(parts, load_scales=parts.load_scales * np.nan)), sketch):
        with pytest.raises(ValueError, match=r"would not load.*NaN or infinity"):
            item.save(tmp_path / "file")
    assert not os.listdir(tmp_path)
