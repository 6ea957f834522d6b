"""A basis that is handed over: the user's own vectors, or a primal basis as a dual one."""

from collections.abc import Sequence

import numpy as np

from .greedy import Greedy
from .method import Method, Step
from .settings import Settings


class GivenBasis(Method):
    """Takes no snapshots, and so does not answer for `tol`."""

    rows = staticmethod(Greedy.rows)

    def adopt(self, vectors: Sequence[np.ndarray]) -> None:
        """Take the span of whole solutions as the finished basis."""
        for vector in vectors:
            if self.basis.add(self.problem.system.inner_product.without_lifting(vector[None])[0]):
                self.history.append(Step(len(self.basis), None, np.nan))
        self.finish()

    def reopened(self, mu_train: np.ndarray, settings: Settings) -> Greedy:
        """The greedy goes on from these vectors."""
        greedy = Greedy(self.problem, self.basis, mu_train, settings)
        greedy.history = self.history
        return greedy

    def doubts(self, subject: str) -> list[str]:
        """None: nobody has asked these vectors to meet `tol`."""
        return []
