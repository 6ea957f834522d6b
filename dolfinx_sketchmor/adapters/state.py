"""All that changes with the parameters: Constants, materials, the shape, and interpolated data."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from .constants import ParameterConstants
from .expressions import as_expression
from .meshes import Meshes
from .shapes.shape import Shape
from .splitting.scalarize import reading
from .splitting.separate import Separator
from .varying.function import Interpolated


class State:
    """Sets the user's objects to a parameter value, as the user's own script would.

    Attributes:
        data: What each Function in the argument `data` stands for, after those that it contains.
        formulas: The same as the user wrote them.
    """

    def __init__(
        self, constants: ParameterConstants, meshes: Meshes, data: Any, shape: Any
    ) -> None:
        self.constants, self.meshes = constants, meshes
        self.separator = separator = Separator(constants.by_name, constants.parameters)
        for material in constants.materials:
            material.translate = separator.translate
            separator.translate.varying[material.function] = material
        self.formulas = _read_data(data, [material.function for material in constants.materials])
        for function in (*self.formulas, *separator.translate.varying):
            meshes.of(function.ufl_function_space().ufl_domain())
        self.shape = None
        if shape is not None:
            with reading("shape"):
                if not self.formulas.keys().isdisjoint(extract_coefficients(as_expression(shape))):
                    raise ValueError(
                        "shape contains a Function of data, which lives on the moved mesh. Write "
                        "its formula into shape."
                    )
            self.shape = Shape(shape, meshes, separator, constants)
        self.data: dict[fem.Function, Interpolated] = {}
        for function, value in self.formulas.items():
            with reading(name := data_label(function)):
                self.data[function] = self.interpolant(name, function, value)
            separator.translate.varying[function] = self.data[function]

    def interpolant(
        self, name: str, function: fem.Function, value: Expr, V: fem.FunctionSpace | None = None
    ) -> Interpolated:
        """The interpolant of `value` on the moved mesh, in `function` or its subspace `V`."""
        V, unmove = V or function.function_space, self.shape.unmove if self.shape else None
        return Interpolated(name, function, V, value, self.separator, unmove)

    def reached_from(self, terminals: Iterable[Any]) -> set[Any]:
        """These Functions and Constants, and all that their values and the shape depend on."""
        found = {*terminals, *(terminals_of(self.shape.value) if self.shape else ())}
        for function, value in reversed(self.formulas.items()):
            found |= terminals_of(value) if function in found else set()
        return found | {own.constant for own in self.constants.materials if own.function in found}

    def require_used(self, used: set[Any], forms: str) -> None:
        """Refuse data and parameters that are not `used`: by the `forms` and all else."""
        if unused := [data_label(function) for function in self.data if function not in used]:
            raise ValueError(
                f"{unused[0]} is a Function that {forms}, bcs and outputs do not use. Remove it, "
                "or build the forms from this very Function."
            )
        if unused := [name for name, item in self.constants.by_name.items() if item not in used]:
            raise ValueError(
                f"parameters declares {unused}, which {forms}, bcs and outputs do not use. Remove "
                "them, or build the forms from these very Constants and not from their values."
            )

    @contextmanager
    def at(self, mu: np.ndarray, moved: bool = True) -> Iterator[None]:
        """Give everything its value for `mu`, and its own again afterwards."""
        own = [function.x.array.copy() for function in self.data]
        with ExitStack() as stack:
            stack.enter_context(self.constants.holding(mu))
            if self.shape and moved:
                stack.enter_context(self.shape.moved(mu))
            try:
                for interpolant in self.data.values():
                    interpolant.update(mu)
                yield
            finally:
                for function, values in zip(self.data, own, strict=True):
                    function.x.array[:] = values

    def values_of(self, interpolant: Interpolated, mu: np.ndarray) -> np.ndarray:
        """The owned and ghost entries of an interpolant at `mu`."""
        is_shape = self.shape is not None and interpolant is self.shape.interpolated
        with self.constants.holding(mu) if is_shape else self.at(mu):
            interpolant.update(mu)
            return interpolant.function.x.array.copy()


def data_label(function: fem.Function) -> str:
    """How messages name an entry of `data`."""
    return f"data[{function.name}]"


def terminals_of(value: Expr) -> set[Any]:
    """The Functions and Constants in an expression."""
    return {*extract_coefficients(value), *extract_constants(value)}


def _read_data(data: Any, materials: list[fem.Function]) -> dict[fem.Function, Expr]:
    data = {} if data is None else data
    if not isinstance(data, Mapping) or not all(isinstance(key, fem.Function) for key in data):
        raise ValueError("data must map Functions to UFL expressions, as in {f: sin(k*x[0])}.")
    formulas = {}
    for function, value in data.items():
        name = data_label(function)
        if function in materials:
            raise ValueError(f"{name} is also a Piecewise parameter. Pass it as one of the two.")
        if function.dtype != SCALAR or len(function.function_space.component()):
            raise ValueError(
                f"{name} is no whole Function of type {SCALAR}. Create it on a collapsed space, "
                "with dolfinx.default_scalar_type."
            )
        with reading(name):
            formulas[function] = as_expression(value)
    needs = {key: [f for f in extract_coefficients(e) if f in data] for key, e in formulas.items()}
    try:
        return {key: formulas[key] for key in TopologicalSorter(needs).static_order()}
    except CycleError:
        raise ValueError(
            "data defines a Function in terms of itself. Write each as a formula in x, the "
            "parameters and other Functions."
        ) from None
