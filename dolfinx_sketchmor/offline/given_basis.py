"""A basis that is handed over: the user's own vectors, or a primal basis as a dual one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .greedy import Greedy
from .method import Method, Step
from .settings import Settings


class GivenBasis(Greedy):
    """Takes snapshots only for a reserve, and so does not answer for `tol`."""

    label = "reserve"

    def adopt(self, vectors: Sequence[np.ndarray]) -> None:
        """Take the span of whole solutions as the basis."""
        self.basis.expect(len(vectors) + self._reserve_to_come(len(vectors)))
        for vector in vectors:
            if self.basis.add(self.problem.system.without_lifting(vector[None])[0]):
                self.history.append(Step(len(self.basis), None, np.nan))

    @property
    def limit(self) -> int:
        """Those that it was given."""
        return self.size

    @property
    def asked_reserve(self) -> int | None:
        """None unless the user asks for one, or for `error_tol`."""
        return super().asked_reserve if self.settings.error_tol else self.settings.reserve or 0

    @property
    def _checks_tol(self) -> bool:
        return False

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Method:
        """The greedy goes on from these vectors, unless only their reserve is wanted."""
        wants_reserve = not self.finished or settings.reserve != self.settings.reserve
        is_same = replace(settings, reserve=self.settings.reserve).has_goal_of(self.settings)
        if wants_reserve and is_same and np.array_equal(mu_train, self.mu_train):
            return super().reopened(mu_train, settings)
        greedy = Greedy(self.problem, self.basis, mu_train, settings)
        greedy.spare, greedy.history, greedy.mismatch = self.spare, self.history, self.mismatch
        greedy.stopping.interpolation_gains = self.stopping.interpolation_gains
        return greedy

    def _missed_goal(self, subject: str) -> list[str]:
        """Nobody has asked these vectors to meet `tol`."""
        error, goal = self.stopping.estimated, self.settings.error_tol
        if error is None or goal is None or error <= goal:
            return []
        return [f"basis leaves an error of {error:.1e} > error_tol={goal:g}. Call extend()."]
