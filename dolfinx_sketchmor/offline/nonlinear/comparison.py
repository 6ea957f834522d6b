"""A nonlinear model against solves of the untouched residual."""

from time import perf_counter
from typing import Any

import numpy as np

from ...distributed.ranks import largest
from ...online.model import ReducedModel
from ...online.nonlinear.parts import NonlinearParts
from ...system.nonlinear.continuation import Continuation
from ..growing_arrays import VectorStore
from ..validation import Validation, gathered
from .problem import NonlinearProblem


def validate_nonlinear(
    problem: NonlinearProblem,
    parts: NonlinearParts,
    mu_test: np.ndarray,
    basis: VectorStore,
    solver: Continuation,
) -> Validation:
    """The full solves know nothing of the model, so they would show one on another branch."""
    system, course, inner = problem.system, problem.course, problem.system.inner_product
    evaluation, norms, seconds = ReducedModel(parts).evaluate(mu_test), [], []
    outputs: dict[str, list[Any]] = {name: [] for name in parts.outputs}
    coordinates = evaluation.coefficients.reshape(len(mu_test), course.steps, parts.size)
    for mu, steps, converged in zip(mu_test, coordinates, evaluation.converged, strict=True):
        loop, squares, elapsed, found = problem.loop_on_branch(solver, mu), np.zeros(3), 0.0, []
        states = loop.states
        for x in steps:
            before, full = perf_counter(), loop.advance()
            elapsed += perf_counter() - before
            found.append(problem.untouched(loop.point, np.vstack([full, loop.states]))[1])
            squares[1] += inner.norms(full[None])[0] ** 2
            if not system.comm.bcast(converged):
                squares[[0, 2]] = np.inf
                continue
            reduced = system.vector_at(system.lifting, loop.point) + basis.combine(x)
            residual = problem.untouched(loop.point, np.vstack([reduced, states]))[0]
            squares[0] += inner.norms((full - reduced)[None])[0] ** 2
            if largest(system.comm, residual) < np.inf:
                squares[2] += inner.dual_norms(system.balanced(residual[None]))[0] ** 2
            else:
                squares[2] = np.inf
            states = loop.following(reduced, states)
        norms.append(np.sqrt(squares / course.steps))
        seconds.append(elapsed)
        for name, values in outputs.items():
            values.append(np.reshape([own[name] for own in found], parts.answer_axes))
    return gathered(parts, mu_test, evaluation, norms, outputs, seconds)
