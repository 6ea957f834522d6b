"""The Functions that a residual is solved for, and those that hold its earlier states."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ..blocks import is_list
from ..expressions import as_expression
from ..space import Space
from ..splitting.leaves import terminal_of, with_terminal
from ..splitting.monomials import Unknown
from ..splitting.scalarize import reading
from ..stepping.states import States, label

INTERNAL_VARIABLES = (
    "Internal variables with a history of their own, as in plasticity or damage, cannot be reduced."
)


def spaces_of(u: Any) -> fem.FunctionSpace | list[fem.FunctionSpace]:
    """The space of the argument `u`, or those of its blocks."""
    functions = list(u) if is_list(u) else [u]
    for function in functions or [None]:
        if not isinstance(function, fem.Function) or len(function.function_space.component()):
            raise ValueError(
                f"u holds a {type(function).__name__}, or a part of a Function. Pass the whole "
                "fem.Function that F is solved for, or a list of one for each block."
            )
        is_double = function.function_space.mesh.geometry.x.dtype == np.finfo(SCALAR).dtype == float
        if function.dtype != SCALAR or not is_double:
            raise ValueError(
                f"u holds {function.dtype}. Create it with dolfinx.default_scalar_type, on a mesh "
                "and with a PETSc in double precision."
            )
    if len(set(functions)) < len(functions):
        raise ValueError("u names one Function twice. Give each block its own.")
    return [own.function_space for own in functions] if is_list(u) else u.function_space


class Unknowns:
    """Slot 0 is the solution, with a Function for each block. Any `states` follow.

    Attributes:
        tests: A test function for each block.
    """

    def __init__(self, u: Any, space: Space, previous: dict[fem.Function, Any] | None) -> None:
        self.functions: list[fem.Function] = list(u) if is_list(u) else [u]
        self._space, self._blocks = space, {own: b for b, own in enumerate(self.functions)}
        self.tests = [ufl.TestFunction(block.V) for block in space.blocks]
        self.states = None if previous is None else self._read_states(previous)

    def _read_states(self, previous: dict[fem.Function, Any]) -> States:
        updates = {}
        for function, value in previous.items():
            if function in self._blocks:
                raise ValueError(
                    f"{label(function)} is the unknown itself. Name the Function that holds the "
                    "last solution, as in {u_n: u}."
                )
            with reading(label(function)):
                updates[function] = self.as_trial(as_expression(value))
        try:
            return States(updates, self._space)
        except ValueError as error:
            cause = str(error).replace("the trial function", "u")
            raise ValueError(f"{cause} {INTERNAL_VARIABLES}") from None

    def as_trial(self, value: Expr) -> Expr:
        """With trial functions in the place of the solution."""
        is_blocked = self._space.is_blocked
        trials = {
            own: ufl.Argument(own.function_space, 1, block if is_blocked else None)
            for own, block in self._blocks.items()
        }
        return ufl.replace(value, trials)

    def __contains__(self, terminal: Any) -> bool:
        is_new = isinstance(terminal, fem.Function) and terminal in self._blocks
        return is_new or terminal in (self.states or ())

    def __iter__(self) -> Iterator[fem.Function]:
        return iter([*self.functions, *(self.states.functions if self.states else ())])

    def located(self, leaf: Expr) -> tuple[int, int, Expr]:
        """Its slot and its block, and the same leaf of that block's test function."""
        function = terminal_of(leaf)
        if self.states and function in self.states:
            block = self.states.block_of(function)
            value = self.states.as_argument(Unknown(leaf), self.tests[block])
            return self.states.slot(function), block, value
        block = self._blocks[function]
        return 0, block, with_terminal(leaf, self.tests[block])

    def assign(self, values: np.ndarray) -> None:
        """Give the solution these owned entries."""
        for function, block in zip(self.functions, self._space.blocks, strict=True):
            function.x.array[: block.owned] = values[block.rows]
            function.x.scatter_forward()

    @contextmanager
    def holding(self, slots: np.ndarray) -> Iterator[None]:
        """Give all slots these values, and their own again afterwards."""
        own = [function.x.array.copy() for function in self.functions]
        with ExitStack() as stack:
            if self.states:
                stack.enter_context(self.states.holding(slots[1:]))
            try:
                self.assign(slots[0])
                yield
            finally:
                for function, values in zip(self.functions, own, strict=True):
                    function.x.array[:] = values
