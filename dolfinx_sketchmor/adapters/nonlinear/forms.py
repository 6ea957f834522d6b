"""`NonlinearForms`: a user's residual, as ``NonlinearProblem`` takes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ..blocks import copied
from ..dirichlet import DirichletProfile, listed
from ..forms import Forms
from ..internals import check_version
from ..outputs import named_outputs
from ..points import PointLoad, PointValue
from ..stepping.initial import ReadSteps
from ..stepping.time_steps import TimeSteps
from ..varying.piecewise import Piecewise
from .problem import ResidualProblem
from .residual import Arguments, Residual


class NonlinearForms(Forms):
    """The problem F(u; v, μ) = 0. Construction is collective over the mesh's communicator.

    Terms that are affine in u stay exact. The others are read as formulas at the quadrature points,
    of which a model keeps a few. Both are checked against DOLFINx's own assembly.

    Args:
        F: The residual, or one form for each block.
        u: The Function that it is solved for, or one for each block. Newton's method starts from
            the values that it holds now, and so they choose the branch.
        parameters: The Constants and `Piecewise` materials that are parameters, by name.
        bcs: Dirichlet conditions, as for `ParametricForms`.
        outputs: By name, any functional of `u`, or a `PointValue` of it.
        inner_product: The norm of errors, as for `ParametricForms`; and so are the next four.
        entity_maps: For forms that involve submeshes.
        nullspace: Functions that can be added to any solution, besides constants.
        data: The formulas that Functions in the forms or `bcs` stand for.
        point_loads: `PointLoad`s, which are subtracted from `F`.
        time: `TimeSteps`, if `F` is the residual of one step. In its `previous`, `u` stands for the
            new solution.

    Raises:
        ValueError: On every rank, for a problem that cannot be reduced, with the cause.
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        parameters: Mapping[str, fem.Constant | Piecewise],
        *,
        bcs: Iterable[fem.DirichletBC | DirichletProfile] = (),
        outputs: Mapping[str, ufl.Form | PointValue] | None = None,
        inner_product: ufl.Form | Sequence[Any] | str | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
        nullspace: Sequence[Any] | None = None,
        data: Mapping[fem.Function, Any] | None = None,
        point_loads: Iterable[PointLoad] = (),
        time: TimeSteps | None = None,
    ) -> None:
        check_version()
        own = F, u, parameters, listed(bcs), named_outputs(outputs), inner_product, entity_maps
        steps = None if time is None else ReadSteps.of(time)
        given = Arguments(steps, *map(copied, (*own, nullspace, data, listed(point_loads))))
        self._problem, self._time = ResidualProblem(Residual(given)), time and repr(time)

    def __repr__(self) -> str:
        read = self._problem.read
        sections = {"parameters": read.parameters, "inner product": read.norm, "time": self._time}
        sections |= {"data read": read.data, "outputs": ", ".join(read.output_names)}
        lines = [f"{label + ':':<14} {text}" for label, text in sections.items() if text]
        return "\n  ".join([f"NonlinearForms on {read.space.size:,} dofs", *lines])
