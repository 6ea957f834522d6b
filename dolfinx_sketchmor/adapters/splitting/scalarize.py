"""Tensor algebra written out, so that each parameter stands among scalars only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from ...distributed.arrays import SCALAR

_RECURSION_LIMIT = 20_000


@contextmanager
def deep_recursion() -> Iterator[None]:
    """A sum of n terms is a UFL tree of depth n."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


class UnsupportedExpression(Exception):
    """An expression that cannot be reduced. The message says which, and what to do."""


@contextmanager
def reading(argument: str) -> Iterator[None]:
    """Work on the user's `argument`, and name it in the ValueError if it is not supported."""
    try:
        with deep_recursion():
            yield
    except UnsupportedExpression as error:
        raise ValueError(f"{argument} {error}") from None


def lowered(expression: Expr) -> Expr:
    """The same in index notation, with derivatives of Functions and arguments only."""
    expression = apply_derivatives(apply_algebra_lowering(expression))
    return expression if SCALAR.kind == "c" else remove_complex_nodes(expression)


class Scalarizer:
    """Rewrites lowered UFL without free indices.

    UFL's own ``expand_indices`` revisits shared operands, which takes exponential time.
    """

    def __init__(self) -> None:
        self._known: dict[Any, tuple[Expr, Expr]] = {}

    def __call__(
        self, node: Expr, component: tuple[int, ...] = (), indices: dict[int, int] | None = None
    ) -> Expr:
        """One component of `node`, where `indices` gives its free indices their values."""
        indices = indices or {}
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), component, tuple(indices[index] for index in free)
        if key not in self._known:
            # Holding the node keeps its id from being reused.
            self._known[key] = node, self._rewrite(node, component, indices)
        return self._known[key][1]

    def _rewrite(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Expr:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return classes.Zero()
            case classes.Terminal() | classes.Grad() | classes.ReferenceGrad():
                return node[component] if component else node
            case classes.Indexed():
                values = (
                    int(index) if isinstance(index, classes.FixedIndex) else indices[index.count()]
                    for index in operands[1]
                )
                return self(operands[0], tuple(values), indices)
            case classes.ComponentTensor():
                bound = dict(zip((index.count() for index in operands[1]), component, strict=True))
                return self(operands[0], (), indices | bound)
            case classes.ListTensor():
                return self(operands[component[0]], component[1:], indices)
            case classes.IndexSum():
                count = node.index().count()
                return sum(
                    self(operands[0], component, indices | {count: value})
                    for value in range(node.dimension())
                )
            case classes.Variable():
                return self(operands[0], component, indices)
            case classes.BaseFormOperator() | classes.Derivative():
                raise UnsupportedExpression(
                    f"contains {node!s:.200}, and {type(node).__name__} is not supported. "
                    "Write it out with plain UFL operators."
                )
        scalars = [self(part, component if _has_shape(part) else (), indices) for part in operands]
        return ufl.as_ufl(node._ufl_expr_reconstruct_(*scalars))


def _has_shape(node: Expr) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)
