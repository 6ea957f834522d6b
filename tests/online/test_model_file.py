"""Model files of every version open for ever, with NumPy and SciPy alone; bad ones are refused."""

import json
import math
import pickle
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from stored_files import DATA, assert_recorded_answers, damage, fuzz, pack, recorded, unpacked

import dolfinx_sketchmor
from dolfinx_sketchmor import ReducedModel
from dolfinx_sketchmor.formulas import coefficients
from dolfinx_sketchmor.formulas.coefficients import Coefficients
from dolfinx_sketchmor.formulas.expressions import apply, parameter
from dolfinx_sketchmor.online import model_file

MODELS = sorted(DATA.glob("model_v*.npz"))
MINRES = DATA / "model_v1_real_minres.npz"
each_model = pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)


def test_every_version_has_stored_files():
    versions = {unpacked(path)[0]["version"] for path in MODELS}
    assert versions == set(range(1, model_file.VERSION + 1))


@each_model
def test_a_stored_model_gives_its_recorded_answers(path):
    assert_recorded_answers(ReducedModel.load(path), path)


@each_model
def test_a_pickle_is_the_file_and_the_name_of_the_class(path):
    """So pickles open for ever too, as long as that name does."""
    data, start = (
        path.read_bytes(),
        b"\x80\x03cdolfinx_sketchmor.online.model\nReducedModel\n)\x81B",
    )
    model = pickle.loads(start + len(data).to_bytes(4, "little") + data + b"b.")
    assert_recorded_answers(pickle.loads(pickle.dumps(model)), path)
    assert isinstance(model.__getstate__(), bytes)


@each_model
def test_the_writer_keeps_to_the_format(path, tmp_path):
    ReducedModel.load(path).save(tmp_path / "again")
    (document, arrays), (again, new_arrays) = unpacked(path), unpacked(tmp_path / "again")
    if document["version"] == again["version"]:
        assert again["header"] == document["header"]
        np.testing.assert_equal(new_arrays, arrays)


def test_models_work_where_only_numpy_and_scipy_are_installed(tmp_path, run_python):
    for module in (np, scipy, dolfinx_sketchmor):
        source = Path(module.__file__).parent
        for folder in filter(Path.exists, (source, source.with_suffix(".libs"))):
            (tmp_path / folder.name).symlink_to(folder)
    mu = {str(path): recorded(path)["mu"].tolist() for path in MODELS}
    script = f"""
import importlib.util, json, sys
sys.path.append({str(tmp_path)!r})
assert not any(map(importlib.util.find_spec, ["mpi4py", "dolfinx", "numba", "tqdm", "pytest"]))
import numpy, scipy
before = set(sys.modules)
from dolfinx_sketchmor import ReducedModel
models, answers = {{path: ReducedModel.load(path) for path in {list(mu)}}}, {{}}
# SciPy's subpackages are slow to import, so loading must do without them.
assert not [name for name in set(sys.modules) - before if name.startswith("scipy")]
for path, mu in {mu}.items():
    model = models[path]
    model.output_gradients(mu)
    answers[path] = model.evaluate(mu).outputs["moment"].real.tolist()
print(json.dumps(answers))
"""
    answers = json.loads(run_python(["-I", "-S", "-c", script]))
    for path in MODELS:
        np.testing.assert_allclose(answers[str(path)], recorded(path)["outputs.moment"].real)


X, Y = 0.3, 0.7
MEANINGS = {
    **{name: getattr(math, name)(X) for name in ("sqrt", "exp", "erf", "cos", "sin", "tan")},
    **{name: getattr(math, name)(X) for name in ("cosh", "sinh", "tanh", "acos", "asin", "atan")},
    **{"ln": math.log(X), "abs": X, "conj": X, "real": X, "imag": 0, "not": 0},
}
BINARY_MEANINGS = {
    **{"add": X + Y, "multiply": X * Y, "divide": X / Y, "power": X**Y, "atan2": math.atan2(X, Y)},
    **{"less": 1, "less_equal": 1, "equal": 0, "and": 1, "or": 1, "min": X, "max": Y},
    **{f"bessel_{kind}": getattr(special, f"{kind}v")(X, Y) for kind in "jyik"},
}


