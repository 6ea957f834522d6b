"""Checks stored files against their recorded answers, and damages them. Needs no DOLFINx."""

import json
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

DATA = Path(__file__).resolve().parent / "data"

fuzz = settings(
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def recorded(path):
    stored = json.loads(path.with_suffix(".json").read_text())
    return {
        key: value and np.array(value[0]) + 1j * np.array(value[1]) for key, value in stored.items()
    }


def assert_recorded_answers(model, path):
    expected = recorded(path)
    result = vars(model.evaluate(expected.pop("mu")))
    for key, value in expected.items():
        field, _, name = key.partition(".")
        found = result[field][name] if name else result[field]
        if value is None:
            assert found is None, key
        else:
            np.testing.assert_allclose(found, value, rtol=1e-9, atol=1e-12, err_msg=key)


def unpacked(path):
    """The JSON document and the arrays of a file."""
    with np.load(path) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("header").tobytes()), arrays


def pack(path, document, arrays):
    """Write a file with valid checksums, whatever it holds."""
    text = json.dumps(document | {"arrays": list(arrays)}).encode()
    with open(path, "wb") as file:
        np.savez(file, header=np.frombuffer(text, np.uint8), **arrays)


def places(node):
    """Each (container, key) under `node`."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


DROP = object()
ODD_VALUES = [DROP, None, True, -1, 0, 1, 2, 3, 0.5, 10**9, 10**400, -1e308, "", "x", [], {}, [[]]]
ODD_VALUES += ["add", "entry", "table", "matmul", "scm", "given", "galerkin", "pod", "complex128"]
ARRAY_EDITS = [
    lambda a: DROP,
    lambda a: a[:0],
    lambda a: a[..., 1:],
    lambda a: a.T,
    lambda a: a[None],
    lambda a: np.concatenate([a, a]),
    lambda a: a + 1j,
    lambda a: a.real.astype(bool).astype(np.int64),
    lambda a: np.zeros_like(a),
    lambda a: -a,
    lambda a: np.full(a.shape, np.nan),
    lambda a: np.full(a.shape, np.inf),
]


def damage(data, source, target):
    """Copy a file with one or two changes to its header or arrays, which `data` draws."""
    document, arrays = unpacked(source)
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    for _ in range(rng.choice([1, 1, 2])):
        if rng.random() < 0.3:
            node, key = arrays, rng.choice(list(arrays))
            value = ARRAY_EDITS[rng.integers(len(ARRAY_EDITS))](arrays[key])
        else:
            spots = list(places(document["header"]))
            node, key = spots[rng.integers(len(spots))]
            value = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        if value is DROP:
            del node[key]
        else:
            node[key] = value if node is arrays else json.loads(json.dumps(value))
    pack(target, document, arrays)
