"""The models of a basis for trajectories: the user's, and the lean ones that training asks."""

from dataclasses import replace

from ...online.parts import ModelParts
from ...online.stepping.parts import TrajectoryParts
from ...system.stepping.terms import Stepping
from .field_basis import FieldBasis

# A mean over the steps needs fewer rows than a single residual does.
_ESTIMATING_ROWS = 128
_CHOOSING_ROWS = 64


def _with_reserve(step: ModelParts, size: int, width: int | None) -> ModelParts:
    """The first `size` vectors of a step, with those up to `width` as their reserve, if any."""
    wider = None if not width else step if width == step.size else step.first(width)
    return replace(step if size == step.size else step.first(size), wider=wider)


def finished_model(
    stepping: Stepping, basis: FieldBasis, step: ModelParts, size: int, has_reserve: bool
) -> TrajectoryParts:
    """From the `step` on the first vectors of the basis, of which `size` are delivered."""
    seeds = basis.coordinates_of(stepping.seeds)
    step = replace(step, estimator=step.estimator.shortened(_ESTIMATING_ROWS))
    width = step.size if has_reserve else None
    return TrajectoryParts(stepping.scheme, _with_reserve(step, size, width), seeds)


class LeanModels:
    """Models without outputs on the first vectors of a basis, as it is now."""

    def __init__(self, stepping: Stepping, basis: FieldBasis) -> None:
        self._scheme, self._basis, system = stepping.scheme, basis, basis.system
        self._seeds = basis.coordinates_of(stepping.seeds)
        self._step = ModelParts(
            system.parameters,
            system.operator.coefficients,
            system.load.coefficients,
            system.lifting.coefficients,
            system.load_scales,
            basis.projection(),
            basis.estimator().shortened(_ESTIMATING_ROWS),
            outputs={},
            duals={},
            training_range=None,
            interpolation_errors=system.interpolation_errors,
            interpolation_tolerance=system.interpolation_tolerance,
            scales=basis.scales(),
        )

    def of(self, size: int, width: int | None = None) -> TrajectoryParts:
        """It has the residual that the user will see, and estimates for each field."""
        step = _with_reserve(self._step, size, width)
        return TrajectoryParts(self._scheme, step, self._seeds)

    def choosing(self) -> TrajectoryParts:
        """On the whole basis, and under rows that no estimate uses."""
        residual = self._basis.working().shortened(_CHOOSING_ROWS)
        step = replace(self._step, estimator=residual)
        return TrajectoryParts(self._scheme, step, self._seeds)
