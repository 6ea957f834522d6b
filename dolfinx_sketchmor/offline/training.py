"""The whole offline stage: a method for the solution, one for each dual, and their model."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import destroying
from ..distributed.ranks import blas_threads
from ..online.model_file import Parts
from ..parameters.sets import is_among
from ..solvers.failures import SolveError
from .basis import Basis
from .dual import copy_if_compliant
from .given_basis import GivenBasis
from .greedy import Greedy
from .method import Method
from .problem import Problem
from .progress import Interrupted, Monitor, Stopwatch
from .settings import Settings
from .sketcher import Sketcher
from .stopping import Stopping


class Training:
    """One run from a fitted problem to its model. It can be saved after each step, and resumed.

    Attributes:
        primal: The method that builds the basis of the solution.
        duals: The same for the dual problem of each corrected output.
        given_measures: What identifies the user's own vectors, if the basis began with them.
        dropped: The points that were taken out of the training set so far.
        certificates: How many certifying sketches have been drawn.
        has_foreign_sketches: Whether the sketches were loaded from a run whose Θ this one cannot
            reproduce, as P-SRHT on another partition.
    """

    def __init__(
        self, problem: Problem, mu: np.ndarray, settings: Settings, method: type[Method], rows: int
    ) -> None:
        problem.check_request(mu, settings)
        # On several ranks, the solvers and matrices of dropped reductions wait for this.
        PETSc.garbage_cleanup(problem.comm)
        self.mu_train, self.settings, self.watch = mu, settings, Stopwatch()
        basis = problem.basis(self._sketcher(problem, rows), mu, settings)
        self.primal = method(problem, basis, mu, settings)
        self.duals: dict[str, Method] = {}
        self.given_measures: list[list[float]] = []
        self.dropped, self.certificates = mu[:0], 0
        self.has_foreign_sketches = False

    @classmethod
    def start(
        cls, problem: Problem, mu_train: np.ndarray, settings: Settings, vectors: list[np.ndarray]
    ) -> Training:
        """Nothing trained yet; or with the span of `vectors` as the basis, if there are any."""
        start, method = perf_counter(), GivenBasis if vectors else problem.methods[settings.method]
        problem = problem.fitted(mu_train, settings.fit_tol)
        problem.require_unambiguous(mu_train)
        rows = method.rows(settings, len(vectors))
        method.require_room(problem, mu_train, settings, rows, len(vectors))
        training = cls(problem, mu_train, settings, method, rows)
        training.watch.seconds["set-up"] += perf_counter() - start
        if isinstance(training.primal, GivenBasis):
            with blas_threads(1):
                training.primal.adopt(vectors)
        return training

    def copy(self) -> Training:
        """The same state, sharing only what never changes."""
        problems = [method.problem for method in self.methods]
        shared = [self.problem.comm, *problems, *(method.basis.system for method in self.methods)]
        return copy.deepcopy(self, {id(item): item for item in shared})

    def blank(self) -> Training:
        """The same run with empty bases, for a reader to fill."""
        other = copy.copy(self)
        other.watch, other.primal = Stopwatch(), self.primal.blank()
        other.duals = {name: dual.blank() for name, dual in self.duals.items()}
        return other

    @property
    def problem(self) -> Problem:
        """The problem, fitted to the training set."""
        return self.primal.problem

    @property
    def basis(self) -> Basis:
        """The basis of the solution, without its reserve."""
        return self.primal.delivered

    @property
    def methods(self) -> list[Method]:
        """The primal method, then the dual ones."""
        return [self.primal, *self.duals.values()]

    @property
    def steps(self) -> int:
        """The number of solutions that the bases were made from, without the reserve."""
        return sum(method.progress[0] for method in self.methods)

    @property
    def finished(self) -> bool:
        """Whether `run` has nothing left to do."""
        has_all_duals = len(self.duals) == len(self._corrected_outputs())
        return has_all_duals and all(method.finished for method in self.methods)

    @property
    def _lacks_fields(self) -> bool:
        return self.settings.keep_basis and not self.primal.basis.knows_its_fields

    def _corrected_outputs(self) -> list[str]:
        return self.problem.system.linear_outputs if self.settings.correction else []

    def _sketcher(self, problem: Problem, rows: int) -> Sketcher:
        return Sketcher.for_training(problem.system, self.settings, rows, self.watch, by_field=True)

    def _dual_problem(self, name: str) -> Problem:
        return self.problem.with_system(self.problem.system.dual(name))

    def new_dual(self, name: str, rows: int) -> Method:
        """A greedy with an empty basis, for the dual problem of an output."""
        problem, settings = self._dual_problem(name), self.settings.for_duals()
        basis = problem.basis(self._sketcher(problem, rows), self.mu_train, settings)
        return Greedy(problem, basis, self.mu_train, settings, stopping=Stopping(checks=False))

    def _begin_dual(self, name: str) -> None:
        dual = self.new_dual(name, self.basis.sketcher.rows)
        if copy_if_compliant(self.basis, dual.basis, self.mu_train):
            dual = GivenBasis(dual.problem, dual.basis, self.mu_train, dual.settings)
            dual.finished = True
        self.duals[name] = dual

    def run(self, checkpoint: Callable[[bool], None]) -> None:
        """Do whatever is not finished. After Ctrl-C or a failed solve, the state is whole.

        `checkpoint` is called whenever the state could be saved, and told if it is the last time.
        """
        if self.finished:
            return
        monitor = Monitor(self.problem.comm, lambda: checkpoint(False))
        # The sweep and the kernels run their own threads, each with a serial BLAS.
        with blas_threads(1), monitor.deferring_interrupts():
            try:
                self._complete(self.primal.label, self.primal, monitor)
                for name in self._corrected_outputs():
                    if name not in self.duals:
                        self._begin_dual(name)
                    self._complete(f"dual of {name}", self.duals[name], monitor)
            except (Interrupted, SolveError):
                if not self.primal.finished:
                    self.primal.settle()
                checkpoint(True)
                raise
            finally:
                for method in self.methods:
                    method.basis.sketcher.release()
            checkpoint(True)

    def _complete(self, label: str, method: Method, monitor: Monitor) -> None:
        if method.finished:
            return
        solver = method.solver()
        with destroying(solver), monitor.stage(label, *method.progress) as report:
            method.begin(solver)
            while (status := method.step(solver)) is not None:
                report(status)
        method.finish()
        method.basis.sketcher.release()
        if not self.finished:
            monitor.on_step()

    def revise(self, mu_train: np.ndarray, settings: Settings) -> None:
        """Prepare to train further. A ValueError means that nothing has changed.

        The points of `mu_train` that this run has already must come first, in their order.
        """
        is_cut_short = not self.finished and not (self.has_foreign_sketches or self._lacks_fields)
        has_goal = settings.has_goal_of(self.settings) and np.array_equal(mu_train, self.mu_train)
        if is_cut_short and has_goal:
            return self.change_solver(settings)  # It goes on exactly where it was.
        problem, earlier = self.problem, self.mu_train
        if not is_among(mu_train, earlier).all() or settings.fit_tol < self.settings.fit_tol:
            problem = problem.refitted(mu_train, settings.fit_tol)
            problem.require_unambiguous(mu_train)
        rows = self.primal.rows(settings, len(self.basis))
        self.primal.require_room(problem, mu_train, settings, rows, len(self.basis))
        self.reopen(problem, mu_train, settings)
        self.dropped = np.vstack([self.dropped, earlier[~is_among(earlier, mu_train)]])

    def change_solver(self, settings: Settings) -> None:
        """Take settings that differ in `petsc_options` at most."""
        self.settings = self.primal.settings = settings
        for dual in self.duals.values():
            dual.settings = settings.for_duals()

    def reopen(self, problem: Problem, mu_train: np.ndarray, settings: Settings) -> None:
        """Keep the bases, and aim at a new goal with them."""
        problem.check_request(mu_train, settings)
        is_changed = problem is not self.problem or self.has_foreign_sketches
        if is_changed and not settings.keep_basis:
            raise ValueError(
                "Training cannot go on with keep_basis=False: it needs the basis vectors when new "
                "points or a lower tol change how the forms are interpolated, when 'srht' is "
                "on another partition of the mesh, or when its cells have their vertices in "
                "another order. Train a new model."
            )
        self.mu_train, self.settings, self.has_foreign_sketches = mu_train, settings, False
        rows = self.basis.sketcher.rows
        if settings.keep_basis:
            rows = max(rows, self.primal.rows(settings, len(self.basis)))
        self.primal = self.primal.reopened(mu_train, settings)
        if is_changed or self._lacks_fields or rows > self.basis.sketcher.rows:
            self.primal.resketch(problem, self._sketcher(problem, rows))
        # A compliant dual has no snapshots of its own, and is taken from the new primal basis.
        self.duals = {
            name: dual.reopened(mu_train, settings.for_duals())
            for name, dual in self.duals.items()
            if any(step.mu is not None for step in dual.history)
        }
        for name, dual in self.duals.items():
            if is_changed or rows > dual.basis.sketcher.rows:
                adjoint = self._dual_problem(name)
                dual.resketch(adjoint, self._sketcher(adjoint, rows))
                dual.basis.sketcher.release()  # The primal basis has its turn first.

    def doubts(self) -> list[str]:
        """What the user should be warned of."""
        settings = self.settings
        doubts = (self.primal.basis if settings.reserve else self.basis).doubts()
        if doubts and settings.sketch_size is None and not settings.keep_basis:
            doubts[0] += " With keep_basis=False it cannot grow, so give max_size at the start."
        if settings.dual is True and not settings.keep_basis:
            doubts.append(
                "dual=True with keep_basis=False gives the sketched correction, which can be worse "
                "than none. Leave out dual and lower tol, or accept that risk with dual='sketched'."
            )
        if settings.error_tol and not self.basis.knows_its_fields:
            doubts.append(
                "error_tol holds only for all fields together, as this reduction kept no basis and "
                "its format is older than version 3. For each field by itself, train a new one."
            )
        if (self.problem.has_time_steps or self.problem.is_nonlinear) and self._is_zero:
            doubts.append(
                "The solution is zero at every training point. If your script changes a Constant "
                "or a Function, name it in parameters or data, or as the t or initial of TimeSteps."
            )
        doubts += self.primal.doubts("Training")
        for name, dual in self.duals.items():
            doubts += dual.doubts(f"Training the dual of {name!r}")
        return doubts

    @property
    def _is_zero(self) -> bool:
        system = self.problem.system
        return not len(self.primal.basis) and not system.lifting_grams.any()

    def parts(self) -> Parts:
        """The model as it stands."""
        duals = {name: dual.basis for name, dual in self.duals.items()}
        parts = self.primal.parts(duals)
        accuracy = "not measured: training was cut short"
        if self.primal.finished and self.primal.worst is not None:
            accuracy = self.primal.accuracy()
        seconds = sorted(self.watch.seconds.items(), key=lambda item: -item[1])
        seconds = self.problem.comm.bcast(seconds)  # So that the model is the same on all ranks.
        time = ", ".join(f"{phase} {value:.2f} s" for phase, value in seconds)
        return replace(parts, notes=parts.notes | {"accuracy": accuracy, "time": time})
