"""Tables of every kind are read by name, and a bad cell is found."""

import csv
import io
import sqlite3
from collections import deque, namedtuple
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dolfinx_sketchmor.parameters.names import Parameters

PARAMETERS = Parameters({"nu": (), "kappa": (2,)}, float)
SCALARS = Parameters({"Re": (), "kappa": ()}, float)
# Square, so that no shape gives a reading by position away.
ROWS = np.array([[1.5, 2, 3], [4, 5, 6], [7, 8, 9]])
FRAME = pd.DataFrame(ROWS, columns=PARAMETERS.labels).iloc[:, ::-1]
WIDE = FRAME.assign(note=["a", "b", "c"], run=[1, 2, 3])
CSV = WIDE.to_csv(index=False)
Row = namedtuple("Row", "kappa_1 kappa_0 nu")


def generated(text, **options):
    return np.genfromtxt(io.StringIO(text), names=True, **{"delimiter": ","} | options)


def dict_rows(text):
    return list(csv.DictReader(io.StringIO(text)))


class Array:
    """Like xarray's DataArray and its coordinates."""

    def __init__(self, values, dims, name=None, **coords):
        self.values, self.dims, self.name = np.asarray(values), dims, name
        self.coords = {dim: Array(labels, (dim,)) for dim, labels in coords.items()}

    def __array__(self, dtype=None, copy=None):
        return self.values


class Dataset(dict):
    data_vars = ()


class Columns:
    """Like a table of polars, pyarrow or astropy, which NumPy would read by position."""

    def __init__(self, cells, **attributes):
        self.cells = cells
        vars(self).update(attributes)

    def __getitem__(self, name):
        return np.asarray(self.cells[name])[()]

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.cells)


NAMES = list(FRAME)
BATCHES = {
    "record array": WIDE.to_records(),
    "structured array": np.asarray(WIDE.to_records()),
    "field of arrays": np.array([(r[1:], r[0]) for r in ROWS], [("kappa", "f8", 2), ("nu", "f4")]),
    "genfromtxt": generated(CSV),
    "genfromtxt with types": generated("\ufeff" + CSV.upper(), dtype=None),
    "structured scalars": list(WIDE.to_records()),
    "records": WIDE.to_dict("records"),
    "records with underscores": WIDE.rename(columns={"kappa[0]": "kappa_0"}).to_dict("records"),
    "array of records": np.array(WIDE.to_dict("records")),
    "lists": FRAME.to_dict("list"),
    "DictReader": dict_rows(CSV),
    "deque of named tuples": deque(Row(*row[::-1]) for row in ROWS),
    "Series of named tuples": pd.Series([Row(*row[::-1]) for row in ROWS]),
    "upper case": WIDE.rename(columns=str.upper),
    "mapping in another case": {"NU": ROWS[:, 0], "Kappa": ROWS[:, 1:]},
    "exact names win": FRAME.assign(NU=0, kappa0=0, kappa1=0),
    "columns named like attributes": FRAME.assign(dims=0, coords=0, colnames=0, collect=0),
    "labelled value in a mapping": {"nu": FRAME["nu"], "kappa": FRAME[NAMES[:2]]},
    "otherwise labelled value": {
        "nu": FRAME["nu"],
        "kappa": pd.DataFrame(ROWS[:, 1:], columns=["a", "b"]),
    },
    "text": ROWS.astype(str),
    "polars": Columns(FRAME, columns=NAMES),
    "pyarrow": Columns(FRAME, column_names=NAMES, columns=list(ROWS.T)),
    "astropy": Columns(FRAME, colnames=NAMES, dtype=FRAME.to_records().dtype),
    "DataArray": Array(FRAME, ("run", "p"), p=NAMES, run=list("abc")),
    "transposed DataArray": Array(FRAME.T, ("p", "run"), p=NAMES, run=list("abc")),
    "DataArray with named rows": Array(ROWS, ("run", "p"), run=list("abc")),
    "DataArrays": [Array(row[::-1], ("p",), p=NAMES) for row in ROWS],
    "Dataset": Dataset({name: Array(WIDE[name], ("run",)) for name in WIDE}),
}
SINGLES = {
    "record": WIDE.to_records()[0],
    "genfromtxt": generated(CSV, max_rows=1),
    "mapping": FRAME.to_dict("records")[0],
    "DictReader": dict_rows(CSV)[0] | {"run": "first"},
    "Series in a mapping": {"nu": 1.5, "kappa": FRAME.iloc[0, :2]},
    "astropy": Columns(FRAME.iloc[0], colnames=NAMES, as_void=None),
    "DataArray": Array(FRAME.iloc[0], ("p",), p=NAMES),
}
REFUSED = [
    (FRAME.T, "Transpose it"),
    (FRAME.set_index("nu"), "reset_index"),
    (FRAME["nu"], r"0 columns named 'kappa\[0\]'"),
    (Columns(ROWS[:, 0], name="nu"), r"among \['nu'\]"),
    (FRAME.to_dict(), r'to_dict\("list"\)'),
    (FRAME.stack(), "0 columns named 'nu'"),
    (FRAME.rename(columns=str.upper).assign(Nu=1), "2 columns named 'nu'"),
    (pd.read_csv(io.StringIO(CSV.replace(",", ";"))), "delimiter ';'"),
    (Array(ROWS, ("run", "p"), p=list("abc")), "0 columns named 'nu'"),
    (Dataset(nu=Array(ROWS[0], ("a",)), kappa=Array(ROWS[:, 1:], ("b", "i"))), "dimensions"),
    (np.rec.fromarrays(ROWS.T), "0 columns named 'nu'"),
    (generated("nu,kappa[1],kappa[2]\n1,2,3"), r"0 columns named 'kappa\[0\]'"),
    (generated("nu,kappa[0],kappa[1],kappa[2]\n1,2,3,4"), "more columns for 'kappa'"),
    (generated(CSV.replace("run", "nu")), "2 columns named 'nu'"),
    (generated(CSV.replace("5.0", "#DIV/0!"), comments=None), r"kappa\[0\] is nan in row 1"),
    (generated(CSV.replace("5.0", ""), usemask=True), r"'kappa0'.*masked entries in row 1"),
    (dict_rows(CSV.replace("1.5", "1,5")), r"\[0\] has more cells than names"),
    (csv.DictReader(io.StringIO(CSV)), "Make a list"),
    ("mu.csv", "Read a file"),
    (type("LazyFrame", (SimpleNamespace,), {"collect": None})(columns=NAMES), "collect"),
    ({"nu": 1, "kapa": [1, 2]}, r"unknown names \['kapa'\], and lacks \['kappa'\]"),
    ({"nu": 1, "kappa": [1, 2], "kappa[0]": 3}, "more columns for 'kappa'"),
    ({"nu": 1, "kappa[0]": [1, 2], "kappa[1]": [1, 2, 3]}, "one length"),
    ([[1, 2, 3], [1, 2], [1, 2, 3]], "row 1 .*length 2, and not 3"),
]


