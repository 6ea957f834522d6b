"""The data that were read once, which the user's script may go on changing."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from ..distributed.ranks import any_rank, summed
from .internals import stored_values, unwrapped
from .space import Space
from .state import State, data_label

_FOR_LOOPS = (
    "For a time loop, pass ParametricForms time=TimeSteps(times, {u_n: u}, t=t). For Newton's "
    "method or a fixed-point loop, pass NonlinearForms the residual."
)


@dataclass
class _Datum:
    """`live` is a view of the user's values, and `read` a copy of what they were.

    Only the `counted` entries are data.
    """

    name: str
    live: np.ndarray
    read: np.ndarray
    places: list[str] = field(default_factory=list)
    counted: Any = ...

    def __str__(self) -> str:
        return f"{self.name} in {' and '.join(self.places)}" if self.places else self.name

    @property
    def has_changed(self) -> bool:
        # The first comparison is the faster one.
        live, read = self.live[self.counted], self.read[self.counted]
        return not (np.array_equal(live, read) or np.array_equal(live, read, equal_nan=True))


class ReadData:
    """The meshes, and the Functions and the Constants that do not change with the parameters."""

    def __init__(self, space: Space, state: State) -> None:
        self._comm, constants = space.comm, state.constants
        self._parameters = list(map(unwrapped, (*constants.by_name.values(), *state.data)))
        copies = {block.V.mesh: block.cells.points for block in space.blocks}
        self._data: dict[Any, _Datum] = {}
        for mesh in state.meshes:
            name, points = "another mesh" if self._data else "the mesh", mesh.geometry.x
            read = copies[mesh] if mesh in copies else points.copy()
            self._data[mesh] = _Datum(name, points, read)
        for material in constants.materials:
            function, values = material.function, material.function.x.array
            if any_rank(self._comm, material.untagged.any()):
                name = f"the untagged cells of {_name(function)}"
                self._data[material] = _Datum(name, values, values.copy(), [], material.untagged)
            self._parameters.append(unwrapped(function))
        for function, value in state.formulas.items():
            self.add_terminals(data_label(function), value)
        if state.shape:
            self.add_terminals("shape", state.shape.value)

    def __str__(self) -> str:
        return _listed(self._data.values())

    def add_terminals(self, argument: str, expression: Any) -> None:
        """Record the data in a UFL form or expression."""
        for item in (*extract_coefficients(expression), *extract_constants(expression)):
            if isinstance(item, fem.Function | fem.Constant):  # Other checks refuse the rest.
                self.add(argument, item)

    def add_constants(self, argument: str, expression: Any) -> None:
        """Record only its Constants."""
        for item in extract_constants(expression):
            self.add(argument, item)

    def sharing(self, function: fem.Function) -> str:
        """The arguments that have read this Function or a view of it; empty if none has."""
        data = self._data.values()
        shares = [np.shares_memory(datum.live, function.x.array) for datum in data]
        counts = summed(self._comm, np.array(shares, int))
        return " and ".join(
            p for datum, n in zip(data, counts, strict=True) if n for p in datum.places
        )

    def add(self, argument: str, item: Any) -> None:
        """Record one Function or Constant, unless it is a parameter."""
        key = unwrapped(item)
        if key in self._parameters:
            return
        values = stored_values(item)
        datum = self._data.setdefault(key, _Datum(_name(item), values, values.copy()))
        if argument not in datum.places:
            datum.places.append(argument)

    def doubts(self, remedy: str = _FOR_LOOPS) -> list[str]:
        """A warning if any have changed, on any rank. Collective."""
        data = self._data.values()
        counts = summed(self._comm, np.array([datum.has_changed for datum in data], int))
        changed = [datum for datum, count in zip(data, counts, strict=True) if count]
        doubt = (
            f"Data have changed since the forms read them: {_listed(changed)}. Results are "
            "still those for the earlier values. For the new ones, create the forms again "
            "and train on them, or write what varies with Constants that are parameters. " + remedy
        )
        return [doubt] if changed else []

    @contextmanager
    def as_read(self) -> Iterator[None]:
        """Give them the values that were read, and the user's again afterwards."""
        changed = [(datum, datum.live.copy()) for datum in self._data.values() if datum.has_changed]
        try:
            for datum, _ in changed:
                datum.live[...] = datum.read
            yield
        finally:
            for datum, values in changed:
                datum.live[...] = values


def _name(item: Any) -> str:
    if hasattr(item, "x"):
        return f"the Function {item.name!r}"
    values = item.value if np.any(item.value.imag) else item.value.real
    return f"the Constant {values.tolist()!s:.60}"


def _listed(data: Iterable[_Datum]) -> str:
    names = list(map(str, data))
    return "; ".join(names if len(names) <= 12 else [*names[:10], f"and {len(names) - 10} more"])
