import re
from pathlib import Path

import pytest

from dolfinx_sketchmor import ReducedModel

DEMO = Path(__file__).resolve().parents[2] / "demos" / "thermal_block.py"


@pytest.mark.once
def test_thermal_block_demo(run_python, tmp_path):
    printed = run_python([DEMO, "--quick", "--output", tmp_path], ranks=2)
    assert float(re.search(r"relative error .* (\S+)\n", printed)[1]) < 0.05
    # With equal conductivities the temperature is 1 - y, whose mean over the first block is 3/4.
    model = ReducedModel.load(tmp_path / "thermal_block.npz")
    assert model.evaluate([1] * 8).outputs["mean"] == pytest.approx(0.75, abs=2e-3)
    assert (tmp_path / "thermal_block.pvd").exists()
    assert (tmp_path / "thermal_block_convergence.png").exists()