@pytest.mark.parametrize("name", BATCHES)
def test_batch(name):
    rows, is_single = PARAMETERS.batch(BATCHES[name])
    assert not is_single
    np.testing.assert_array_equal(rows, ROWS, strict=True)


@pytest.mark.parametrize("name", SINGLES)
def test_one_value(name):
    rows, is_single = PARAMETERS.batch(SINGLES[name])
    assert is_single
    np.testing.assert_array_equal(rows, ROWS[:1], strict=True)


@pytest.mark.parametrize(("mu", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refusals(mu, message):
    with pytest.raises(ValueError, match=f"^mu_train.*{message}"):
        PARAMETERS.batch(mu, "mu_train")


def test_rows_of_a_database():
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        rows = database.execute("select 2 as kappa, 1 as Re").fetchall()
    assert SCALARS.batch(rows)[0].tolist() == [[1, 2]]


def test_mangled_names_of_a_matrix():
    table = generated("D[1,1];D[1, 0];D[0,1];D[0,0];wave speed\n4;3;2;1;5", delimiter=";")
    assert Parameters({"D": (2, 2), "wave speed": ()}, float).single(table).tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]


def test_names_that_differ_in_case_are_never_guessed():
    parameters = Parameters({"E": (), "e": (), "nu": ()}, float)
    assert parameters.single(pd.Series({"NU": 3, "e": 2, "E": 1})).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="0 columns named 'e'"):
        parameters.batch(pd.Series({"nu": 3, "E": 1}))
    with pytest.raises(ValueError, match=r"unknown names \['NU'\], and lacks \['Nu'\]"):
        Parameters({"Nu": (), "nu": ()}, float).batch({"nu": 1, "NU": 2})


def test_a_misspelt_override_is_no_further_column():
    defaults = {"Re": 1, "kappa": 2}
    with pytest.raises(ValueError, match=r"\['kapa'\], close to 'kappa'"):
        SCALARS.batch([defaults | {"kapa": value} for value in (3, 4)])
    for name, message in [("Kappa", "close to 'kappa'"), ("k", "differ only under names")]:
        with pytest.raises(ValueError, match=message):
            SCALARS.batch([defaults | {name: value} for value in (3, 4)])
    for value in (3, "3", [3, 4]):
        with pytest.raises(ValueError, match=r"unknown names \['source'\]"):
            SCALARS.batch(defaults | {"source": value})
    table = pd.DataFrame({"Pe": [5, 6], "kappa": [2, 2], "Re": [1, 3]})
    assert SCALARS.batch(table.to_dict("records"))[0].tolist() == [[1, 2], [3, 2]]


KINDS = {
    "DataFrame": lambda frame: frame,
    "records": lambda frame: frame.to_dict("records"),
    "lists": lambda frame: frame.to_dict("list"),
    "record array": lambda frame: frame.to_records(),
    "mapping": lambda frame: {"nu": frame["nu"], "kappa": frame.to_numpy()[:, 1:].tolist()},
    "nested lists": lambda frame: frame.to_numpy().tolist(),
    "objects": lambda frame: frame.to_numpy(),
    "text": lambda frame: frame.to_numpy().astype(str),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        ("#DIV/0!", "#DIV/0!"),
        ("1,5", "'1,5'"),
        ("1_5", "1_5"),
        ("(5)", "(5)"),
        (" ", "an empty cell"),
        (None, "None"),
        (np.nan, "nan"),
    ],
)
def test_a_bad_cell_is_shown_with_its_row_and_column(kind, cell, shown):
    cells = np.ones((500, 3), object)
    cells[312, 2] = cell
    with pytest.raises(ValueError) as caught:
        PARAMETERS.batch(KINDS[kind](pd.DataFrame(cells, columns=PARAMETERS.labels, dtype=object)))
    message = str(caught.value)
    assert all(fact in message for fact in ("312", "kappa[1]", shown))
    assert ('decimal=","' in message) == (cell == "1,5")


def test_a_missing_cell_of_a_nullable_column():
    with pytest.raises(ValueError, match=r"(<NA>|nan) in row 1"):
        PARAMETERS.batch(FRAME.assign(nu=pd.array([1, None, 3], "Int64")))


def test_the_cell_that_spoils_a_column_of_decimal_commas_is_shown():
    table = pd.read_csv(io.StringIO("Re;kappa\n1,5;1\n#N/V;2"), sep=";", decimal=",")
    with pytest.raises(ValueError, match="'#N/V' in row 1"):
        SCALARS.batch(table)
