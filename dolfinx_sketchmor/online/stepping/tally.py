"""The residual and the estimated error of trajectories, summed block by block."""

import numpy as np

from ..dense import combine
from ..error_estimate import ErrorScales, gram_norms
from ..residual import ROUND_OFF, SketchedResidual
from .scheme import Drive

# A gap this small changes nothing, unless there is no other to stretch.
_LEAST_GAP = 1e-100
# A stable scheme grows at most like the square of its steps, as a free body does.
_MOST_GROWTH = 100
# So soon after a load, growth may only be its passage to a field in other units.
PROMPT_STEPS = 4
_DOUBTFUL_GROWTH, _DOUBTFUL_ERROR = 30, 0.3


def sketched_images(residual: SketchedResidual, theta: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Θ R⁻¹ Σᵢ T(i) xᵢ, shape (count, steps, rows), for arrays as in `Drive` and `March`."""
    (count, steps, number, size), (_, terms, rows) = slots.shape, residual.images.shape
    if theta.shape[1] == 1:
        summed = theta.reshape(count * number, terms) @ residual.images_by_term
        return slots.reshape(count, steps, number * size) @ summed.reshape(
            count, number * size, rows
        )
    products = (slots.swapaxes(2, 3) @ theta).reshape(count * steps, size * terms)
    return (products @ residual.flat_images).reshape(count, steps, rows)


def squares(values: np.ndarray) -> np.ndarray:
    """The sum of the squared magnitudes, for each query."""
    flat = values.reshape(len(values), values[:1].size)
    return np.vecdot(flat, flat).real


def gaps_between(own: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """How the slots differ on the basis with its reserve. That overwrites `finer`."""
    finer[..., : own.shape[3]] -= own
    finer[:, :, 0, -1] += _LEAST_GAP  # The newest vector is the one that most resembles an error.
    return finer


class ResidualTally:
    """Roots of mean squares of the residual, and of what it is relative to."""

    def __init__(self, residual: SketchedResidual, load_scales: np.ndarray, steps: int) -> None:
        self._residual, self._load_scales, self._steps = residual, load_scales, steps
        self._sums: np.ndarray | float = 0.0

    def add(self, drive: Drive, slots: np.ndarray) -> None:
        """Take a block."""
        residual = self._residual
        rests = sketched_images(residual, drive.theta, slots)
        rests -= combine(
            drive.phi.reshape(rests[..., 0].size, len(residual.loads)), residual.loads
        ).reshape(rests.shape)
        steady = sketched_images(residual.rough, drive.steady_theta, slots[:, :, :1])
        noise = ROUND_OFF * np.abs(drive.phi) @ self._load_scales
        parts = rests, drive.steady_phi @ residual.load_factor, steady, noise
        self._sums += np.array(list(map(squares, parts)))

    @property
    def _roots(self) -> np.ndarray:
        return np.sqrt(np.asarray(self._sums) / self._steps)

    @property
    def norm(self) -> np.ndarray:
        """That of the residual."""
        return self._roots[0]

    @property
    def above_noise(self) -> np.ndarray:
        """The same without the round-off of the load."""
        return np.maximum(self._roots[0] - self._roots[3], 0)

    @property
    def relative(self) -> np.ndarray:
        """Over the load, or over the operator on the solution, as the steady problem has them.

        A step's own load holds the earlier states, which dwarf the rest if the step is short.
        """
        norm, load, image, noise = self._roots
        scale = np.where(norm > noise, np.maximum(load, image), noise / ROUND_OFF)
        return norm / np.where(scale > noise, scale, np.maximum(norm, 1e-300))


class ErrorTally:
    """The same of the gaps, and of the solutions; with an axis of fields first if `scales` has."""

    def __init__(self, residual: SketchedResidual, scales: ErrorScales, steps: int) -> None:
        self._residual, self._scales, self._steps = residual, scales, steps
        self._explained: np.ndarray | float = 0.0
        self._sums: np.ndarray | float = 0.0

    def add(self, drive: Drive, slots: np.ndarray, gaps: np.ndarray) -> None:
        """Take a block."""
        self._explained += squares(sketched_images(self._residual, drive.theta, gaps))
        finer = gaps[:, :, 0].copy()
        finer[..., : slots.shape[3]] += slots[:, :, 0]

        def summed(gram: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
            return np.sum(gram_norms(gram[..., None, :, :], coordinates) ** 2, axis=-1)

        gram, lifted = self._scales.gram, summed(self._scales.lifting_gram, drive.fixed[:, :, 0])
        self._sums += np.array([summed(gram, gaps[:, :, 0]), summed(gram, finer) + lifted])

    def stretch(self, residual: ResidualTally) -> np.ndarray:
        """A gap that accounts for only a part of the residual is stretched to match it."""
        explained = np.sqrt(self._explained / self._steps)
        return np.maximum(residual.above_noise / np.maximum(explained, 1e-300), 1)

    def norms(self, residual: ResidualTally) -> tuple[np.ndarray, np.ndarray]:
        """Of the estimated error, and of the solution."""
        gaps, sizes = np.sqrt(np.asarray(self._sums) / self._steps)
        errors = np.where(gaps > 0, gaps * self.stretch(residual), 0)
        errors[errors < 1e10 * _LEAST_GAP] = 0
        return errors, np.maximum(sizes, errors - gaps)


def grows_too_fast(peak: np.ndarray, forcing: np.ndarray, steps: int) -> np.ndarray:
    """Whether no stable scheme reaches `peak` with that much `forcing` in each step."""
    return ~(np.isfinite(peak) & (peak <= _MOST_GROWTH * (steps + 10.0) ** 2 * forcing))


def blown_up(sizes: np.ndarray, forcing: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Which trajectories, with `sizes` (count, steps) and a relative `error`, are unstable.

    One that is far off needs less growth for that: in the second half of the time since its
    `forcing`, as `March` has it, became strong.
    """
    steps, peak, strongest = sizes.shape[1], sizes.max(axis=1), forcing.max(axis=1)
    onset = np.argmax(forcing >= 0.1 * strongest[:, None], axis=1)
    is_prompt = np.arange(steps) < onset[:, None] + min(PROMPT_STEPS, steps // 4)
    strongest = np.maximum(strongest, np.where(is_prompt, sizes, 0).max(axis=1))
    is_early = np.arange(steps) <= (onset[:, None] + steps) // 2
    early = np.maximum(np.where(is_early, sizes, 0).max(axis=1), strongest)
    is_doubtful = (peak > max(_DOUBTFUL_GROWTH, steps) * early) & (error > _DOUBTFUL_ERROR)
    return grows_too_fast(peak, strongest, steps) | is_doubtful | np.isnan(error)
