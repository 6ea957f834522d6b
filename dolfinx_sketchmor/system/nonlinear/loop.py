"""The user's own solve or time loop, on the untouched residual."""

import numpy as np

from ...online.nonlinear.course import Course
from ...solvers.failures import LackOfMeans, SolveError
from .continuation import Continuation, Origin

_REMEDY = (
    "Check that there is a solution, as there is none beyond a fold or a limit load. Else give u "
    "better values to start from, or choose other petsc_options."
)


class Loop:
    """A stationary problem takes one step, to a solution that has the `sign` if it can.

    Attributes:
        done: How many steps it has taken.
        values: The last solution, whole.
        point: That of the last step.
        states: The earlier ones that it had.
        sign: As for `Continuation.root`, and then that of the solution.
    """

    def __init__(
        self,
        solver: Continuation,
        course: Course,
        mu: np.ndarray,
        states: np.ndarray,
        origin: Origin,
        sign: int,
    ) -> None:
        self._solver, self._course, self._mu, self.states = solver, course, mu, states
        self.done, (self.point, self.values), self.sign = 0, origin, sign

    def following(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """What the states become after the last step, if it had these."""
        return self._course.alpha(self._mu[None], self.done - 1)[0] @ np.vstack([values, states])

    def advance(self, guess: np.ndarray | None = None) -> np.ndarray:
        """Take a step, from the `guess` or else from the last solution."""
        course = self._course
        point = course.points(self._mu[None], self.done)[0]
        states = self.following(self.values, self.states) if self.done else self.states
        origin = Origin(point if course.states else self.point, self.values)
        try:
            root = self._solver.root(
                point, states, origin, guess, None if course.states else self.sign
            )
        except SolveError as cause:
            place = f"mu = ({course.parameters.describe(self._mu)})"
            place += f" and t = {point[len(self._mu)].real:g}" if course.states else ""
            remedy = "" if isinstance(cause, LackOfMeans) else f" {_REMEDY}"
            error = SolveError(f"The full solve at {place} failed: {cause}.{remedy}")
            error.mu = self._mu.copy()
            raise error from cause
        self.done, self.point, self.states = self.done + 1, point, states
        self.values, self.sign = root.values, 0 if course.states else root.signs[-1]
        return self.values

    def destroy(self) -> None:
        """Free the solver's set-up. A further step makes it again."""
        self._solver.destroy()
