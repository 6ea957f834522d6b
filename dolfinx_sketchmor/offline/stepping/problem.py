"""What training needs of a problem with time steps, beyond any `Problem`."""

from typing import Protocol

import numpy as np

from ...system.stepping.fields import Fields
from ...system.stepping.terms import Stepping
from ..problem import Problem
from ..settings import Settings
from ..sketcher import Sketcher
from .field_basis import FieldBasis


class TimeProblem(Problem, Protocol):
    """Its solver is a `StepSolver`, and its `model` is that of one step."""

    def basis(self, sketcher: Sketcher, mu_train: np.ndarray, settings: Settings) -> FieldBasis:
        """An empty one."""

    @property
    def stepping(self) -> Stepping:
        """The scheme and its terms."""

    @property
    def fields(self) -> Fields:
        """Those of the solution."""
