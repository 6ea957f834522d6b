"""Each way to take reduced steps, against a dense loop."""

import numpy as np
import pytest

from dolfinx_sketchmor.online.stepping import march
from dolfinx_sketchmor.online.stepping.scheme import Drive
from dolfinx_sketchmor.online.stepping.tally import blown_up


@pytest.mark.parametrize("way", ["doubling", "loop", "changing"])
@pytest.mark.parametrize("lengths", [(1,), (16, 16, 5)])
def test_the_slots_are_those_of_a_dense_loop(way, lengths, monkeypatch):
    monkeypatch.setattr(march, "_doubling_pays", lambda *_: way == "doubling")
    rng, count, size, steps = np.random.default_rng(0), 2, 4, sum(lengths)

    def random(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 4

    matrices, loads = np.array([np.eye(size), random(size, size)]), random(3, size)
    varying = steps if way == "changing" else 1
    theta, alpha = random(count, varying, 3, 2), random(count, varying, 2, 3)
    theta[:, :, 0, 0] += 2
    phi, sources, start = (
        random(count, steps, 3),
        random(count, steps, 2, size),
        random(count, 2, size),
    )
    stepper, found = march.March(matrices, loads, start, way != "changing"), []
    for block in np.split(np.arange(steps), np.cumsum(lengths)[:-1]):
        own = block if way == "changing" else [0]
        drive = Drive(None, None, theta[:, own], alpha[:, own], phi[:, block], None, None, None)
        found.append(stepper.advance(drive, sources[:, block]))
    for query, (slots, states) in enumerate(zip(np.hstack(found), start, strict=True)):
        for step in range(steps):
            new, *old = np.tensordot(theta[query, step % varying], matrices, 1)
            load = phi[query, step] @ loads - old[0] @ states[0] - old[1] @ states[1]
            expected = np.vstack([np.linalg.solve(new, load), states])
            np.testing.assert_allclose(slots[step], expected, atol=1e-12)
            states = alpha[query, step % varying] @ expected + sources[query, step]


def test_growth_is_judged_against_the_load_that_came_before():
    steps = np.arange(400)
    late = 1.0 * (steps > 199)
    cases = {  # The sizes, the forcing and the relative error.
        "a free body that is pushed late": (np.cumsum(np.cumsum(late)), late, 1.0),
        "growth that the estimate confirms": (1.035**steps, 1 + 0 * late, 1e-3),
        "growth that it does not": (1.035**steps, 1 + 0 * late, 1.0),
        "growth beyond any stable scheme": (1.1**steps, 1 + 0 * late, 1e-3),
        "a field in other units that follows": (np.where(steps, 1e12, 1), steps == 0, 1e-3),
        "an overflow": (np.nan * steps, late, 1e-3),
    }
    sizes, forcing, errors = map(np.array, zip(*cases.values(), strict=True))
    flags = blown_up(sizes, np.pad(forcing, [(0, 0), (1, 0)]), errors)
    assert flags.tolist() == [False, False, True, True, False, True]
