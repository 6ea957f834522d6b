"""Proper orthogonal decomposition by the sketched method of snapshots, or exactly from QU."""

from dataclasses import dataclass

import numpy as np

from ..distributed.arrays import SCALAR
from .basis import Basis
from .growing_arrays import GrowingArray, VectorStore
from .settings import Settings
from .sketcher import NEGLIGIBLE, Sketcher, Sketches

_MODES_AT_ONCE = 8
_CHECK_SLACK = 2.0


@dataclass(frozen=True, eq=False)
class PodSummary:
    """What a POD of m snapshots found.

    Attributes:
        singular_values: Those of the sketched snapshot matrix (of QU for the exact POD), up to its
            numerical rank.
        indicator: Δ^POD, the mean squared error of the snapshots' projections, by the sketch that
            chose the basis. It tends to be too low.
        checked_indicator: The errors of those same projections, measured by a second, independent
            sketch.
        mean_square: The mean squared norm of the snapshots, without their lifting.
    """

    singular_values: np.ndarray
    indicator: float
    checked_indicator: float
    mean_square: float

    def relative_errors(self) -> np.ndarray:
        """The square root of Δ^POD over the mean square, for each basis size from zero on."""
        return _relative_tails(self.singular_values)

    def __repr__(self) -> str:
        scale = self.mean_square or 1
        return (
            f"PodSummary of snapshots of rank {len(self.singular_values)}: relative RMS error "
            f"{np.sqrt(self.indicator / scale):.1e}, and "
            f"{np.sqrt(self.checked_indicator / scale):.1e} by a second sketch"
        )


def pod_doubts(pod: PodSummary) -> list[str]:
    """A warning if the second sketch finds much larger errors than the first."""
    doubt = (
        f"An independent sketch finds a squared POD error of {pod.checked_indicator:.1e}, "
        f"where the one that chose the basis found {pod.indicator:.1e}. Raise sketch_size."
    )
    allowed = _CHECK_SLACK**2 * pod.indicator + 1e-20 * pod.mean_square
    return [doubt] if pod.checked_indicator > allowed else []


class Snapshots:
    """Snapshots taken one at a time.

    If they are kept, only the modes' images are sketched, later. Otherwise each snapshot's are.
    """

    def __init__(self, sketcher: Sketcher, keep: bool) -> None:
        self.sketcher = sketcher
        layout = sketcher.system.layout
        self.kept = VectorStore(layout.comm, layout.owned) if keep else None
        none = self._sketch(np.empty((0, layout.owned), SCALAR))
        self._arrays = [GrowingArray(*array.shape[1:]) for array in none]

    def __len__(self) -> int:
        return len(self._arrays[0].values)

    @property
    def sketches(self) -> Sketches:
        """The sketches of all snapshots."""
        return Sketches(*(array.values for array in self._arrays))

    def _sketch(self, block: np.ndarray) -> Sketches:
        if self.kept is None:
            return self.sketcher(block)
        return Sketches(self.sketcher.embed(block), block[:, :0, None], block[:, :0])

    def add(self, block: np.ndarray) -> None:
        """Take a block of snapshots."""
        self.append(self._sketch(block))
        if self.kept is not None:
            self.kept.extend(block)

    def append(self, sketches: Sketches) -> None:
        """Take sketches that were made elsewhere."""
        for array, rows in zip(self._arrays, sketches, strict=True):
            array.extend(rows)

    def selected(self, indices: np.ndarray) -> "Snapshots":
        """A copy of some of them."""
        other = Snapshots(self.sketcher, self.kept is not None)
        other.append(Sketches(*(array[indices] for array in self.sketches)))
        if self.kept is not None and other.kept is not None:
            for index in indices:
                other.kept.extend(self.kept[index][None])
        return other

    def decompose(self, coordinates: np.ndarray, basis: Basis, settings: Settings) -> PodSummary:
        """Fill an empty basis with the fewest modes that meet `tol`, within `max_size`.

        The rows of `coordinates` stand for the snapshots, and have their inner products.
        """
        comm, check = self.sketcher.system.comm, self.sketches.vectors[:, self.sketcher.rows :]
        left, values = comm.bcast(_leading_pairs(coordinates) if comm.rank == 0 else None)
        size = min(settings.max_size, int(np.argmax(_relative_tails(values) <= settings.tol)))
        left, count = left[:, :size], len(self)
        rests = check - left @ (left.conj().T @ check)
        summary = PodSummary(
            values,
            float(np.sum(values[size:] ** 2) / count),
            float(np.linalg.norm(rests) ** 2 / count),
            float(np.sum(values**2) / count),
        )
        weights = left.conj().T / values[:size, None]
        if self.kept is None:
            basis.append(self.sketches.combine(weights))
            return summary
        for start in range(0, size, _MODES_AT_ONCE):
            modes = self.kept.combine(weights[start : start + _MODES_AT_ONCE])
            basis.append(self.sketcher(modes), modes)
        return summary

    def sketched_coordinates(self) -> np.ndarray:
        """The snapshots under the working Θ."""
        return self.sketches.vectors[:, : self.sketcher.rows]

    def exact_coordinates(self) -> np.ndarray:
        """The snapshots in an orthonormal basis of the range of QU (Algorithm 1).

        That is Rᵀ from a QR of QU, taken a few rows at a time so that QU is never held.
        """
        system = self.sketcher.system
        blocks = [block for _, block in self.kept.blocks()] if self.kept else []
        triangle = np.empty((0, len(self)), SCALAR)
        for rows in system.inner_product.factor.row_blocks(np.concatenate(blocks).T):
            triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
        return system.comm.allreduce(triangle, _stacked_qr).T


def _relative_tails(values: np.ndarray) -> np.ndarray:
    tails = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0)
    return np.sqrt(tails / (tails[0] or 1))


def _stacked_qr(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.qr(np.vstack([first, second]), mode="r")


def _leading_pairs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and values above round-off. A Gram matrix would lose half."""
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    rank = np.count_nonzero(values > NEGLIGIBLE * values[0])
    left = left[:, :rank]
    # A fixed phase makes the modes the same on any number of ranks.
    phases = np.cos(np.arange(len(left))) @ left
    phases[phases == 0] = 1
    return left * (np.abs(phases) / phases), values[:rank]
