"""Finds sharp resonances between the training points, which minimal residuals flatten.

Let a mode be damped by σ, and let the basis hold it up to a residual ε. Minres gets its amplitude
wrong by about ε²/σ², and Galerkin on a symmetric operator by only ε²/σ. No training point need be
near enough to a peak to show that.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from ..online.dense import combine, row_norms
from ..online.projections import Galerkin
from ..parameters.sets import spread
from .basis import Basis

_SAMPLED_POINTS = 32
_MOST_PEAKS = 8
# Without damping there is no solution at the peak itself, so its flanks are tried too.
_FLANKS = np.array([[0], [1e-6], [1e-4]])
_MARGIN = 10


def flattens_peaks(basis: Basis, size: int, mu_train: np.ndarray, goal: float) -> bool:
    """Whether minres on the first `size` vectors misses `goal` at a peak where Galerkin is good."""
    system = basis.system
    if not (size and basis.kept and (system.is_symmetric or system.hermitian_terms.all())):
        return False
    with basis.sketcher.watch("projection"):
        galerkin = basis.classical_galerkin()
    basis.projection()  # The search runs on one rank, and must not communicate.

    def matrix(mu: np.ndarray) -> np.ndarray:
        return combine(system.operator.coefficients(mu[None]), galerkin.matrices)[0]

    is_flattened = False
    # The forms need not be defined between the training points.
    with suppress(ValueError, RuntimeError):
        crossings = _crossings(matrix, mu_train) if system.comm.rank == 0 else ()
        is_flattened = any(_is_flattened(basis, size, galerkin, goal, *c) for c in crossings)
    return system.comm.bcast(is_flattened)


def _crossings(
    matrix: Callable[[np.ndarray], np.ndarray], mu_train: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Points at which an eigenvalue changes its sign, each with a training point nearby."""
    # A sweep may have a resonance just before its end.
    extremes = np.unique([mu_train.real.argmin(axis=0), mu_train.real.argmax(axis=0)])
    points = np.vstack([spread(rows, _SAMPLED_POINTS) for rows in (mu_train, mu_train[extremes])])
    # The equation may have been multiplied by i, or by any other phase.
    square = np.sum((example := matrix(points[0])) * example.T)
    turn = np.exp(-0.5j * np.angle(square)) if np.iscomplexobj(square) else 1

    def part(mu: np.ndarray, sign: int) -> np.ndarray:
        turned = turn * matrix(mu)
        return turned + sign * turned.conj().T

    def on_the_way(t: float, first: np.ndarray, last: np.ndarray, index: int) -> float:
        return np.linalg.eigvalsh(part(first + t * (last - first), 1))[index]

    # Of the points with as many negative eigenvalues, the least damped one stays.
    by_damping = sorted(points, key=lambda mu: -float(np.linalg.norm(part(mu, -1))))
    by_count = {np.count_nonzero(np.linalg.eigvalsh(part(mu, 1)) < 0): mu for mu in by_damping}
    ways = [
        (by_count[low], by_count[high], index)
        for low, high in pairwise(sorted(by_count))
        for index in range(low, high)
    ]
    # The highest modes are those that a basis holds least well.
    for first, last, index in ways[::-1][:: len(ways) // _MOST_PEAKS + 1]:
        t = brentq(on_the_way, 0, 1, (first, last, index), xtol=1e-12)
        yield first + t * (last - first), first if t > 0.5 else last


def _is_flattened(
    basis: Basis, size: int, galerkin: Galerkin, goal: float, peak: np.ndarray, beside: np.ndarray
) -> bool:
    operator, load = basis.system.operator.coefficients, basis.system.load.coefficients
    # A saddle point has spurious crossings, at which the operator itself is far from singular.
    matrices = map(basis.working().matrix, operator(np.array([peak, beside])))
    at_peak, nearby = (np.linalg.svd(matrix, compute_uv=False)[-1] for matrix in matrices)
    if _MARGIN * at_peak > nearby:
        return False
    mu = peak + _FLANKS * (beside - peak)
    coarse, fine = galerkin.solve_nested(operator(mu), load(mu), [size, len(basis)])
    errors = row_norms(basis.nested_coordinates(mu, [size])[0] - fine)
    return bool(np.any(errors > goal * row_norms(fine) + _MARGIN * row_norms(coarse - fine)))