def test_the_operations_of_version_1_keep_their_names_and_meanings():
    nodes = [["parameter", 0], ["parameter", 1], ["where", 0, 1, 0]]
    nodes += [[name, 0] for name in MEANINGS] + [[name, 0, 1] for name in BINARY_MEANINGS]
    data = {"nodes": nodes, "roots": list(range(2, len(nodes)))}
    values = Coefficients.from_json(data, ["x", "y"], np.dtype(float))(np.array([[X, Y]]))
    np.testing.assert_allclose(values[0], [Y, *MEANINGS.values(), *BINARY_MEANINGS.values()])


def chain(length):
    nodes = [["parameter", 0], *(["sin", index] for index in range(length))]
    return {"nodes": nodes, "roots": [length, length]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"size": 10**9}, "basis size"),
        ({"size": 20_000}, "shape"),
        ({"parameters": [["x", [10**5] * 3]]}, "number of parameters"),
        ({"parameters": [["x", [1] * 33]]}, "number of axes"),
        ({"parameters": [["x" * 1001, [10**5]]]}, "length of a name"),
        ({"parameters": [["x", [3]], ["x", [3]]]}, "same name"),
        ({"operator": chain(10_001)}, "nested deeper"),
        ({"operator": {"nodes": [["__import__", 0]], "roots": [0]}}, "unknown operation"),
        ({"operator": {"nodes": [["sin", 0]], "roots": [0]}}, "missing entry"),
        ({"scalar_type": "object"}, "scalar_type"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits_hold_before_memory_is_taken(changes, cause, tmp_path):
    document, arrays = unpacked(MINRES)
    document["header"] |= changes
    pack(tmp_path / "large.npz", document, arrays)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"large\.npz.*{cause}"):
            ReducedModel.load(tmp_path / "large.npz")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_the_deepest_formula_loads_and_a_deeper_one_is_not_written(tmp_path):
    parts, formula = ReducedModel.load(MINRES)._parts, parameter(0, "nu")
    for _ in range(coefficients.MAX_DEPTH):
        formula = apply("abs", formula)
    operator = [formula, *list(parts.operator)[1:]]
    assert str(next(iter(parts.operator))) == "nu"
    ReducedModel(replace(parts, operator=Coefficients(operator))).save(tmp_path / "deep")
    operator[0] = apply("sin", formula)
    with pytest.raises(ValueError, match="past the limits"):
        ReducedModel(replace(parts, operator=Coefficients(operator))).save(tmp_path / "deep")
    assert_recorded_answers(ReducedModel.load(tmp_path / "deep"), MINRES)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    document, arrays = unpacked(MINRES)
    pack(tmp_path / "newer", document | {"version": model_file.VERSION + 1}, arrays)
    with pytest.raises(ValueError, match=r"newer.*upgrade"):
        ReducedModel.load(tmp_path / "newer")


@each_model
@settings(fuzz, max_examples=100)
@given(data=st.data())
def test_a_file_with_odd_content_is_refused_or_gives_a_whole_model(path, tmp_path, data):
    damage(data, path, tmp_path / "odd.npz")
    try:
        model = ReducedModel.load(tmp_path / "odd.npz")
    except ValueError as error:
        assert "odd.npz" in str(error)
        return
    assert f"size {model.size}" in repr(model.truncate(model.size))
    mu = np.full((2, sum(map(math.prod, model.parameters.values()))), 0.7)
    try:
        with warnings.catch_warnings(action="ignore"):
            assert model.evaluate(mu).coefficients.shape == (2, *np.shape(model.times), model.size)
    except ValueError as error:
        assert " at mu = " in str(error)  # A formula is not finite there, or a condition fails.
