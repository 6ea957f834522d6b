"""Saves a run as it goes, and decides whether the state in a folder is that of a given run."""

import logging
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic

import numpy as np

from ..distributed.termination import saving_on_sigterm
from ..offline.problem import Problem
from ..offline.settings import GOALS, Settings
from ..offline.training import Training
from ..parameters.sets import is_among, without_repeats
from . import folder as folders
from .fingerprint import function_measures
from .sharing import require_shared_and_writable

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checkpoints:
    """Where to keep the state of training, if anywhere, and how many seconds apart."""

    folder: Path | None
    interval: float

    def begin(
        self, problem: Problem, mu_train: np.ndarray, settings: Settings, vectors: list[np.ndarray]
    ) -> Training:
        """A new run from the user's `vectors`, if any; or this very run as it left the folder."""
        stored = folders.stored_request(self.folder, problem) if self.folder else None
        if self.folder and stored:
            problem = folders.as_stored(self.folder, problem)
        elif self.folder:
            require_shared_and_writable(problem.comm, self.folder)
        given = function_measures(problem.comm, problem.space.numbering, vectors) if vectors else []
        if self.folder and stored:
            if different := stored.differences(problem.comm, mu_train, settings, given):
                raise self._occupied(different)
            return _resume(self.folder, problem, settings)
        training = Training.start(problem, mu_train, settings, vectors)
        training.given_measures = given
        self.save(training)  # A folder that cannot be written should fail now, not after an hour.
        return training

    def successor(self, own: Training, mu_train: np.ndarray, settings: Settings) -> Training | None:
        """The state in the folder, if it is that of this very extension and worth going on from.

        Otherwise the folder is about to be overwritten, so it may hold only an earlier state of
        this run.
        """
        if self.folder is None:
            return None
        problem = own.problem
        require_shared_and_writable(problem.comm, self.folder)
        if (stored := folders.stored_request(self.folder, problem)) is None:
            return None
        # In format version 1, an extension may hold points that the run had already.
        stored = replace(stored, mu_train=without_repeats(stored.mu_train))
        mu_train = without_repeats(mu_train)
        different = stored.differences(problem.comm, mu_train, settings, own.given_measures)
        is_ahead = stored.steps > own.steps
        has_new_reserve = stored.steps == own.steps and settings.reserve != own.settings.reserve
        is_finer = settings.fit_tol < own.settings.fit_tol
        if not different and (is_ahead or is_finer or has_new_reserve):
            return _resume(self.folder, problem, settings)
        if not is_ahead:
            earlier = replace(settings, **{name: getattr(stored.settings, name) for name in GOALS})
            known = is_among(stored.mu_train, np.vstack([own.mu_train, own.dropped]))
            stays = stored.mu_train[is_among(stored.mu_train, mu_train) | ~known]
            stored, points = replace(stored, mu_train=stays), mu_train[: len(stays)]
            different = stored.differences(problem.comm, points, earlier, own.given_measures)
        if different:
            raise self._occupied(different)
        # The forms may have been interpolated anew since.
        problem = problem.fitted(*stored.fit) if stored.fit else problem
        if not folders.holds(self.folder, problem, stored.version):
            raise self._occupied(["problem"])
        return None

    def save(self, training: Training) -> None:
        """Write the state now."""
        if self.folder:
            folders.save(self.folder, training, None)

    def run(self, training: Training) -> list[str]:
        """Train with checkpoints, and return a warning if the last one failed."""
        comm, saved = training.problem.comm, monotonic()
        failures: list[str] = []

        def save_if_due(is_last: bool) -> None:
            nonlocal saved
            if not self.folder or not comm.bcast(is_last or monotonic() - saved >= self.interval):
                return
            try:
                with training.watch("checkpoints"):
                    self.save(training)
                failures.clear()
            except (OSError, ValueError) as error:
                # The work in memory is worth more than the checkpoint.
                failures[:] = [f"The checkpoint is out of date: {error}. Save elsewhere."]
                logger.warning(failures[0])
            saved = monotonic()

        sigterm = saving_on_sigterm(comm, lambda: save_if_due(True))
        with sigterm if self.folder else nullcontext():
            training.run(save_if_due)
        return failures

    def _occupied(self, different: list[str]) -> ValueError:
        return ValueError(
            f"checkpoint {str(self.folder)!r} holds a run with another {', '.join(different)}. "
            "Choose a new folder, or go on from it with SketchedReducedBasis.load and extend."
        )


def _resume(folder: Path, problem: Problem, settings: Settings) -> Training:
    training = folders.load(folder, problem)[0]
    logger.info("Resuming from the checkpoint in %s.", folder)
    training.change_solver(settings)
    if not training.finished:
        training.revise(training.mu_train, settings)
    return training
