"""Decides whether sketches from elsewhere may join ours, and lines their terms up with ours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..offline.sketcher import Sketches
from .fingerprint import first_difference, in_order_of, same_theta, term_orders


class SketchIdentity(NamedTuple):
    """What sketches must share to be merged. Nothing in it grows with the mesh."""

    options: dict[str, Any]
    fingerprint: dict[str, Any]
    theta: np.ndarray

    def difference(self, other: SketchIdentity) -> str | None:
        """The first aspect in which `other` differs, if any. The order of terms is none."""
        for name, value in self.options.items():
            if other.options[name] != value:
                return f"{name} ({other.options[name]!r}, not {value!r})"
        ours = in_order_of(self.fingerprint, other.fingerprint)
        aspect = first_difference(ours, other.fingerprint)
        if aspect or same_theta(self.theta, other.theta):
            return aspect
        is_srht = self.options["embedding"] == "srht"
        return "partition of the mesh" if is_srht else "numbering of the mesh's cells"

    def require(self, subject: str, other: SketchIdentity) -> None:
        """Refuse to merge with `other` unless it is the same."""
        if aspect := self.difference(other):
            raise ValueError(
                f"{subject} was made with another {aspect}, so it cannot be merged. Make all "
                "sketches with the same forms, embedding, sketch_size and seed."
            )

    def aligned(self, other: SketchIdentity, sketches: Sketches) -> Sketches:
        """Sketches that were made under `other`, with their terms in our order."""
        operator, _, _, *outputs = term_orders(self.fingerprint, other.fingerprint)
        columns: list[int] = []
        for order in outputs:
            columns += [len(columns) + index for index in order]
        return Sketches(
            sketches.vectors,
            sketches.images[:, np.argsort(operator)],
            sketches.outputs[:, np.argsort(columns)],
        )
