"""All steps of a scheme as one affine system, in the points of `online.stepping.scheme`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...distributed.arrays import destroying, multiply, random_block, scaled, to_local, to_mat
from ...distributed.ranks import largest, summed, triangle
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ZERO, Expression, parameter, substituted
from ...online.stepping.inputs import Inputs
from ...online.stepping.parts import all_points
from ...online.stepping.scheme import Scheme
from ..affine import AffineSystem
from ..terms import AffineSum, LocalTerm, shorten
from .signals import excitations

_ROUND_OFF = 1e-11
_FEW_SEEDS = 16


@dataclass(frozen=True)
class StepSystem(AffineSystem):
    """One step for states that are zero, and what it takes to go on.

    Attributes:
        couplings: The matrices, on all dofs, that the states are multiplied with in the load. Their
            coefficients are linear in the first selector.
        initial: The terms of each initial state.
    """

    couplings: Sequence[LocalTerm] = ()
    initial: Sequence[Sequence[LocalTerm]] = ()


@dataclass(frozen=True)
class Stepping:
    """The full problem.

    Attributes:
        system: Its operator is T, its liftings are the fixed vectors, and its load includes them.
        initial: The terms of each initial state, in an order that depends on them alone.
        seeds: As a block.
    """

    system: AffineSystem
    scheme: Scheme
    initial: list[AffineSum]
    seeds: np.ndarray = field(repr=False)

    @classmethod
    def of(
        cls, step: StepSystem, inputs: Inputs, updates: Coefficients, probe: np.ndarray
    ) -> Stepping:
        """`probe` is an irregular vector that is the same on any partition."""
        comm, liftings = (
            step.comm,
            map(LocalTerm, step.lifting.coefficients, step.vectors(step.lifting)),
        )
        fixed = in_order(step, list(liftings), probe)
        initial = [in_order(step, terms, probe) for terms in step.initial]
        weights, seeds = _start(step, initial, fixed, is_seeded(updates, initial))
        operator = _operator(step, inputs)
        loads = _loads_of_fixed(step, inputs, fixed)
        sizes = np.reshape([term.sizes for term in loads], (len(loads), step.layout.owned))
        own = map(LocalTerm, step.load.coefficients, step.vectors(step.load))
        system = replace(
            step,
            parameters=inputs.of_points(len(fixed)),
            operator=AffineSum(comm, operator),
            signs=tuple(term.sign for term in operator),
            load=AffineSum(comm, [*own, *loads]),
            load_scales=np.append(step.load_scales, step.inner_product.dual_norms(sizes)),
            lifting=AffineSum(comm, fixed),
        )
        scheme = Scheme(inputs, *_formulas(system), updates, Coefficients(weights))
        return cls(system, scheme, [AffineSum(comm, terms) for terms in initial], seeds)

    def with_system(self, system: AffineSystem) -> Stepping:
        """The same with its terms in another order."""
        operator, load, _ = _formulas(system)
        return replace(
            self, system=system, scheme=replace(self.scheme, operator=operator, load=load)
        )

    @cached_property
    def scenarios(self) -> list[Scheme]:
        """What a model must serve: its own signals, and whatever may replace them."""
        scheme = self.scheme
        tables = excitations(scheme.inputs, scheme.load.columns | scheme.lifting.columns)
        return [scheme, *(scheme.with_values(*pair) for pair in tables)]

    def where_defined(self, mu: np.ndarray) -> np.ndarray:
        """The rows of `mu` at which every step has a solution."""

        def is_defined(value: np.ndarray) -> bool:
            blocks = (points for own in self.scenarios for points in all_points(own, value[None]))
            return all(len(self.system.where_defined(rows)) == len(rows) for rows in blocks)

        start = self.scheme.inputs.points(mu, self.scheme.inputs.start[None])[:, 0]
        is_finite = np.ones(len(mu), bool)
        for values in self.scheme.initial.unchecked(start):
            is_finite &= np.isfinite(values)
        mu = mu[self.system.comm.bcast(is_finite)]
        return mu[[is_defined(value) for value in mu]]


def _formulas(system: AffineSystem) -> tuple[Coefficients, Coefficients, Coefficients]:
    return system.operator.coefficients, system.load.coefficients, system.lifting.coefficients


def in_order(step: AffineSystem, terms: Sequence[LocalTerm], probe: np.ndarray) -> list[LocalTerm]:
    """Formulas name a fixed vector by its place, and UFL's order of terms varies between runs."""
    terms = [term for term in terms if largest(step.comm, term.values)]
    keys = summed(step.comm, np.array([term.values @ probe for term in terms], complex))
    order = step.comm.bcast(np.argsort(keys.real + 0.7 * keys.imag, kind="stable"))
    return [terms[index] for index in order]


def is_seeded(updates: Coefficients, initial: list[list[LocalTerm]]) -> bool:
    """Whether the basis must begin with the initial states.

    A state such as Newmark's velocity never forgets its start, and divides by the step what the
    basis lacks of it. A scheme of several states does so once, which is worth a few vectors.
    """
    states = len(initial)
    links = np.reshape([own is not ZERO for own in updates], (states, states + 1))[:, 1:]
    is_lasting = np.linalg.matrix_power(links, states).any()
    return bool(is_lasting) or (states > 1 and sum(map(len, initial)) <= _FEW_SEEDS)


