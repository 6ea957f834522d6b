"""`ParametricForms`: a user's UFL forms with their affine structure."""

from __future__ import annotations

import copy
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ..distributed.progress_bars import showing_progress
from ..distributed.ranks import private_comm
from ..offline.problem import Problem
from ..parameters.options import require_number
from ..system.terms import AffineSum
from ..system.theta import Theta
from .blocks import copied, function_spaces, is_list
from .dirichlet import DirichletProfile, listed
from .internals import check_version
from .outputs import named_outputs
from .points import PointLoad, PointValue
from .split_problem import Arguments, SplitProblem
from .stationary import StationaryProblem
from .stepping.initial import ReadSteps
from .stepping.problem import SteppingProblem
from .stepping.split_step import SplitStep
from .stepping.states import SEVERAL_SOLVES
from .stepping.time_steps import TimeSteps
from .varying.piecewise import Piecewise


class Forms:
    """What `ParametricForms` and `NonlinearForms` have in common."""

    _problem: Any

    @property
    def function_space(self) -> fem.FunctionSpace | list[fem.FunctionSpace]:
        """The space of the solutions, or that of each block."""
        space = self._problem.space
        return [block.V for block in space.shown] if space.is_blocked else space.blocks[0].V

    @property
    def parameters(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter, in the order of the flat vector."""
        return dict(self._problem.parameters.shapes)


class ParametricForms(Forms):
    """The problem a(u, v; μ) = L(v; μ), split into affine sums Σ θᵢ(μ) Aᵢ.

    The split works on the UFL expressions, and is then checked against DOLFINx's own assembly.
    Construction is collective over the mesh's communicator.

    Args:
        a: The bilinear form, or rows of blocks with ``None`` for those that are zero.
        L: The linear form, or one for each block.
        parameters: The Constants and `Piecewise` materials that are parameters, by name. Other
            Constants and Functions are fixed data, read now; training and solving warn if they
            have changed since.
        bcs: Dirichlet conditions. A Constant among their values may be a parameter.
        outputs: By name, a `PointValue`, or a form of degree two or less in the trial and test
            functions, which stands for its value with the solution in their places. A form l in
            the test function alone stands for lᴴu.
        inner_product: The norm of errors and residuals: a UFL form, ``"h1"``, ``"h1_semi"``,
            ``"l2"``, or ``None`` for the element's natural one.
        stability: For error bounds, a lower bound of the inf-sup constant in that norm, as a UFL
            scalar of the parameters; ``"scm"`` for the successive constraint method; or ``None``
            for the min-θ bound where it applies.
        entity_maps: For forms that involve submeshes, as for ``LinearProblem``.
        nullspace: Functions that solve a(u, v) = 0 at every μ. Constants and rigid motions are
            found without it. Solutions are orthogonal to them all in L².
        data: For Functions in the forms or `bcs`, the UFL expression in x and the parameters whose
            interpolant each stands for.
        shape: Where the point x of the mesh moves to, as a UFL vector. The problem is that of the
            same forms on the moved mesh; the norm and the solutions are on the unmoved one.
        point_loads: `PointLoad`s, which are added to `L`.
        time: `TimeSteps`, if `a` and `L` are the forms of one step.
        progress: Whether rank 0 shows progress bars, here and in `fitted`; ``None`` for only on a
            terminal.

    Raises:
        ValueError: On every rank, for a problem that cannot be reduced, with the cause.
    """

    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.BaseForm | None]],
        L: ufl.BaseForm | Sequence[ufl.BaseForm | None],
        parameters: Mapping[str, fem.Constant | Piecewise],
        *,
        bcs: Iterable[fem.DirichletBC | DirichletProfile] = (),
        outputs: Mapping[str, ufl.Form | Sequence[Any] | PointValue] | None = None,
        inner_product: ufl.Form | Sequence[Any] | str | None = None,
        stability: Any = None,
        entity_maps: Sequence[EntityMap] | None = None,
        nullspace: Sequence[Any] | None = None,
        data: Mapping[fem.Function, Any] | None = None,
        shape: Any = None,
        point_loads: Iterable[PointLoad] = (),
        time: TimeSteps | None = None,
        progress: bool | None = None,
    ) -> None:
        check_version()
        if time is not None and is_list(a) and a[1:] and not any(map(is_list, a)):
            raise ValueError(f"a is a list of {len(a)} forms. {SEVERAL_SOLVES}")
        self._progress, spaces = progress, function_spaces(a)
        comm = private_comm((spaces[0] if isinstance(spaces, list) else spaces).mesh.comm)
        given = Arguments(
            *map(copied, (a, L, parameters, listed(bcs), named_outputs(outputs), inner_product)),
            *map(copied, (stability, entity_maps, nullspace, data, shape, listed(point_loads))),
        )
        given = given if time is None else replace(given, time=ReadSteps.of(time))
        self._problem: StationaryProblem | SteppingProblem
        with showing_progress(comm, progress):
            if time is None:
                self._problem = StationaryProblem(split := SplitProblem(given))
            else:
                self._problem = SteppingProblem(split := SplitStep(given))
        self._time = None if time is None else repr(time)
        self._norm = str(split.norm)

    @property
    def operator(self) -> AffineSum:
        """The terms of `a`, with zero rows and columns at the Dirichlet dofs."""
        return self._problem.step.system.operator

    @property
    def load(self) -> AffineSum:
        """The terms of `L` less those of `a` on the lifting, zero at the Dirichlet dofs."""
        return self._problem.step.system.load

    @property
    def lifting(self) -> AffineSum:
        """The Dirichlet data, extended to the function of least norm."""
        return self._problem.step.system.lifting

    @property
    def outputs(self) -> dict[str, AffineSum]:
        """The terms of each output: Σ θᵢ lᵢᵀu, without a conjugate, or Σ θᵢ uᴴMᵢu.

        Its parts of a lower degree, such as a constant, are not among them.
        """
        return dict(self._problem.step.system.outputs)

    @property
    def inner_product(self) -> PETSc.Mat:
        """The matrix R_U of the inner product, on all dofs."""
        return self._problem.step.system.inner_product.matrix

    def theta(self, embedding: Any) -> Theta:
        """The map Θ = ΩQ for the embedding Ω, where QᴴQ is `inner_product`."""
        return Theta(self._problem.step.system.inner_product.factor, embedding)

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
        sections |= {"time": self._time} if self._time else {}
        sections["data read"] = str(self._problem.step.data)
        if self._problem.step.unfitted:
            sections["to interpolate"] = self._problem.step.unfitted
        else:
            sums = {"operator": self.operator, "load": self.load, "lifting": self.lifting}
            sums |= {f"output {name}": terms for name, terms in self.outputs.items()}
            sections |= self._problem.step.system.notes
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
    if not isinstance(forms, Forms):
        raise ValueError(
            f"forms is a {type(forms).__name__}. Pass ParametricForms(a, L, parameters) first, or "
            "NonlinearForms(F, u, parameters)."
        )
    return forms._problem


def with_problem(forms: Any, problem: Problem) -> Any:
    """The forms that show a problem which came from `forms`, such as a fitted one."""
    if problem is not forms._problem:
        forms = copy.copy(forms)
        forms._problem = problem
    return forms
