"""A basis under training: its sketch, its projection, and how well it does on the training set."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from ..online.projections import Galerkin, MinimalResidual, Projection
from ..online.residual import SketchedResidual
from . import sweep
from .model_sketch import ModelSketch

logger = logging.getLogger(__name__)


class NotDefinite(Exception):
    """A reduced operator refutes the guess that the operator is positive definite."""


@dataclass(frozen=True)
class Step:
    """One basis vector in the history of a reduction.

    Attributes:
        size: The size of the basis with this vector.
        mu: The flat parameter vector of its snapshot; ``None`` unless the greedy chose it.
        error: What `tol` is compared with at this size: the largest relative residual on the
            training set, or for POD the relative root mean square of the snapshots' errors.
            NaN where it was not computed.
    """

    size: int
    mu: np.ndarray | None
    error: float


class SolutionSpace:
    """The state of training for one system, primal or dual.

    Attributes:
        sketch: The basis.
        projection_name: The projection in use.
        presumes_definite: Whether that is Galerkin only until the operator proves indefinite.
        history: A step for each basis vector.
        stale: The last value of the greedy's indicator at each training point.
        confirmed: The last values of the delivered estimate, once it has overruled the indicator.
        worst: The largest delivered estimate on the training set; ``None`` while out of date.
        true_error: The relative error of this basis at one point; 0 unless the greedy has looked.
        understatement: The largest ratio of such an error, above `tol`, to its relative residual.
        finished: Whether training has ended for the present settings.
    """

    def __init__(self, sketch: ModelSketch, projection: str, mu_train: np.ndarray) -> None:
        self.sketch = sketch
        self.history = [Step(size + 1, None, np.nan) for size in range(len(sketch))]
        self.projection_name, self.presumes_definite = projection, False
        if projection == "auto":
            system = sketch.system
            self.presumes_definite = sketch.basis is not None and system.may_be_definite(
                system.operator.coefficients(mu_train)
            )
            self.projection_name = "galerkin" if self.presumes_definite else "sketched_minres"
        self.understatement = 0.0
        self.reopen(len(mu_train))

    def reopen(self, training_size: int) -> None:
        """Forget what is known of the training set."""
        self.stale = np.full(training_size, np.inf)
        self.confirmed: np.ndarray | None = None
        self.worst: float | None = None
        self.true_error = 0.0
        self.finished = False

    def projection(self) -> Projection:
        """The projection on the present basis."""
        return self.sketch.projection(self.projection_name)

    def indicator(
        self, projection: Projection, residual: SketchedResidual, delivered: bool
    ) -> sweep.Indicator:
        """The relative residual as a function of a batch of parameter values."""
        system = self.sketch.system

        def relative_residuals(mu: np.ndarray) -> np.ndarray:
            theta, phi = system.operator.coefficients(mu), system.load.coefficients(mu)
            if isinstance(projection, MinimalResidual):
                coordinates = projection.solve(theta, phi, refine=delivered)
            elif isinstance(projection, Galerkin) and self.presumes_definite:
                coordinates, failed = projection.solve_definite(theta, phi)
                if failed:
                    raise NotDefinite
            else:
                coordinates = projection.solve(theta, phi)
            return residual.relative_norms(theta, phi, coordinates, system.load_scales)[1]

        return relative_residuals

    def give_up_galerkin(self) -> None:
        """Go on with the projection that suits any operator."""
        logger.info("The operator is not positive definite; switching to sketched_minres.")
        self.projection_name, self.presumes_definite = "sketched_minres", False
        self.reopen(len(self.stale))

    def measure(self, mu_train: np.ndarray) -> np.ndarray:
        """The estimates that the delivered model gives at every training point."""
        indicator = self.indicator(self.projection(), self.sketch.estimator(), delivered=True)
        try:
            with self.sketch.sketcher.watch("sweep"):
                values = sweep.evaluate(self.sketch.system.comm, indicator, mu_train)
        except NotDefinite:
            self.give_up_galerkin()
            return self.measure(mu_train)
        self.worst = float(values.max())
        return values
