"""The leading modes of vectors that come a few at a time, chosen by their sketches.

This is the incremental form of the hierarchical POD (Himpe, Leibner and Rave, 2018).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...distributed.arrays import SCALAR
from ..growing_arrays import VectorStore
from ..sketcher import NEGLIGIBLE, Sketcher


@dataclass(frozen=True)
class Compressed:
    """Modes times their singular values, the largest first.

    Attributes:
        sketches: Theirs, or those of what a basis lacks of them; (modes, all rows).
        lost: The sum of the squared singular values that were dropped.
    """

    vectors: VectorStore
    sketches: np.ndarray
    lost: float = 0.0

    @classmethod
    def empty(cls, sketcher: Sketcher) -> Compressed:
        """Before the first vector."""
        layout = sketcher.system.layout
        return cls(
            VectorStore(layout.comm, layout.owned), np.empty((0, sketcher.total_rows), SCALAR)
        )

    def values(self, sketcher: Sketcher) -> np.ndarray:
        """The singular values."""
        return sketcher.system.comm.bcast(np.linalg.norm(self.sketches[:, : sketcher.rows], axis=1))

    def joined(
        self, sketcher: Sketcher, block: np.ndarray, sketches: np.ndarray, cut: float, most: int
    ) -> Compressed:
        """With more vectors. It keeps at `most` so many modes, down to `cut` times the first."""
        comm, known = sketcher.system.comm, len(self.sketches)
        stacked = np.vstack([self.sketches, sketches])
        found = _left_pairs(stacked[:, : sketcher.rows]) if not comm.rank else None
        left, values = comm.bcast(found)
        count = min(most, np.count_nonzero(values > max(cut, NEGLIGIBLE) * values.max(initial=0)))
        weights, result = left[:, :count].conj().T, self.empty(sketcher)
        result.vectors.extend(self.vectors.combine(weights[:, :known]) + weights[:, known:] @ block)
        return Compressed(
            result.vectors, weights @ stacked, self.lost + np.sum(values[count:] ** 2)
        )

    def block(self) -> np.ndarray:
        """Its vectors in one array."""
        return self.vectors.combine(np.eye(len(self.sketches)))


def _left_pairs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors, with phases that are the same on any ranks, and their values."""
    if not len(rows):
        return np.empty((0, 0), rows.dtype), np.empty(0)
    left, values, _ = np.linalg.svd(np.linalg.qr(rows.T, mode="r").T, full_matrices=False)
    phases = np.cos(np.arange(len(left))) @ left
    phases[phases == 0] = 1
    return left * (np.abs(phases) / phases), values
