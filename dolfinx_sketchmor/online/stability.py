"""Lower bounds η(μ) of the stability constant. A value of zero or less gives no bound."""

from dataclasses import dataclass

import numpy as np

from ..formulas.coefficients import Coefficients


@dataclass(frozen=True)
class GivenStability:
    """The user's own formula."""

    formula: Coefficients
    name = "given"

    def __call__(self, mu: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """η at each row of `mu`."""
        (values,) = self.formula.unchecked(mu)
        values = np.broadcast_to(values, len(mu))
        return np.where(np.isfinite(values) & (values.imag == 0), values.real, 0.0)


@dataclass(frozen=True)
class CoercivityBound:
    """Bounds min Re xᴴA(μ)x / ‖x‖² from what is known of the terms and at a few anchors.

    With yᵢ = Re xᴴAᵢx / ‖x‖² in a known interval, and θᶜ·y ≥ αᶜ at each anchor c, any weights
    t ≥ 0 give θ·y ≥ t·α + Σᵢ min (θ - Σ tᶜθᶜ)ᵢ yᵢ. With one anchor and intervals [0, ∞) the best t
    is min θᵢ/θᵢᶜ: the min-θ bound. With several, a linear program finds t: the successive
    constraint method (Huynh, Rozza, Sen and Patera, 2007). The formula holds for any t, so the
    program's tolerances cannot make the bound false.

    Attributes:
        name: ``"min-theta"`` or ``"scm"``.
        lower: The least value of each yᵢ, possibly infinite.
        upper: The greatest.
        hermitian: Which terms are Hermitian. The others must have a real coefficient.
        anchors: The real parts of θᶜ, shape (anchors, m).
        constants: αᶜ.
    """

    name: str
    lower: np.ndarray
    upper: np.ndarray
    hermitian: np.ndarray
    anchors: np.ndarray
    constants: np.ndarray

    def __call__(self, mu: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """η at each row of `mu`."""
        return self.at(theta)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """η at each row of `theta`."""
        real = theta.real
        weights = self._optimal_weights(real) if self.name == "scm" else self._min_theta(real)
        rest = real - weights @ self.anchors
        bound = weights @ self.constants + least_in_box(rest, self.lower, self.upper)
        return np.where(theta.imag[:, ~self.hermitian].any(axis=1), 0.0, bound)

    def _min_theta(self, theta: np.ndarray) -> np.ndarray:
        (anchor,) = self.anchors
        used = anchor != 0
        smallest = (theta[:, used] / anchor[used]).min(axis=1, keepdims=True)
        # A hair less, or round-off could leave a negative rest against an infinite limit.
        return np.maximum(smallest, 0) * (1 - 1e-14)

    def _optimal_weights(self, theta: np.ndarray) -> np.ndarray:
        from scipy.optimize import linprog

        # Scaled to order one, as the solver's tolerances are absolute.
        widths = np.maximum(np.maximum(np.abs(self.lower), np.abs(self.upper)), 1e-300)
        sizes = np.abs(self.anchors * widths).max(axis=1)
        rows = self.anchors * widths / sizes[:, None]
        limits = np.column_stack([self.lower, self.upper]) / widths[:, None]
        weights = np.zeros((len(theta), len(rows)))
        for row, cost in zip(weights, theta * widths, strict=True):
            size = np.abs(cost).max() or 1.0
            result = linprog(cost / size, -rows, -self.constants / sizes, bounds=limits)
            if result.success:
                row[:] = np.maximum(-result.ineqlin.marginals, 0) * size / sizes
        return weights


def least_in_box(theta: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least θ·y for y between `lower` and `upper`, which may be infinite."""
    return (theta * np.where(theta > 0, lower, np.where(theta < 0, upper, 0.0))).sum(axis=-1)


Stability = GivenStability | CoercivityBound
