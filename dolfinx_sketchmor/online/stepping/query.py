"""Gathers the answer for one batch, block by block."""

from typing import Any

import numpy as np

from ..dense import row_norms
from ..parts import ModelParts
from .certificate import BoundTally, TrajectoryCertificate
from .outputs import BlockOutput
from .scheme import Drive, Scheme
from .tally import ErrorTally, ResidualTally, blown_up, gaps_between, squares


class Query:
    """For the pieces of a `TrajectoryParts`."""

    def __init__(
        self,
        scheme: Scheme,
        step: ModelParts,
        certificate: TrajectoryCertificate | None,
        mu: np.ndarray,
        coefficients: bool,
    ) -> None:
        self._scheme, self._certificate, self._reserve = scheme, certificate, step.reserve
        shape = len(mu), scheme.steps
        self._widest = widest = step.wider or step
        self._residual = ResidualTally(step.estimator, step.load_scales, shape[1])
        self._error = self._bound = None
        if step.wider and widest.scales:
            self._error = ErrorTally(widest.estimator, widest.scales, shape[1])
        if certificate:
            self._bound = BoundTally(certificate, scheme, step.load_scales)
        self._sizes, self._missed = np.empty(shape), np.zeros(len(mu))
        self._found = {("output", name): np.empty(shape, mu.dtype) for name in step.outputs}
        self._coefficients = np.empty((*shape, step.size), mu.dtype) if coefficients else None
        # For each output: the squares of its change, those of its parts, and its largest norm.
        self._of_outputs = {name: np.zeros((3, len(mu))) for name in step.outputs}

    def add(self, drive: Drive, slots: np.ndarray, finer: np.ndarray | None = None) -> None:
        """Take the slots of a block, and those on the basis with any reserve."""
        scheme, errors = self._scheme, self._widest.interpolation_errors
        self._residual.add(drive, slots)
        self._sizes[:, drive.steps] = row_norms(slots[:, :, 0])
        if self._coefficients is not None:
            self._coefficients[:, drive.steps] = slots[:, :, 0]
        gaps = None if finer is None else gaps_between(slots, finer)
        if self._error and gaps is not None:
            self._error.add(drive, slots, gaps)
        if self._bound:
            self._bound.add(drive, slots)
        if len(errors):
            worst = scheme.at(errors, drive.points).real.max(axis=(1, 2))
            self._missed = np.maximum(self._missed, worst)
        if self._of_outputs:
            self._add_outputs(drive, slots, gaps)

    def _add_outputs(self, drive: Drive, slots: np.ndarray, gaps: np.ndarray | None) -> None:
        padding = np.zeros((*slots.shape[:3], self._reserve))
        extended = np.concatenate([drive.fixed, slots, padding], axis=3)
        moved = None if gaps is None else np.concatenate([0 * drive.fixed, gaps], axis=3)
        for name, output in self._widest.outputs.items():
            block, sums = BlockOutput(output, self._scheme, drive.points), self._of_outputs[name]
            values = block.parts(extended)
            self._found["output", name][:, drive.steps] = sum(values)
            sums[1] += squares(np.sum(np.abs(values), axis=0))
            if moved is not None:
                sums[0] += squares(block.change(extended, moved))
            if self._certificate and name in (norms := self._certificate.output_norms):
                weights = np.abs(self._scheme.at(output.coefficients, drive.points))
                sums[2] = np.maximum(sums[2], (weights @ norms[name]).max(axis=1))

    def results(self, forcing: np.ndarray) -> dict[Any, np.ndarray]:
        """The answer, after the last block. `forcing` is that of the `March`."""
        residual = self._residual
        found: dict[Any, np.ndarray] = {
            "residual_norm": residual.norm,
            "relative_residual": residual.relative,
        }
        found |= self._estimates(self._error) if self._error else {}
        found |= self._bounds(self._bound) if self._bound else {}
        error = np.atleast_2d(found.get("relative_error_estimate", residual.relative))[0]
        is_blown = blown_up(self._sizes, forcing, error)
        if self._coefficients is not None:
            found["coefficients"] = self._coefficients
        if len(self._widest.interpolation_errors):
            found["interpolation_error"] = self._missed
        return found | self._found | {"converged": ~is_blown}

    def _estimates(self, tally: ErrorTally) -> dict[Any, np.ndarray]:
        """Round-off and interpolation are in both solutions, so their gap does not show them."""
        scales, (errors, sizes) = self._widest.scales, tally.norms(self._residual)
        assert scales is not None
        count, gains = 1 + len(self._of_outputs), scales.interpolation_gains
        floors = np.zeros(count) if scales.round_off is None else scales.round_off
        unseen = np.outer(np.ones(count) if gains is None else gains, self._missed)
        unseen = np.hypot(unseen, floors[:, None])
        gaps, errors = errors, np.hypot(errors, unseen[0] * sizes)
        found: dict[Any, np.ndarray] = {
            "error_estimate": errors,
            "relative_error_estimate": errors / np.maximum(sizes, 1e-300),
            "gap_norm": gaps,
            "solution_norm": sizes,
        }
        stretch = tally.stretch(self._residual)
        for (name, sums), share in zip(self._of_outputs.items(), unseen[1:], strict=True):
            change, size = np.sqrt(sums[:2] / self._scheme.steps)
            found["estimate", name] = np.hypot(stretch * change, share * size)
        return found

    def _bounds(self, tally: BoundTally) -> dict[Any, np.ndarray]:
        certificate, error = self._certificate, tally.bound
        assert certificate is not None
        found: dict[Any, np.ndarray] = {"error_bound": error}
        for name in certificate.output_norms:
            _, size, norm = self._of_outputs[name]
            slack = certificate.residual.accuracy * np.sqrt(size / self._scheme.steps)
            found["bound", name] = np.where(error < np.inf, norm * error + slack, np.inf)
        return found
