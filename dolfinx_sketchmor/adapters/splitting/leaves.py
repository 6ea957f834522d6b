"""Scalar UFL as a formula of its leaves: components of functions, their derivatives, geometry."""

from collections.abc import Callable

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

# "+" or "-" under a restriction to one side of a facet.
Side = str | None


def terminal_of(node: Expr) -> Expr | None:
    """The terminal, if `node` is one, or a component of it or of its derivatives."""
    while isinstance(node, classes.Indexed | classes.Grad):
        node = node.ufl_operands[0]
    return node if isinstance(node, classes.Terminal) else None


def with_terminal(leaf: Expr, terminal: Expr) -> Expr:
    """The same component or derivative of another terminal."""
    if isinstance(leaf, classes.Terminal):
        return terminal
    first, *others = leaf.ufl_operands
    return leaf._ufl_expr_reconstruct_(with_terminal(first, terminal), *others)


def position_of(leaf: Expr) -> tuple[int, tuple[int, ...]]:
    """How often a leaf is differentiated, and its indices."""
    order, indices = 0, ()
    if isinstance(leaf, classes.Indexed):
        leaf, indices = leaf.ufl_operands
    while isinstance(leaf, classes.Grad):
        leaf, order = leaf.ufl_operands[0], order + 1
    return order, tuple(map(int, indices))


def leaves_of(scalar: Expr) -> set[Expr]:
    """All its leaves."""
    seen, waiting = {scalar}, [scalar]
    while waiting:
        if terminal_of(node := waiting.pop()) is None:
            waiting += (new := set(node.ufl_operands) - seen)
            seen |= new
    return {node for node in seen if terminal_of(node) is not None}


def reshaped(scalars: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The tensor with these components, the last index running fastest."""
    if not shape:
        return scalars[0]
    step = len(scalars) // shape[0]
    parts = (scalars[start : start + step] for start in range(0, len(scalars), step))
    return ufl.as_tensor([reshaped(part, shape[1:]) for part in parts])


def components(value: Expr) -> list[Expr]:
    """The inverse of `reshaped`."""
    return [value[index] if index else value for index in np.ndindex(value.ufl_shape)]


def rewritten(scalar: Expr, on_leaf: Callable[[Expr, Side], Expr]) -> Expr:
    """The expression with each leaf replaced."""
    known: dict[tuple[Expr, Side], Expr] = {}

    def visit(node: Expr, side: Side) -> Expr:
        if (node, side) not in known:
            if terminal_of(node) is not None:
                known[node, side] = ufl.as_ufl(on_leaf(node, side))
            else:
                inner = node.side() if isinstance(node, classes.Restricted) else side
                operands = [visit(operand, inner) for operand in node.ufl_operands]
                known[node, side] = ufl.as_ufl(node._ufl_expr_reconstruct_(*operands))
        return known[node, side]

    return visit(scalar, None)
