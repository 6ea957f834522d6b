"""How much the error of interpolated factors harms the solution, by a few exact solves."""

from contextlib import suppress

import numpy as np

from ..parameters.sets import between
from ..solvers.failures import SolveError
from ..system.affine import AffineSystem
from .problem import Solved, Solver
from .settings import Settings
from .sketcher import Stream, seed_for

_CANDIDATES = 24
_PROBES = 3


def interpolation_gains(
    system: AffineSystem, solver: Solver, mu_train: np.ndarray, settings: Settings, solved: Solved
) -> np.ndarray | None:
    """`ErrorScales.interpolation_gains`: the largest at some badly interpolated points."""
    rng = np.random.default_rng(seed_for(settings.seed, Stream.BETWEEN))
    points = system.where_defined(between(mu_train, _CANDIDATES, rng))
    errors = system.comm.bcast(system.interpolation_errors(points).real.max(axis=1))
    gains = []
    for index in np.argsort(-errors)[: min(_PROBES, np.count_nonzero(errors))]:
        # Nobody has promised that the problem is well posed between the training points.
        with suppress(SolveError, ValueError):
            gains.append(_harm(system, solver, points[index], solved) / errors[index])
    return system.comm.bcast(np.max(gains, axis=0)) if gains else None


def _harm(system: AffineSystem, solver: Solver, mu: np.ndarray, solved: Solved) -> np.ndarray:
    """The error of the field and of each output, for a solution that is scaled to norm one."""
    ours = solver.solve(mu) + system.vector_at(system.lifting, mu)
    with solved(mu) as full:
        error, size = system.inner_product.norms(np.array([full.values - ours, full.values]))
        size = size or np.inf
        harms = [error / size]
        for name in system.outputs:
            gap = full.system.output(name, mu, full.values) - system.output(name, mu, ours)
            harms.append(abs(gap) / size ** (2 if name in system.quadratic else 1))
    return np.array(harms)
