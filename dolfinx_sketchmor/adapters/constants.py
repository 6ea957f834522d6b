"""The user's Constants as parameters."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from ..distributed.arrays import SCALAR
from ..parameters.names import Parameters
from .checks import refuse_constraint
from .varying.piecewise import Material, Piecewise


class ParameterConstants:
    """The Constants that are parameters: `by_name`, and as the names and shapes `parameters`.

    Each of the `materials` has a Constant of its own. The last `listed` entries of the flat vector
    take only values from a list, as the time of a step does.
    """

    listed = 0

    def __init__(self, constants: Any) -> None:
        refuse_constraint("parameters", constants)
        if not isinstance(constants, Mapping) or not constants:
            raise ValueError(
                f"parameters is {constants!r:.80}. Pass a mapping from names to the "
                "fem.Constants of the forms, with at least one entry."
            )
        seen: dict[int, str] = {}
        self.by_name: dict[str, fem.Constant] = {}
        self.materials: list[Material] = []
        for name, given in constants.items():
            if not isinstance(name, str) or not name:
                raise ValueError(f"parameters has the key {name!r:.80}. Use names as keys.")
            constant = given
            if isinstance(given, Piecewise):
                self.materials.append(Material(f"parameters[{name!r}]", given))
                constant, given = self.materials[-1].constant, given.function
            if not isinstance(constant, fem.Constant):
                raise ValueError(
                    f"parameters[{name!r}] is a {type(constant).__name__}. Pass the whole "
                    "fem.Constant that the forms contain, or a Piecewise of a DG0 Function."
                )
            if constant.dtype != SCALAR:
                raise ValueError(
                    f"parameters[{name!r}] holds {constant.dtype}, but PETSc uses {SCALAR}. "
                    "Create it from dolfinx.default_scalar_type."
                )
            if seen.setdefault(id(given), name) != name:
                raise ValueError(
                    f"parameters has one {type(given).__name__} as {seen[id(given)]!r} and as "
                    f"{name!r}. Name it once."
                )
            self.by_name[name] = constant
        shapes = {name: tuple(constant.ufl_shape) for name, constant in self.by_name.items()}
        self.parameters = Parameters(shapes, SCALAR)

    def current(self) -> np.ndarray:
        """The flat vector that they hold."""
        return np.concatenate([np.ravel(constant.value) for constant in self.by_name.values()])

    def nearby(self) -> list[np.ndarray]:
        """Values without the symmetries of round numbers first; their own last."""
        rng, current = np.random.default_rng(0), np.nan_to_num(self.current())
        shifts = rng.uniform(0.5, 1, len(current)) * np.where(current == 0, 1, np.abs(current))
        turned = 1 + 0.3j if SCALAR.kind == "c" else 1
        return [current + step * shifts for step in (0.1 * turned, -0.01, 1e-4, 0)]

    @contextmanager
    def holding(self, mu: np.ndarray) -> Iterator[None]:
        """Give them the values `mu`, and their own again afterwards."""
        own, filled = self.current(), [each.function.x.array.copy() for each in self.materials]
        try:
            self._assign(mu)
            for material in self.materials:
                material.update()
            yield
        finally:
            self._assign(own)
            for material, values in zip(self.materials, filled, strict=True):
                material.function.x.array[:] = values

    def _assign(self, mu: np.ndarray) -> None:
        for name, value in self.parameters.split(mu).items():
            self.by_name[name].value = value
