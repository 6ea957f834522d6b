"""The terms of a flux that are affine in the unknowns, and separable in parameters and space."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from .expressions import ONE, ZERO, Expression, apply, fold, parameter, rewritten

_MOST_TERMS = 1000

# For an unknown or ONE, and a formula of the fields: the formula of the parameters beside them.
Terms = dict[tuple[Expression, Expression], Expression]


class Split(NamedTuple):
    """A formula as the sum of its `terms` and the `rest`."""

    terms: Terms
    rest: Expression = ZERO

    @property
    def is_data(self) -> bool:
        """Whether it is separable, and free of unknowns."""
        return self.rest is ZERO and all(unknown is ONE for unknown, _ in self.terms)


def split_affine(
    formulas: Iterable[Expression], unknowns: Collection[int], fields: Collection[int]
) -> list[Split]:
    """The columns that are neither `unknowns` nor `fields` are parameters.

    A product of two factors with unknowns is not multiplied out, as its terms might cancel.
    """

    def visit(node: Expression, operands: list[tuple[set[str], Split]]) -> tuple[set[str], Split]:
        kinds = set().union(*(own for own, _ in operands))
        if node.op == "parameter":
            column = node.value[0]
            kinds = {"unknown" if column in unknowns else "field" if column in fields else "nu"}
            if column in unknowns:
                return kinds, Split({(node, ONE): ONE})
        if kinds <= {"nu"}:
            return kinds, Split({} if node is ZERO else {(ONE, ONE): node})
        if kinds == {"field"}:
            return kinds, Split({(ONE, node): ONE})
        splits = [split for _, split in operands]
        if node.op == "divide" and splits[1].is_data and len(splits[1].terms) == 1:
            (((_, field), theta),) = splits[1].terms.items()
            found = _product(Split({(ONE, 1 / field): 1 / theta}), splits[0])
        elif node.op == "multiply":
            found = _product(*splits) or _product(*splits[::-1])
        elif node.op == "where" and operands[0][0] in ({"field"}, {"nu"}):
            found = _chosen(node.args[0], operands[0][0] == {"field"}, *splits[1:])
        elif node.op == "conj" and splits[0].is_data:
            pairs = splits[0].terms.items()
            found = Split({(u, apply("conj", f)): apply("conj", theta) for (u, f), theta in pairs})
        else:
            found = _sum(*splits) if node.op == "add" else None
        return kinds, found if found and found.terms else Split({}, node)

    return [split for _, split in fold(formulas, visit)]


def _sum(*splits: Split) -> Split:
    terms: Terms = {}
    for split in splits:
        for key, theta in split.terms.items():
            terms[key] = terms.get(key, ZERO) + theta
    return Split(terms, sum((split.rest for split in splits), ZERO))


def _product(data: Split, other: Split) -> Split | None:
    if not data.is_data or len(data.terms) * len(other.terms) > _MOST_TERMS:
        return None
    products = (
        Split({(unknown, first * second): a * b})
        for (_, first), a in data.terms.items()
        for (unknown, second), b in other.terms.items()
    )
    factor = sum((theta * field for (_, field), theta in data.terms.items()), ZERO)
    return _sum(*products, Split({}, factor * other.rest))


def _chosen(test: Expression, is_spatial: bool, first: Split, second: Split) -> Split:
    """Selecting, unlike multiplying by 0 or 1, hides what is undefined on the other branch."""
    parts = [Split({}, apply("where", test, first.rest, second.rest))]
    for split, order in ((first, 1), (second, -1)):
        for (unknown, field), theta in split.terms.items():
            chosen = apply("where", test, *(field if is_spatial else theta, ZERO)[::order])
            key, theta = ((unknown, chosen), theta) if is_spatial else ((unknown, field), chosen)
            parts.append(Split({key: theta}))
    return _sum(*parts)


def renumbered(formulas: Iterable[Expression], columns: Mapping[int, int]) -> list[Expression]:
    """The same with other columns in the places of these."""

    def replacement(node: Expression) -> Expression | None:
        moves = node.op == "parameter" and node.value[0] in columns
        return parameter(columns[node.value[0]], node.value[1]) if moves else None

    return rewritten(formulas, replacement)
