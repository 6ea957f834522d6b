"""Whether a load vanishes on the null space, as it must for there to be a solution."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..distributed.ranks import summed, triangle
from ..formulas.expressions import ZERO, Expression, apply
from ..online.conditions import Condition, Conditions
from .affine import AffineSystem

# Relative to a load's absolute sum: what quadrature and interpolation usually leave of a balance,
# and what they may leave on a coarse mesh.
_USUAL, _MOST = 1e-3, 2e-2
_ROUND_OFF = 1e-11
_DIRECTIONS = 6
_REMEDY = (
    "Balance them on the mesh: subtract the assembled mean of an interpolated source, or let walls "
    "and not a lid hold at the corners."
)
_REFUSAL = (
    "The load is not compatible at {mu}. As a and bcs fix the solution only up to a constant, a "
    "rigid motion or a Function of nullspace, there is a solution only if sources and fluxes, "
    f"inflow and outflow, or forces and moments balance. {_REMEDY} Or add a physical boundary "
    "condition; pinning one dof would hide a point load there."
)
_DOUBT = (
    f"The load is compatible only to between {_USUAL:.1%} and {_MOST:.0%}, and its excess is "
    "spread evenly. That is right if only the mesh keeps sources and fluxes, or inflow and "
    f"outflow, from balancing. {_REMEDY}"
)


def compatibility(system: AffineSystem, vectors: np.ndarray, load_sizes: np.ndarray) -> Conditions:
    """For a load that is not yet balanced, and whose entries had `load_sizes` before cancelling."""
    comm, loads, phi = system.comm, system.vectors(system.load), list(system.load.coefficients)
    conditions = []
    for vector in vectors:
        shares = loads * vector.conj()
        totals, sums = summed(comm, shares.sum(axis=1)), summed(comm, np.abs(shares).sum(axis=1))
        noise = _ROUND_OFF * summed(comm, load_sizes @ np.abs(vector))
        if comm.bcast((np.abs(totals) > _USUAL * sums + noise).any()):
            excess = apply("abs", _combined(phi, totals)) - _in_magnitudes(phi, noise)
            size = apply("min", _in_magnitudes(phi, sums), _size_of_sum(comm, phi, shares, sums))
            conditions.append(Condition(excess - _MOST * size, _REFUSAL))
            conditions.append(Condition(excess - _USUAL * size, _DOUBT, refuses=False))
    return Conditions(conditions)


def _size_of_sum(
    comm: MPI.Comm, phi: list[Expression], shares: np.ndarray, sums: np.ndarray
) -> Expression:
    """A bound of the absolute sum of Σ φⱼ bⱼ that sees terms cancel, by Cauchy and Schwarz."""
    scales = np.where(sums > 0, sums, 1)
    shares = shares / scales[:, None]
    weights = np.abs(shares).mean(axis=0)  # They sum to one at most.
    rows = shares[:, weights > 0] / np.sqrt(weights[weights > 0])
    _, values, right = comm.bcast(np.linalg.svd(triangle(comm, rows.T)))
    factor = values[:, None] * right * scales
    first, rest = factor[:_DIRECTIONS], np.linalg.norm(factor[_DIRECTIONS:], axis=0)
    square = sum((apply("abs", _combined(phi, row)) ** 2 for row in first), ZERO)
    return apply("sqrt", square) + _in_magnitudes(phi, rest)


def _combined(phi: Sequence[Expression], values: np.ndarray) -> Expression:
    return sum((own * value for own, value in zip(phi, values, strict=True)), ZERO)


def _in_magnitudes(phi: Sequence[Expression], values: np.ndarray) -> Expression:
    return _combined([apply("abs", own) for own in phi], values)
