"""What a nonlinear model is made of, and its arithmetic on one chunk of queries."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...formulas.branch_cuts import BranchCuts
from ...formulas.coefficients import Coefficients
from ...parameters.names import Parameters, TrainingRange
from ..conditions import Conditions
from ..dense import chunks, row_norms
from .anchors import Anchors
from .course import Course
from .integrals import Functional
from .march import Solved, beside, march, with_slopes
from .newton import Equations

NO_BOUNDS = (
    "A bound for a nonlinear problem needs the inverse of the Jacobian and its Lipschitz constant "
    "near each solution, which the forms do not give. Use error_estimate, and check it by validate."
)
FIXED_SIGNALS = (
    "signals is given, but a nonlinear model serves only the signals that it was trained with, as "
    "its responses do not add up. Leave it out, and write what varies as a formula of t and the "
    "parameters."
)


@dataclass(frozen=True)
class FieldNorms:
    """The squared norm of each field that is judged by itself, or of the whole if none is.

    Attributes:
        fields: That of each basis vector. They are taken to be orthonormal.
        lifting_grams: The inner products of the liftings within each field.
    """

    fields: np.ndarray
    lifting_grams: np.ndarray

    def of_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        """Shape (count, fields)."""
        is_in = self.fields[: coordinates.shape[-1], None] == np.arange(len(self.lifting_grams))
        return np.abs(coordinates) ** 2 @ is_in

    def of_solutions(self, slots: np.ndarray, fixed: int) -> np.ndarray:
        """The same for the new solutions, with their liftings."""
        psi = slots[:, 0, : self.lifting_grams.shape[1]]
        lifted = np.abs(np.vecdot(psi, psi @ self.lifting_grams)).T
        return lifted + self.of_coordinates(slots[:, 0, fixed:])


class Output(NamedTuple):
    """One on the widest basis. Its quadrature misses by `error` times its value, or its `scale`."""

    functional: Functional
    error: float = 0.0
    scale: float = 0.0


@dataclass(frozen=True)
class NonlinearParts:
    """Everything in a nonlinear model. Nothing here has the size of the full problem.

    Attributes:
        wider: The equations on the basis and its reserve, with a finer quadrature; ``None`` if the
            error is not estimated.
        floor: The relative error that those are known to have themselves.
    """

    course: Course
    projection: Equations
    wider: Equations | None
    anchors: Anchors
    norms: FieldNorms
    interpolation_errors: Coefficients
    interpolation_tolerance: float
    outputs: dict[str, Output] = field(default_factory=dict)
    floor: float = 0.0
    training_range: TrainingRange | None = None
    notes: dict[str, str] = field(default_factory=dict)
    certificate: ClassVar[None] = None
    why_no_bounds: ClassVar[str] = NO_BOUNDS
    cuts: ClassVar[BranchCuts] = BranchCuts([])
    conditions: ClassVar[Conditions] = Conditions()
    duals: ClassVar[tuple[()]] = ()
    failure: ClassVar[tuple[str, str]] = (
        "Newton's method fails",
        "there is no solution on the branch that was trained, as beyond a fold",
    )

    @property
    def step(self) -> NonlinearParts:
        """What a linear model keeps in the terms of one solve is here."""
        return self

    @property
    def parameters(self) -> Parameters:
        """Those of μ."""
        return self.course.parameters

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self.projection.size

    @property
    def reserve(self) -> int:
        """The number of further vectors, which only serve the estimates."""
        return self.wider.size - self.size if self.wider else 0

    @property
    def times(self) -> np.ndarray | None:
        """The time at each step."""
        return self.course.inputs[:, 0].real.copy() if self.course.states else None

    @property
    def answer_axes(self) -> tuple[int, ...]:
        """Those of an output for one query."""
        return (self.course.steps,) if self.course.states else ()

    def chunks(self, count: int, slopes: int = 0) -> list[slice]:
        """Parts of a batch whose work arrays stay small, also with so many derivatives."""
        width = self.course.fixed + self.size + self.reserve
        entries = width * (4 * width + self.course.steps + slopes) + len(self.anchors.mu)
        return chunks(count, self.parameters.dtype.itemsize * entries)

    def with_signals(self, signals: Any) -> NonlinearParts:
        """Refuse any."""
        if signals is not None:
            raise ValueError(FIXED_SIGNALS)
        return self

    def checked_points(self, mu: np.ndarray) -> Iterable[np.ndarray]:
        """None: only a solve can tell whether there is a solution."""
        return ()

    def unsettled_row(self, mu: np.ndarray) -> None:
        """Branch cuts are not watched."""

    def solutions(self, mu: np.ndarray) -> Iterator[Solved]:
        """Each step on the basis. NumPy may warn of the NaN that mark a failure."""
        return march(self.course, self.projection, self.anchors, mu)

    def _output(self, name: str, solved: Solved) -> np.ndarray:
        functional = self.outputs[name].functional
        return functional(solved.points, _padded(solved.slots, functional))[:, 0]

    @np.errstate(all="ignore")
    def measure(self, mu: np.ndarray) -> dict[Any, np.ndarray]:
        """Coefficients and outputs at each step, and roots of mean squares of all else."""
        fixed, steps = self.course.fixed, self.solutions(mu)
        series: dict[Any, list[np.ndarray]] = defaultdict(list)
        squares: dict[Any, Any] = defaultdict(float)
        pairs = (
            beside(self.course, self.wider, mu, steps) if self.wider else ((s, s) for s in steps)
        )
        for own, finer in pairs:
            series["coefficients"].append(own.slots[:, 0, fixed : fixed + self.size])
            squares["load"] += finer.loads**2
            squares["sizes"] += self.norms.of_solutions(finer.slots, fixed)
            squares["gaps"] += self.norms.of_coordinates((finer.slots - own.slots)[:, 0, fixed:])
            if self.wider:
                squares["residual"] += row_norms(self.wider.residual(own.points, own.slots)) ** 2
            for name, (_, error, scale) in self.outputs.items():
                series["output", name].append(value := self._output(name, own))
                gap = np.abs(self._output(name, finer) - value) if self.wider else 0
                missed = np.hypot(error * np.maximum(np.abs(value), scale), self.floor * abs(value))
                squares["estimate", name] += gap**2 + missed**2
            if len(self.interpolation_errors):
                series["interpolation"].append(self.interpolation_errors(own.points).real.max(1))
        results = {key: np.stack(values, axis=1) for key, values in series.items()}
        return results | {key: np.sqrt(own / self.course.steps) for key, own in squares.items()}

    @np.errstate(all="ignore")
    def evaluate(self, mu: np.ndarray, coefficients: bool = True) -> dict[Any, np.ndarray]:
        """Every quantity of an evaluation, with the batch axis first."""
        found, box = self.measure(mu), self.training_range
        converged, residuals = (
            np.isfinite(found["load"]),
            found.get("residual", np.nan * found["load"]),
        )
        sizes = row_norms(found["sizes"])
        errors = np.hypot(row_norms(found["gaps"]), self.floor * sizes)
        estimates = {
            "residual_norm": residuals,
            "relative_residual": _ratio(residuals, found["load"]),
        }
        if self.wider:
            estimates |= {
                "error_estimate": errors,
                "relative_error_estimate": _ratio(errors, sizes),
            }
            estimates |= {key: found[key] for key in found if key[0] == "estimate"}
        results: dict[Any, np.ndarray] = {
            key: np.where(converged, values, np.inf) for key, values in estimates.items()
        }
        for key in [*(("output", name) for name in self.outputs), *["coefficients"] * coefficients]:
            found[key][~converged] = np.nan
            results[key] = found[key] if self.answer_axes else found[key][:, 0]
        if "interpolation" in found:
            results["interpolation_error"] = found["interpolation"].max(axis=1)
        outside = box.outside(mu) if box else np.zeros(len(mu), bool)
        return results | {"converged": converged, "outside": outside}

    @np.errstate(all="ignore")
    def gradients(self, mu: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives of each output, with the axis of the parameters last."""
        shape = len(mu), self.course.steps, mu.shape[1]
        found = {name: np.empty(shape, mu.dtype) for name in self.outputs}
        steps = with_slopes(self.course, self.projection, mu, self.solutions(mu))
        for step, ((points, slots, _), slopes) in enumerate(steps):
            for name, (output, _, _) in self.outputs.items():
                for index, own in enumerate(slopes):
                    request = points, _padded(slots, output), index, _padded(own, output)
                    found[name][:, step, index] = output.slope(*request)[:, 0]
        return {name: own if self.answer_axes else own[:, 0] for name, own in found.items()}

    def truncate(self, size: int, reserve: int | None = None) -> NonlinearParts:
        """The parts for the first `size` basis vectors, with the next ones as their reserve."""
        widest = self.wider or self.projection
        width = widest.size if reserve is None else min(size + reserve, widest.size)
        has_reserve = width > size or (reserve != 0 and self.wider is not None)
        outputs = {
            name: own._replace(functional=own.functional.cut(self.course.fixed + width, 1))
            for name, own in self.outputs.items()
        }
        return replace(
            self,
            projection=self._first(self.projection, size),
            wider=self._first(widest, width) if has_reserve else None,
            anchors=Anchors(self.anchors.mu, self.anchors.coordinates[:, :width]),
            norms=replace(self.norms, fields=self.norms.fields[:width]),
            outputs=outputs,
        )

    def _first(self, equations: Equations, size: int) -> Equations:
        """On fewer vectors, the branch may have the other sign."""
        cut, rows = equations.first(size), slice(None, None, len(self.anchors.mu) // 8 + 1)
        if cut is equations or not equations.orientation:
            return cut
        mu, x = self.anchors.mu[rows], self.anchors.coordinates[rows, :size]
        return cut.oriented(mu, cut.filled(self.course.first(mu, size), x))

    def describe(self) -> list[str]:
        """Lines that tell a person what the model is."""
        residual = self.projection.residual
        lines = {"accuracy": self.notes.get("accuracy", "not measured"), "estimates": "none"}
        if self.wider:
            lines["estimates"] = (
                f"from a reserve of {self.reserve} further vectors, and "
                f"{self.wider.residual.point_count} quadrature points"
            )
        lines["parameters"] = repr(self.parameters)
        if (times := self.times) is not None:
            lines["steps"] = f"{len(times):,}, from t = {times[0]:g} to {times[-1]:g}"
        lines["terms"] = (
            f"{len(residual.theta) + len(residual.phi)} affine ones, and {residual.point_count} "
            "quadrature points for the rest"
        )
        lines |= {"outputs": ", ".join(self.outputs) or "none", **self.notes}
        return [f"{label + ':':<15}{text}" for label, text in lines.items()]


def _padded(slots: np.ndarray, functional: Functional) -> np.ndarray:
    missing = functional.matrices.shape[1] - slots.shape[2]
    return np.pad(slots, [(0, 0), (0, 0), (0, missing)]) if missing else slots


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.where(top == 0, 0, top / bottom)
