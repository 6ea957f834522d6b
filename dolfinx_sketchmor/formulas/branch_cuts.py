"""Finds parameter values at which a complex function in a θ is taken on its branch cut.

There the sign of a zero imaginary part decides between two values, such as ±i for sqrt(-1). That
sign depends on how FFCx and the C compiler arrange the formula, so only assembling can tell. It
also depends on the signs of the numbers that go in: k*k has +0 for k = 2, and -0 for k = -2. Values
that have all those signs in common are one *case*, and assembling at one of them settles it.

An interpolated factor is a sum of DOLFINx's values at training points, with NumPy's as weights. If
the two took opposite sides there, that cancels on the cut and shows only off it. So once training
has met such a cut, to be off it is a case too.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from .coefficients import Coefficients
from .expressions import Expression, apply, ordered_nodes, rewritten

_CHUNK = 4096


def _is_negative(z: np.ndarray) -> np.ndarray:
    return (z.imag == 0) & (z.real < 0)


def _is_beyond_one(z: np.ndarray) -> np.ndarray:
    return (z.imag == 0) & (np.abs(z.real) > 1)


_ON_CUT: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": _is_negative,
    "ln": _is_negative,
    "power": _is_negative,
    "acos": _is_beyond_one,
    "asin": _is_beyond_one,
    "atan": lambda z: _is_beyond_one(1j * z),
}


class BranchCuts:
    """The functions of the parameters in some lists of θ that have a cut. False if none has."""

    REMEDY = (
        "Say which you mean: write sqrt(-z) as 1j*sqrt(z) or -1j*sqrt(z), or give z a tiny "
        "imaginary part."
    )

    def __init__(self, lists: Iterable[Coefficients]) -> None:
        self._all = Coefficients(theta for coefficients in lists for theta in coefficients)
        self._nodes = [node for node in ordered_nodes(self._all) if _is_multivalued(node)]
        self._arguments = Coefficients(node.args[0] for node in self._nodes)
        self._is_interpolated = any(node.op == "table" for node in ordered_nodes(self._nodes))
        self._inputs = [Coefficients(ordered_nodes(node.args[:1])) for node in self._nodes]

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def to_check(self, mu_train: np.ndarray) -> list[int]:
        """A row for each case in a training set."""
        cases = self.cases(mu_train)
        return list((self.cases(mu_train, was_on_cut=True) if cases else cases).values())

    def cases(
        self, mu: np.ndarray, known: Iterable[bytes] = (), was_on_cut: bool = False
    ) -> dict[bytes, int]:
        """The first row of `mu` for each case that is not `known`."""
        found: dict[bytes, int] = {}
        known, all_rows = {*known}, was_on_cut and self._is_interpolated
        for start in range(0, len(mu) if self and mu.dtype.kind == "c" else 0, _CHUNK):
            part = mu[start : start + _CHUNK]
            on_cuts = self._on_cuts(part)
            # Finding out which functions matter takes longest, and is seldom needed.
            if self._cases(part, on_cuts, all_rows).keys() <= known:
                continue
            for case, row in self._cases(part, self._that_matter(part, on_cuts), all_rows).items():
                found.setdefault(case, start + row)
        return {case: row for case, row in found.items() if case not in known}

    def describe(self, mu: np.ndarray) -> str:
        """Which functions are on their cuts at one value, to be followed by that value."""
        on_cuts = self._that_matter(mu[None], self._on_cuts(mu[None]))
        nodes = [node for node, on_cut in zip(self._nodes, on_cuts, strict=True) if on_cut.any()]
        names = " or ".join(map(str, nodes or self._nodes)).replace("<table>", "…")
        return f"{names} on its branch cut{' in training, but not' * (not nodes)}"

    def _on_cuts(self, mu: np.ndarray) -> list[np.ndarray]:
        """For each function (points, rows). An interpolated one has several points of the mesh."""
        pairs = zip(self._nodes, self._arguments.unchecked(mu), strict=True)
        every_row = np.ones((1, len(mu)), bool)
        return [_ON_CUT[node.op](np.asarray(values)) & every_row for node, values in pairs]

    def _that_matter(self, mu: np.ndarray, on_cuts: list[np.ndarray]) -> list[np.ndarray]:
        """Without the rows where both sides give the same θ, as behind a conditional."""
        values, result = self._all.unchecked(mu), []
        for on_cut, other_side in zip(on_cuts, self._other_sides, strict=True):
            matters = np.zeros(len(mu), bool)
            if on_cut.any():
                for ours, theirs in zip(values, other_side.unchecked(mu), strict=True):
                    matters |= ~np.isclose(theirs, ours, rtol=1e-14, atol=0)
            result.append(on_cut & matters)
        return result

    @cached_property
    def _other_sides(self) -> list[Coefficients]:
        """All θ, with one function taken on the other side of its cut."""

        def flipped(function: Expression) -> Coefficients:
            other = apply("conj", function) * (-1 if function.op == "atan" else 1)
            return Coefficients(rewritten(self._all, {function: other}.get))

        return list(map(flipped, self._nodes))

    def _cases(self, mu: np.ndarray, on_cuts: list[np.ndarray], all_rows: bool) -> dict[bytes, int]:
        rows = np.flatnonzero(np.vstack(on_cuts).any(axis=0) | all_rows)
        if not len(rows):
            return {}
        signs = []
        for inputs, on_cut in zip(self._inputs, on_cuts, strict=True):
            signs.append(on_cut := on_cut[:, rows])
            for values in inputs.unchecked(mu[rows]):
                signs += [np.signbit(part) & on_cut for part in (values.real, values.imag)]
        cases = np.packbits(np.vstack(signs), axis=0).T
        return dict(zip(map(np.ndarray.tobytes, cases[::-1]), rows[::-1].tolist(), strict=True))


def _is_multivalued(node: Expression) -> bool:
    exponent = node.args[-1].value if node.op == "power" else None
    return node.op in _ON_CUT and not (isinstance(exponent, float) and exponent.is_integer())