def _start(
    step: StepSystem, initial: list[list[LocalTerm]], fixed: list[LocalTerm], has_seeds: bool
) -> tuple[list[Expression], np.ndarray]:
    """`Scheme.initial` and the seeds. What the seeds leave of the states joins `fixed`."""
    seeds: list[np.ndarray] = []
    entries = []
    for state, terms in enumerate(initial):
        for term in terms:
            rest, size = term.values, largest(step.comm, term.values)
            if has_seeds:
                seed = step.without_lifting(rest[None])[0]
                if largest(step.comm, seed) > _ROUND_OFF * size:
                    entries.append((state, True, len(seeds), term.coefficient))
                    seeds.append(seed)
                weights, rest = _in_span(step, fixed, rest - seed, size)
                entries += [(state, False, i, w * term.coefficient) for i, w in enumerate(weights)]
            if largest(step.comm, rest) > _ROUND_OFF * size:
                entries.append((state, False, len(fixed), term.coefficient))
                fixed.append(LocalTerm(ZERO, rest))
    table = np.full((len(initial), len(fixed) + len(seeds)), ZERO)
    for state, is_seed, index, weight in entries:
        table[state, is_seed * len(fixed) + index] += weight
    block = np.array(seeds, step.parameters.dtype).reshape(len(seeds), step.layout.owned)
    return table.ravel().tolist(), block


def _in_span(
    step: StepSystem, fixed: list[LocalTerm], vector: np.ndarray, size: float
) -> tuple[list[complex], np.ndarray]:
    """Weights of `fixed` and a rest, of which one is zero: two like vectors would cancel later."""
    if not fixed or largest(step.comm, vector) <= _ROUND_OFF * size:
        return [], vector
    block = np.array([term.values for term in fixed])
    factor = triangle(step.comm, np.vstack([block, vector]).T)
    weights = step.comm.bcast(np.linalg.lstsq(factor[:, :-1], factor[:, -1])[0])
    is_among = largest(step.comm, vector - weights @ block) <= 1000 * _ROUND_OFF * size
    return (weights.tolist(), 0 * vector) if is_among else ([], vector)


def _operator(step: StepSystem, inputs: Inputs) -> list[LocalTerm]:
    column = inputs.selectors[0][0]
    is_new = parameter(column, inputs.of_points(0).labels[column])
    terms = []
    for term in step.couplings:
        with destroying(to_mat(step.comm, term.values)) as (matrix,):
            values = scaled(matrix, step.layout.free)
            _require_balanced(step, matrix)
        terms.append(replace(term, coefficient=-term.coefficient, values=values))
    for (coefficient, matrix), sign in zip(step.operator, step.signs, strict=True):
        terms.append(LocalTerm(is_new * coefficient, to_local(matrix), sign=sign))
    return shorten(step.comm, terms, by_tensors=not len(step.interpolation_errors))


def _require_balanced(step: StepSystem, matrix: object) -> None:
    if null_space := step.null_space:
        probe = random_block(step.comm, 1, step.layout.owned) * step.layout.free
        shares = null_space.vectors.conj() * multiply([matrix], probe)[0]
        totals, sizes = (summed(step.comm, own.sum(axis=1)) for own in (shares, np.abs(shares)))
        if step.comm.bcast((np.abs(totals) > 1e-8 * sizes).any()):
            raise ValueError(
                "a fixes the solution only up to a constant or a rigid motion, and the earlier "
                "states in L do not balance against that. Check the term of the time derivative."
            )


def _loads_of_fixed(step: StepSystem, inputs: Inputs, fixed: list[LocalTerm]) -> list[LocalTerm]:
    """What the states' fixed vectors add to the load."""
    if not fixed:
        return []
    labels, first = inputs.of_points(len(fixed)).labels, inputs.selectors[1].stop
    weights = np.reshape(
        [parameter(i, labels[i]) for i in range(first, len(labels))], (-1, len(fixed))
    )
    formulas = [term.coefficient for term in step.couplings]
    by_state = np.array([of_slot(formulas, inputs, unit) for unit in np.eye(inputs.slots)[1:]])
    block, loads = np.array([term.values for term in fixed]), []
    for term, own in zip(step.couplings, by_state.T, strict=True):
        matrices = (to_mat(step.comm, values) for values in (term.values, abs(term.values)))
        with destroying(*matrices) as (matrix, magnitudes):
            images = step.balanced(multiply([matrix], block)[:, 0])
            sizes = multiply([magnitudes], np.abs(block))[:, 0].real * step.layout.free
        for weight, image, size in zip(own @ weights, images, sizes, strict=True):
            if largest(step.comm, size):
                loads.append(LocalTerm(weight, image, ("the states",), sizes=size))
    return loads


def of_slot(formulas: Sequence[Expression], inputs: Inputs, slot: np.ndarray) -> list[Expression]:
    """The formulas where the first selector has the values `slot`."""
    return substituted(formulas, dict(zip(inputs.selectors[0], slot, strict=True)))
