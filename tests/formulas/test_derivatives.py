"""The derivative of every operation against central differences."""

import numpy as np
import pytest

from dolfinx_sketchmor.formulas.coefficients import Coefficients
from dolfinx_sketchmor.formulas.expressions import apply, parameter, table
from dolfinx_sketchmor.formulas.operations import OPERATIONS

X, Y = parameter(0, "x"), parameter(1, "y")
FIRST, SECOND = X * Y + 0.1, X + Y * Y
POINTS = table(np.array([[0.0], [0.4], [1.0]]))
MATRIX = table(np.random.default_rng(0).uniform(1, 2, (3, 3)))
REAL = np.array([[0.3, 0.6], [0.7, 0.2], [0.15, 0.12], [0.5, 0.9], [0.05, 0.1]])
BATCHES = {
    "real": REAL,
    "complex": REAL + 0.3j * REAL[::-1],
    "on the branch cuts": 4 * REAL - 2 + 0j,
}


def interpolated(op, factor):
    return apply("entry", apply(op, MATRIX, factor), 1)


SPECIAL = {
    "where": apply("where", apply("less", X, Y), FIRST, SECOND),
    "lu_solve": interpolated("lu_solve", apply("exp", POINTS * X * Y)),
    "matmul": interpolated("matmul", apply("sin", POINTS * X) * Y),
    "entry": apply("entry", apply("cos", POINTS * X + Y), 2),
    "constant power": FIRST**3,
    "slope without points": interpolated("lu_solve", apply("sin", POINTS * X) + Y),
    "slope with only points": interpolated("lu_solve", POINTS * X + Y * Y),
    "root of zero": interpolated("lu_solve", apply("sqrt", POINTS * X) + (POINTS * Y) ** 0.5),
    "power of zero": interpolated("lu_solve", POINTS ** (SECOND + 2)),
}


def expression(op):
    if op in SPECIAL:
        return SPECIAL[op]
    if op.startswith("bessel"):
        return apply(op, 1, FIRST)
    return apply(op, *(FIRST, SECOND)[: OPERATIONS[op].arity])


# max_abs only occurs in error indicators.
@pytest.mark.parametrize("op", sorted({*OPERATIONS, *SPECIAL} - {"max_abs"}))
@pytest.mark.parametrize("batch", BATCHES)
def test_derivative(op, batch):
    coefficients, mu = Coefficients([expression(op)]), BATCHES[batch]
    if batch == "on the branch cuts":
        mu = mu[mu.real.all(axis=1)]
    differences = [(coefficients(mu + h) - coefficients(mu - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(coefficients.jacobian(mu), np.stack(differences, 1), 1e-6, 1e-8)


def test_an_infinite_derivative_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        Coefficients([apply("sqrt", X)]).jacobian(np.zeros((1, 2)))


def test_the_order_of_a_bessel_function_has_no_derivative():
    with pytest.raises(ValueError, match=r"bessel_j\(x, y\) has no derivative"):
        Coefficients([apply("bessel_j", X, Y)]).jacobian(REAL)
