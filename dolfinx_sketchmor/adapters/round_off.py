"""Tells the terms that are zero but for round-off, of which a pull-back makes many.

Each would cost as much as any other. Worse, it may be exactly zero on other ranks, where a stored
reduction would then not fit. In some units a true term is as small, so the nodes are also shaken
by a few bits, which changes round-off altogether.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..distributed.arrays import entries
from ..distributed.ranks import largest
from ..system.terms import LocalTerm, shorten

_SHAKE = 1e-15
_MARGIN, _SMALL = 100, 1e-10


def without_round_off(
    comm: MPI.Comm, meshes: Iterable[Mesh], make: Callable[[], list[LocalTerm]]
) -> list[LocalTerm]:
    """The terms that `make` gives, shortened, less the tiny ones that shaking changes much."""
    terms, points = make(), [mesh.geometry.x for mesh in meshes]
    own = [x.copy() for x in points]
    try:
        for x in points:
            x += _SHAKE * largest(comm, x) * np.random.default_rng(0).uniform(-1, 1, x.shape)
        shaken = make()
    finally:
        for x, values in zip(points, own, strict=True):
            x[:] = values

    def size(values: Any) -> float:
        """A boundary value may be singular elsewhere."""
        return largest(comm, entries(values)[np.isfinite(entries(values))])

    # A conditional may flip at a shaken node, which changes a true term as much.
    small = _SMALL * max((size(term.values) for term in terms), default=0)

    def is_noise(term: LocalTerm) -> bool:
        return size(term.values) < min(small, _MARGIN * np.max(term.sizes or 0))

    with np.errstate(invalid="ignore"):
        pairs = zip(terms, shaken, strict=True)
        terms = [replace(own, sizes=np.array(size(own.values - it.values))) for own, it in pairs]
        for _ in range(2):  # Terms may also cancel as they merge, and their sizes then add up.
            terms = shorten(comm, [term for term in terms if not is_noise(term)])
    return [replace(term, sizes=None) for term in terms]
