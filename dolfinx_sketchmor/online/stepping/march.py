"""The reduced scheme: the full one, tested with the basis.

That keeps every energy estimate of the full scheme, which a least-squares step would not.
"""

import numpy as np

from ..dense import combine, row_norms, solve_general
from .scheme import Drive

_PASS_COST, _PRODUCT_COST, _VECTOR_COST = 100_000, 5_000, 6


class March:
    """Takes a batch through its steps, from the coordinates (count, J, r) of its `states`.

    `matrices` (m, r, r) and `loads` (l, r) are the terms on the basis.
    """

    def __init__(
        self, matrices: np.ndarray, loads: np.ndarray, states: np.ndarray, is_constant: bool
    ) -> None:
        self._matrices, self._loads, self._states = matrices, loads, states
        self._is_constant = is_constant
        self._solved: list[np.ndarray] = []
        self._powers: list[np.ndarray] = []
        self._forcing = [row_norms(states).max(axis=1, keepdims=True)]

    @property
    def forcing(self) -> np.ndarray:
        """How much the start and then each step's load have put in, shape (count, 1 + steps)."""
        return np.hstack(self._forcing)

    def advance(self, drive: Drive, sources: np.ndarray | None = None) -> np.ndarray:
        """The slots (count, steps, slots, r) at the next block. `sources` add to the states."""
        (count, length, _), (_, states, size) = drive.phi.shape, self._states.shape
        slots = np.zeros((count, length + 1, 1 + states, size), self._states.dtype)
        if slots.size:
            slots[:, 0, 1:] = self._states
            take = self._constant_steps if self._is_constant else self._changing_steps
            forced = take(drive, slots, sources)
            self._states = slots[:, -1, 1:].copy()
            self._forcing.append(row_norms(forced))
        return slots[:, :-1]

    def _constant_steps(
        self, drive: Drive, slots: np.ndarray, sources: np.ndarray | None
    ) -> np.ndarray:
        count, length, _, size = slots.shape
        self._solved = self._solved or self._solve_once(drive.theta[:, 0])
        propagator, responses = self._solved
        slots[:, :-1, 0] = forced = drive.phi @ responses
        flat, alpha = slots.reshape(count, length, 1, -1), drive.alpha[:, 0]
        if _doubling_pays(count, length, *propagator.shape[1:]):
            slots[:, 1:, 1:] = alpha[:, None, :, :1] * forced[:, :, None]
            if sources is not None:
                slots[:, 1:, 1:] += sources
            self._powers = self._powers or [_transition(propagator, alpha)]
            _accumulate(flat[:, :, 0, size:], self._powers)
            slots[:, :-1, 0] += flat[:, :-1, 0, size:] @ propagator
            return forced
        for step in range(length - 1):
            flat[:, step, :, :size] += flat[:, step, :, size:] @ propagator
            np.matmul(alpha, slots[:, step], out=slots[:, step + 1, 1:])
            if sources is not None:
                slots[:, step + 1, 1:] += sources[:, step]
        return forced

    def _solve_once(self, theta: np.ndarray) -> list[np.ndarray]:
        """The new solution for each coordinate of the states, and for each load term, as rows."""
        own, *others = (combine(weights, self._matrices) for weights in theta.swapaxes(0, 1))
        loads = np.broadcast_to(self._loads.T, (len(own), *self._loads.T.shape))
        rows = _solve(own, np.concatenate([*others, loads], axis=2)).swapaxes(1, 2)
        propagator, responses = np.split(rows, [len(others) * own.shape[1]], axis=1)
        return [np.negative(propagator, order="C"), responses]

    def _changing_steps(
        self, drive: Drive, slots: np.ndarray, sources: np.ndarray | None
    ) -> np.ndarray:
        forced = drive.phi @ self._loads
        for step in range(forced.shape[1]):
            theta, alpha = (own[:, step % own.shape[1]] for own in (drive.theta, drive.alpha))
            rest = -images(self._matrices, theta[:, 1:], slots[:, step, 1:])
            loads = np.stack([forced[:, step], rest], axis=2)
            solved = _solve(combine(theta[:, 0], self._matrices), loads)
            slots[:, step, 0], forced[:, step] = solved.sum(axis=2), solved[..., 0]
            slots[:, step + 1, 1:] = alpha @ slots[:, step]
            if sources is not None:
                slots[:, step + 1, 1:] += sources[:, step]
        return forced


def _solve(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """With rows of one size, or the units of each equation would choose the pivots."""
    scales = 1 / np.maximum(row_norms(matrices), 1e-150)[..., None]
    return solve_general(scales * matrices, scales * loads)


def _doubling_pays(count: int, length: int, width: int, size: int) -> bool:
    """Whether a few large products beat a loop over the steps. Costs are in multiplications."""
    loop = length * (_PASS_COST + count * (_PRODUCT_COST + _VECTOR_COST * width * size))
    return count * np.log2(length) * (length + width) * width**2 < loop


def _transition(propagator: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """What a step without a load does to a row of all states' coordinates."""
    count, width, size = propagator.shape
    kept = np.einsum("cji,rs->cirjs", alpha[:, :, 1:], np.eye(size)).reshape(count, width, width)
    return kept + (alpha[:, None, :, :1] * propagator[:, :, None]).reshape(count, width, width)


def _accumulate(rows: np.ndarray, powers: list[np.ndarray]) -> None:
    """Add to each row the one before times `powers[0]`, in as many products as `powers` gets."""
    for level in range((rows.shape[1] - 1).bit_length()):
        if level == len(powers):
            powers.append(powers[-1] @ powers[-1])
        rows[:, 1 << level :] += rows[:, : -(1 << level)] @ powers[level]


def images(matrices: np.ndarray, theta: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Σᵢ T(i) xᵢ on the basis, for `theta` (..., slots, m) and `slots` (..., slots, r)."""
    weighted = theta.swapaxes(-1, -2) @ slots
    return np.tensordot(weighted, matrices, ([-2, -1], [0, 2]))
