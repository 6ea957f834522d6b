"""Whether a basis is accurate enough, by the estimate of its error at all training points.

That is the goal with `error_tol`. With `tol` it is a check, as a small residual need not mean a
small error: a penalty term, a stiff inclusion or a field in other units can dwarf the rest of the
load. Nor need a small POD error, as one huge snapshot can dwarf the others.
"""

import logging
from dataclasses import dataclass

import numpy as np

from ..online.residual import ROUND_OFF
from . import sweep
from .basis import Basis
from .reserve import NOISE, largest_round_off, relative_errors, round_off
from .settings import Settings

logger = logging.getLogger(__name__)

# A well-scaled problem has an error within this factor of `tol`.
_ORDINARY_RATIO = 10
_MISLEADING_RATIO = 1000


@dataclass
class Stopping:
    """The rule, and what it has found.

    Attributes:
        checks: Whether the error is looked at at all.
        estimated: The largest relative error on the training set, once training has ended.
        understatement: That error over what `tol` measures, when it overruled `tol`; else 0.
        interpolation_gains: As in `ErrorScales`.
    """

    checks: bool = True
    estimated: float | None = None
    understatement: float = 0.0
    interpolation_gains: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._last_errors = np.empty(0)

    def target(self, settings: Settings) -> float | None:
        """What the error must come down to; ``None`` while `tol` is trusted."""
        return settings.error_tol or (max(settings.tol, NOISE) if self.understatement else None)

    def survey(
        self,
        basis: Basis,
        size: int,
        mu_train: np.ndarray,
        settings: Settings,
        target: float | None,
    ) -> np.ndarray | None:
        """The errors on the first `size` vectors; or ``None`` as soon as one is above `target`."""
        comm, formulas = basis.system.comm, basis.system.interpolation_errors
        missed, limits = np.zeros(len(mu_train)), np.full(len(mu_train), np.inf)
        if len(formulas):
            missed = sweep.evaluate(comm, lambda mu: formulas(mu).real.max(axis=1), mu_train)
            missed *= 1 if self.interpolation_gains is None else self.interpolation_gains[0]
        floor = round_off(basis)[0]
        missed = np.hypot(missed, floor)
        if len(self._last_errors) != len(mu_train):
            self._last_errors = limits.copy()
        if target:  # More vectors are no cure for either.
            limits = np.sqrt(np.maximum(target**2 - missed**2, max(target / 2, floor) ** 2))
        indicator = relative_errors(basis, size, settings)
        with basis.sketcher.watch("sweep"):
            if sweep.any_above(comm, indicator, mu_train, self._last_errors, limits):
                return None
        errors = np.hypot(self._last_errors, missed)
        if len(errors):
            self.estimated = max(float(errors.max()), largest_round_off(basis))
            logger.info("size %d: largest estimated error %.3e", size, self.estimated)
        return errors

    def overrules(self, settings: Settings, error: float, measure: float) -> bool:
        """Whether `error` is so far above `tol` that the `measure` which met it is not trusted."""
        if is_misleading(settings, error):
            self.understatement = error / max(measure, ROUND_OFF)
        return bool(self.understatement)

    def is_content(self, settings: Settings) -> bool:
        """Whether the error that was left at the end is good enough."""
        error = np.inf if self.estimated is None else self.estimated
        if settings.error_tol:
            return error <= settings.error_tol
        return not self.understatement or not is_misleading(settings, error)

    def doubts(self) -> list[str]:
        """A warning if the residual has been far below the error."""
        doubt = (
            f"relative_residual understates the error, by a factor of {self.understatement:.0e}, "
            "so training went by the estimated error. Judge answers by relative_error_estimate, "
            "and pass error_tol in place of tol. The usual cause is a penalty term or a very stiff "
            "part. If it is a nearly zero field that does not matter to you, pass an inner_product "
            "such as 'h1': then only the error of the whole solution counts."
        )
        return [doubt] if self.understatement > _MISLEADING_RATIO else []


def is_misleading(settings: Settings, error: float) -> bool:
    """Whether this relative error is more than users expect of `tol`."""
    return error > max(_ORDINARY_RATIO * settings.tol, NOISE)
