"""`ParametricForms`: a user's UFL forms with their affine structure."""

from __future__ import annotations

import copy
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..distributed.ranks import collectively, require_same_on_all_ranks
from ..parameters.options import require_number
from ..system.affine import AffineSystem
from ..system.terms import AffineSum
from ..system.theta import Theta
from .dirichlet import DirichletProfile
from .outputs import PointValue
from .split_problem import Problem


class ParametricForms:
    """The problem a(u, v; μ) = L(v; μ), split into affine sums Σ θᵢ(μ) Aᵢ.

    The split works on the UFL expressions, and is then checked against DOLFINx's own assembly.
    Construction is collective over the mesh's communicator.

    Args:
        a: The bilinear form.
        L: The linear form.
        parameters: The Constants that are parameters, by name. Other Constants and all Functions
            are fixed data, read now.
        bcs: Dirichlet conditions. A Constant among their values may be a parameter.
        outputs: By name, a form linear in the trial function (its value with the solution in that
            place), a form l in the test function (lᴴu), a bilinear form (its value with the
            solution in both places), or a `PointValue`.
        inner_product: The norm of errors and residuals: a UFL form, ``"h1"``, ``"h1_semi"``,
            ``"l2"``, or ``None`` for the element's natural one.
        stability: For error bounds, a lower bound of the inf-sup constant in that norm, as a UFL
            scalar of the parameters; ``"scm"`` for the successive constraint method; or ``None``
            for the min-θ bound where it applies.

    Raises:
        ValueError: On every rank, for a problem that cannot be reduced, with the cause.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        parameters: Mapping[str, fem.Constant],
        *,
        bcs: Iterable[fem.DirichletBC | DirichletProfile] = (),
        outputs: Mapping[str, ufl.Form | PointValue] | None = None,
        inner_product: ufl.Form | str | None = None,
        stability: Any = None,
    ) -> None:
        problem = Problem(a, L, parameters, bcs, outputs, inner_product, stability)
        self._space = problem.space
        self._parameters = problem.constants.parameters
        self._norm = " + ".join(problem.norm_names) or "the given form"
        if problem.length != 1:
            self._norm += f", with {problem.length:g} as the unit of length"
        self._cancellations = problem.cancellations
        self._fit: tuple[np.ndarray, float] | None = None
        self._affine: AffineSystem | None = None
        if not problem.factors:
            self._affine = problem.system(lambda split: split.separable, problem.inner_product)
        # It holds a second copy of every matrix, so it stays only if fitting needs it.
        is_needed = problem.factors or problem.weighs_fields or problem.multivalued_forms
        self._problem = problem if is_needed else None

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the solutions."""
        return self._space.V

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, in the order of the flat vector."""
        return dict(self._parameters.shapes)

    @property
    def operator(self) -> AffineSum:
        """The terms of `a`, with zero rows and columns at the Dirichlet dofs."""
        return self._system.operator

    @property
    def load(self) -> AffineSum:
        """The terms of `L` less those of `a` on the lifting, zero at the Dirichlet dofs."""
        return self._system.load

    @property
    def lifting(self) -> AffineSum:
        """The Dirichlet data, extended to the function of least norm."""
        return self._system.lifting

    @property
    def outputs(self) -> dict[str, AffineSum]:
        """The terms of each output: Σ θᵢ lᵢᵀu, without a conjugate, or Σ θᵢ uᴴMᵢu."""
        return dict(self._system.outputs)

    @property
    def inner_product(self) -> PETSc.Mat:
        """The matrix R_U of the inner product, on all dofs."""
        return self._system.inner_product.matrix

    def theta(self, embedding: Any) -> Theta:
        """The map Θ = ΩQ for the embedding Ω, where QᴴQ is `inner_product`."""
        return Theta(self._system.inner_product.factor, embedding)

    def fitted(self, mu_train: Any, tol: float = 1e-4) -> ParametricForms:
        """These forms, with what depends on a training set settled.

        Factors that are not separable are interpolated to ``tol/100`` or better, and the fields
        of a mixed space are weighed in the natural inner product if their scales differ widely.
        Other forms are returned as they are. `SketchedReducedBasis` calls this itself.
        """
        training = self._training_set(mu_train)
        tol = require_number("tol", tol)
        self._check_at(training, tol)
        if self._problem is None or not (self._problem.factors or self._problem.weighs_fields):
            return self
        fitted = copy.copy(self)
        fitted._affine = self._problem.fitted_system(training, tol)
        fitted._fit = training, tol
        return fitted

    def _check_at(self, mu_train: np.ndarray, tol: float) -> None:
        """Warn or raise if the affine sums are not the forms at these values."""
        for cancellation in self._cancellations:
            cancellation.check(mu_train, tol)
        if self._problem is not None:
            self._problem.check_branches(mu_train)

    @property
    def _system(self) -> AffineSystem:
        if self._affine is None:
            raise ValueError(
                f"forms contains {self._inseparable()}, which must be interpolated over a training "
                "set first. Use forms.fitted(mu_train, tol)."
            )
        return self._affine

    def _inseparable(self) -> str:
        factors = self._problem.factors.values() if self._problem else ()
        return ", ".join(f"{values.text} (in {name})" for name, values in factors)

    def _exact_system(self, mu: np.ndarray) -> AffineSystem:
        """A system that has no interpolation error at `mu`."""
        if self._problem is None or not self._problem.factors:
            return self._system
        return self._problem.exact_system(mu, self._system.inner_product)

    def _values(self, mu: Any, argument: str, single: bool = False) -> np.ndarray:
        """Flat parameter vectors for a collective call."""
        with collectively(self._space.comm):
            parameters = self._parameters
            values = (
                parameters.single(mu, argument) if single else parameters.batch(mu, argument)[0]
            )
        remedy = "Seed the random numbers, or broadcast it from one rank."
        require_same_on_all_ranks(self._space.comm, argument, values, remedy)
        return np.array(values)

    def _training_set(self, mu: Any, argument: str = "mu_train") -> np.ndarray:
        values = self._values(mu, argument)
        if not len(values):
            raise ValueError(f"{argument} is empty. Pass at least one parameter value.")
        return values

    def __repr__(self) -> str:
        sections = {"parameters": repr(self._parameters), "inner product": self._norm}
        if self._affine is None:
            sections["to interpolate"] = self._inseparable()
        else:
            sums = {"operator": self.operator, "load": self.load, "lifting": self.lifting}
            sums |= {f"output {name}": terms for name, terms in self.outputs.items()}
            sections |= self._affine.notes
            for label, terms in sums.items():
                lines = repr(terms).split("\n")
                shown = "\n".join(lines if len(lines) <= 12 else [*lines[:10], "…", lines[-1]])
                if len(terms):
                    count = f"{len(terms)} term{'s' * (len(terms) > 1)}"
                    sections[label] = f"{count}\n{textwrap.indent(shown, '    ')}"
        lines = [f"{label + ':':<14} {text}" for label, text in sections.items()]
        return "\n  ".join([f"ParametricForms on {self._space.size:,} dofs", *lines])
