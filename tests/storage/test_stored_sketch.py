"""Files of format version 1 must open for ever. Running this module as a script writes them."""

from pathlib import Path

import numpy as np
from dense_reference import assert_close, dense
from problems import COMPLEX

from dolfinx_sketchmor import SnapshotSketch

KIND = "complex" if COMPLEX else "real"
PATH = Path(__file__).resolve().parents[1] / "data" / f"snapshot_sketch_v1_{KIND}.npz"
MU = np.array([[0.2, 1.5, 1.0], [0.9, 0.3, 0.6], [0.5, 1.0, 1.8]])


def test_version_1_opens_and_takes_further_snapshots():
    problem = dense("advection").problem
    sketch = SnapshotSketch.load(PATH, problem.forms)
    assert len(sketch) == 2
    sketch.solve(MU[2])
    model, _ = sketch.pod(tol=0)
    for mu in MU:
        solution, result = problem.reference(mu), model.evaluate(mu)
        assert result.relative_residual < 1e-10
        assert not result.outside_training_range
        for name, value in result.outputs.items():
            assert_close(value, problem.reference_output(name, solution))


if __name__ == "__main__":
    stored = SnapshotSketch(dense("advection").problem.forms, sketch_size=24, seed=7)
    stored.solve(MU[:2])
    stored.save(PATH)
