"""An integrand as what multiplies each value or derivative of the test function."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR
from ...formulas.affine import Split, renumbered, split_affine
from ...formulas.coefficients import Coefficients
from ...formulas.derivatives import differentiate
from ...formulas.expressions import ONE, ZERO, Expression, fold, parameter
from ..blocks import BlockForm
from ..regions import Region, integrals
from ..sampling import Expanded, Sampler
from ..splitting.leaves import Side, position_of, rewritten, terminal_of, with_terminal
from ..splitting.scalarize import UnsupportedExpression
from ..state import State
from ..varying.piecewise import by_material
from .unknowns import Unknowns

# While they are read, the leaves and then the fields have columns far beyond those of any point ν.
_FIRST_LEAF, FIRST_FIELD = 1 << 20, 1 << 21
_TEST = -1
_NOT_HOLOMORPHIC = {"conj", "real", "imag", "abs", "min", "max", "less", "less_equal", "atan2"}


class Leaf(NamedTuple):
    """A component of a slot or of the test function, or a derivative of it, on one side.

    `value` is written with the test function of the `block`.
    """

    slot: int
    block: int
    value: Expr
    is_second: bool

    @property
    def is_derivative(self) -> bool:
        """Whether it is one."""
        return position_of(self.value)[0] > 0


class Integrand:
    """One integrand on one region.

    Attributes:
        leaves: That of each column, for the slots and the test function.
    """

    def __init__(self, scalar: Expr, region: Region, unknowns: Unknowns, state: State) -> None:
        self.region, self._state = region, state
        columns: dict[Leaf, int] = {}
        if region.integral_type == "ridge":
            raise UnsupportedExpression(f"integrates over {region.label}. Use dx, ds or dS.")
        if extract_type(scalar, (classes.CellAvg, classes.FacetAvg)):
            raise UnsupportedExpression("has an average over a cell. Give it a field of its own.")

        def on_leaf(leaf: Expr, side: Side) -> Expr:
            if isinstance(terminal := terminal_of(leaf), classes.Argument):
                (block,) = region.blocks
                own = _TEST, block, with_terminal(leaf, unknowns.tests[block])
            elif terminal in unknowns:
                own = unknowns.located(leaf)
            else:
                return leaf
            column = columns.setdefault(Leaf(*own, side == "-"), _FIRST_LEAF + len(columns))
            formula = parameter(column, "leaf")
            return state.separator.translate.symbol(formula, region.mesh.ufl_domain())

        self._scalar = rewritten(scalar, on_leaf)
        self.leaves: dict[int, Leaf] = {column: leaf for leaf, column in columns.items()}
        self._unknowns = {column for column, leaf in self.leaves.items() if leaf.slot != _TEST}

    def require_holomorphic(self) -> None:
        """Refuse what has no complex derivative by the solution."""
        translate = self._state.separator.translate
        formulas = translate.with_fields([self._scalar], lambda *_: parameter(FIRST_FIELD, "field"))
        new = {column for column, leaf in self.leaves.items() if leaf.slot == 0}

        def visit(node: Expression, operands: list[bool]) -> bool:
            if any(operands) and node.op in _NOT_HOLOMORPHIC:
                raise UnsupportedExpression(
                    f"is not complex differentiable, as it applies {node.op} to u. Note that "
                    "inner(a, b) conjugates b: write dot(a, b), unless b is the test function. If "
                    "it needs |u| or a comparison, solve for the real and the imaginary part in a "
                    "real build."
                )
            return any(operands) or (node.op == "parameter" and node.value[0] in new)

        if SCALAR.kind == "c":
            fold(self._fluxes(*formulas).values(), visit)

    def _fluxes(self, formula: Expression) -> dict[Leaf | None, Expression]:
        if not self.region.blocks:
            return {None: formula}
        tests = ((column, leaf) for column, leaf in self.leaves.items() if leaf.slot == _TEST)
        return {leaf: differentiate([formula], column)[0] for column, leaf in tests}

    def split(self, expanded: Expanded) -> tuple[Sampler, Expression, dict[Leaf | None, Split]]:
        """What gives the fields, the volume at a point, and the flux of each test leaf."""
        state, mesh = self._state, self.region.mesh
        volume = ufl.as_ufl(1.0)
        if self.region.integral_type == "cell":
            volume = abs(ufl.JacobianDeterminant(mesh))
        elif self.region.integral_type != "vertex" and mesh.topology.dim > 1:
            volume = abs(classes.FacetJacobianDeterminant(mesh))
        scalars = [volume, self._scalar]
        sampler = Sampler(scalars, state.separator.translate, state.meshes, expanded)
        size, formula = sampler.formulas(lambda index: parameter(FIRST_FIELD + index, "field"))
        fluxes = self._fluxes(formula)
        found = split_affine(fluxes.values(), self._unknowns, range(FIRST_FIELD, 2 * FIRST_FIELD))
        splits = dict(zip(fluxes, found, strict=True))
        stresses = [leaf for leaf in splits if leaf and self._is_stress(leaf, splits[leaf])]
        # A stress such as μ(F - F⁻ᵀ) vanishes at rest only because its two terms cancel.
        if any(unknown is ONE for leaf in stresses for unknown, _ in splits[leaf].terms):
            splits |= {leaf: Split({}, fluxes[leaf]) for leaf in stresses}
        return sampler, size, splits

    def _is_stress(self, test: Leaf, split: Split) -> bool:
        read = Coefficients([split.rest]).columns & self._unknowns
        is_strained = any(self.leaves[column].is_derivative for column in read)
        return test.is_derivative and split.rest is not ZERO and is_strained


def integrands(form: BlockForm, unknowns: Unknowns, state: State) -> Iterator[Integrand]:
    """Those of a residual or an output."""
    for own, blocks, mesh in form.pieces:
        for integrand, whole in integrals(own, mesh, blocks):
            scalar = state.separator.scalarize(integrand)
            for part, region in by_material(scalar, whole, state.constants.materials, state.meshes):
                yield Integrand(part, region, unknowns, state)


def at_points(formulas: list[Expression], fields: np.ndarray) -> np.ndarray:
    """Formulas of the fields alone, (formulas, points)."""
    own = Coefficients(renumbered(formulas, {FIRST_FIELD + i: i for i in range(fields.shape[1])}))
    return np.array([np.broadcast_to(values, len(fields)) for values in own.unchecked(fields)])
