"""Proper orthogonal decomposition by the sketched method of snapshots, or exactly from QU."""

from dataclasses import dataclass

import numpy as np

from ..distributed.arrays import SCALAR
from .basis import Basis
from .growing_arrays import GrowingArray, VectorStore
from .reserve import NOISE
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

    @property
    def checking(self) -> np.ndarray:
        """The snapshots under the rows of the estimates."""
        return self.sketches.vectors[:, self.sketcher.rows :]

    def _sketch(self, block: np.ndarray) -> Sketches:
        if self.kept is None:
            return self.sketcher(block)
        none = block[:, :0, None]
        return Sketches(self.sketcher.embed(block), none, block[:, :0], none)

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


class Modes:
    """The singular vectors of snapshots. The rows of `coordinates` have their inner products."""

    def __init__(self, snapshots: Snapshots, coordinates: np.ndarray) -> None:
        self._snapshots, comm = snapshots, snapshots.sketcher.system.comm
        self._left, self.values = comm.bcast(_leading_pairs(coordinates) if not comm.rank else None)

    def __len__(self) -> int:
        return len(self.values)

    def size_for(self, tol: float) -> int:
        """The fewest modes that leave a relative root mean square error of at most `tol`."""
        return int(np.argmax(_relative_tails(self.values) <= tol))

    @property
    def coordinates(self) -> np.ndarray:
        """Those of the snapshots on all modes."""
        return self._left * self.values

    def span_all_solutions(self) -> bool:
        """Whether the snapshots depend on each other, and none was cut off as round-off."""
        check, left = self._snapshots.checking, self._left
        rests, norms = (
            np.linalg.norm(a, axis=1) for a in (check - left @ (left.conj().T @ check), check)
        )
        is_dependent = len(self) < len(left) and (rests <= NOISE * norms).all()
        return self._snapshots.sketcher.system.comm.bcast(bool(is_dependent))

    def relative_errors(self, size: int) -> np.ndarray:
        """How far each snapshot is from the first modes, relative to its own norm."""
        weights = self.coordinates
        norms = np.maximum(np.linalg.norm(weights, axis=1), NOISE * self.values[:1].sum() + 1e-300)
        return np.linalg.norm(weights[:, size:], axis=1) / norms

    def append_to(self, basis: Basis, stop: int) -> None:
        """Give a basis of the first modes a few more, up to `stop`."""
        snapshots, start = self._snapshots, len(basis)
        stop = stop if snapshots.kept is None else min(stop, start + _MODES_AT_ONCE)
        weights = (self._left[:, start:stop].conj() / self.values[start:stop]).T
        if snapshots.kept is None:
            basis.append(snapshots.sketches.combine(weights))
        else:
            basis.extend(snapshots.kept.combine(weights))

    def summary(self, size: int) -> PodSummary:
        """What the first `size` modes leave."""
        check, left = self._snapshots.checking, self._left[:, :size]
        rests, count = check - left @ (left.conj().T @ check), len(left)
        return PodSummary(
            self.values,
            float(np.sum(self.values[size:] ** 2) / count),
            float(np.linalg.norm(rests) ** 2 / count),
            float(np.sum(self.values**2) / count),
        )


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
