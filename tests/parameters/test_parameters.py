"""Every accepted way of writing parameter values, and every refusal."""

import io
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

from dolfinx_sketchmor import LogUniform, ParameterRanges
from dolfinx_sketchmor.parameters.names import Parameters, TrainingRange

SHAPES = {"nu": (), "k": (2,), "D": (2, 2)}
PARAMETERS = Parameters(SHAPES, float)
LABELS = ["nu", "k[0]", "k[1]", "D[0,0]", "D[0,1]", "D[1,0]", "D[1,1]"]
UNDERSCORES = ["nu", "k_0", "k_1", "D_0_0", "D_0_1", "D_1_0", "D_1_1"]
ROWS = np.arange(21.0).reshape(3, 7)
BY_NAME = {"D": ROWS[:, 3:].reshape(3, 2, 2), "nu": ROWS[:, 0], "k": ROWS[:, 1:3]}
MAPPINGS = [{name: values[row] for name, values in BY_NAME.items()} for row in range(3)]
FRAME = pd.DataFrame(ROWS, columns=LABELS).iloc[:, ::-1]
PLAIN_FRAME = pd.DataFrame(ROWS, columns=UNDERSCORES).iloc[:, ::-1]


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


SINGLES = {
    "array": ROWS[0],
    "list of integers": list(range(7)),
    "tuple": tuple(ROWS[0]),
    "float32": ROWS[0].astype(np.float32),
    "complex type": ROWS[0] + 0j,
    "mapping": MAPPINGS[0],
    "mapping of lists": {"k": [1, 2], "D": [[3, 4], [5, 6]], "nu": 0},
    "row of a DataFrame": FRAME.iloc[0],
    "row with text": FRAME.assign(note="a").iloc[0],
    "row of arrays": pd.DataFrame(MAPPINGS).iloc[0],
    "Series without names": pd.Series(ROWS[0]),
    "named tuple": next(PLAIN_FRAME.itertuples()),
}
BATCHES = {
    "array": ROWS,
    "Fortran order": np.asfortranarray(ROWS),
    "objects": ROWS.astype(object),
    "lists": ROWS.tolist(),
    "mapping": BY_NAME,
    "mappings": MAPPINGS,
    "mappings and vectors": [MAPPINGS[0], ROWS[1], MAPPINGS[2]],
    "labels": FRAME,
    "underscores": PLAIN_FRAME,
    "other columns": FRAME.assign(note="a", nu_1=np.nan, k_max=3),
    "other index": FRAME.set_axis(["c", "a", "b"]),
    "nullable": FRAME.convert_dtypes(),
    "arrays in cells": pd.DataFrame(MAPPINGS),
    "rows of a DataFrame": [row for _, row in FRAME.iterrows()],
    "named tuples": list(PLAIN_FRAME.itertuples(index=False)),
    "CSV": read(FRAME.to_csv()),
    "CSV as text": read(FRAME.to_csv(), dtype=str),
    "CSV with spaces": read(PLAIN_FRAME.to_csv().replace(",", " ,\t ")),
    "CSV with spaces in labels": read(FRAME.to_csv(sep=";").replace(",", ", "), sep=";"),
    "CSV with quotes after spaces": read(PLAIN_FRAME.to_csv(quoting=2).replace(",", ", ")),
    "CSV with CRLF": read(PLAIN_FRAME.to_csv(index=False, lineterminator=" \r\n")),
    "byte order mark": PLAIN_FRAME.rename(columns={"D_1_1": "\ufeffD_1_1"}),
}
REFUSED = [
    (ROWS[0, :6], r"shape \(6,\).*length 7"),
    (ROWS.T, "Transpose it"),
    (ROWS[None], r"shape \(1, 3, 7\)"),
    (1.0, r"shape \(\)"),
    (None, "must hold numbers"),
    ("nu", "must hold numbers"),
    (ROWS > 0, "must hold numbers"),
    (iter(ROWS), "must hold numbers"),
    ([ROWS[0], ROWS[1, :3]], "not a rectangular array"),
    (ROWS + 1j, "is complex, but the problem is real"),
    (np.where(ROWS == 9, np.nan, ROWS), r"k\[1\] is nan in row 1"),
    (BY_NAME | {"nu": np.inf}, "nu is inf in row 0"),
    (np.ma.masked_equal(ROWS, 9), "masked entries"),
    (BY_NAME | {"mu": 1}, r"unknown names \['mu'\]"),
    ({"nu": 1}, r"lacks \['k', 'D'\]"),
    (BY_NAME | {"k": 1}, r"\['k'\] has shape \(\)"),
    (BY_NAME | {"k": ROWS[:, 1:3].T}, r"\['k'\] has shape \(2, 3\)"),
    (BY_NAME | {"nu": [1, 2]}, r"batches of lengths \[2, 3\]"),
    ([BY_NAME], "a list of batches"),
    ([MAPPINGS[0], {"nu": 1}], r"\[1\] lacks"),
    (pd.DataFrame(ROWS), "0 columns named 'nu'"),
    (FRAME.drop(columns="k[1]"), r"0 columns named 'k\[1\]'"),
    (PLAIN_FRAME.rename(columns={"k_0": "k_1", "k_1": "k_2"}), r"0 columns named 'k\[0\]'"),
    (FRAME.assign(k_2=1), "more columns for 'k'"),
    (FRAME.assign(k=1), "more columns for 'k'"),
    (pd.concat([FRAME, FRAME["nu"]], axis=1), "2 columns named 'nu'"),
    (read(pd.concat([FRAME, FRAME["nu"]], axis=1).to_csv()), "2 columns named 'nu'"),
    (FRAME.assign(nu="high"), r"\['nu'\] must hold numbers"),
    (read(FRAME.to_csv().replace("7.0\n", "\n")), "nu is nan in row 1"),
    (pd.DataFrame(MAPPINGS[:2]).assign(k=[1, 2]), r"\['k'\] has shape \(\) in each row"),
    (namedtuple("Row", "a b c d e f g")(*ROWS[0]), "0 columns named 'nu'"),
]


