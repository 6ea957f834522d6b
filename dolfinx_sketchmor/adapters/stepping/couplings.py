"""The load of a step, taken apart into what the states are multiplied with and the rest."""

from collections import defaultdict

import ufl
from dolfinx import fem

from ..blocks import BlockForm, Piece, is_zero
from ..regions import integrals
from ..splitting.leaves import terminal_of
from ..splitting.monomials import NotQuadratic, monomials
from ..splitting.scalarize import Scalarizer, UnsupportedExpression, reading
from .states import States

_NOT_LINEAR = (
    "is not linear in the Functions of previous, so the problem is nonlinear and needs "
    "NonlinearForms. In a complex build, they must not be conjugated: write inner(u_n, v)."
)


def separated(L: BlockForm, states: States, selector: fem.Constant) -> tuple[BlockForm, BlockForm]:
    """The load for states that are zero, and Σⱼ selector[j] Cⱼ, where L has Cⱼ times state j.

    Each part keeps the quadrature rule of the whole.
    """
    parts = {rank: BlockForm("L", rank, [], L.space, L.meshes) for rank in (1, 2)}
    for piece in L.pieces:
        if not any(function in states for function in piece.form.coefficients()):
            parts[1].pieces.append(piece)
            continue
        with reading("L"):
            for blocks, form in _by_blocks(piece, L, states, selector).items():
                parts[len(blocks)].add(form, blocks)
    return parts[1], parts[2]


def _by_blocks(
    piece: Piece, L: BlockForm, states: States, selector: fem.Constant
) -> dict[tuple[int, ...], ufl.Form]:
    forms: dict[tuple[int, ...], ufl.Form] = defaultdict(lambda: ufl.Form([]))
    scalarize, (test,) = Scalarizer(), piece.form.arguments()
    for integrand, region in integrals(piece.form, piece.mesh, piece.blocks):
        try:
            found = monomials(scalarize(integrand), states.__contains__)
        except NotQuadratic:
            raise UnsupportedExpression(_NOT_LINEAR) from None
        sums: dict[tuple[int, ...], ufl.core.expr.Expr] = defaultdict(int)
        for unknowns, term in found.items():
            blocks = piece.blocks
            for unknown in unknowns:
                if unknown.is_conjugated or unknowns[1:]:
                    raise UnsupportedExpression(_NOT_LINEAR)
                function = terminal_of(unknown.leaf)
                blocks += (block := states.block_of(function),)
                part = None if test.part() is None else block
                leaf = states.as_argument(unknown, ufl.Argument(L.space.blocks[block].V, 1, part))
                leaf = leaf(unknown.side) if unknown.side else leaf
                term = term * (selector[states.slot(function)] * leaf)
            sums[blocks] += term
        for blocks, total in sums.items():
            if not is_zero(form := region.form(ufl.as_ufl(total))):
                forms[blocks] += form
    return forms
