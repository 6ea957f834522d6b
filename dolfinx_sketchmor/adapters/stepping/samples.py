"""The points over which the forms of a step are interpolated and checked."""

import numpy as np

from ...online.stepping.inputs import Inputs
from ...parameters.sets import without_repeats
from ...system.stepping.signals import excitations

_ENOUGH = 2048


def sample_points(inputs: Inputs, mu_train: np.ndarray, with_start: bool) -> np.ndarray:
    """All pairs of a training point and a step, or enough to have each of either twice."""
    every = range(inputs.selectors[0].start)
    tables = [inputs.values, *(table for pair in excitations(inputs, every) for table in pair)]
    rows = without_repeats(np.vstack([*tables, *[inputs.start] * with_start]))
    rng, count = np.random.default_rng(0), max(_ENOUGH, 2 * len(mu_train), 2 * len(rows))
    if len(mu_train) * len(rows) <= count:
        first, second = np.indices((len(mu_train), len(rows))).reshape(2, -1)
    else:
        first, second = (rng.permutation(count) % len(own) for own in (mu_train, rows))
    # A factor that holds a selector is only ever needed for one slot at a time.
    units = np.eye(inputs.slots)[rng.integers(inputs.slots, size=(len(first), 2))]
    return np.hstack([mu_train[first], rows[second], units.reshape(len(first), -1)])
