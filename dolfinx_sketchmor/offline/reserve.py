"""How many vectors the reserve needs, and what it estimates during training."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..online.dense import row_norms
from .basis import Basis
from .settings import Settings
from .sketcher import NEGLIGIBLE
from .sweep import Indicator

# Whatever is smaller than this, relative to the solution, may be the error of the full solve.
NOISE = 1e-9
# By which factor the estimate may miss before the reserve grows, and before the user is warned.
_TOLERATED_FACTOR = 1.5
_DOUBTFUL_FACTOR = 2.0
_UNTESTED = 1e300
# An output is one number, so what the reserve leaves of the error is not averaged out in it.
_SHARE_FOR_OUTPUTS = 0.3
_MOST_FOR_OUTPUTS = 24
_SAMPLES = 9


class Tests(NamedTuple):
    """The estimate against true errors.

    Attributes:
        factors: By how much it misses their norms, up or down.
        shares: How much of each error vector it misses.
    """

    factors: np.ndarray
    shares: np.ndarray

    @property
    def mismatch(self) -> float:
        """The typical factor."""
        return mismatch(self.factors)


def mismatch(factors: np.ndarray | list[float]) -> float:
    """The typical one by which an estimate has missed its tests, or a sign that it had none."""
    return float(np.median(factors)) if len(factors) else _UNTESTED


def doubts(mismatch: float | None, count: int) -> list[str]:
    """A warning if a reserve of `count` vectors has failed its last tests."""
    if mismatch is None or mismatch <= _DOUBTFUL_FACTOR:
        return []
    finding = f"missed the true error by a factor of {mismatch:.2g} in full solves"
    if mismatch == _UNTESTED:
        finding = "could not be tested"
    return [
        f"With a reserve of {count}, the error estimates {finding}. Do not rely on them: check "
        f"with validate, or call extend(reserve={2 * count + 2})."
    ]


def has_room(basis: Basis) -> bool:
    """Whether the sketch has rows enough for another vector that nobody has asked for."""
    return len(basis) < basis.sketcher.rows // 2


def least_reserve(size: int) -> int:
    """What a basis of this size gets before any test."""
    return size // 4 + 2


def shortfall(basis: Basis, size: int, tests: Callable[[], Tests]) -> int:
    """How many vectors the reserve behind the first `size` lacks before it is tested again."""
    count = len(basis) - size
    if count < (least := least_reserve(size)):
        return min(least - count, basis.sketcher.rows // 2 - len(basis))
    if count >= size + 20:  # It does not help.
        return 0
    factors, shares = tests()
    # Galerkin orthogonality takes a part of an output's error away, which other projections keep.
    most = max(_MOST_FOR_OUTPUTS, 0 if basis.projection_name == "galerkin" else 2 * size // 3)
    is_for_outputs = bool(basis.system.outputs) and count < most
    is_off = not len(factors) or factors.max() > _TOLERATED_FACTOR
    return int(is_off or (is_for_outputs and shares.max(initial=0) > _SHARE_FOR_OUTPUTS))


def relative_errors(basis: Basis, size: int, settings: Settings) -> Indicator:
    """The estimated relative error on the first `size` vectors, in the field that is worst."""
    solve, scales, psi = basis.error_estimator(), basis.scales(), basis.system.lifting.coefficients

    def worst_field(mu: np.ndarray) -> np.ndarray:
        errors, sizes = scales.norms(psi(mu), *solve(mu, size, len(basis)))
        counts = (sizes > least_share(settings) * sizes[0]) & (errors > NEGLIGIBLE * sizes[0])
        counts[0] = sizes[0] > 0
        return np.divide(errors, sizes, out=np.zeros(errors.shape), where=counts).max(axis=0)

    return worst_field if len(basis) else lambda mu: np.zeros(len(mu))


def round_off(basis: Basis) -> np.ndarray:
    """`ErrorScales.round_off`. A snapshot near a resonance has far more, so this is a median."""
    return np.median(_misses(basis), axis=1)


def largest_round_off(basis: Basis) -> float:
    """A relative error of the field that is known to occur."""
    return float(_misses(basis)[0].max())


def _misses(basis: Basis) -> np.ndarray:
    """How far the basis misses solutions that lie in its span, (1 + outputs, solutions)."""
    system, (mu, known) = basis.system, (rows[-_SAMPLES:] for rows in basis.stacked_samples())
    if not known.size:
        return np.zeros((1 + len(system.outputs), 1))
    found = basis.nested_coordinates(mu, [len(basis)])[0]
    errors, psi = known - found, system.lifting.coefficients(mu)
    field, sizes = (norms[0] for norms in basis.scales().norms(psi, found, errors))
    misses, terms = [field], errors @ basis.outputs
    for name, output in system.outputs.items():
        if name in system.quadratic:
            misses.append(2 * field)
        else:
            own, terms = np.split(terms, [len(output)], axis=1)
            misses.append(np.abs(np.sum(output.coefficients(mu) * own, axis=1)))
    return system.comm.bcast(misses / np.maximum(sizes, 1e-300))


def least_share(settings: Settings) -> float:
    """A field that has less of the solution is not judged: it may be what the solver leaves."""
    return float(np.clip(100 * solver_noise(settings), NOISE, 0.1))


def solver_noise(settings: Settings) -> float:
    """The relative error that the user's own solver may leave."""
    return float((settings.petsc_options or {}).get("ksp_rtol") or 0)


def tested(
    basis: Basis,
    size: int,
    settings: Settings,
    mu: np.ndarray,
    solutions: np.ndarray,
    widths: Sequence[int],
) -> Tests:
    """The estimate for the first `size` vectors against the true error, at each row of `mu`.

    `solutions` are the sketches of the full solutions there, under the estimate's rows. The
    estimate uses as many vectors as `widths` says: one number for each row, or one for all.
    """
    solve, scales = basis.error_estimator(), basis.scales()
    found = [
        solve(rows, size, w) for rows, w in zip(np.split(mu, len(widths)), widths, strict=True)
    ]
    coordinates, errors = map(np.vstack, zip(*found, strict=True))
    true = solutions - coordinates @ basis.checking
    psi = basis.system.lifting.coefficients(mu)
    estimates, sizes = (norms[0] for norms in scales.norms(psi, coordinates, errors))
    floor = max(NOISE, solver_noise(settings)) * sizes + 1e-300
    norms = np.maximum(row_norms(true), floor)
    ratios = np.maximum(estimates, floor) / norms
    shares = np.maximum(row_norms(true - errors @ basis.checking) - floor, 0) / norms
    return basis.system.comm.bcast(Tests(np.maximum(ratios, 1 / ratios), shares))
