"""Reduced outputs and their primal-dual corrections.

Outputs act on the extended coordinates z = (ψ(μ), a): the weights of the Dirichlet liftings, then
those of the basis vectors. Slopes have an axis for the parameters after the batch axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..formulas.coefficients import Coefficients
from .dense import combine
from .projections import Projection
from .residual import SketchedResidual


@dataclass(frozen=True)
class Output:
    """Σ_q w_q(μ) l_q·z for factors (q, extended), or Σ_q w_q(μ) zᴴM_q z for square factors."""

    coefficients: Coefficients
    factors: np.ndarray

    @property
    def is_linear(self) -> bool:
        """Whether the output is linear, and not quadratic."""
        return self.factors.ndim == 2

    def terms(self, extended: np.ndarray) -> np.ndarray:
        """The value of each term before its coefficient, (count, q)."""
        if self.is_linear:
            return extended @ self.factors.T
        return np.einsum("qic,ci->cq", self.factors @ extended.T, extended.conj())

    def change(self, weights: np.ndarray, extended: np.ndarray, step: np.ndarray) -> np.ndarray:
        """By how much the output moves when `step` is added to the extended coordinates."""
        if self.is_linear:
            return np.vecdot(weights.conj(), self.terms(step))
        return np.vecdot(weights.conj(), self.terms(extended + step) - self.terms(extended))

    def gradients(self, mu: np.ndarray, extended: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The derivatives (count, p), from the slopes of the extended coordinates."""
        factor = combine(self.coefficients(mu), self.factors)
        if self.is_linear:
            moved = slopes @ factor[..., None]
        else:
            z = extended[..., None]
            moved = slopes.conj() @ (factor @ z) + slopes @ (factor.swapaxes(1, 2) @ z.conj())
        return (moved + self.coefficients.jacobian(mu) @ self.terms(extended)[..., None])[..., 0]

    def truncate(self, length: int) -> Output:
        """The output on the first `length` extended coordinates."""
        cut = (slice(None), *[slice(length)] * (self.factors.ndim - 1))
        return replace(self, factors=self.factors[cut].copy())


@dataclass(frozen=True)
class Correction:
    """The affine factors of ⟨u_du, b(μ) - A(μ) u_r⟩, exact or sketched.

    Attributes:
        matrices: The products of the dual basis with Aᵢ U, shape (m, dual size, r).
        loads: Its products with bᵢ, shape (l, dual size).
    """

    matrices: np.ndarray
    loads: np.ndarray

    def value(
        self, theta: np.ndarray, phi: np.ndarray, primal: np.ndarray, dual: np.ndarray
    ) -> np.ndarray:
        """What to subtract from the output."""
        return np.vecdot(
            dual, combine(phi, self.loads) - (theta[:, None] @ self.images(primal))[:, 0]
        )

    def change(self, theta: np.ndarray, step: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """By how much `value` moves when `step` is added to the primal coordinates."""
        return -np.vecdot(dual, (theta[:, None] @ self.images(step))[:, 0])

    def images(self, primal: np.ndarray) -> np.ndarray:
        """The products of the dual basis with Aᵢ u_r, shape (count, m, dual size)."""
        terms, dual_size, size = self.matrices.shape
        flat = primal @ self.matrices.reshape(terms * dual_size, size).T
        return flat.reshape(len(primal), terms, dual_size)

    def truncate(self, size: int) -> Correction:
        """The correction for the first `size` primal basis vectors."""
        return Correction(self.matrices[:, :, :size].copy(), self.loads)


@dataclass(frozen=True)
class Dual:
    """The reduced dual problem A(μ)ᴴ u_du = -l(μ) of one output.

    Its coefficients are the conjugates of the operator's and of the output's.
    """

    projection: Projection
    estimator: SketchedResidual
    correction: Correction

    def correction_gradients(
        self, values: list[np.ndarray], slopes: list[np.ndarray]
    ) -> np.ndarray:
        """The correction's derivatives, from θ, φ, the output's weights, a, and their slopes."""
        theta, phi, weights, primal = values
        theta_slopes, phi_slopes, weight_slopes, primal_slopes = slopes
        dual = self.projection.solve(theta.conj(), weights.conj())
        dual_slopes = self.projection.derivatives(
            theta.conj(), weights.conj(), dual, theta_slopes.conj(), weight_slopes.conj()
        )
        matrices, loads = self.correction.matrices, self.correction.loads
        images = self.correction.images(primal)
        residual = combine(phi, loads)[:, None] - theta[:, None] @ images
        residual_slopes = phi_slopes @ loads - theta_slopes @ images
        residual_slopes -= primal_slopes @ combine(theta, matrices).swapaxes(1, 2)
        return np.vecdot(dual[:, None], residual_slopes) + np.vecdot(dual_slopes, residual)
