import re
from pathlib import Path

import pytest

DEMOS = Path(__file__).resolve().parents[2] / "demos"

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("name", "ranks", "label", "low", "high"),
    [
        # In uniaxial tension it is 1.145; the clamped ends and the coarse mesh stiffen the bar.
        ("rubber_bar", 1, "force at a stretch of 58 %:", 1.145, 1.35),
        # Fine meshes give 2.9.
        ("step_flow", 2, "eddy length at Re = 100:", 2.6, 3.0),
    ],
)
def test_demo(name, ranks, label, low, high, run_python, tmp_path):
    command = ["-W", "error::UserWarning", DEMOS / f"{name}.py", "--quick", "--output", tmp_path]
    printed = run_python(command, ranks)
    assert (tmp_path / f"{name}.pvd").exists() and (tmp_path / f"{name}.png").exists()
    assert float(re.search(r"relative error +([^\s,]+)", printed)[1]) < 2e-3
    assert low < float(re.search(rf"{label} (\S+)", printed)[1]) < high
