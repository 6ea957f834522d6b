"""Runs a reduction for some forms: fitting, checkpoints, interrupts and files."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic, perf_counter

import numpy as np

from .adapters.forms import ParametricForms
from .distributed.ranks import blas_threads
from .offline.progress import Interrupted, Monitor
from .offline.reduction import Reduction
from .offline.settings import Settings
from .online.parts import ModelParts
from .solvers.linear import SolveError
from .storage import folder as folders
from .storage.checkpoints import (
    Checkpoints,
    basis_identity,
    differences,
    occupied,
    same_goal,
    stored_request,
)

logger = logging.getLogger(__name__)


@dataclass
class Training:
    """A reduction with the fitted forms that it reduces."""

    forms: ParametricForms
    reduction: Reduction

    @classmethod
    def start(
        cls,
        forms: ParametricForms,
        mu_train: np.ndarray,
        settings: Settings,
        vectors: list[np.ndarray],
    ) -> Training:
        """Nothing trained yet; or with the span of `vectors` as the basis, if there are any."""
        start = perf_counter()
        forms = forms.fitted(mu_train, settings.tol)
        reduction = Reduction(forms._system, mu_train, settings, settings.rows(len(vectors)))
        reduction.watch.seconds["set-up"] += perf_counter() - start
        if vectors:
            reduction.given_basis = basis_identity(forms, vectors)
            with blas_threads(1):
                reduction.adopt(vectors)
        return cls(forms, reduction)

    @classmethod
    def load(cls, folder: Path, forms: ParametricForms) -> tuple[Training, ModelParts | None]:
        """What `save` wrote."""
        request = folders.read_request(forms._space.comm, folder, len(forms._parameters.labels))
        forms = forms.fitted(*(request.fit or (request.mu_train, request.settings.tol)))
        reduction, parts = folders.load(folder, forms._system, forms._space.numbering, request)
        if reduction.system is not forms._system:
            forms = copy.copy(forms)
            forms._affine = reduction.system
        # Without a stored model, a correction between sketches of two sizes needs Θ itself.
        rows = {s.sketch.sketcher.rows for s in (reduction.primal, *reduction.duals.values())}
        if parts is None and reduction.has_foreign_sketches and len(rows) > 1:
            reduction.revise(reduction.system, reduction.mu_train, reduction.settings)
        return cls(forms, reduction), parts

    @classmethod
    def resume(
        cls,
        folder: Path,
        forms: ParametricForms,
        mu_train: np.ndarray,
        settings: Settings,
        given_basis: list[list[float]],
    ) -> Training | None:
        """The run that left a checkpoint in `folder`, if there is one and it is this very run.

        Only its solver may differ, as that is the remedy for a solve that failed.
        """
        if (stored := stored_request(folder, forms)) is None:
            return None
        if different := differences(forms, stored, mu_train, settings, given_basis):
            raise occupied(folder, different)
        training = cls.load(folder, forms)[0]
        logger.info("Resuming from the checkpoint in %s.", folder)
        training.reduction.settings = settings
        if not training.reduction.finished:
            training.revise(mu_train[:0], settings)
        return training

    def successor(self, folder: Path, more_mu: np.ndarray, settings: Settings) -> Training | None:
        """The state in `folder`, if it is that of this very extension and worth going on from.

        Otherwise the folder is about to be overwritten, so it may hold only an earlier state of
        this run.
        """
        forms, own = self.forms, self.reduction
        if (stored := stored_request(folder, forms)) is None:
            return None
        mu_train = np.vstack([own.mu_train, more_mu])
        different = differences(forms, stored, mu_train, settings, own.given_basis)
        is_ahead = stored.steps > own.steps
        if not different and (is_ahead or settings.tol < own.settings.tol):
            return self.resume(folder, forms, mu_train, settings, own.given_basis)
        if not is_ahead:
            earlier = replace(settings, tol=stored.settings.tol, max_size=stored.settings.max_size)
            points = mu_train[: len(stored.mu_train)]
            different = differences(forms, stored, points, earlier, own.given_basis)
        if different:
            raise occupied(folder, different)
        # The forms may have been interpolated anew since.
        system = (forms.fitted(*stored.fit) if stored.fit else forms)._system
        if not folders.holds_same_problem(folder, system, forms._space.numbering):
            raise occupied(folder, ["problem"])
        return None

    def save(self, folder: Path, parts: ModelParts | None = None) -> None:
        """Write the state, and the model if it is given."""
        folders.save(folder, self.reduction, self.forms._space.numbering, self.forms._fit, parts)

    def revise(self, more_mu: np.ndarray, settings: Settings) -> None:
        """Prepare to train further."""
        reduction, forms = self.reduction, self.forms
        can_go_on = not reduction.finished and not reduction.has_foreign_sketches
        if same_goal(reduction.settings, settings) and can_go_on and not len(more_mu):
            reduction.settings = settings
            return  # A run that was cut short goes on exactly where it was.
        mu_train = np.vstack([reduction.mu_train, more_mu])
        # The fields' weights stay as they are unless the interpolation must improve anyway.
        if len(more_mu) or settings.tol < reduction.settings.tol:
            if len(reduction.system.interpolation_errors):
                forms = forms.fitted(mu_train, settings.tol)
            else:
                forms._check_at(mu_train, settings.tol)
        reduction.revise(forms._system, mu_train, settings)
        self.forms = forms

    def run(self, progress: bool | None, checkpoints: Checkpoints) -> list[str]:
        """Train, and return warnings. After Ctrl-C or a failed solve, the state is whole."""
        comm, folder, saved = self.forms._space.comm, checkpoints.folder, monotonic()
        failures: list[str] = []
        if self.reduction.finished:
            return failures

        def write_checkpoint(due_after: float = checkpoints.interval) -> None:
            nonlocal saved
            if folder is None or not comm.bcast(monotonic() - saved >= due_after):
                return
            try:
                with self.reduction.watch("checkpoints"):
                    self.save(folder)
                failures.clear()
            except (OSError, ValueError) as error:
                # The work in memory is worth more than the checkpoint.
                failures[:] = [f"The checkpoint is out of date: {error}. Save elsewhere."]
                logger.warning(failures[0])
            saved = monotonic()

        monitor = Monitor(comm, progress, write_checkpoint)
        # The sweep and the kernels run their own threads, each with a serial BLAS.
        with blas_threads(1), monitor.deferring_interrupts():
            try:
                self.reduction.train(monitor)
            except (Interrupted, SolveError):
                if not self.reduction.primal.finished:
                    self.reduction.decompose()
                write_checkpoint(0)
                raise
            write_checkpoint(0)
        return failures
