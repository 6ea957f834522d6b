"""The derivatives of outputs over time. Those of a trajectory solve the same scheme."""

from collections.abc import Iterator

import numpy as np

from ...formulas.coefficients import Coefficients
from ..outputs import Output
from ..projections import Galerkin
from .march import March, images
from .outputs import BlockOutput
from .scheme import Drive, Scheme, carried


class _Slope:
    """The derivative of a batch of trajectories along entry `index` of μ."""

    def __init__(
        self, scheme: Scheme, terms: Galerkin, seeds: np.ndarray, mu: np.ndarray, index: int
    ) -> None:
        self._scheme, self._terms, self._index = scheme, terms, index
        self._fixed, weights = scheme.start(mu, self.of(scheme.initial))
        units = np.eye(seeds.shape[1], dtype=mu.dtype)  # Its load is any reduced vector.
        self._march = March(terms.matrices, units, weights @ seeds, scheme.is_constant)

    def of(self, formulas: Coefficients) -> Coefficients:
        return formulas.derivative(self._index)

    def advance(self, drive: Drive, slots: np.ndarray) -> np.ndarray:
        """The slopes of the extended coordinates, from the trajectory's own `slots`."""
        scheme, points = self._scheme, drive.points
        alpha = scheme.as_updates(scheme.at(self.of(scheme.updates), points))
        fixed = np.empty_like(drive.fixed)
        fixed[:, :, 0] = scheme.at(self.of(scheme.lifting), points)
        self._fixed = carried(drive.alpha, fixed, self._fixed, alpha @ drive.fixed)
        phi = scheme.loads(self.of(scheme.load), points, drive.fixed)
        if fixed.size:  # The load is affine in those weights.
            moved, unmoved = (scheme.loads(scheme.load, points, own) for own in (fixed, 0 * fixed))
            phi += moved - unmoved
        theta = scheme.by_slot(self.of(scheme.operator), points, 1)
        loads = phi @ self._terms.loads - images(self._terms.matrices, theta, slots)
        slopes = self._march.advance(drive._replace(phi=loads), alpha @ slots)
        return np.concatenate([fixed, slopes], axis=3)


def output_gradients(
    scheme: Scheme,
    terms: Galerkin,
    seeds: np.ndarray,
    outputs: dict[str, Output],
    mu: np.ndarray,
    trajectory: Iterator[tuple[Drive, np.ndarray]],
) -> dict[str, np.ndarray]:
    """The derivatives (count, steps, parameters) of each output."""
    found = {name: np.empty((len(mu), scheme.steps, mu.shape[1]), mu.dtype) for name in outputs}
    slopes = [_Slope(scheme, terms, seeds, mu, index) for index in range(mu.shape[1])]
    for drive, slots in trajectory:
        extended = np.concatenate([drive.fixed, slots], axis=3)
        own = {name: BlockOutput(item, scheme, drive.points) for name, item in outputs.items()}
        for index, slope in enumerate(slopes):
            moved = slope.advance(drive, slots)
            for name, output in outputs.items():
                direct = sum(BlockOutput(output, scheme, drive.points, slope.of).parts(extended))
                found[name][:, drive.steps, index] = direct + own[name].slope(extended, moved)
    return found
