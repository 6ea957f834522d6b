"""The reduced solutions of a batch, step by step, and their derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .anchors import Anchors
from .course import Course
from .newton import Equations, Roots, inverted, times

# The gap between two solutions serves only as an estimate.
_SLACK_OF_GAPS = 0.01


class Solved(NamedTuple):
    """One step. The slots hold the solution, and they and `Roots.loads` are NaN after a failure."""

    points: np.ndarray
    slots: np.ndarray
    loads: np.ndarray


def march(
    course: Course, equations: Equations, anchors: Anchors, mu: np.ndarray
) -> Iterator[Solved]:
    """The first step starts from an anchor, and each later one from the trend of the last two."""

    def solve_first(values: np.ndarray, guess: np.ndarray) -> Roots:
        slots = course.first(values, equations.size)
        return equations.solve(course.points(values, 0), slots, guess)

    roots = anchors.follow(mu, equations.size, solve_first)
    slots, before = equations.filled(course.first(mu, equations.size), roots.coordinates), roots
    yield Solved(course.points(mu, 0), slots, roots.loads)
    for step in range(1, course.steps):
        points, slots = course.points(mu, step), course.after(mu, step - 1, slots)
        trend, before = 2 * roots.coordinates - before.coordinates, roots
        roots = equations.solve(points, slots, trend)
        if len(rows := np.flatnonzero(before.found & ~roots.found)):
            roots.put(rows, equations.solve(points[rows], slots[rows], before.coordinates[rows]))
        slots = equations.filled(slots, roots.coordinates)
        yield Solved(points, slots, roots.loads)


def beside(
    course: Course, wider: Equations, mu: np.ndarray, steps: Iterable[Solved]
) -> Iterator[tuple[Solved, Solved]]:
    """Each of the `steps`, padded with zeros, and the same step of the `wider` equations."""
    slots, gap = course.first(mu, wider.size), 0.0
    for step, solved in enumerate(steps):
        slots = course.after(mu, step - 1, slots) if step else slots
        padded = np.zeros_like(slots)
        padded[..., : solved.slots.shape[2]] = solved.slots
        own = padded[:, 0, course.fixed :]
        roots = wider.solve(solved.points, slots, own + gap, _SLACK_OF_GAPS)
        slots, gap = wider.filled(slots, roots.coordinates), roots.coordinates - own
        yield solved._replace(slots=padded), Solved(solved.points, slots, roots.loads)


def with_slopes(
    course: Course, equations: Equations, mu: np.ndarray, steps: Iterable[Solved]
) -> Iterator[tuple[Solved, list[np.ndarray]]]:
    """Each of the `steps`, with the derivatives of its slots along each entry of μ."""
    residual = equations.residual
    slopes = [course.first(mu, equations.size, index) for index in range(mu.shape[1])]
    for step, solved in enumerate(steps):
        points, slots, _ = solved
        inverses = inverted(residual.linearised(points, slots)[1])
        for index, own in enumerate(slopes):
            own[:, 0, course.fixed :] = 0
            own[:, 0, course.fixed :] = -times(inverses, residual.slope(points, slots, index, own))
        yield solved, slopes
        for index, own in enumerate(slopes) if step + 1 < course.steps else ():
            slopes[index] = course.after(mu, step, own, index)
            slopes[index][:, 1:] += course.alpha(mu, step, index) @ slots
