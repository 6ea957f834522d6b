"""DOLFINx's assembly of the untouched forms, which shares no term with a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..distributed.arrays import (
    destroying,
    entries,
    multiply,
    random_block,
    row_sizes,
    scaled,
    to_local,
    to_mat,
)
from ..distributed.ranks import any_rank, largest
from ..formulas.expressions import ONE
from ..system.affine import AffineSystem
from ..system.terms import AffineSum, LocalTerm
from .blocks import BlockForm
from .data import ReadData
from .dirichlet import BoundaryData
from .outputs import Outputs, output_label
from .points import total_load
from .state import State

_ROUND_OFF = 1e-13
# Interpolation is refined until it is this close to its tolerance, or else training has warned.
_INTERPOLATION_SLACK = 100


@dataclass(frozen=True)
class Assembled:
    """The problem at `mu`, as a `system` with one term in each sum and a nodal lifting.

    `load_size` is the largest entry of L, at the Dirichlet dofs too.
    """

    mu: np.ndarray
    system: AffineSystem
    load_size: float

    def disagreement(self, split: AffineSystem, tolerance: float) -> str | None:
        """The first argument of the forms with a row that the sums of `split` miss, if any."""
        exact, comm, free = self.system, split.comm, split.layout.free
        probe = random_block(comm, 1, len(free)) * free
        slack = _ROUND_OFF + _INTERPOLATION_SLACK * split.interpolation_tolerance

        def rows(terms: AffineSum, is_matrix: bool) -> np.ndarray:
            """The sum, or its product with the probe; and how large its terms are."""
            if is_matrix:
                values = multiply(terms.tensors, probe)[0]
                sizes = np.reshape([row_sizes(matrix) for matrix in terms.tensors], values.shape)
            else:
                sizes = np.abs(values := split.vectors(terms))
            weights = terms.coefficients(self.mu[None])[0]
            return np.array([weights @ values, self._magnitudes(terms) @ sizes])

        def differ(ours: np.ndarray, theirs: np.ndarray, floor: float = 0.0) -> bool:
            sizes = (ours[1] + theirs[1]).real
            allowed = tolerance * sizes + slack * (largest(comm, sizes) + floor)
            return any_rank(comm, (np.abs(ours[0] - theirs[0]) > allowed).any())

        operator, lifting = rows(exact.operator, True), rows(split.lifting, False)
        if differ(rows(split.operator, True), operator):
            return "a"
        if differ(lifting * ~free, rows(exact.lifting, False)):
            return "bcs"
        # The two loads differ by the operator on the part of our lifting inside the domain.
        inside = multiply(exact.operator.tensors, lifting[:1] * free)[0, 0]
        lifted = np.array([inside, operator[1] * largest(comm, lifting[1])])
        if differ(rows(split.load, False) + lifted, rows(exact.load, False), self.load_size):
            return "L"
        for name in split.outputs:
            for places, terms in split.parts_of(name).items():
                theirs, is_matrix = exact.parts_of(name)[places], len(places) == 2
                if differ(rows(terms, is_matrix), rows(theirs, is_matrix)):
                    return output_label(name)
        return None

    def confirms(self, split: AffineSystem, values: np.ndarray) -> bool:
        """Whether a solution of `split`, without its lifting, solves this problem just as well.

        That is so if each row's two residuals differ by no more than the round-off of assembly.
        """
        exact, mu, free = self.system, self.mu, split.layout.free
        lifting, boundary = (system.vector_at(system.lifting, mu) for system in (split, exact))
        gaps = exact.residual(mu, values + lifting - boundary) - split.residual(mu, values)
        with destroying(to_mat(split.comm, abs(to_local(*exact.operator.tensors)))) as matrices:
            sizes = multiply(matrices, (np.abs(values) + np.abs(lifting))[None])[0, 0].real
        sizes += np.abs(exact.vector_at(exact.load, mu)) + np.abs(boundary)
        gaps = np.where(free, gaps, lifting - boundary)
        return not any_rank(split.comm, (np.abs(gaps) > _ROUND_OFF * sizes).any())

    def _magnitudes(self, terms: AffineSum) -> np.ndarray:
        """The size of each θ here or nearby: at its zero, a θ is all round-off."""
        near = self.mu * (1 + 1e-2 * np.cos(np.arange(len(self.mu))))
        values = terms.coefficients.unchecked(np.array([self.mu, near]))
        return np.array([np.nan_to_num(np.abs(value), posinf=0).max() for value in values])


@dataclass(frozen=True)
class Reference:
    """What is needed to assemble the user's problem as ``LinearProblem`` would."""

    state: State
    data: ReadData
    operator: BlockForm
    load: BlockForm
    point_loads: list[LocalTerm]
    boundary: BoundaryData
    outputs: Outputs

    def point_load(self, mu: np.ndarray) -> np.ndarray | int:
        """The sum of the point loads."""
        return total_load(self.point_loads, mu)

    @staticmethod
    def require_finite(like: AffineSystem, mu: np.ndarray, parts: dict[str, Any]) -> None:
        """Refuse what was assembled for one of the user's arguments, unless it is."""
        for name, values in parts.items():
            if largest(like.comm, entries(values)) == np.inf:
                raise ValueError(
                    f"{name} is not finite at mu = ({like.parameters.describe(mu)}). Keep mu where "
                    "the forms are defined."
                )

    @contextmanager
    def assembled(self, like: AffineSystem, mu: np.ndarray) -> Iterator[Assembled]:
        """The problem at `mu`, with the norm and the dofs of `like`. It is freed afterwards."""
        comm, free = like.comm, like.layout.free
        with self.data.as_read(), self.state.at(mu):
            matrix, load = self.operator.assemble(), self.load.assemble()
            lifting = self.boundary.values(mu)
            outputs = self.outputs.terms(lambda form: [LocalTerm(ONE, form.assemble())])
        load += self.point_load(mu)
        self.require_finite(like, mu, {"a": matrix, "L": load, "bcs": lifting})
        with destroying(to_mat(comm, matrix)) as (whole,):
            lifted = like.balanced(load - multiply([whole], lifting[None])[0])[0]
            matrix = scaled(whole, free)
        sums = [AffineSum(comm, [LocalTerm(ONE, values)]) for values in (matrix, lifted, lifting)]
        system = replace(
            like.with_outputs(outputs),
            operator=sums[0],
            signs=(0,),
            load=sums[1],
            load_scales=np.zeros(1),
            lifting=sums[2],
        )
        sums += [*system.outputs.values(), *system.output_parts.values()]
        with destroying(*(tensor for terms in sums for tensor in terms.tensors)):
            yield Assembled(mu, system, largest(comm, load))
