"""Multigrid for Σ θᵢAᵢ whose coarse matrices are affine sums too.

With the interpolation kept, half of GAMG's time goes into the products PᵀA(μ)P and the eigenvalue
estimates of its smoothers. Here the products are taken once for each term, and Gauss-Seidel needs
no estimates.
"""

import numpy as np

from .linear import LinearSolver
from .summed_matrix import SummedMatrix


class AffineMultigrid(LinearSolver):
    """Conjugate gradients on the hierarchy that `gamg` has built for `fine`."""

    def __init__(self, fine: SummedMatrix, gamg: LinearSolver) -> None:
        hierarchy = gamg.ksp.getPC()
        count = hierarchy.getMGLevels()
        options = {
            "ksp_type": "cg",
            "ksp_max_it": 300,
            "pc_type": "mg",
            "pc_mg_levels": count,
            "pc_mg_galerkin": "none",
            # A sweep forward on the way down and one backward on the way up keep it symmetric.
            "pc_mg_distinct_smoothup": True,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
            "mg_levels_pc_sor_local_forward": True,
            "mg_levels_up_ksp_type": "richardson",
            "mg_levels_up_ksp_max_it": 1,
            "mg_levels_up_pc_type": "sor",
            "mg_levels_up_pc_sor_local_backward": True,
            # GAMG has gathered the coarsest level on one rank.
            "mg_coarse_pc_type": "bjacobi",
            "mg_coarse_sub_pc_type": "lu",
            "mg_coarse_sub_pc_factor_shift_type": "inblocks",
        }
        super().__init__(fine.matrix, options)
        self._coarse: list[SummedMatrix] = []
        cycle = self.ksp.getPC()
        for level in range(count - 1, 0, -1):
            interpolation = hierarchy.getMGInterpolation(level)
            fine = fine.coarsened(interpolation)
            self._coarse.append(fine)
            cycle.setMGInterpolation(level, interpolation)
            cycle.getMGSmootherDown(level - 1).setOperators(fine.matrix)

    def set_weights(self, weights: np.ndarray) -> None:
        """Give the coarse matrices the weights that the fine one has."""
        for level in self._coarse:
            level.set_weights(weights)

    def destroy(self) -> None:
        """Free the hierarchy."""
        super().destroy()
        for level in self._coarse:
            level.matrix.destroy()
