"""A reduced residual or output: exact affine terms, and a quadrature of few points for the rest.

Both are functions of a batch of *points* ν, which hold μ and any time and signals, and of *slots*
(count, slots, width): the new solution and then any earlier states. A slot has the weights of some
fixed vectors, such as liftings, and then the coordinates in the basis.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...formulas.coefficients import Coefficients
from ...formulas.derivatives import along, differentiate
from ...formulas.expressions import parameter
from ...formulas.program import CACHED_ENTRIES, Program, cheapened
from ..dense import combine

_CACHED_BYTES = 1 << 19


@dataclass(frozen=True, eq=False)
class Flux:
    """What multiplies each value or derivative of the test function at a quadrature point.

    Attributes:
        formulas: They read the entries of ν, then the *leaves*, which are values and derivatives
            of the slots, and then the *fields*, which depend on the place alone.
        first: The column of the first leaf.
        slots: That of each leaf, in rising order.
    """

    formulas: Coefficients
    first: int
    slots: tuple[int, ...]

    @cached_property
    def values(self) -> Program:
        """The formulas."""
        return Program(self.formulas)

    @cached_property
    def linearised(self) -> Program:
        """The formulas, and then their derivatives by each leaf of the new solution."""
        formulas, leaves = cheapened(self.formulas), range(self.slots.count(0))
        slopes = (slope for leaf in leaves for slope in differentiate(formulas, self.first + leaf))
        return Program([*formulas, *slopes])

    @cached_property
    def rates(self) -> Program:
        """Their rates of change. Those of ν and of the leaves are the last columns."""
        count = self.first + len(self.slots)
        rates = {column: parameter(column - count, "rate") for column in range(count)}
        return Program(along(cheapened(self.formulas), rates))


@dataclass(frozen=True)
class Patch:
    """Quadrature points that share a flux.

    Attributes:
        fields: Shape (points, fields).
        trials: The leaves of the fixed vectors and the basis, (leaves, points, width).
        tests: Those of the conjugated test functions times the weight, (points, fluxes, rows).
    """

    flux: Flux
    fields: np.ndarray
    trials: np.ndarray
    tests: np.ndarray

    def __len__(self) -> int:
        return len(self.tests)

    def weighted(self, factors: np.ndarray) -> Patch:
        """With each weight times a factor, and without the points for which that is zero."""
        own = np.flatnonzero(factors)
        tests = self.tests[own] * factors[own, None, None]
        return Patch(self.flux, self.fields[own], self.trials.take(own, axis=1), tests)

    def _leaves(self, slots: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.trials, self.flux.slots, strict=True)
        return [table @ slots[:, slot].T for table, slot in pairs]

    def _pieces(
        self,
        program: Program,
        depth: int,
        points: np.ndarray,
        slots: np.ndarray,
        *rates: np.ndarray,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows of the batch at a time, with the results (points, depth, fluxes, rows)."""
        step, fluxes = max(16, CACHED_ENTRIES // max(len(self), 1)), self.tests.shape[1]
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            columns = [*points[rows].T, *self._leaves(slots[rows]), *self.fields.T[..., None]]
            columns += [*rates[0][rows].T, *self._leaves(rates[1][rows])] if rates else []
            count = len(points[rows])
            results = np.empty((len(self), depth * fluxes, count), slots.dtype)
            program(columns, results.swapaxes(0, 1))
            yield rows, results.reshape(len(self), depth, fluxes, count)

    def contributions(
        self, points: np.ndarray, slots: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows of the batch at a time, with what each point adds: (points, batch, rows)."""
        for rows, results in self._pieces(self.flux.values, 1, points, slots):
            yield rows, results[:, 0].swapaxes(1, 2) @ self.tests

    def add(
        self, total: np.ndarray, points: np.ndarray, slots: np.ndarray, *rates: np.ndarray
    ) -> None:
        """Add the integral to `total`; or its rate of change, given those of the arguments."""
        program = self.flux.rates if rates else self.flux.values
        for rows, results in self._pieces(program, 1, points, slots, *rates):
            total[rows] += _tested(results, self.tests)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The new solution's leaves of the basis, (points, leaves, rows); and the tests."""
        new = self.trials[
            : self.flux.slots.count(0), :, self.trials.shape[2] - self.tests.shape[2] :
        ]
        return np.ascontiguousarray(new.swapaxes(0, 1)), self.tests

    @cached_property
    def _single_tables(self) -> tuple[np.ndarray, ...]:
        single = np.complex64 if self.tests.dtype.kind == "c" else np.float32
        return tuple(table.astype(single) for table in self._tables)

    def add_linearised(
        self,
        total: np.ndarray,
        transposes: np.ndarray,
        points: np.ndarray,
        slots: np.ndarray,
        in_single: bool,
    ) -> None:
        """Add the integral to `total`, and the transpose of its Jacobian to `transposes`."""
        trials, tests = self._single_tables if in_single else self._tables
        (_, leaves, size), fluxes = trials.shape, tests.shape[1]
        for rows, results in self._pieces(self.flux.linearised, 1 + leaves, points, slots):
            total[rows] += _tested(results[:, 0], self.tests)
            count, slopes = results.shape[3], results[:, 1:].astype(tests.dtype, copy=False)
            slopes = slopes.reshape(len(self), leaves, fluxes * count).swapaxes(1, 2)
            step = max(64 // fluxes, _CACHED_BYTES // (fluxes * count * size * tests.itemsize), 1)
            pieces = (slice(start, start + step) for start in range(0, len(self), step))
            sums = np.zeros((count * size, size), tests.dtype)
            for own in pieces:
                sums += _tested((slopes[own] @ trials[own]).reshape(-1, count * size), tests[own])
            transposes[rows] += sums.reshape(count, size, size)


def _tested(values: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """The sum over points and fluxes, with the axis of the test functions last."""
    length = tests.shape[0] * tests.shape[1]
    return values.reshape(length, values.shape[-1]).T @ tests.reshape(length, tests.shape[2])


@dataclass(frozen=True)
class Functional:
    """Σ φ(ν) b + Σ θ(ν) z A, for the z in each term's slot, plus the integrals of the patches.

    Attributes:
        loads: The b, (l, rows). A residual has a row for each basis vector, and an output one.
        matrices: The A, (m, width, rows).
        slots: That of each A.
    """

    phi: Coefficients
    loads: np.ndarray
    theta: Coefficients
    matrices: np.ndarray
    slots: np.ndarray
    patches: tuple[Patch, ...] = ()

    @property
    def rows(self) -> int:
        """The number of its values."""
        return self.loads.shape[1]

    @property
    def point_count(self) -> int:
        """The number of its quadrature points."""
        return sum(map(len, self.patches))

    def _linear(self, theta: np.ndarray, slots: np.ndarray) -> np.ndarray:
        terms, width, rows = self.matrices.shape
        weighted = (theta[..., None] * slots[:, self.slots]).reshape(len(slots), terms * width)
        return weighted @ self.matrices.reshape(terms * width, rows)

    def __call__(self, points: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The values, (count, rows)."""
        total = combine(self.phi(points), self.loads) + self._linear(self.theta(points), slots)
        for patch in self.patches:
            patch.add(total, points, slots)
        return total

    def linearised(
        self, points: np.ndarray, slots: np.ndarray, in_single: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """A residual, and its Jacobian by the coordinates of the new solution.

        That may be summed over the points `in_single` precision.
        """
        theta, fixed = self.theta(points), self.matrices.shape[1] - self.rows
        total = combine(self.phi(points), self.loads) + self._linear(theta, slots)
        transposes = combine(theta * (self.slots == 0), self.matrices)[:, fixed:]
        for patch in self.patches if self.rows else ():
            patch.add_linearised(total, transposes, points, slots, in_single)
        return total, transposes.swapaxes(1, 2)

    def slope(
        self, points: np.ndarray, slots: np.ndarray, index: int, slopes: np.ndarray
    ) -> np.ndarray:
        """The derivative along one entry of ν, along which the slots have these `slopes`."""
        total = combine(self.phi.derivative(index)(points), self.loads)
        total += self._linear(self.theta.derivative(index)(points), slots)
        total += self._linear(self.theta(points), slopes)
        direction = np.zeros_like(points)
        direction[:, index] = 1
        for patch in self.patches:
            patch.add(total, points, slots, direction, slopes)
        return total

    def cut(self, width: int, rows: int) -> Functional:
        """The same on the first vectors."""
        patches = (
            replace(own, trials=own.trials[..., :width].copy(), tests=own.tests[..., :rows].copy())
            for own in self.patches
        )
        loads, matrices = self.loads[:, :rows].copy(), self.matrices[:, :width, :rows].copy()
        return replace(self, loads=loads, matrices=matrices, patches=tuple(patches))
