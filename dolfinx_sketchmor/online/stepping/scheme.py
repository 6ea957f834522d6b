"""A linear time-stepping scheme as numbers: the weights of its terms at each step.

A step solves Σᵢ T(ν, i) xᵢ = b(ν) for x₀. The *slots* x₀, x₁, … are the new solution and the J
states, and T(ν, i) = Σ θ(ν, i) T is a sum of one list of matrices for all slots. State j then
becomes Σᵢ αⱼᵢ(ν) xᵢ.

Each slot is a vector that vanishes at the Dirichlet dofs, plus a combination of *fixed* vectors:
liftings and initial states. Their weights need no solve, so what they add is part of b.

All formulas are functions of a *point* ν. It holds μ, the time and the signals, two selectors of a
slot, and the states' weights of the fixed vectors.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...formulas.coefficients import Coefficients
from .inputs import Inputs

BLOCK = 128


class Drive(NamedTuple):
    """A batch at a block of steps. The axis of steps has length one where nothing changes.

    Attributes:
        steps: Those of the block.
        points: ν, shape (count, steps, width).
        theta: Shape (count, steps, slots, m).
        alpha: Shape (count, steps, J, slots).
        phi: The weights of the load terms, shape (count, steps, l).
        fixed: Each slot's weights of the fixed vectors, shape (count, steps, slots, vectors).
        steady_theta: The operator on a solution that stays as it is, shape (count, steps, 1, m).
        steady_phi: The load of such a solution.
    """

    steps: slice
    points: np.ndarray
    theta: np.ndarray
    alpha: np.ndarray
    phi: np.ndarray
    fixed: np.ndarray
    steady_theta: np.ndarray
    steady_phi: np.ndarray


@dataclass(frozen=True)
class Scheme:
    """The formulas of a scheme, and its inputs at each step.

    Attributes:
        lifting: The new solution's weights of the fixed vectors.
        updates: α, row by row.
        initial: For each state, its first weights of the fixed vectors and then of the *seeds*:
            vectors that the basis begins with.
        baseline: Other values of the inputs. If there are any, the scheme gives only the change
            from their trajectory, which starts at zero.
    """

    inputs: Inputs
    operator: Coefficients
    load: Coefficients
    lifting: Coefficients
    updates: Coefficients
    initial: Coefficients
    baseline: np.ndarray | None = None

    @property
    def steps(self) -> int:
        """Their number."""
        return len(self.inputs.values)

    @cached_property
    def is_constant(self) -> bool:
        """Whether all steps have the same matrices and updates."""
        return not (self.inputs.change(self.operator) or self.inputs.change(self.updates))

    def with_signals(self, signals: Mapping[str, Any] | None) -> Scheme:
        """The same with the user's argument `signals` in place of its own."""
        return self if signals is None else replace(self, inputs=self.inputs.replaced(signals))

    def with_values(self, values: np.ndarray, baseline: np.ndarray | None = None) -> Scheme:
        """The same for other tables of the inputs."""
        return replace(self, inputs=replace(self.inputs, values=values), baseline=baseline)

    def blocks(self, length: int = BLOCK) -> list[slice]:
        """The steps, so many at a time."""
        return [slice(i, min(i + length, self.steps)) for i in range(0, self.steps, length)]

    def at(self, formulas: Coefficients, points: np.ndarray) -> np.ndarray:
        """Their values (count, steps, terms), at one step only if they do not change."""
        return _values(formulas, points if self.inputs.change(formulas) else points[:, :1])

    def by_slot(self, formulas: Coefficients, points: np.ndarray, degree: int) -> np.ndarray:
        """The same for each choice of `degree` slots, with those axes before the last."""
        points = (points if self.inputs.change(formulas) else points[:, :1]).copy()
        slots, found = self.inputs.slots, []
        for choice in product(np.eye(slots), repeat=degree):
            for columns, unit in zip(self.inputs.selectors, choice, strict=False):
                points[..., columns] = unit
            found.append(_values(formulas, points))
        return np.stack(found, axis=2).reshape(*points.shape[:2], *[slots] * degree, len(formulas))

    def start(self, mu: np.ndarray, formulas: Coefficients | None = None) -> list[np.ndarray]:
        """The states' weights (count, J, vectors) of the fixed vectors, and those of the seeds.

        `formulas` may take the place of `initial`.
        """
        points = self.inputs.points(mu, self.inputs.start[None])[:, 0]
        weights = (formulas or self.initial)(points) * (self.baseline is None)
        states = self.inputs.slots - 1
        weights = weights.reshape(len(mu), states, len(self.initial) // states)
        return np.split(weights, [len(self.lifting)], axis=2)

    def drives(self, mu: np.ndarray, length: int = BLOCK) -> Iterator[Drive]:
        """The weights for a batch, `length` steps at a time."""
        own = self._drives(mu, self.inputs.values, length)
        if self.baseline is None:
            return own
        return map(_difference, own, self._drives(mu, self.baseline, length))

    def _drives(self, mu: np.ndarray, values: np.ndarray, length: int) -> Iterator[Drive]:
        inputs, (states, _) = self.inputs, self.start(mu)
        for steps in self.blocks(length):
            points = inputs.points(mu, values[steps])
            shape = *points.shape[:2], inputs.slots, len(self.lifting)
            if not (steps.start and self.is_constant):
                theta = self.by_slot(self.operator, points, 1)
                alpha = self.as_updates(self.at(self.updates, points))
                at_rest = _at_rest(alpha[:, :1])
                steady_theta = at_rest.swapaxes(2, 3) @ theta
            fixed = np.empty(shape, mu.dtype)
            fixed[:, :, 0] = _values(self.lifting, points)
            states = carried(alpha, fixed, states)
            phi = steady_phi = self.loads(self.load, points, fixed)
            if fixed.size:
                steady_phi = self.loads(self.load, points, at_rest * fixed[:, :, :1])
            yield Drive(steps, points, theta, alpha, phi, fixed, steady_theta, steady_phi)

    def as_updates(self, values: np.ndarray) -> np.ndarray:
        """The values of `updates` as matrices."""
        return values.reshape(*values.shape[:-1], self.inputs.slots - 1, self.inputs.slots)

    def loads(self, formulas: Coefficients, points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The values of formulas such as `load`, when the slots have these `fixed` weights."""
        weights = fixed[:, :, 1:].reshape(*points.shape[:2], (fixed.shape[2] - 1) * fixed.shape[3])
        return _values(formulas, np.concatenate([points, weights], axis=2))


def carried(
    alpha: np.ndarray, slots: np.ndarray, states: np.ndarray, sources: np.ndarray | None = None
) -> np.ndarray:
    """Fill in the states of `slots` from their new solutions, and give those after the last step.

    `sources` are added to the states at each step.
    """
    for step in range(slots.shape[1] if slots.size else 0):
        slots[:, step, 1:] = states
        states = alpha[:, step % alpha.shape[1]] @ slots[:, step]
        states = states if sources is None else states + sources[:, step]
    return states


def _values(formulas: Coefficients, points: np.ndarray) -> np.ndarray:
    flat = formulas(points.reshape(-1, points.shape[2]))
    return flat.reshape(*points.shape[:2], len(formulas))


def _at_rest(alpha: np.ndarray) -> np.ndarray:
    """The slots (..., slots, 1) for a solution that is one at all times."""
    new, old = alpha[..., :1], alpha[..., 1:]
    states = np.linalg.pinv(np.eye(old.shape[-1]) - old) @ new if old.any() else new
    return np.concatenate([np.ones_like(new[..., :1, :]), states], axis=-2)


def _difference(own: Drive, other: Drive) -> Drive:
    names = "phi", "fixed", "steady_phi"
    return own._replace(**{name: getattr(own, name) - getattr(other, name) for name in names})
