import re
from pathlib import Path

import pytest

DEMOS = Path(__file__).resolve().parents[2] / "demos"

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("name", "ranks", "label", "low", "high"),
    [
        ("heat_sink", 2, "hottest chip", 44.99, 45.01),
        ("vibrating_frame", 1, "energy drift", 0, 1e-8),
    ],
)
def test_demo(name, ranks, label, low, high, run_python, tmp_path):
    command = ["-W", "error::UserWarning", DEMOS / f"{name}.py", "--quick", "--output", tmp_path]
    printed = run_python(command, ranks)
    assert (tmp_path / f"{name}.pvd").exists() and (tmp_path / f"{name}.png").exists()
    assert float(re.search(r"\nrelative error .* (\S+)\n", printed)[1]) < 2e-3
    assert low <= float(re.search(rf"{label} (\S+)", printed)[1]) < high
