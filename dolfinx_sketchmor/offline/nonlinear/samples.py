"""Solutions by their coordinates, and the states among them that a quadrature is fitted to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...distributed.ranks import collectively
from ...distributed.termination import safe_point
from ...online.nonlinear.course import Course
from ...online.nonlinear.parts import FieldNorms, NonlinearParts
from ..reserve import NOISE


class States(NamedTuple):
    """Single steps. `scales` has the norm that an error in each field is relative to."""

    points: np.ndarray
    slots: np.ndarray
    scales: np.ndarray

    def rows(self, chosen: np.ndarray | slice) -> States:
        """Some of them."""
        return States(*(own[chosen] for own in self))


@dataclass(frozen=True)
class Solutions:
    """At each row of `mu`, the coordinates of each step: (count, steps, size). NaN if unknown."""

    mu: np.ndarray
    coordinates: np.ndarray

    def __len__(self) -> int:
        return len(self.mu)

    def rows(self, chosen: np.ndarray | slice) -> Solutions:
        """Some of them."""
        return Solutions(self.mu[chosen], self.coordinates[chosen])

    @property
    def found(self) -> np.ndarray:
        """Which are known."""
        return np.isfinite(self.coordinates).all(axis=(1, 2))

    def resized(self, size: int) -> Solutions:
        """On so many vectors of the basis."""
        padding = [(0, 0), (0, 0), (0, max(size - self.coordinates.shape[2], 0))]
        return Solutions(self.mu, np.pad(self.coordinates[..., :size], padding))

    def joined(self, other: Solutions) -> Solutions:
        """Both, on the larger basis."""
        size = max(own.coordinates.shape[2] for own in (self, other))
        coordinates = [own.resized(size).coordinates for own in (self, other)]
        return Solutions(np.vstack([self.mu, other.mu]), np.vstack(coordinates))

    def blended(self, count: int, rng: np.random.Generator) -> Solutions:
        """Points on the lines between them, which are near solutions."""
        (first, second), shares = rng.integers(len(self), size=(2, count)), rng.random((count, 1))
        mu, x = self.mu, self.coordinates
        return Solutions(
            mu[first] + shares * (mu[second] - mu[first]),
            x[first] + shares[..., None] * (x[second] - x[first]),
        )

    def slots(self, course: Course) -> Iterator[np.ndarray]:
        """Those of each step."""
        slots = course.first(self.mu, self.coordinates.shape[2])
        for step in range(course.steps):
            slots = course.after(self.mu, step - 1, slots) if step else slots
            slots[:, 0, course.fixed :] = self.coordinates[:, step]
            yield slots

    def scales(self, course: Course, norms: FieldNorms) -> np.ndarray:
        """The root of the mean square of each field, (count, fields)."""
        squares = sum(norms.of_solutions(slots, course.fixed) for slots in self.slots(course))
        return error_scales(np.sqrt(squares / course.steps))

    def states(
        self, course: Course, norms: FieldNorms, rows: np.ndarray, steps: np.ndarray
    ) -> States:
        """For each of the `rows`, that at its entry of `steps`."""
        shape = len(rows), 1 + course.states, course.fixed + self.coordinates.shape[2]
        slots = np.empty(shape, self.mu.dtype)
        for step, own in enumerate(self.slots(course)):
            slots[steps == step] = own[rows[steps == step]]
        return States(course.points(self.mu[rows], steps), slots, self.scales(course, norms)[rows])

    def drawn(
        self, course: Course, norms: FieldNorms, count: int, rng: np.random.Generator
    ) -> States:
        """States of each in turn. The first steps often differ most, so they come more often."""
        steps = (course.steps * rng.random(count) ** 1.25).astype(int)
        return self.states(course, norms, np.arange(count) % len(self), steps)


def error_scales(sizes: np.ndarray) -> np.ndarray:
    """From the norm of each field: one that is only round-off is judged by the whole."""
    whole = np.linalg.norm(sizes, axis=-1, keepdims=True)
    return np.where(sizes > NOISE * whole, sizes, np.where(whole > 0, whole, np.inf))


def shared(
    comm: MPI.Comm, model: NonlinearParts, mu: np.ndarray, work: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The rows that `work` gives for a batch, with each rank taking a share in chunks."""
    safe_point()
    own = np.array_split(mu, comm.size)[comm.rank]
    with collectively(comm), np.errstate(all="ignore"):
        found = [work(own[rows]) for rows in model.chunks(len(own))]
    return np.concatenate([part for parts in comm.allgather(found) for part in parts])


def solutions_of(model: NonlinearParts, mu: np.ndarray) -> Solutions:
    """Those on the model's delivered vectors, without communicating."""
    with np.errstate(all="ignore"):
        steps = [solved.slots[:, 0, model.course.fixed :] for solved in model.solutions(mu)]
    return Solutions(mu, np.stack(steps, axis=1))


def solved(comm: MPI.Comm, model: NonlinearParts, mu: np.ndarray) -> Solutions:
    """The same with the help of all ranks."""
    return Solutions(mu, shared(comm, model, mu, lambda own: solutions_of(model, own).coordinates))
