"""The error of a reduced solution, estimated from a better one on a reserve of further vectors.

Arrays are named as in `residual`. `finer` holds the better solution's coordinates, and the others
are padded with zeros to its length.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .dense import row_norms
from .residual import SketchedResidual

# Two nearly equal residuals are compared under the same rows, so few are enough.
COMPARING_ROWS = 64
_NO_DIRECTION = 1e-9


def error_coordinates(
    residual: SketchedResidual,
    theta: np.ndarray,
    phi: np.ndarray,
    coordinates: np.ndarray,
    finer: np.ndarray,
) -> np.ndarray:
    """The estimated error as a vector of the basis, (count, size with the reserve).

    It is the gap between the two solutions. What both miss is in no gap, but it is in the
    residual. So a gap that accounts for only a part of the residual is stretched to match it.
    """
    gaps = finer - coordinates
    images = residual.image(np.vstack([theta, theta]), np.vstack([coordinates, gaps]))
    images[: len(theta)] -= residual.load(phi)
    left, explained = row_norms(images).reshape(2, -1)
    left = np.maximum(left - residual.round_off(phi), 0)
    has_no_gap = explained <= _NO_DIRECTION * left
    if np.count_nonzero(has_no_gap):
        # The newest vector is the one that most resembles an error.
        gaps[has_no_gap, :-1], gaps[has_no_gap, -1] = 0, 1
        explained[has_no_gap] = row_norms(theta[has_no_gap] @ residual.images[-1])
    stretch = left / np.maximum(explained, 1e-300)
    return gaps * np.maximum(stretch, ~has_no_gap)[:, None]


def gram_norms(gram: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The norm of each row's vector; `gram` has the products ⟨uᵢ, uⱼ⟩, and may be a stack."""
    return np.sqrt(np.abs(np.vecdot(coordinates, coordinates @ gram)))


@dataclass(frozen=True)
class ErrorScales:
    """What turns coordinates into the sizes of errors.

    Attributes:
        gram: The inner products of the basis vectors.
        lifting_gram: Those of the liftings, which are orthogonal to the basis.
        interpolation_gains: The error that a unit of interpolation error causes, for the field and
            then for each output, in a solution of norm one. ``None`` if it was not measured.
        round_off: The error that no basis removes, as that of a large penalty term, in the same
            way; for a quadratic output it is relative to its value. ``None`` likewise.
    """

    gram: np.ndarray
    lifting_gram: np.ndarray
    interpolation_gains: np.ndarray | None = None
    round_off: np.ndarray | None = None

    def norms(
        self, psi: np.ndarray, coordinates: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the `errors`, and of the solutions that they correct, whose liftings weigh `psi`."""
        both = gram_norms(self.gram, np.vstack([errors, coordinates + errors]))
        error_norms, sizes = both[..., : len(errors)], both[..., len(errors) :]
        if psi.shape[1]:
            sizes = np.hypot(sizes, gram_norms(self.lifting_gram, psi))
        return error_norms, sizes

    def truncate(self, size: int) -> ErrorScales:
        """The same for the first `size` basis vectors."""
        return replace(self, gram=self.gram[..., :size, :size].copy())
