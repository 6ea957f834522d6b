"""Empirical interpolation of one factor f(x, μ) (Barrault, Maday, Nguyen and Patera, 2004).

The interpolant is written in the factor's own snapshots, f(x, μ) ≈ Σ cₗ(μ) f(x, νₗ), so each term
is the user's form assembled at νₗ, and c(μ) solves a small system with f at the chosen points.
"""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular

from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ZERO, Expression, apply, table
from ...online.parts import DOUBTFUL_INTERPOLATION
from ...parameters.sets import between, without_repeats
from ..split_form import Expansion
from ..splitting.scalarize import UnsupportedExpression
from .factor_values import FactorValues

MAX_POINTS = 500
FINEST = 1e-13
_BATCH_ENTRIES = 1 << 23
_PIECE = 256
_CHECK_POINTS = 48
_USELESS = 0.3
_TIE = 1 - 1e-6


@dataclass(frozen=True)
class Interpolant:
    """The result for one factor. Errors are in the maximum norm, relative to the factor's.

    Attributes:
        expansion: The pairs (cₗ, νₗ).
        indicator: The error at a few further points, as a function of μ.
        report: Its size and errors, for people.
    """

    expansion: Expansion
    indicator: Expression
    report: str


def tolerance_for(tol: float) -> float:
    """How well to interpolate for a model that aims at the relative residual `tol`."""
    return max(tol / 100, FINEST) if tol else 1e-10


