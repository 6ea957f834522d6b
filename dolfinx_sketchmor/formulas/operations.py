"""The operations that a coefficient θ(μ) may contain, and how NumPy evaluates each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_AS_IN_NUMPY = "abs conj real imag sqrt exp cos sin tan cosh sinh tanh acos asin atan".split()


class Operation(NamedTuple):
    """An operation's number of arguments, its NumPy form, and its infix symbol if it has one."""

    arity: int
    function: Callable[..., Any]
    symbol: str | None = None
    precedence: int = 9


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special  # Slow to import, and few models need it.

        return getattr(special, name)(*arguments)

    return function


def _bessel(kind: str) -> Callable[..., Any]:
    return lambda order, x: _special(f"{kind}v")(np.real(order), x)


def _on_real_parts(function: Callable[..., Any]) -> Callable[..., Any]:
    """Complex numbers have no order; UFL only compares those it knows to be real."""
    return lambda first, second: function(np.real(first), np.real(second)) * 1.0


def _columns(values: np.ndarray) -> np.ndarray:
    return np.reshape(values, (len(values), -1))


def _lu_solve(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    from scipy.linalg import lu_solve

    return lu_solve((factors, np.arange(len(factors))), _columns(values), check_finite=False)


OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, np.add, " + ", 3),
    "multiply": Operation(2, np.multiply, "*", 4),
    "divide": Operation(2, np.divide, "/", 4),
    "power": Operation(2, np.power, "**", 5),
    "less": Operation(2, _on_real_parts(np.less), " < ", 2),
    "less_equal": Operation(2, _on_real_parts(np.less_equal), " <= ", 2),
    "equal": Operation(2, lambda first, second: np.equal(first, second) * 1.0, " == ", 2),
    "and": Operation(2, lambda first, second: np.logical_and(first, second) * 1.0, " and ", 1),
    "or": Operation(2, lambda first, second: np.logical_or(first, second) * 1.0, " or ", 0),
    "not": Operation(1, lambda value: np.logical_not(value) * 1.0),
    "where": Operation(3, np.where),
    "min": Operation(2, _on_real_parts(np.minimum)),
    "max": Operation(2, _on_real_parts(np.maximum)),
    "atan2": Operation(2, _on_real_parts(np.arctan2)),
    **{name: Operation(1, getattr(np, name)) for name in _AS_IN_NUMPY},
    "ln": Operation(1, np.log),
    "erf": Operation(1, _special("erf")),
    **{f"bessel_{kind}": Operation(2, _bessel(kind)) for kind in "jyik"},
    # Interpolation works on columns: a row for each point, a column for each parameter value.
    "lu_solve": Operation(2, _lu_solve),
    "matmul": Operation(2, lambda matrix, values: matrix @ _columns(values)),
    "entry": Operation(2, lambda values, row: values[int(np.real(row))]),
    "max_abs": Operation(1, lambda values: np.abs(values).max(axis=0)),
}
