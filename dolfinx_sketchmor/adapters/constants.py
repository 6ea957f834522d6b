"""The user's Constants as parameters, and the other data as it was at the start."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..parameters.names import Parameters


class ParameterConstants:
    """The Constants that are parameters: `by_name`, and as the names and shapes `parameters`."""

    def __init__(self, constants: Any) -> None:
        if not isinstance(constants, Mapping) or not constants:
            raise ValueError(
                f"parameters is {constants!r:.80}. Pass a mapping from names to the "
                "fem.Constants of the forms, with at least one entry."
            )
        seen: dict[int, str] = {}
        for name, constant in constants.items():
            if not isinstance(name, str) or not name:
                raise ValueError(f"parameters has the key {name!r:.80}. Use names as keys.")
            if not isinstance(constant, fem.Constant):
                raise ValueError(
                    f"parameters[{name!r}] is a {type(constant).__name__}. Pass the whole "
                    "fem.Constant that the forms contain."
                )
            if constant.dtype != SCALAR:
                raise ValueError(
                    f"parameters[{name!r}] holds {constant.dtype}, but PETSc uses {SCALAR}. "
                    "Create it from dolfinx.default_scalar_type."
                )
            if seen.setdefault(id(constant), name) != name:
                raise ValueError(
                    f"parameters has one Constant as {seen[id(constant)]!r} and as {name!r}. "
                    "Name it once."
                )
        self.by_name = dict(constants)
        shapes = {name: tuple(constant.ufl_shape) for name, constant in constants.items()}
        self.parameters = Parameters(shapes, SCALAR)
        self._copies: dict[Expr, Expr] = {}

    def frozen(self, expression: Expr | ufl.Form) -> Any:
        """The same with copies of its Functions and fixed Constants, which the user may change."""
        for function in extract_coefficients(expression):
            if function not in self._copies:
                self._copies[function] = function.copy()
        for constant in extract_constants(expression):
            if constant not in self._copies and constant not in set(self.by_name.values()):
                self._copies[constant] = fem.Constant(constant.ufl_domain(), constant.value.copy())
        return ufl.replace(expression, self._copies)

    def current(self) -> np.ndarray:
        """The flat vector that they hold."""
        return np.concatenate([np.ravel(constant.value) for constant in self.by_name.values()])

    @contextmanager
    def holding(self, mu: np.ndarray) -> Iterator[None]:
        """Give them the values `mu`, and their own again afterwards."""
        own = self.current()
        try:
            self._assign(mu)
            yield
        finally:
            self._assign(own)

    def _assign(self, mu: np.ndarray) -> None:
        for name, value in self.parameters.split(mu).items():
            self.by_name[name].value = value
