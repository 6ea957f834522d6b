"""A residual or an output on all quadrature points of this rank. `Functional` is its reduced form.

Here a vector is a column of owned and ghost entries, and *states* are arrays (slots, entries,
count): the new solution and the earlier ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...distributed.arrays import SCALAR
from ...distributed.ranks import summed
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import Expression
from ...formulas.program import CACHED_ENTRIES
from ...online.nonlinear.integrals import Flux, Functional, Patch


@dataclass(frozen=True)
class Cloud:
    """All points of one flux.

    Attributes:
        fields: Shape (points, fields).
        trials: For each leaf, the matrix that gives its values at the points.
        tests: The same for what multiplies each flux.
    """

    flux: Flux
    weights: np.ndarray
    fields: np.ndarray
    trials: list[sparse.csr_array]
    tests: list[sparse.csr_array]

    def fluxes(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Times the weights, (fluxes, quadrature points, count)."""
        pairs = zip(self.trials, self.flux.slots, strict=True)
        leaves = [table @ states[slot] for table, slot in pairs]
        found = np.empty((len(self.tests), len(self.weights), len(points)), SCALAR)
        step = max(CACHED_ENTRIES // len(points), 1)
        for own in (slice(start, start + step) for start in range(0, len(self.weights), step)):
            columns = [*points.T, *(leaf[own] for leaf in leaves), *self.fields[own].T[..., None]]
            self.flux.values(columns, found[:, own])
        with np.errstate(invalid="ignore"):
            found *= self.weights[:, None]
        return found

    def patch(self, chosen: np.ndarray, vectors: np.ndarray, tests: np.ndarray) -> Patch:
        """Some of the points, for these trial vectors and conjugated test vectors."""
        trials = np.empty((len(self.trials), len(chosen), vectors.shape[1]), SCALAR)
        for values, table in zip(trials, self.trials, strict=True):
            values[:] = table[chosen] @ vectors
        tested = np.stack([table[chosen] @ tests for table in self.tests], axis=1)
        weighted = tested * self.weights[chosen, None, None]
        return Patch(self.flux, self.fields[chosen], trials, weighted.astype(SCALAR))


@dataclass(eq=False)
class Integral:
    """Affine terms, and the clouds of the rest. Its values have `size` entries on this rank.

    Attributes:
        loads: The vector beside each formula of the point ν.
        matrices: The same for each formula and slot.
    """

    comm: MPI.Comm
    size: int
    loads: dict[Expression, np.ndarray] = field(default_factory=dict)
    matrices: dict[tuple[Expression, int], sparse.csr_array] = field(default_factory=dict)
    clouds: list[Cloud] = field(default_factory=list)

    def add(self, theta: Expression, values: np.ndarray, slot: int | None = None) -> None:
        """Take a load, or the matrix for a slot."""
        terms: dict = self.loads if slot is None else self.matrices
        key = theta if slot is None else (theta, slot)
        terms[key] = terms[key] + values if key in terms else values

    @property
    def formulas(self) -> Coefficients:
        """Those of all affine terms."""
        return Coefficients([*self.loads, *(theta for theta, _ in self.matrices)])

    def magnitudes(self, point: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        """How large the products are that cancel in a matrix times a state."""
        yield np.zeros(1)
        theta = Coefficients(own for own, _ in self.matrices)(point[None])[0]
        for weight, ((_, slot), matrix) in zip(theta, self.matrices.items(), strict=True):
            yield abs(weight) * abs(matrix) @ np.abs(states[slot])

    def affine(self, points: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        """The value of each affine term, (size, count)."""
        phi = Coefficients(self.loads)(points)
        for weights, load in zip(phi.T, self.loads.values(), strict=True):
            yield np.outer(load, weights)
        theta = Coefficients(own for own, _ in self.matrices)(points)
        for weights, ((_, slot), matrix) in zip(theta.T, self.matrices.items(), strict=True):
            yield (matrix @ states[slot]) * weights

    def sampled(self, fluxes: list[np.ndarray]) -> Iterator[np.ndarray]:
        """The same for each of the `fluxes` of each cloud."""
        for cloud, own in zip(self.clouds, fluxes, strict=True):
            yield from (table.T @ values for table, values in zip(cloud.tests, own, strict=True))

    def terms(self, points: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
        """Both kinds. They sum to this rank's share of the value."""
        yield np.zeros((self.size, len(points)), SCALAR)
        yield from self.affine(points, states)
        yield from self.sampled([cloud.fluxes(points, states) for cloud in self.clouds])

    def projected(self, vectors: np.ndarray, tests: np.ndarray) -> Functional:
        """The affine terms for these trial vectors and conjugated test vectors."""
        shape = vectors.shape[1], tests.shape[1]
        loads = np.array([load @ tests for load in self.loads.values()], SCALAR)
        matrices = np.array([(own @ vectors).T @ tests for own in self.matrices.values()], SCALAR)
        return Functional(
            Coefficients(self.loads),
            summed(self.comm, loads.reshape(len(loads), shape[1])),
            Coefficients(theta for theta, _ in self.matrices),
            summed(self.comm, matrices.reshape(len(matrices), *shape)),
            np.array([slot for _, slot in self.matrices], int),
        )
