"""`ParametricForms`: a user's UFL forms with their affine structure."""

from __future__ import annotations

import copy
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from ..distributed.progress_bars import showing_progress
from ..distributed.ranks import private_comm
from ..offline.problem import Problem
from ..parameters.options import require_number
from ..system.terms import AffineSum
from ..system.theta import Theta
from .checks import function_space
from .dirichlet import DirichletProfile
from .internals import check_version
from .outputs import PointValue
from .split_problem import SplitProblem
from .stationary import StationaryProblem


class ParametricForms:
    """The problem a(u, v; μ) = L(v; μ), split into affine sums Σ θᵢ(μ) Aᵢ.

    The split works on the UFL expressions, and is then checked against DOLFINx's own assembly.
    Construction is collective over the mesh's communicator.

    Args:
        a: The bilinear form.
        L: The linear form.
        parameters: The Constants that are parameters, by name. Other Constants and all Functions
            are fixed data, read now; training and solving warn if they have changed since.
        bcs: Dirichlet conditions. A Constant among their values may be a parameter.
        outputs: By name, a form linear in the trial function (its value with the solution in that
            place), a form l in the test function (lᴴu), a bilinear form (its value with the
            solution in both places), or a `PointValue`.
        inner_product: The norm of errors and residuals: a UFL form, ``"h1"``, ``"h1_semi"``,
            ``"l2"``, or ``None`` for the element's natural one.
        stability: For error bounds, a lower bound of the inf-sup constant in that norm, as a UFL
            scalar of the parameters; ``"scm"`` for the successive constraint method; or ``None``
            for the min-θ bound where it applies.
        progress: Whether rank 0 shows progress bars, here and in `fitted`; ``None`` for only on a
            terminal.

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
        progress: bool | None = None,
    ) -> None:
        check_version()
        self._progress = progress
        with showing_progress(private_comm(function_space(a).mesh.comm), progress):
            split = SplitProblem(a, L, parameters, bcs, outputs, inner_product, stability)
            self._problem = StationaryProblem(split)
        self._norm = " + ".join(split.norm_names) or "the given form"
        if split.length != 1:
            self._norm += f", with {split.length:g} as the unit of length"

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the solutions."""
        return self._problem.space.V

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, in the order of the flat vector."""
        return dict(self._problem.parameters.shapes)

    @property
    def operator(self) -> AffineSum:
        """The terms of `a`, with zero rows and columns at the Dirichlet dofs."""
        return self._problem.system.operator

    @property
    def load(self) -> AffineSum:
        """The terms of `L` less those of `a` on the lifting, zero at the Dirichlet dofs."""
        return self._problem.system.load

    @property
    def lifting(self) -> AffineSum:
        """The Dirichlet data, extended to the function of least norm."""
        return self._problem.system.lifting

    @property
    def outputs(self) -> dict[str, AffineSum]:
        """The terms of each output: Σ θᵢ lᵢᵀu, without a conjugate, or Σ θᵢ uᴴMᵢu."""
        return dict(self._problem.system.outputs)

    @property
    def inner_product(self) -> PETSc.Mat:
        """The matrix R_U of the inner product, on all dofs."""
        return self._problem.system.inner_product.matrix

    def theta(self, embedding: Any) -> Theta:
        """The map Θ = ΩQ for the embedding Ω, where QᴴQ is `inner_product`."""
        return Theta(self._problem.system.inner_product.factor, embedding)

    def fitted(self, mu_train: Any, tol: float = 1e-4) -> ParametricForms:
        """These forms, with what depends on a training set settled.

        Factors that are not separable are interpolated to ``tol/100`` or better, and the fields
        of a mixed space are weighed in the natural inner product if their scales differ widely.
        Other forms are returned as they are. `SketchedReducedBasis` calls this itself.
        """
        training = self._problem.training_set(mu_train)
        with showing_progress(self._problem.comm, self._progress):
            fitted = self._problem.fitted(training, require_number("tol", tol))
        fitted.require_unambiguous(training)
        for doubt in fitted.doubts():
            warnings.warn(doubt, stacklevel=2)
        return with_problem(self, fitted)

    def __repr__(self) -> str:
        sections = {"parameters": repr(self._problem.parameters), "inner product": self._norm}
        sections["data read"] = str(self._problem.data)
        if self._problem.unfitted:
            sections["to interpolate"] = self._problem.unfitted
        else:
            sums = {"operator": self.operator, "load": self.load, "lifting": self.lifting}
            sums |= {f"output {name}": terms for name, terms in self.outputs.items()}
            sections |= self._problem.system.notes
            for label, terms in sums.items():
                lines = repr(terms).split("\n")
                shown = "\n".join(lines if len(lines) <= 12 else [*lines[:10], "…", lines[-1]])
                if len(terms):
                    count = f"{len(terms)} term{'s' * (len(terms) > 1)}"
                    sections[label] = f"{count}\n{textwrap.indent(shown, '    ')}"
        lines = [f"{label + ':':<14} {text}" for label, text in sections.items()]
        return "\n  ".join([f"ParametricForms on {self._problem.space.size:,} dofs", *lines])


def problem_of(forms: Any) -> Problem:
    """What the rest of the package may know of the user's argument `forms`."""
    if not isinstance(forms, ParametricForms):
        raise ValueError(
            f"forms is a {type(forms).__name__}. Pass ParametricForms(a, L, parameters) first."
        )
    return forms._problem


def with_problem(forms: Any, problem: Problem) -> ParametricForms:
    """The forms that show a problem which came from `forms`, such as a fitted one."""
    if problem is not forms._problem:
        forms = copy.copy(forms)
        forms._problem = problem
    return forms
