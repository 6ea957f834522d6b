"""A printed formula, read as Python, has the value that is computed."""

import numpy as np
import pytest

from dolfinx_sketchmor.formulas.expressions import apply, fold, number, parameter
from dolfinx_sketchmor.formulas.operations import OPERATIONS

a, b, c = (parameter(index, name) for index, name in enumerate("abc"))
VALUES = {"a": 0.7 + 0.2j, "b": 1.3 - 0.4j, "c": -0.6 + 0.9j}


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (a * (b / c), "a*b/c"),
        (a / (b * c), "a/(b*c)"),
        (a / (b / c), "a/(b/c)"),
        (a / -b, "a/(-b)"),
        (a - (b + c), "a - (b + c)"),
        (a + (-b + c), "a - b + c"),
        ((-a) ** 2, "(-a)**2"),
        (a - number(2) ** b, "a - 2**b"),
        (a + number(-2) ** b, "a + (-2)**b"),
        (number(-2j) ** b, "(-2j)**b"),
        ((a**b) ** c, "(a**b)**c"),
        (-(-2 / a), "-(-2/a)"),
        (apply("equal", apply("less", a, b), c), "(a < b) == c"),
        (apply("not", apply("less", a, b)) * c, "(not(a < b))*c"),
        (2 * parameter(0, "p-q"), "2*(p-q)"),
    ],
    ids=str,
)
def test_wording(expression, text):
    assert str(expression) == text


def random_expression(rng, depth):
    if not depth or rng.random() < 0.15:
        return [a, b, c, a, b, c, *map(number, [-1, -1, 2, -2, 0.5, -2j, 1 - 2j])][rng.integers(13)]
    op = rng.choice([*["add", "multiply", "divide", "power"] * 2, "sin", "equal", "not"])
    return apply(str(op), *(random_expression(rng, depth - 1) for _ in range(OPERATIONS[op].arity)))


def value(node, operands):
    if node.op in ("number", "parameter"):
        return complex(node.value if node.op == "number" else VALUES[node.value[1]])
    # Beside the branch cut of a power, the sign of a zero decides.
    if node.op == "power" and abs(operands[0].imag) < 1e-9 and operands[0].real < 1e-9:
        raise FloatingPointError
    return complex(OPERATIONS[node.op].function(*operands))


def test_random_formulas_mean_what_is_computed():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(1500):
        expression = random_expression(rng, 3)
        try:
            with np.errstate(all="raise"):
                (expected,) = fold([expression], value)
        except FloatingPointError:
            continue
        found = eval(str(expression), {"sin": np.sin, **VALUES})
        assert complex(found) == pytest.approx(expected, rel=1e-3, abs=1e-4), str(expression)
        checked += 1
    assert checked > 1000
