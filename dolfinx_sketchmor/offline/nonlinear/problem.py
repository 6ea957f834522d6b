"""What training needs of a nonlinear problem, beyond any `Problem`."""

from contextlib import AbstractContextManager
from typing import Any, NoReturn, Protocol

import numpy as np

from ...distributed.halo import Halo
from ...online.nonlinear.course import Course
from ...system.nonlinear.continuation import Continuation, Origin
from ...system.nonlinear.integrals import Integral
from ...system.nonlinear.loop import Loop
from ...system.stepping.fields import Companions, Fields
from ..problem import Problem


class NonlinearProblem(Problem, Protocol):
    """Its solver is a `Continuation`, and its `system` has only the liftings and the norm.

    Attributes:
        fixed: The liftings and then the terms of the initial states, as a block.
        seeds: Vectors that every basis needs.
        halo: It gives the entries that an `Integral` reads.
    """

    course: Course
    fields: Fields
    fixed: np.ndarray
    seeds: np.ndarray
    halo: Halo
    residual: Integral
    outputs: dict[str, Integral]
    is_nonlinear: bool = True

    def model(self, *_: Any) -> NoReturn:
        """A basis alone gives none. Its method fits one to the solutions that it has taken."""
        raise TypeError("A nonlinear model comes from Method.parts.")

    def loop(
        self, solver: Continuation, mu: np.ndarray, origin: Origin | None = None, sign: int = 0
    ) -> Loop:
        """The full solves at `mu`, by default from what the user's Function held."""

    def first_point(self, mu_train: np.ndarray) -> np.ndarray:
        """The row nearest to what the user's Constants held. Its solution names the branch."""

    def loop_on_branch(self, solver: Continuation, mu: np.ndarray) -> Loop:
        """The full solves at `mu` on that branch, without help from any model."""

    def where_defined(self, mu: np.ndarray) -> np.ndarray:
        """The rows of `mu` at which all formulas of the parameters are finite."""

    def companions(
        self, solver: Continuation, point: np.ndarray, slots: np.ndarray
    ) -> AbstractContextManager[Companions | None]:
        """Those that keep the Jacobian at these whole vectors regular on a basis of fields."""

    def untouched(
        self, point: np.ndarray, slots: np.ndarray
    ) -> tuple[np.ndarray, dict[str, complex]]:
        """The residual and the outputs there, as DOLFINx assembles them."""

    def probed(self, probe: np.ndarray) -> np.ndarray:
        """Vectors that change with the residual, the outputs and the time steps, as a block."""