def interpolate(
    comm: MPI.Comm,
    factor: FactorValues,
    mu_train: np.ndarray,
    tolerance: float,
    report: Callable[[str], object],
    is_optional: bool = False,
    listed: int = 0,
) -> Interpolant:
    """Interpolate `factor` to `tolerance` at every training point, and `report` how that stands.

    One that `is_optional` is refused, and not warned of, if it needs more points than there are.
    The last `listed` entries of μ take no values but those in `mu_train`.
    """
    rng = np.random.default_rng(0)
    builder = _Builder(comm, factor)
    step = int(np.clip(_BATCH_ENTRIES // max(comm.allreduce(factor.count), 1), 16, 1024))
    # Shuffled, each batch spans the whole range, and its pivots are close to the global ones.
    batches = np.array_split(rng.permutation(mu_train), -(-len(mu_train) // step))
    # A new point can raise the errors of other batches, so all must pass without one.
    errors: list[float] = []
    for batch in itertools.cycle(batches):
        size = len(builder.selected)
        errors.append(builder.absorb(batch, tolerance, MAX_POINTS))
        if size < len(builder.selected):
            errors.clear()
        report(f"{len(builder.selected)} terms")
        if len(errors) == len(batches):
            break
    error = max(errors)
    if error > tolerance:
        raise UnsupportedExpression(
            f"contains {factor.text}, which {MAX_POINTS} terms interpolate to only {error:.1e}. "
            "Raise tol, narrow the parameter range, or make the factor smoother."
        )
    expansion, chosen = builder.expansion(), factor.at(builder.points)

    # Between the training points: an honest error, and the places where it shows.
    unseen = between(mu_train, _CHECK_POINTS, rng, listed)
    gap = builder.absorb(unseen, np.inf, size, skip_undefined=True)
    summary = f"an error of {error:.1e} on the training set and {gap:.1e} between its points"
    is_doubtful = gap > DOUBTFUL_INTERPOLATION * tolerance
    if gap > _USELESS or (is_optional and is_doubtful and size >= len(without_repeats(mu_train))):
        raise UnsupportedExpression(
            f"contains {factor.text}, which is interpolated with {summary}. Use a denser mu_train, "
            "or make the factor smoother in the parameters."
        )
    if is_doubtful:
        warnings.warn(
            f"{factor.text} is interpolated with {summary}. Use a denser mu_train.", stacklevel=2
        )
    builder.absorb(unseen, 1e-14, size + _CHECK_POINTS, skip_undefined=True)
    return Interpolant(
        expansion, builder.indicator(size, chosen), f"{factor.text}: {size} terms, {summary}"
    )


class _Builder:
    """Gaussian elimination with complete pivoting, on one batch of snapshots at a time."""

    def __init__(self, comm: MPI.Comm, factor: FactorValues) -> None:
        self._comm, self._factor = comm, factor
        self._pieces = [slice(start, start + _PIECE) for start in range(0, factor.count, _PIECE)]
        self.points = factor.no_points
        self._basis = np.empty((0, factor.count), self.points.dtype)
        self._lower = np.empty((0, 0), self.points.dtype)
        self.selected: list[np.ndarray] = []

    def _largest(self, values: np.ndarray) -> np.ndarray:
        sizes = np.array([np.abs(row).max(initial=0) for row in values])
        sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
        self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _weights(self, mu: np.ndarray) -> np.ndarray:
        values = np.empty((len(mu), len(self.points)), mu.dtype).T
        values[:] = Coefficients([self._factor.at(self.points)]).unchecked(mu)[0]
        return solve_triangular(self._lower, values, lower=True, unit_diagonal=True)

    def absorb(
        self, mu: np.ndarray, tolerance: float, limit: int, skip_undefined: bool = False
    ) -> float:
        """Add points until every row of `mu` meets `tolerance`; return the largest error."""
        rests = self._factor.values(mu)
        sizes = self._largest(rests)
        defined = sizes < np.inf
        if not defined.all():
            if not skip_undefined:
                raise UnsupportedExpression(
                    f"contains {self._factor.text}, which is not finite at "
                    f"mu = {mu[defined.argmin()].tolist()}. Remove that value from mu_train."
                )
            mu, rests, sizes = mu[defined], rests[defined], sizes[defined]
        if not len(mu):
            return 0.0
        if self.selected:
            weights = self._weights(mu).T
            for own in self._pieces:
                rests[:, own] -= weights @ self._basis[:, own]
        parts = rests.view(float)  # NumPy would divide by complex numbers.
        parts /= np.where(sizes > 0, sizes, 1)[:, None]
        added: list[np.ndarray] = []
        while True:
            errors = self._largest(rests)
            if errors.max() <= tolerance or len(self.selected) >= limit:
                break
            row = int(np.argmax(errors >= _TIE * errors.max()))
            column, earlier, point = self._pivot(rests, row, errors[row], added)
            added.append(rests[row] / column[row])
            for rest, multiple in zip(rests, column, strict=True):
                rest -= multiple * added[-1]
            self._lower = np.pad(self._lower, (0, 1))
            self._lower[-1] = np.append(earlier, 1)
            self.points = np.vstack([self.points, point])
            self.selected.append(mu[row])
        if added:
            self._basis = np.vstack([self._basis, added])
        return float(errors.max())

    def _pivot(
        self, rests: np.ndarray, row: int, size: float, added: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rests, the basis and the fields at the point where one rest is largest."""
        ties = np.flatnonzero(np.abs(rests[row]) >= _TIE * size)
        index = ties[self._factor.order[ties].argmax()] if len(ties) else None
        bids = self._comm.allgather(-np.inf if index is None else self._factor.order[index])
        root, found = int(np.argmax(bids)), None
        if self._comm.rank == root and index is not None:
            earlier = np.append(self._basis[:, index], [vector[index] for vector in added])
            found = rests[:, index].copy(), earlier, self._factor.point(index)
        return self._comm.bcast(found, root)

    def expansion(self) -> Expansion:
        """The interpolant so far. Its system is solved by LU: an inverse would lose all digits."""
        if not self.selected:
            return []
        factors = np.tril(self._lower, -1) + np.triu(self._weights(np.array(self.selected)))
        weights = apply("lu_solve", table(factors), self._factor.at(self.points))
        return [(apply("entry", weights, index), mu) for index, mu in enumerate(self.selected)]

    def indicator(self, size: int, chosen: Expression) -> Expression:
        """The error of the first `size` points' interpolant at the later points."""
        if size == len(self.selected):
            return ZERO
        further = self._factor.at(self.points[size:])
        errors, scale = further, apply("max_abs", further)
        if size:
            lower, below = self._lower[:size, :size], self._lower[size:, :size]
            extension = solve_triangular(lower, below.T, trans="T", lower=True).T
            errors = further - apply("matmul", table(extension), chosen)
            scale = apply("max", scale, apply("max_abs", chosen))
        return apply("max_abs", errors) / apply("max", scale, 1e-300)
