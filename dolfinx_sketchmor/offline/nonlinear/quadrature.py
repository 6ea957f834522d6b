"""Empirical quadrature (Farhat, Chapman and Avery, 2015; Yano and Patera, 2019).

A few points get non-negative weights, with which some states have the integrals that all points
give them. The points come from a *pool* whose size does not depend on the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...distributed.ranks import summed
from ...distributed.termination import safe_point
from ...online.nonlinear.integrals import Functional, Patch
from ...online.nonlinear.newton import inverted
from ...system.nonlinear.integrals import Integral
from .nonnegative import nonnegative_fit
from .samples import States

_BATCH, _PROBES = 8, 8


def at_once(vectors: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The states that an `Integral` reads, from its trial vectors and the slots of a batch."""
    return vectors @ slots.transpose(1, 2, 0)


@dataclass(frozen=True)
class Pool:
    """Points to choose from, spread over the ranks.

    Attributes:
        functional: It has all affine terms, and this rank's points, weighted to stand for all.
        targets: What the quadrature should give for each of the `states`.
    """

    comm: MPI.Comm
    functional: Functional
    states: States
    targets: np.ndarray

    @classmethod
    def drawn(
        cls,
        integral: Integral,
        vectors: np.ndarray,
        tests: np.ndarray,
        states: States,
        size: int,
        rng: np.random.Generator,
    ) -> Pool:
        """About `size` points of the mesh, each the likelier the more it matters."""
        comm, clouds, targets = integral.comm, integral.clouds, []
        squares = [np.zeros((len(cloud.tests), len(cloud.weights))) for cloud in clouds]
        for start in range(0, len(states.points), _BATCH):
            safe_point()
            points, slots, _ = states.rows(slice(start, start + _BATCH))
            fluxes = [cloud.fluxes(points, at_once(vectors, slots)) for cloud in clouds]
            with np.errstate(all="ignore"):
                values = sum(integral.sampled(fluxes), np.zeros((integral.size, len(points))))
                targets.append(values.T @ tests)
                for total, own in zip(squares, fluxes, strict=True):
                    total += np.nan_to_num(np.vecdot(own, own).real, posinf=0)
        probes = tests @ rng.standard_normal((tests.shape[1], _PROBES))
        draws, patches = np.random.default_rng([rng.integers(1 << 62), comm.rank]), []
        for cloud, own in zip(clouds, squares, strict=True):
            tested = np.array(
                [np.sum(np.abs(table @ probes) ** 2, axis=1) for table in cloud.tests]
            )
            weights = np.abs(cloud.weights)
            merits = [np.sqrt(np.sum(tested * own, axis=0)), weights * tested.sum(axis=0), weights]
            chances = _chances(comm, np.array(merits), size / np.sqrt(len(clouds)))
            chosen = np.flatnonzero(draws.random(len(chances)) < chances)
            patches.append(cloud.patch(chosen, vectors, tests).weighted(1 / chances[chosen]))
        functional = replace(integral.projected(vectors, tests), patches=tuple(patches))
        return cls(comm, functional, states, summed(comm, np.vstack(targets)))

    @classmethod
    def of(cls, comm: MPI.Comm, functional: Functional, states: States) -> Pool:
        """The points of a finer quadrature, which sets the targets too."""
        targets = np.zeros((len(states.points), functional.rows), states.slots.dtype)
        patches = []
        with np.errstate(all="ignore"):
            for patch in functional.patches:
                patches.append(
                    patch.weighted(1.0 * (np.arange(len(patch)) % comm.size == comm.rank))
                )
                patches[-1].add(targets, states.points, states.slots)
        return cls(comm, replace(functional, patches=tuple(patches)), states, summed(comm, targets))

    def inverse_jacobians(self) -> np.ndarray:
        """Those of a residual at the states, roughly."""
        own, (points, slots, _) = self.functional, self.states
        if self.comm.rank:
            own = replace(own, matrices=0 * own.matrices)
        with np.errstate(all="ignore"):
            return inverted(summed(self.comm, own.linearised(points, slots)[1]))

    def fit(self, measures: np.ndarray, tolerance: float) -> Functional:
        """With few points. At each state, its matrix of `measures` times the error is small.

        The `tolerance` is for the root of their mean square.
        """
        comm, patches = self.comm, self.functional.patches
        with np.errstate(all="ignore"):
            wanted = (measures @ self.targets[..., None])[..., 0]
        is_defined = comm.bcast(np.isfinite(wanted).all(axis=1))
        (points, slots, _), measures = self.states.rows(is_defined), measures[is_defined]
        ends = np.cumsum([0, *map(len, patches)])
        columns = np.empty((ends[-1], *measures.shape[:2]), wanted.dtype)
        with np.errstate(all="ignore"):
            for patch, own in zip(patches, np.split(columns, ends[1:-1]), strict=True):
                for rows, values in patch.contributions(points, slots):
                    own[:, rows] = (values.swapaxes(0, 1) @ measures[rows].mT).swapaxes(0, 1)
        target = wanted[is_defined].ravel()
        columns = np.nan_to_num(columns.reshape(ends[-1], len(target)), False, 0, 0, 0)
        if comm.bcast(target.imag.any()):
            columns, target = columns.view(float), target.view(float)
        request = np.ascontiguousarray(columns.real), target.real, tolerance * np.sqrt(len(points))
        weights = np.split(nonnegative_fit(comm, *request), ends[1:-1])
        found = (_gathered(comm, own.weighted(w)) for own, w in zip(patches, weights, strict=True))
        return replace(self.functional, patches=tuple(patch for patch in found if len(patch)))


def _chances(comm: MPI.Comm, merits: np.ndarray, size: float) -> np.ndarray:
    """They follow the mean of some kinds of merit, and sum to about `size`."""
    shares = (merits / np.maximum(summed(comm, merits.sum(axis=1)), 1e-300)[:, None]).mean(axis=0)
    factor = size
    for _ in range(8):
        factor *= size / max(comm.allreduce(np.minimum(factor * shares, 1).sum()), 1)
    return np.minimum(factor * shares, 1)


def _gathered(comm: MPI.Comm, patch: Patch) -> Patch:
    fields, trials, tests = zip(
        *comm.allgather((patch.fields, patch.trials, patch.tests)), strict=True
    )
    return Patch(patch.flux, np.vstack(fields), np.hstack(trials), np.vstack(tests))
