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

# For each place of the solution in a term, whether it is conjugated there.
Places = tuple[bool, ...]
CONSTANT: Places = ()
LINEAR: Places = (False,)
QUADRATIC: Places = (True, False)


@dataclass(frozen=True)
class Output:
    """Σ_q w_q(μ) l_q·z for factors (q, extended), or Σ_q w_q(μ) zᴴM_q z for square factors.

    Attributes:
        places: How z enters. A part of the rest may have it in other ways than those two.
        rest: Further parts of the same output, such as a constant, whose factors are (q,).
    """

    coefficients: Coefficients
    factors: np.ndarray
    places: Places
    rest: tuple[Output, ...] = ()

    @property
    def is_linear(self) -> bool:
        """Whether the output is linear but for a constant, and not quadratic."""
        return self.places == LINEAR

    def _placed(self, array: np.ndarray) -> list[np.ndarray]:
        return [array.conj() if is_conjugated else array for is_conjugated in self.places]

    def terms(self, extended: np.ndarray) -> np.ndarray:
        """The value of each term before its coefficient, (count, q), without the rest."""
        if self.is_linear:
            return extended @ self.factors.T
        match self._placed(extended):
            case [left, right]:
                return np.einsum("qic,ci->cq", self.factors @ right.T, left)
            case [only]:
                return only @ self.factors.T
        return np.broadcast_to(self.factors, (len(extended), len(self.factors)))

    def of_rest(self, mu: np.ndarray, extended: np.ndarray) -> np.ndarray:
        """The values of the further parts, (parts, count)."""
        return np.array(
            [np.vecdot(part.coefficients(mu).conj(), part.terms(extended)) for part in self.rest]
        )

    def change(self, weights: np.ndarray, extended: np.ndarray, step: np.ndarray) -> np.ndarray:
        """By how much the terms move when `step` is added to the extended coordinates."""
        if len(self.places) == 1:
            return np.vecdot(weights.conj(), self.terms(step))
        return np.vecdot(weights.conj(), self.terms(extended + step) - self.terms(extended))

    def gradients(self, mu: np.ndarray, extended: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The derivatives (count, p), from the slopes of the extended coordinates."""
        total = self.coefficients.jacobian(mu) @ self.terms(extended)[..., None]
        if self.places:
            factor, moving = combine(self.coefficients(mu), self.factors), self._placed(slopes)
            if len(self.places) == 1:
                total += moving[0] @ factor[..., None]
            else:
                left, right = self._placed(extended[..., None])
                total += moving[0] @ (factor @ right) + moving[1] @ (factor.swapaxes(1, 2) @ left)
        return sum((part.gradients(mu, extended, slopes) for part in self.rest), total[..., 0])

    def truncate(self, length: int) -> Output:
        """The output on the first `length` extended coordinates."""
        cut = (slice(None), *[slice(length)] * len(self.places))
        rest = tuple(part.truncate(length) for part in self.rest)
        return replace(self, factors=self.factors[cut].copy(), rest=rest)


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
