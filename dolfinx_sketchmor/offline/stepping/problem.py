"""What training needs of a problem with time steps, beyond any `Problem`."""

from typing import Protocol

from ...system.stepping.fields import Fields
from ...system.stepping.terms import Stepping
from ..problem import Problem


class TimeProblem(Problem, Protocol):
    """Its solver is a `StepSolver`, and its `model` is that of one step."""

    @property
    def stepping(self) -> Stepping:
        """The scheme and its terms."""

    @property
    def fields(self) -> Fields:
        """Those of the solution."""
