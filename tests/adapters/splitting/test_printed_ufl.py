"""Printed UFL, read as Python, has the value that UFL gives it."""

import operator
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from form_cases import arguments, square
from problems import constant

from dolfinx_sketchmor.adapters.splitting.translate import Translator
from dolfinx_sketchmor.parameters.names import Parameters

pytestmark = pytest.mark.serial
POINT = (0.37, 0.83)
FUNCTIONS = {"sin": np.sin, "where": lambda c, a, b: a if c else b}


@cache
def symbols():
    mesh = square(2)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    named = {"wl": constant(mesh, 1.7), "k": constant(mesh, [0.6, -1.3])}
    show = Translator(named, Parameters({"wl": (), "k": (2,)}, default_scalar_type)).show
    return show, named | {
        "x": ufl.SpatialCoordinate(mesh),
        "negative": constant(mesh, -2.0),
        "fixed": constant(mesh, [-1.0, 0.5]),
        "f": fem.Function(V, name="f"),
        **dict(zip("uv", arguments(V), strict=True)),
    }


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("exp(x[0] / (6 / wl))", "exp(x[0] / (6 / wl))"),
        ("x[0] / (6 * wl)", "x[0] / (6 * wl)"),
        ("(x[0] ** wl) ** 2", "(x[0] ** wl) ** 2"),
        ("wl * x[0] ** -1", "wl * x[0] ** (-1)"),
        ("(-wl) ** x[0]", "(-wl) ** x[0]"),
        ("negative ** x[0]", "(-2) ** x[0]"),
        ("fixed[0] ** k[1]", "(-1) ** k[1]"),
        ("wl - (x[0] + x[1])", "wl - (x[0] + x[1])"),
        ("1.2345678e20 * wl", "1.23457e+20 * wl"),
        ("(f / wl)('+')", "(f / wl)('+')"),
        ("grad(u)[0] / v", "grad(u)[0] / v"),
        ("dot(fixed, k)", "dot([-1.0, 0.5], k)"),
    ],
)
def test_wording(source, text):
    show, names = symbols()
    assert show(eval(source, vars(ufl) | names)) == text


@pytest.mark.complex_only
@pytest.mark.parametrize(("value", "text"), [(-2j, "(-2j) ** wl"), (1 - 2j, "(1-2j) ** wl")])
def test_complex_numbers(value, text):
    show, names = symbols()
    for base in (ufl.as_ufl(value), constant(names["wl"].ufl_domain(), value)):
        assert show(base ** names["wl"]) == text


def random_pair(rng, depth):
    """An expression and its value."""
    _, names = symbols()
    if not depth:
        x, k, fixed = names["x"], names["k"], names["fixed"]
        leaves = [(x[0], POINT[0]), (x[1], POINT[1]), (names["wl"], 1.7), (k[1], -1.3)]
        leaves += [(names["negative"], -2.0), (fixed[0], -1.0)]
        leaves += [(ufl.as_ufl(value), float(value)) for value in (-1, 2, 0.1)]
        return leaves[rng.integers(len(leaves))]
    (p, a), (q, b) = (random_pair(rng, rng.integers(depth)) for _ in range(2))
    match rng.integers(10):
        case 0:
            return -p, -a
        case 1:
            return ufl.sin(p), np.sin(a)
        case 2:
            n = int(rng.choice([-2, -1, 2, 3]))
            return (p**n, a**n) if abs(a) > 1e-3 else (p, a)
        case 3:
            return (abs(p) ** q, abs(a) ** b) if abs(a) > 1e-3 and abs(b) < 4 else (p, a)
        case 4 if abs(a - b) > 1e-3:
            name = rng.choice(["lt", "le", "gt", "ge", "eq", "ne"])
            condition = ufl.And(getattr(ufl, name)(p, q), ufl.Not(ufl.eq(p, q)))
            return ufl.conditional(condition, p, q), a if getattr(operator, name)(a, b) else b
        case 5 | 6 if abs(b) > 1e-3:
            return p / q, a / b
    op = [operator.add, operator.sub, operator.mul][rng.integers(3)]
    return op(p, q), op(a, b)


def test_random_formulas_mean_what_is_computed():
    rng, (show, _) = np.random.default_rng(0), symbols()
    values = FUNCTIONS | {"x": POINT, "wl": 1.7, "k": [0.6, -1.3]}
    for _ in range(1000):
        expression, expected = random_pair(rng, 4)
        text = show(ufl.as_ufl(expression))
        if not text.endswith("…"):
            assert eval(text, values) == pytest.approx(expected, rel=1e-3, abs=1e-4), text


def test_shared_operands_print_quickly_and_are_cut():
    show, names = symbols()
    expression = names["wl"]
    for _ in range(60):
        expression = ufl.sin(expression) / expression
    assert len(show(expression)) == 301