def test_labels_and_repr():
    assert PARAMETERS.labels == LABELS
    assert repr(PARAMETERS) == "nu, k (2), D (2×2)"
    assert PARAMETERS.describe(ROWS[0]) == "nu = 0.0, k = [1.0, 2.0], D = [[3.0, 4.0], [5.0, 6.0]]"


@pytest.mark.parametrize("name", SINGLES)
def test_one_value(name):
    rows, is_single = PARAMETERS.batch(SINGLES[name])
    assert is_single
    np.testing.assert_array_equal(rows, ROWS[:1], strict=True)


@pytest.mark.parametrize("name", BATCHES)
def test_batch(name):
    rows, is_single = PARAMETERS.batch(BATCHES[name])
    assert not is_single
    np.testing.assert_array_equal(rows, ROWS, strict=True)


@pytest.mark.parametrize("count", [0, 1])
def test_short_batches_stay_batches(count):
    cut = {name: values[:count] for name, values in BY_NAME.items()}
    for mu in (ROWS[:count], MAPPINGS[:count], FRAME[:count], cut):
        rows, is_single = PARAMETERS.batch(mu)
        assert not is_single
        np.testing.assert_array_equal(rows, ROWS[:count], strict=True)


def test_one_value_in_a_mapping_is_shared_by_the_batch():
    rows, _ = PARAMETERS.batch(BY_NAME | {"k": [-1, -2]})
    assert rows.tolist() == [[row[0], -1, -2, *row[3:]] for row in ROWS]


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_lone_number(shape):
    parameters, frame = Parameters({"nu": shape}, float), pd.DataFrame({"nu": [2, 3]})
    for mu in (2, [2], np.array(2), {"nu": 2}, frame.iloc[0]):
        rows, is_single = parameters.batch(mu)
        assert (rows.tolist(), is_single) == ([[2]], True)
    for mu in ([2, 3], [[2], [3]], {"nu": [2, 3]}, frame, frame["nu"]):
        rows, is_single = parameters.batch(mu)
        assert (rows.tolist(), is_single) == ([[2], [3]], False)


def test_a_parameter_named_like_an_entry_of_another():
    parameters = Parameters({"k": (2,), "k_0": ()}, float)
    assert parameters.single(read("k_0,k[1],k[0]\n3,2,1")).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match=r"0 columns named 'k\[0\]'"):
        parameters.batch(read("k_0,k_1\n1,2"))


def test_complex_values_survive_a_csv_file():
    rows, _ = Parameters(SHAPES, complex).batch(read((FRAME * (1 - 2j)).to_csv()))
    np.testing.assert_array_equal(rows, ROWS * (1 - 2j), strict=True)


def test_samples_of_ranges_are_a_batch():
    ranges = ParameterRanges({"D": LogUniform(5, 6, (2, 2)), "k": ([3, 3], [4, 4]), "nu": (1, 2)})
    rows, _ = PARAMETERS.batch(ranges.sample(10))
    assert (np.floor(rows) == [1, 3, 3, 5, 5, 5, 5]).all()


@pytest.mark.parametrize(("mu", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refusals_name_the_argument(mu, message):
    with pytest.raises(ValueError, match=f"^mu_train.*{message}"):
        PARAMETERS.batch(mu, "mu_train")


def test_single_refuses_a_batch():
    with pytest.raises(ValueError, match="mu holds 3 values"):
        PARAMETERS.single(ROWS)


def test_training_range_tells_near_from_far():
    box = TrainingRange.around(np.array([[0.1, -1], [10, 1]]))
    mu = np.array([[0.1, 1], [0.09, 0], [1, 1.1], [0.001, 0], [1, -2], [20, 0]])
    assert box.outside(mu).tolist() == [False, True, True, True, True, True]
    assert box.far_outside(mu).tolist() == [False, False, False, True, True, True]
    box = TrainingRange.around(np.array([[1 + 0j], [2 + 1j]]))
    assert box.far_outside(np.array([[1.5 + 0.5j], [1.5 - 1j]])).tolist() == [False, True]
