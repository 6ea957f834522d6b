"""What a reduced model of time stepping is made of, and its arithmetic on one chunk of queries."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ordered_nodes
from ...parameters.names import Parameters, TrainingRange
from ..dense import chunks, row_norms
from ..outputs import Output
from ..parts import NOT_CERTIFIED, ModelParts
from ..projections import Galerkin
from .certificate import TrajectoryCertificate
from .gradients import output_gradients
from .march import March
from .query import Query
from .scheme import BLOCK, Drive, Scheme

_CACHED_BYTES = 1 << 20
_JUDGEMENTS = (
    *("residual_norm", "relative_residual", "error_estimate", "relative_error_estimate"),
    *("error_bound", "estimate", "bound"),
)


@dataclass(frozen=True)
class TrajectoryParts:
    """It answers to the same names as `ModelParts`.

    Attributes:
        step: The terms of one step, in the points of the `scheme`. Its liftings are the fixed
            vectors.
        seeds: The coordinates of the seeds in the basis as it was trained, with its reserve.
    """

    scheme: Scheme
    step: ModelParts
    seeds: np.ndarray
    training_range: TrainingRange | None = None
    certificate: TrajectoryCertificate | None = None
    why_no_bounds: str = NOT_CERTIFIED
    notes: dict[str, str] = field(default_factory=dict)
    failure: ClassVar[tuple[str, str]] = (
        "The trajectory blows up",
        "the problem or the scheme is unstable: shorten the step",
    )

    @property
    def parameters(self) -> Parameters:
        """Those of μ."""
        return self.scheme.inputs.parameters

    @property
    def times(self) -> np.ndarray:
        """The time at each step."""
        return self.scheme.inputs.times

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self.step.size

    @property
    def reserve(self) -> int:
        """The number of further vectors, which only serve the estimates."""
        return self.step.reserve

    @property
    def outputs(self) -> dict[str, Output]:
        """Those of one step."""
        return self.step.outputs

    @property
    def answer_axes(self) -> tuple[int, ...]:
        """The shape of one query's output."""
        return (self.scheme.steps,)

    def with_signals(self, signals: Mapping[str, Any] | None) -> TrajectoryParts:
        """The same with the user's argument `signals`."""
        if signals is None:
            return self
        scheme = self.scheme.with_signals(signals)
        for name in self.scheme.inputs.leaves_range(scheme.inputs, self._interpolated_columns):
            warnings.warn(
                f"signals[{name!r}] leaves the range that training has seen, and is in a factor "
                "that is interpolated. The estimates may miss that error. Give TimeSteps values "
                "that span the whole range, and train again.",
                stacklevel=3,
            )
        return replace(self, scheme=scheme)

    @cached_property
    def _interpolated_columns(self) -> frozenset[int]:
        outputs = (part for own in self.outputs.values() for part in (own, *own.rest))
        lists = self.step.load, self.step.lifting, *(part.coefficients for part in outputs)
        nodes = ordered_nodes(formula for own in lists for formula in own)
        return Coefficients(node for node in nodes if node.op == "entry").columns

    @cached_property
    def _bytes_per_query(self) -> int:
        step, slots = self.step, self.scheme.inputs.slots
        size, terms = len(step.lifting) + self.size + self.reserve, len(step.operator)
        outputs = (len(part.factors) for own in self.outputs.values() for part in (own, *own.rest))
        rows = [step.estimator.loads.shape[1], len(step.load), len(step.parameters.labels)]
        rows += [self.certificate.residual.sketch.loads.shape[1]] if self.certificate else []
        widest = max(size * max([slots * max([1, *outputs]), terms]), *rows)
        return self.parameters.dtype.itemsize * widest * min(self.scheme.steps, BLOCK)

    def chunks(self, count: int, slopes: int = 0) -> list[slice]:
        """Parts of a batch whose matrices stay in the cache from step to step."""
        each = self.parameters.dtype.itemsize * (self.size + self.reserve + 1) ** 2
        each *= self.scheme.inputs.slots - 1
        most = int(np.clip(_CACHED_BYTES // each, 16, 256))
        return chunks(count, self._bytes_per_query + 2 * slopes * each, most)

    def checked_points(self, mu: np.ndarray) -> Iterator[np.ndarray]:
        """The points at which the conditions and the branch cuts of `step` apply."""
        if self.step.conditions or self.step.cuts:
            yield from all_points(self.scheme, mu)

    def _march(self, step: ModelParts, mu: np.ndarray) -> March:
        assert isinstance(step.projection, Galerkin)
        states = self.scheme.start(mu)[1] @ self.seeds[:, : step.size]
        terms = step.projection.matrices, step.projection.loads
        return March(*terms, states, self.scheme.is_constant)

    def trajectory(self, mu: np.ndarray, length: int = BLOCK) -> Iterator[tuple[Drive, np.ndarray]]:
        """The weights and the slots, `length` steps at a time."""
        march = self._march(self.step, mu)
        for drive in self.scheme.drives(mu, length):
            with np.errstate(all="ignore"):
                slots = march.advance(drive)
            yield drive, slots

    def measure(self, mu: np.ndarray, coefficients: bool = False) -> dict[Any, np.ndarray]:
        """Every quantity of an evaluation, each with the batch axis first.

        If the step has norms for each field, those of the solution have an axis for them before it.
        """
        with np.errstate(all="ignore"):  # What overflows is flagged.
            query = Query(self.scheme, self.step, self.certificate, mu, coefficients)
            marches = [self._march(step, mu) for step in (self.step, self.step.wider) if step]
            for drive in self.scheme.drives(mu):
                query.add(drive, *(march.advance(drive) for march in marches))
            results = query.results(marches[0].forcing)
        if len(self.seeds):  # No step's residual shows what a cut basis lacks of the start.
            start = self.scheme.start(mu)[1] @ self.seeds
            lost = row_norms(start[..., self.size :]) / np.maximum(row_norms(start), 1e-300)
            results["relative_residual"] = np.maximum(
                results["relative_residual"], lost.max(axis=1)
            )
        return results

    def evaluate(self, mu: np.ndarray, coefficients: bool = True) -> dict[Any, np.ndarray]:
        """The same, with no finite estimate or bound where a trajectory blows up."""
        results, box = self.measure(mu, coefficients), self.training_range
        for key, values in results.items():
            if (key if isinstance(key, str) else key[0]) in _JUDGEMENTS:
                values[~results["converged"]] = np.inf
        return results | {"outside": box.outside(mu) if box else np.zeros(len(mu), bool)}

    def gradients(self, mu: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives (count, steps, parameters) of each output."""
        terms = self.step.projection
        assert isinstance(terms, Galerkin)
        with np.errstate(all="ignore"):
            request = self.seeds[:, : self.size], self.outputs, mu, self.trajectory(mu)
            return output_gradients(self.scheme, terms, *request)

    def truncate(self, size: int, reserve: int | None = None) -> TrajectoryParts:
        """The parts for the first `size` basis vectors, with the next ones as their reserve."""
        step, certificate = self.step.truncate(size, reserve), self.certificate
        certificate = certificate.truncate(size) if certificate else None
        return replace(self, step=step, certificate=certificate)

    def describe(self) -> list[str]:
        """Lines that tell a person what the model is."""
        inputs, times = self.scheme.inputs, self.times
        notes = {"time steps": f"{len(times):,}, from t = {times[0]:g} to {times[-1]:g}"}
        if names := list(inputs.names.shapes)[1:]:
            shown = (name + " (fixed)" * (name not in inputs.replaceable) for name in names)
            notes["signals"] = ", ".join(shown)
        shared = {name: getattr(self, name) for name in ("certificate", "why_no_bounds")}
        shared |= {"parameters": self.parameters, "notes": notes | self.notes}
        return replace(self.step, **shared).describe()


def all_points(scheme: Scheme, mu: np.ndarray) -> Iterator[np.ndarray]:
    """A batch at all steps, as batches of points in which the fixed vectors have no weight."""
    padding = (scheme.inputs.slots - 1) * len(scheme.lifting)
    for rows in chunks(len(mu), 16 * BLOCK * (scheme.inputs.selectors[1].stop + padding), 128):
        for steps in scheme.blocks():
            points = scheme.inputs.points(mu[rows], scheme.inputs.values[steps])
            yield np.pad(points.reshape(-1, points.shape[2]), [(0, 0), (0, padding)])
