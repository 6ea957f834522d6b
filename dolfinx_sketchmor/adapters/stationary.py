"""The stationary linear problem A(μ) u = b(μ), as training sees it."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..offline.assemble_model import model_parts
from ..offline.basis import Basis
from ..offline.greedy import Greedy
from ..offline.pod import ExactPod, Pod
from ..offline.problem import Problem
from ..offline.settings import Settings
from ..offline.sketcher import Sketcher
from ..system.affine import AffineSystem
from ..system.snapshots import SnapshotSolver
from .space import Space
from .split_problem import SplitProblem
from .writers import write_series


class StationaryProblem(Problem):
    """What `ParametricForms` stands for. `Problem` documents the methods."""

    space: Space

    def __init__(self, split: SplitProblem) -> None:
        self.space, self.comm = split.space, split.space.comm
        self.parameters, self._cancellations = split.constants.parameters, split.cancellations
        self.methods = {"greedy": Greedy, "pod": Pod, "exact_pod": ExactPod}
        self._system: AffineSystem | None = None
        if not split.factors:
            self._system = split.system(lambda form: form.separable, split.inner_product)
        # It holds a second copy of every matrix, so it stays only if fitting needs it.
        is_needed = split.factors or split.weighs_fields or split.multivalued_forms
        self._split = split if is_needed else None

    @property
    def unfitted(self) -> str:
        """The factors that have yet to be interpolated, for people; empty if there are none."""
        factors = self._split.factors.values() if self._split and not self._system else ()
        return ", ".join(f"{values.text} (in {name})" for name, values in factors)

    @property
    def system(self) -> AffineSystem:
        if self._system is None:
            raise ValueError(
                f"forms contains {self.unfitted}, which must be interpolated over a training "
                "set first. Use forms.fitted(mu_train, tol)."
            )
        return self._system

    def with_system(self, system: AffineSystem) -> StationaryProblem:
        other = copy.copy(self)
        other._system = system
        return other

    def fitted(self, mu_train: np.ndarray, tol: float) -> StationaryProblem:
        self._check_terms(mu_train, tol)
        if self._split is None or not (self._split.factors or self._split.weighs_fields):
            return self
        fitted = self.with_system(self._split.fitted_system(mu_train, tol))
        fitted.fit = mu_train, tol
        return fitted

    def refitted(self, mu_train: np.ndarray, tol: float) -> StationaryProblem:
        # The fields' weights stay as they are unless the interpolation must improve anyway.
        if len(self.system.interpolation_errors):
            return self.fitted(mu_train, tol)
        self._check_terms(mu_train, tol)
        return self

    def _check_terms(self, mu_train: np.ndarray, tol: float) -> None:
        """Warn or raise if the affine sums are not the forms at these values."""
        for cancellation in self._cancellations:
            cancellation.check(mu_train, tol)
        if self._split is not None:
            self._split.check_branches(mu_train)

    def exact_at(self, mu: np.ndarray) -> StationaryProblem:
        if self._split is None or not self._split.factors:
            return self
        return self.with_system(self._split.exact_system(mu, self.system.inner_product))

    def check_request(self, mu_train: np.ndarray, settings: Settings) -> None:
        system = self.system
        if system.quadratic and not settings.keep_basis:
            raise ValueError(
                f"The quadratic outputs {sorted(system.quadratic)} need the basis vectors, which "
                "are not kept. Leave them out, or use a SketchedReducedBasis with keep_basis=True."
            )
        if settings.dual and not system.linear_outputs:
            raise ValueError("dual corrects linear outputs, and the forms have none. Add outputs.")
        for terms in (system.operator, system.load, system.lifting, *system.outputs.values()):
            for start in range(0, len(mu_train), 4096):
                terms.coefficients(mu_train[start : start + 4096])

    def solver(self, petsc_options: dict[str, Any] | None) -> SnapshotSolver:
        return SnapshotSolver(self.system, petsc_options)

    def basis(self, sketcher: Sketcher, mu_train: np.ndarray, settings: Settings) -> Basis:
        basis, theta = Basis(sketcher, settings.keep_basis), self.system.operator.coefficients
        if settings.projection != "auto":
            basis.projection_name = settings.projection
        elif settings.keep_basis and self.system.may_be_definite(theta(mu_train)):
            basis.projection_name, basis.presumes_definite = "galerkin", True
        return basis

    model = staticmethod(model_parts)

    def solution(self, mu: np.ndarray, values: np.ndarray) -> fem.Function:
        return self.space.function(values + self.system.vector_at(self.system.lifting, mu), "u")

    def write(self, path: Path, solutions: Iterable[fem.Function]) -> None:
        write_series(path, self.space, solutions)
