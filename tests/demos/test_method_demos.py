import re
from pathlib import Path

import numpy as np
import pytest

from dolfinx_sketchmor import ReducedModel

DEMOS = Path(__file__).resolve().parents[2] / "demos"


def numbers(pattern, text):
    return np.array(re.findall(pattern, text), float).T


@pytest.mark.once
def test_inverse_problem_demo(run_python):
    printed = run_python([DEMOS / "inverse_problem.py", "--quick"])
    model_error, noise = numbers(r"at most (\S+), and the noise is (\S+)", printed)
    assert model_error < noise
    truth, found, spread = numbers(r"true (\S+), found (\S+) ± (\S+)", printed)
    assert len(truth) == 8
    assert (np.abs(found - truth) < 3 * spread).all()
    assert (spread < 0.1 * truth).all()
    mean, low, high = numbers(r"true (\S+), 99 % interval (\S+) to (\S+)", printed)
    assert 0.98 * mean < low < mean < high < 1.02 * mean
    assert "4,000 samples" in printed


@pytest.mark.any_build
def test_distributed_pod_demo_gives_one_model_for_one_and_two_groups(run_python, tmp_path):
    answers, mu = [], np.vstack([np.ones(8), np.random.default_rng(0).uniform(0.5, 2, (5, 8))])
    for ranks in (1, 2):
        folder = tmp_path / str(ranks)
        printed = run_python([DEMOS / "distributed_pod.py", "--quick", "--output", folder], ranks)
        assert f"Group 1 of {ranks} has a SnapshotSketch of {64 // ranks} snapshots" in printed
        assert (folder / "distributed_pod_singular_values.png").exists()
        answers.append(
            ReducedModel.load(folder / "distributed_pod.npz").evaluate(mu).outputs["mean"]
        )
    np.testing.assert_allclose(*answers, rtol=1e-9)
    # With equal conductivities the temperature is 1 - y, whose mean over the first block is 3/4.
    assert answers[0][0] == pytest.approx(0.75, abs=1e-3)


@pytest.mark.complex_only
@pytest.mark.serial
def test_frequency_sweep_demo(run_python, tmp_path):
    command = ["-W", "error::UserWarning", DEMOS / "frequency_sweep.py", "--quick"]
    printed = run_python([*command, "--output", tmp_path], ranks=2)
    hertz, errors = numbers(r"peak at +(\S+) Hz: .* error (\S+),", printed)
    modes = np.sort([50 * np.hypot(m / 1.3, n) for m in (1, 2, 3) for n in (1, 2)])
    np.testing.assert_allclose(hertz[:5], modes[:5], rtol=5e-3)
    assert errors.max() < 1e-3
    assert (tmp_path / "frequency_sweep.png").exists()
