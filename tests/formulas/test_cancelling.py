import numpy as np
import pytest

from dolfinx_sketchmor.formulas.cancelling import cancelled
from dolfinx_sketchmor.formulas.coefficients import Coefficients
from dolfinx_sketchmor.formulas.expressions import ZERO, apply, parameter

p, q = parameter(0, "p"), parameter(1, "q")


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (p * (1 / p) * (1 / p), "1/p"),
        (-p * (-q / p), "q"),
        (p * (q / p * (q / p) + p / p), "p*(q**2/p**2 + 1)"),
        (p * (1 / (2 * (1 + q))), "0.5*p/(1 + q)"),
        (p**3 * q**-2 / p, "p**2/q**2"),
        (p**0.5 * apply("exp", q * p / q), "p**0.5*exp(p)"),
        (apply("where", apply("less", p, 9), q, 1 / ZERO), "where(p < 9, q, 1/0)"),
        (ZERO, "0"),
    ],
)
def test_common_factors_cancel_and_values_stay(expression, text):
    (result,) = cancelled([expression])
    assert str(result) == text
    before, after = Coefficients([expression, result])(np.array([[0.3, -1.7], [2.5, 4]])).T
    np.testing.assert_allclose(after, before, rtol=1e-14)
