"""Multigrid for Σ θᵢAᵢ whose coarse matrices are affine sums too.

With the interpolation kept, half of GAMG's time goes into the products PᵀA(μ)P and the eigenvalue
estimates of its smoothers. Here the products are taken once for each term, and Gauss-Seidel needs
no estimates.
"""

import numpy as np
from scipy import sparse

from ..distributed.termination import safe_point
from .linear import LinearSolver
from .multigrid import Multigrid, interpolations_of
from .summed_matrix import SummedMatrix


class AffineMultigrid(Multigrid):
    """On the hierarchy that `gamg` has built for the real terms of `fine`."""

    def __init__(self, fine: SummedMatrix, gamg: LinearSolver, weights: np.ndarray) -> None:
        gamg.set_up()  # A solve with a zero load does not.
        interpolations, self._sums = interpolations_of(gamg.ksp), [fine]
        for interpolation in interpolations:
            self._sums.append(self._sums[-1].coarsened(interpolation))
        super().__init__(fine.comm, self._levels(weights), interpolations)
        self.in_each_iteration, self._weights = safe_point, weights

    def _levels(self, weights: np.ndarray) -> list[sparse.csr_array]:
        return [level.local(weights) for level in self._sums]

    def set_weights(self, weights: np.ndarray) -> None:
        """Give all levels these weights."""
        if not np.array_equal(weights, self._weights):
            self.set_values(self._levels(weights))
            self._weights = weights
