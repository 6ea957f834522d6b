"""The time and the signals, which count as parameters of a step."""

from typing import Any

import numpy as np
from dolfinx import fem

from ...distributed.arrays import SCALAR
from ...distributed.ranks import require_same_on_all_ranks
from ...formulas.coefficients import Coefficients
from ...online.stepping.inputs import Inputs
from ...parameters.names import INTERNAL, Parameters
from ..constants import ParameterConstants
from ..space import Space
from .initial import ReadSteps


class InputConstants:
    """Their Constants `by_name`. That of the `time` is first, and is new if the user has none."""

    def __init__(self, time: ReadSteps, parameters: Any, space: Space) -> None:
        own, steps = ParameterConstants(parameters), time.steps
        self._read, self._comm, self.parameters, signals = (
            time,
            space.comm,
            own.parameters,
            steps.signals,
        )
        label = "t"
        while label in (*own.by_name, *signals):
            label += "_"
        for name in (*own.by_name, *signals):
            if name in INTERNAL or (name in own.by_name and name in signals):
                raise ValueError(f"parameters or signals has the name {name!r} twice. Change one.")
        mesh = space.blocks[0].V.mesh
        self.time = fem.Constant(mesh, SCALAR.type(0)) if steps.t is None else steps.t
        self.by_name = {label: self.time} | {name: c for name, (c, _) in signals.items()}
        taken = list(own.by_name.values())
        for name, constant in self.by_name.items():
            if any(constant is other for other in taken):
                raise ValueError(
                    f"{f'signals[{name!r}]' if name in signals else 't'} is a Constant that is "
                    "also a parameter, a signal or the time. Name it once."
                )
            taken.append(constant)

    def require_used(self, used: set[Any], forms: str) -> None:
        """Refuse a signal that the `forms` and the rest do not have."""
        for name, constant in self.by_name.items():
            if constant not in used and constant is not self.time:
                raise ValueError(
                    f"signals has {name!r}, which {forms}, bcs and outputs do not use. Remove it, "
                    "or build the forms from this very Constant and not from its value."
                )

    def inputs(self, updates: Coefficients, fixed: set[int] | None = None) -> Inputs:
        """Their values. Signals can be replaced unless they are in the `fixed` columns, or all."""
        steps, constants = self._read.steps, self.by_name
        names = Parameters({name: tuple(own.ufl_shape) for name, own in constants.items()}, SCALAR)
        signals = (values.reshape(len(values), -1) for _, values in steps.signals.values())
        values = np.column_stack([steps.times, *signals]).astype(SCALAR)
        held = (self._read.constants.get(own, own.value) for own in constants.values())
        start = np.concatenate(list(map(np.ravel, held)))
        remedy = "Give all ranks the same times, signals and previous."
        shared = values.tobytes(), start.tobytes(), updates.to_json()
        require_same_on_all_ranks(self._comm, "time", shared, remedy)
        columns = names.split(len(self.parameters.labels) + np.arange(len(start)))
        free = (
            [] if fixed is None else [n for n in steps.signals if fixed.isdisjoint(columns[n].flat)]
        )
        return Inputs(self.parameters, names, values, start, tuple(free), 1 + len(steps.previous))
