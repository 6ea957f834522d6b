"""Samples have the shape, the law and the evenness that were asked for."""

import numpy as np
import pytest
from scipy import stats

from dolfinx_sketchmor.parameters.sampling import LogUniform, ParameterRanges, Uniform

RANGES = ParameterRanges(
    {"kappa": LogUniform(0.1, 10, shape=3), "angle": (-1, 3), "E": Uniform([0, 10], 20, (2, 2))}
)
every_method = pytest.mark.parametrize("method", ["random", "latin_hypercube", "sobol"])


def to_unit_cube(batch):
    """Apply each entry's distribution function."""
    kappa = (np.log10(batch["kappa"]) + 1) / 2
    angle = (batch["angle"] + 1) / 4
    moduli = (batch["E"] - [0, 10]) / [20, 10]
    return np.column_stack([kappa, angle, moduli.reshape(-1, 4)])


@every_method
@pytest.mark.parametrize("count", [1, np.int64(7)])
def test_shapes_and_order(method, count):
    shapes = [(name, values.shape) for name, values in RANGES.sample(count, method=method).items()]
    assert shapes == [("kappa", (count, 3)), ("angle", (count,)), ("E", (count, 2, 2))]


@every_method
def test_entries_follow_their_laws_independently(method):
    points = to_unit_cube(RANGES.sample(4000, method=method))
    assert 0 <= points.min() and points.max() <= 1
    assert max(stats.kstest(column, "uniform").statistic for column in points.T) < 0.03
    np.testing.assert_allclose(np.corrcoef(points.T), np.eye(8), atol=0.06)


@pytest.mark.parametrize(("method", "count"), [("latin_hypercube", 50), ("sobol", 64)])
def test_one_point_in_each_interval(method, count):
    intervals = np.floor(count * to_unit_cube(RANGES.sample(count, method=method)))
    assert (np.sort(intervals.T) == np.arange(count)).all()


def test_sobol_points_fill_a_grid():
    points = to_unit_cube(RANGES.sample(64, method="sobol"))
    counts, *_ = np.histogram2d(points[:, 0], points[:, 1], bins=8, range=[(0, 1), (0, 1)])
    assert (counts == 1).all()


@pytest.mark.parametrize("method", ["random", "sobol"])
def test_a_longer_batch_extends_a_shorter_one(method):
    short, long = (to_unit_cube(RANGES.sample(count, method=method)) for count in (10, 100))
    np.testing.assert_allclose(short, long[:10], rtol=0, atol=1e-15)


@every_method
def test_the_seed_decides_the_batch(method):
    batch = RANGES.sample(5, method=method)
    np.testing.assert_equal(batch, RANGES.sample(5, method=method, seed=0))
    assert (batch["kappa"] != RANGES.sample(5, method=method, seed=1)["kappa"]).all()


@pytest.mark.parametrize("law", [Uniform, LogUniform])
def test_equal_bounds_fix_an_entry_exactly(law):
    values = ParameterRanges({"x": law([0.1, 1], [0.1, 2])}).sample(100)["x"]
    assert (values[:, 0] == 0.1).all()
    assert np.ptp(values[:, 1]) > 0.9


def test_repr():
    assert repr(RANGES) == (
        "ParameterRanges({'kappa': LogUniform(0.1, 10.0, shape=(3,)), 'angle': Uniform(-1.0, 3.0), "
        "'E': Uniform([[0.0, 10.0], [0.0, 10.0]], 20.0, shape=(2, 2))})"
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Uniform(2, 1), "low must not exceed high"),
        (lambda: Uniform(0, np.inf), "high must be real and finite"),
        (lambda: Uniform(1j, 2), "low must be real and finite"),
        (lambda: Uniform("0", 1), "low must be real and finite"),
        (lambda: Uniform([0, 0], [1, 1, 1]), "broadcast to each other"),
        (lambda: Uniform([0, 0], 1, shape=3), "broadcast to shape=3"),
        (lambda: Uniform(0, 1, shape=2.5), "broadcast to shape=2.5"),
        (lambda: Uniform(0, 1, shape=0), "at least one entry"),
        (lambda: LogUniform(0, 1), "positive bounds"),
        (lambda: ParameterRanges({}), "at least one name"),
        (lambda: ParameterRanges([(0, 1)]), "at least one name"),
        (lambda: ParameterRanges({1: (0, 1)}), "must be a string"),
        (lambda: ParameterRanges({"x": 1.0}), "'x' must be a Uniform"),
        (lambda: ParameterRanges({"x": (0, 1, 2)}), "'x' must be a Uniform"),
        (lambda: ParameterRanges({"x": np.array([1, 0])}), "'x': low must not exceed high"),
        (lambda: RANGES.sample(0), "count is 0. Pass an integer"),
        (lambda: RANGES.sample(2.5), "count is 2.5"),
        (lambda: RANGES.sample(2, seed=None), "seed is None"),
        (lambda: RANGES.sample(2, method="lhs"), "latin_hypercube"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_random_sampling_does_not_import_scipy_stats(run_python):
    script = """
import sys
from dolfinx_sketchmor.parameters.sampling import ParameterRanges
ParameterRanges({"x": (0, 1)}).sample(3)
print("scipy.stats" in sys.modules)
"""
    assert run_python(script) == "False\n"
