import re
from pathlib import Path

import numpy as np
import pytest

DEMOS = Path(__file__).resolve().parents[2] / "demos"

pytestmark = pytest.mark.any_build


@pytest.fixture
def run_demo(run_python, tmp_path):
    """Runs a demo, and gives a reader of the numbers that it prints."""

    def run(name, ranks=1):
        command = ["-W", "error::UserWarning", DEMOS / f"{name}.py", "--quick"]
        printed = run_python([*command, "--output", tmp_path], ranks)
        assert (tmp_path / f"{name}.pvd").exists()
        assert float(re.search(r"\nrelative error .* (\S+)\n", printed)[1]) < 2e-3
        return lambda label: np.array(re.findall(rf"{label} (-?\d[\d.e+-]*)", printed), float)

    return run


def test_elasticity_demo(run_demo):
    numbers = run_demo("elasticity")
    # Clapeyron's theorem, with a force of 1 kN on a tip that stays nearly plane.
    np.testing.assert_allclose(numbers("energy"), -500 * numbers("deflection"), rtol=1e-3)
    # Beam theory gives 0.2 mm for plain steel; two trilinear cells across are a little stiffer.
    assert -2e-4 < numbers("deflection")[0] < -1.7e-4


def test_stokes_demo(run_demo):
    pressures = run_demo("stokes", ranks=2)("inlet pressure")
    assert pressures[0] == pytest.approx(42, abs=2e-3)  # Poiseuille's law
    assert pressures[0] < pressures[1] < pressures[2]


def test_moving_source_demo(run_demo):
    numbers = run_demo("moving_source")
    assert len(numbers("west")) == 5 and (np.diff(numbers("west")) < 0).all()
    np.testing.assert_allclose(numbers("west"), numbers("east")[::-1], rtol=1e-3)
    assert 0 < numbers("on the way")[0] < 1e-4


def test_cavity_demo(run_demo):
    numbers = run_demo("cavity", ranks=2)
    velocities = numbers("centre velocity")
    assert velocities[0] == pytest.approx(-0.2052, abs=1e-3)  # The classical Stokes cavity
    assert velocities[0] < velocities[2] < 0 and numbers("mean pressure") < 1e-12


def test_shape_study_demo(run_demo):
    numbers = run_demo("shape_study")
    lengths, heats = numbers("best length"), numbers("heat flow")
    # Fin theory: the best rectangle has m l = 1.4192, where m² = 2 h / t and t = 1 / l.
    best = (1.4192**2 / (2 * 0.005)) ** (1 / 3)
    assert lengths[0] == pytest.approx(best, rel=2e-3)
    assert heats[0] == pytest.approx(np.sqrt(2 * 0.005 / best) * np.tanh(1.4192), rel=1e-3)
    assert (np.diff(lengths) > 0).all() and (np.diff(heats) > 0).all()
