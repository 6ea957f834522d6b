"""The user's Constants as parameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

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
