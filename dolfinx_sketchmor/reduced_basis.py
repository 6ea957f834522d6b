"""`SketchedReducedBasis`: from forms and a training set to a reduced model."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any, NoReturn

import numpy as np

from . import arguments
from .adapters.forms import ParametricForms, problem_of, with_problem
from .adapters.nonlinear.forms import NonlinearForms
from .distributed.progress_bars import showing_progress
from .distributed.ranks import blas_threads, collectively, require_same_on_all_ranks, thread_count
from .offline.certify import Certification
from .offline.decomposition import PodSummary
from .offline.growing_arrays import VectorStore
from .offline.method import Step
from .offline.problem import Problem
from .offline.progress import Interrupted
from .offline.settings import Settings
from .offline.validation import Validation
from .online.evaluation import Evaluation
from .online.model import ReducedModel
from .online.model_file import Parts
from .parameters.options import require_choice, require_integer, require_number
from .solvers.failures import LackOfMeans, SolveError
from .storage import folder as folders
from .storage.checkpoints import Checkpoints

PathLike = str | os.PathLike[str]
Signals = Mapping[str, Any] | None
_HOW_TO_DROP = (
    "To train on without that point, catch this error and call "
    "error.reduced_basis.extend(drop=error.mu)."
)


def _warn(doubts: list[str], stacklevel: int = 3) -> None:
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=stacklevel)


class SketchedReducedBasis:
    """A reduced basis and its model. Constructing it runs the offline stage.

    Every call but `evaluate` is collective over the mesh's communicator, and takes the same
    arguments on all ranks. The method is that of Balabanov and Nouy, "Randomized linear algebra
    for model reduction. Part I", Adv. Comput. Math. 45 (2019).

    Args:
        forms: The problem.
        mu_train: The training set: an array (count, parameters), a mapping from names to arrays,
            a list of mappings, or a table such as a DataFrame.
        error_tol: Training ends when the estimated relative error of every field is at most this
            at every training point.
        tol: The greedy ends when the relative residual is at most this at every training point;
            POD, when the snapshots' relative root mean square error is. If the estimated error is
            then ten times as large, training goes on until that meets `tol` too. With 0, it runs
            to `max_size` without a warning. ``None`` is 1e-4, or no limit beside `error_tol`.
            For nonlinear forms it means the same as `error_tol`.
        max_size: The largest basis, without its reserve.
        reserve: How many further vectors serve only to estimate the error. ``None`` is enough of
            them, or none with ``tol=0`` or `basis`. Without any, the estimates are ``None``.
        method: ``"greedy"``; ``"pod"``, the sketched method of snapshots; or ``"exact_pod"``.
        projection: ``"galerkin"``, ``"sketched_galerkin"`` or ``"sketched_minres"``. ``"auto"``
            is Galerkin if the operator is Hermitian positive definite and the basis is kept, or
            if it has sharp resonances, and sketched minres otherwise.
        embedding: ``"sparse_sign"``, ``"srht"``, ``"gaussian"`` or ``"rademacher"``.
        sketch_size: The rows of the embedding; ``None`` for ten times `max_size`, or fewer
            at first if that is large.
        seed: Of all random draws.
        petsc_options: For the full solves, as for DOLFINx's ``LinearProblem`` or
            ``NonlinearProblem``.
        progress: Whether rank 0 shows progress bars; ``None`` for only on a terminal.
        dual: Whether to correct linear outputs with a dual basis each. ``"classical"`` about
            squares their error; ``"sketched"`` needs no basis, but can be worse than none
            unless the sketch is large; ``"improved"`` lies between. ``True`` is classical if the
            basis is kept, and sketched, with a warning, if not.
        keep_basis: With ``False``, only a fixed number of large vectors is ever held. The model
            gives outputs and estimates, but no fields and no certificate.
        basis: The user's own Functions or Vecs, whose span is taken instead of snapshots.
        checkpoint: A folder for the state of training. The same call resumes from it, with other
            `petsc_options` if need be.
        checkpoint_interval: The seconds between checkpoints. A killed run loses at most this
            and one step; SIGTERM, only the step that it interrupts.

    Raises:
        ValueError: For a bad argument.
        SolveError: If a full solve fails. Its ``reduced_basis`` is what was built by then; so is
            that of the ``KeyboardInterrupt`` after Ctrl-C.
    """

    def __init__(
        self,
        forms: ParametricForms | NonlinearForms,
        mu_train: Any,
        *,
        error_tol: float | None = None,
        tol: float | None = None,
        max_size: int = 200,
        reserve: int | None = None,
        method: str = "greedy",
        projection: str = "auto",
        embedding: str = "sparse_sign",
        sketch_size: int | None = None,
        seed: int = 0,
        petsc_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
        dual: bool | str = False,
        keep_basis: bool = True,
        basis: Iterable[Any] | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_interval: float = 60.0,
    ) -> None:
        self._forms, problem = forms, problem_of(forms)
        settings = arguments.shared_settings(
            problem,
            error_tol=error_tol,
            tol=(Settings.tol if error_tol is None else 0) if tol is None else tol,
            max_size=max_size,
            reserve=reserve,
            method=method,
            projection=projection,
            embedding=embedding,
            sketch_size=sketch_size,
            seed=seed,
            petsc_options=petsc_options,
            dual=dual,
            keep_basis=keep_basis,
        )
        mu_train = problem.training_set(mu_train)
        checkpoints = arguments.shared_checkpoints(problem, checkpoint, checkpoint_interval)
        vectors = arguments.own_vectors(problem, basis, method)
        settings = replace(settings, max_size=max(settings.max_size, len(vectors)))
        _warn(problem.doubts())
        with showing_progress(problem.comm, progress):
            self._progress = progress
            self._training = checkpoints.begin(problem, mu_train, settings, vectors)
            self._train(checkpoints)

    def _train(self, checkpoints: Checkpoints) -> None:
        self._is_whole = False
        try:
            doubts = checkpoints.run(self._training)
        except (Interrupted, SolveError) as error:
            self._publish()
            error.reduced_basis = self
            is_at_a_point = isinstance(error, SolveError) and error.mu is not None
            if is_at_a_point and not isinstance(error.__cause__, LackOfMeans):
                error.args = (f"{error} {_HOW_TO_DROP}",)
            raise
        self._publish()
        _warn(doubts + self._training.doubts(), stacklevel=4)

    def _publish(self, parts: Parts | None = None) -> None:
        """Make the present state the one that answers queries."""
        training = self._training
        with self._threads():
            self._parts = parts or training.parts()
        self._model, self._basis = ReducedModel(self._parts), training.basis.kept
        self._problem, self._forms = training.problem, with_problem(self._forms, training.problem)
        self._solver = training.primal.solver()
        self._is_whole = True

    def _require_whole(self, call: str) -> None:
        if not self._is_whole:
            raise ValueError(
                f"{call} cannot run: an error or a second Ctrl-C ended training in the middle of a "
                "step. The earlier model still answers. To train, load a checkpoint or start again."
            )

    def _threads(self) -> Any:
        return blas_threads(thread_count(self._training.problem.comm))

    @property
    def forms(self) -> ParametricForms | NonlinearForms:
        """The forms that were reduced: what `ParametricForms.fitted` gives for the training set."""
        return self._forms

    @property
    def model(self) -> ReducedModel:
        """The reduced model. Later training or certifying makes a new one."""
        return self._model

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._model.size

    @property
    def converged(self) -> bool:
        """Whether training met `error_tol` and `tol`, as far as they apply."""
        return self._training.primal.converged

    @property
    def history(self) -> tuple[Step, ...]:
        """For each basis vector, its parameter value and the error that was left."""
        return tuple(self._training.primal.history[: self.size])

    @property
    def mu_train(self) -> np.ndarray:
        """A copy of the training set, with a flat parameter vector in each row."""
        return self._training.mu_train.copy()

    @property
    def pod(self) -> PodSummary | None:
        """The singular values and error indicators, if the method is a POD."""
        return self._training.primal.summary

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that this rank spent in each phase, from the finished forms on."""
        return dict(self._training.watch.seconds)

    def evaluate(self, mu: Any, *, signals: Signals = None) -> Evaluation:
        """Outputs and error estimates, as `ReducedModel.evaluate`. It does not communicate."""
        if self._problem.comm.size == 1:
            return self._model.evaluate(mu, signals=signals)
        with self._threads():
            return self._model.evaluate(mu, signals=signals)

    def _driven(self, signals: Signals) -> Problem:
        """The problem with these signals, for a collective call."""
        problem = self._problem
        require_same_on_all_ranks(problem.comm, "signals", signals is None, "Pass it on all.")
        _warn(problem.doubts(), stacklevel=4)
        return problem if signals is None else problem.with_signals(signals)

    def solve(self, mu: Any, *, size: int | None = None, signals: Signals = None) -> Any:
        """The reduced solution as a new ``fem.Function``, or for blocks a list of them.

        With `size`, it is that on the first so many basis vectors. With time steps, it is a
        sequence of such solutions, each made when it is asked for.
        """
        self._kept_basis("solve")
        value = self._problem.values(mu, "mu", single=True)
        require_same_on_all_ranks(self._problem.comm, "size", size, "Pass one value on all.")
        model = self._model if size is None else self._model.truncate(size, reserve=0)
        return self._solution(self._driven(signals), value, model, signals)

    def _solution(
        self, problem: Problem, mu: np.ndarray, model: ReducedModel, signals: Signals
    ) -> Any:
        with self._threads():
            coordinates = model.evaluate(mu[None], signals=signals).coefficients[0]
            basis = self._kept_basis("solve").first(model.size)
            return problem.reduced_solution(mu, coordinates, basis)

    def solve_full(self, mu: Any, *, signals: Signals = None) -> Any:
        """The finite element solution, as `solve` gives it, held to DOLFINx's own assembly.

        Time steps are taken as they are asked for, so going back starts the loop again.
        """
        value = self._problem.values(mu, "mu", single=True)
        options = self._training.settings.petsc_options
        solution, doubts = self._driven(signals).full_solution(value, self._solver, options)
        _warn(doubts)
        return solution

    def _kept_basis(self, call: str) -> VectorStore:
        if self._basis is None:
            raise ValueError(
                f"{call} needs the basis vectors, and keep_basis=False kept only their sketches. "
                "Use evaluate for outputs and estimates, or train with keep_basis=True."
            )
        return self._basis

    def basis_function(self, index: int) -> Any:
        """One basis vector as a new ``fem.Function``. It is zero at the Dirichlet dofs."""
        basis = self._kept_basis("basis_function")
        require_same_on_all_ranks(self._problem.comm, "index", index, "Pass one value on all.")
        index = require_integer("index", index, -self.size, self.size - 1) % self.size
        return self._problem.space.function(basis[index], f"basis_{index}")

    def write(self, path: PathLike, mu: Any, *, signals: Signals = None) -> None:
        """Write a .pvd or .bp for ParaView: one trajectory, or the solutions at `mu` as steps."""
        self._kept_basis("write")
        values, problem = self._problem.values(mu, "mu"), self._driven(signals)
        solutions = (self._solution(problem, value, self._model, signals) for value in values)
        problem.write(arguments.shared_path(problem, "path", path), values, solutions)

    def extend(
        self,
        mu_train: Any = None,
        *,
        drop: Any = None,
        error_tol: float | None = None,
        tol: float | None = None,
        max_size: int | None = None,
        reserve: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_interval: float = 60.0,
    ) -> None:
        """Train further, which withdraws any certificate.

        Args:
            mu_train: Points to add to the training set, unless it has them already.
            drop: Points to take out of it, such as the ``mu`` of a `SolveError`.
            error_tol: A new tolerance of the error. The first one replaces `tol`, unless that is
                passed too.
            tol: A new tolerance of the residual, or of the POD.
            max_size: A new limit on the whole basis, without its reserve.
            reserve: A new size of the reserve.
            petsc_options: New options for the full solves, in place of the earlier ones.
            progress: As for the constructor.
            checkpoint: A folder to keep the state in: a new one, or one with an earlier state of
                this run. To resume, run the script again, or `load` it and call ``extend()``.
            checkpoint_interval: As for the constructor.
        """
        self._require_whole("extend")
        training, problem = self._training, self._problem
        if tol is None and error_tol is not None and training.settings.error_tol is None:
            tol = 0
        goals = {"error_tol": error_tol, "tol": tol, "max_size": max_size, "reserve": reserve}
        changes = {**goals, "petsc_options": petsc_options}
        options = asdict(training.settings) | {k: v for k, v in changes.items() if v is not None}
        if error_tol is not None and reserve is None:
            options["reserve"] = options["reserve"] or None
        settings = arguments.shared_settings(problem, **options)
        require_integer("max_size", settings.max_size, self.size)
        arguments.require_valid_solver(problem, settings)
        mu_train = arguments.revised_training_set(training, mu_train, drop)
        checkpoints = arguments.shared_checkpoints(problem, checkpoint, checkpoint_interval)
        _warn(problem.doubts())
        with showing_progress(problem.comm, progress):
            self._progress = progress
            resumed = checkpoints.successor(training, mu_train, settings)
            self._solver.destroy()
            if resumed:
                self._training = resumed
            else:
                self._revise(mu_train, settings)
            self._publish()
            if not resumed:
                checkpoints.save(training)
            self._train(checkpoints)

    def _revise(self, mu_train: np.ndarray, settings: Settings) -> None:
        self._is_whole = False
        try:
            with self._threads():
                self._training.revise(mu_train, settings)
        except ValueError:
            self._is_whole = True  # A request is refused before anything changes.
            raise

    def certify(
        self,
        delta: float = 1e-6,
        *,
        embedding: str = "rademacher",
        sketch_size: int | None = None,
        progress: bool | None = None,
    ) -> Certification:
        """Make ``error_bound`` and ``output_bounds`` rigorous, with a sketch drawn afresh.

        All bounds of one query then hold with probability at least 1 - `delta`. If no lower bound
        of the stability constant can be had, this warns and they stay ``None``.

        Args:
            delta: The probability of failure for each query.
            embedding: ``"rademacher"`` or ``"gaussian"``, for which explicit sizes are proven.
            sketch_size: The rows of the fresh sketch; ``None`` for the fewest that do. More give
                sharper bounds and distortions.
            progress: Whether rank 0 shows progress bars; ``None`` for as in training.

        Raises:
            ValueError: If a vector of the reduced space refutes the forms' `stability`.
            ImportError: At once, if the stability constant needs SLEPc and that is missing.
        """
        self._kept_basis("certify")
        self._require_whole("certify")
        comm = self._problem.comm
        with collectively(comm):
            delta = require_number("delta", delta, positive=True, below=1)
            require_choice("embedding", embedding, ("rademacher", "gaussian"))
        options = delta, embedding, sketch_size
        require_same_on_all_ranks(comm, "An argument of certify", options, "Pass the same on all.")
        progress = self._progress if progress is None else progress
        _warn(self._problem.doubts())
        with showing_progress(comm, progress), blas_threads(1):
            parts, report, doubts = self._problem.certify(self._training, self._parts, *options)
        self._parts, self._model = parts, ReducedModel(parts)
        _warn(doubts)
        return report

    def validate(self, mu_test: Any, *, signals: Signals = None) -> Validation:
        """Compare with `solve_full` at each test value. ``print`` the result for a table."""
        basis, values = self._kept_basis("validate"), self._problem.training_set(mu_test, "mu_test")
        problem, options = self._driven(signals), self._training.settings.petsc_options
        parts = self._parts.with_signals(signals)
        with self._threads():
            validation, doubts = problem.validate(parts, values, basis, self._solver, options)
        _warn(doubts)
        return validation

    def save(self, folder: PathLike) -> None:
        """Write the model, the basis and the state of training. A failure spares an older save."""
        self._require_whole("save")
        path = arguments.shared_path(self._problem, "folder", folder)
        folders.save(path, self._training, self._parts)

    @classmethod
    def load(
        cls, folder: PathLike, forms: ParametricForms | NonlinearForms
    ) -> SketchedReducedBasis:
        """Read what `save` or a checkpoint wrote, on any number of ranks.

        Raises:
            ValueError: If the files are damaged, or were made with other forms.
        """
        self, problem = cls.__new__(cls), problem_of(forms)
        self._forms, path = forms, arguments.shared_path(problem, "folder", folder)
        self._progress = None
        with showing_progress(problem.comm, self._progress):
            self._training, parts = folders.load(path, problem)
        self._publish(parts)
        if not self._training.finished:
            warnings.warn(
                f"The training in {os.fspath(folder)!r} was cut short. Call extend() to finish it.",
                stacklevel=2,
            )
        return self

    def __copy__(self) -> SketchedReducedBasis:
        """A reduction that trains on by itself, with its own copy of the basis."""
        self._require_whole("copy")
        other = type(self).__new__(type(self))
        training = self._training.copy()
        solver = training.primal.solver()
        vars(other).update(
            vars(self), _training=training, _basis=training.basis.kept, _solver=solver
        )
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> SketchedReducedBasis:
        return self.__copy__()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A SketchedReducedBasis cannot be pickled, as it holds a mesh and PETSc objects. "
            "Pickle rb.model, which gives outputs and estimates; or use rb.save and load."
        )

    def __repr__(self) -> str:
        settings = self._training.settings
        title = f"SketchedReducedBasis of size {self.size} by {settings.method}"
        goals = {"error_tol": settings.error_tol, "tol": settings.tol}
        if text := " and ".join(f"{name}={value:g}" for name, value in goals.items() if value):
            title += f", {text} {'met' if self.converged else 'not met'}"
        return "\n  ".join([title, *self._parts.describe()])
