"""A residual that is fitted to a training set: its liftings, its norm and its integrals."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...distributed.arrays import SCALAR, destroying, entries, scaled, to_mat
from ...distributed.ranks import any_rank, largest
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ONE
from ...online.nonlinear.course import Course
from ...system.affine import AffineSystem
from ...system.inner_product import InnerProduct
from ...system.nonlinear.integrals import Integral
from ...system.stepping.terms import in_order, is_seeded
from ...system.terms import AffineSum, LocalTerm, shorten
from .. import null_space
from ..interpolation.whole_forms import Interpolation
from ..outputs import output_label
from ..splitting.scalarize import reading
from ..stepping.samples import sample_points
from .residual import Residual
from .tables import Tabulator

# States of these sizes are tried, as a residual may be defined only for small or for large ones.
AMPLITUDES = (1e-6, 1e-3, 1.0, 1e3)
_AGREEMENT = 1e-7
# A real state would put the logarithm of an inverted cell on its branch cut.
_RIPPLE = 0.25 + 0.1j if SCALAR.kind == "c" else 0.25


class Terms:
    """It has the attributes of a `NonlinearProblem`. Construction is collective."""

    def __init__(self, read: Residual, mu_train: np.ndarray, tol: float) -> None:
        self._read, space, points = read, read.space, mu_train
        if read.inputs:
            points = sample_points(read.inputs, mu_train, with_start=True)[:, : len(read.held)]
        initial: list[Any] = list(read.initial.interpolants.values()) if read.initial else []
        found = Interpolation(read.state, [], read.boundary, initial)(points, tol)
        self.probe = space.probe()
        self._boundary = shorten(space.comm, read.boundary.terms(found.expanded))
        self._layout = space.layout(read.boundary.free)
        self.system = self._system(read.norm.build(self._layout))
        self._find_course(read.initial.terms(found.expanded) if read.initial else [])
        self.point = self.course.points(mu_train[[len(mu_train) // 2]], self.course.steps // 2)[0]
        self._adapt_to_jacobian()
        self._find_course(read.initial.terms(found.expanded) if read.initial else [])
        notes = self.system.notes
        if interpolants := found.interpolants.values():
            notes = notes | {"interpolated": "; ".join(item.report for item in interpolants)}
        self.system = replace(
            self.system,
            outputs={name: AffineSum(space.comm, []) for name in read.output_names},
            interpolation_errors=Coefficients(item.indicator for item in interpolants),
            interpolation_tolerance=found.tolerance if interpolants else 0.0,
            notes=notes,
        )
        self._tabulate(Tabulator(space, read.state.meshes, found.expanded, len(read.held)))
        self._check()

    def _system(self, inner: InnerProduct) -> AffineSystem:
        read, layout, none = self._read, self._layout, AffineSum(self._layout.comm, [])
        system = AffineSystem(
            read.state.constants.parameters, layout, inner, none, (), none, np.empty(0), none
        )
        terms = in_order(system, self._boundary, self.probe)
        block = np.array([term.values for term in terms], SCALAR).reshape(len(terms), layout.owned)
        liftings = map(
            LocalTerm, (term.coefficient for term in terms), inner.harmonic_extensions(block)
        )
        lifting = AffineSum(layout.comm, liftings)
        return replace(system, lifting=lifting, judges_fields=read.norm.is_default)

    def _find_course(self, initial: list[list[LocalTerm]]) -> None:
        read, system = self._read, self.system
        initial = [in_order(system, terms, self.probe) for terms in initial]
        terms = [term for own in initial for term in own]
        self.fixed = np.vstack([system.vectors(system.lifting), *(term.values for term in terms)])
        self.seeds = self.fixed[:0]
        if terms and is_seeded(read.updates, initial):
            self.seeds = system.without_lifting(self.fixed[len(system.lifting) :])
        self.course = Course(
            read.parameters,
            read.inputs.values if read.inputs else np.empty((1, 0), SCALAR),
            read.inputs.start if read.inputs else np.empty(0, SCALAR),
            system.lifting.coefficients,
            Coefficients(term.coefficient for term in terms),
            np.repeat(np.arange(1, 1 + len(initial)), list(map(len, initial))),
            read.updates,
            len(initial),
        )

    def slots(self, amplitude: float, probe: np.ndarray) -> np.ndarray:
        """Irregular ones around the lifting. What `u` holds has no say, so files fit any script."""
        lifting = self.system.vector_at(self.system.lifting, self.point)
        shares = 1 + np.arange(1 + self.course.states)[:, None] / 7
        return lifting + amplitude * shares * (1 + _RIPPLE * probe) * self._layout.free

    def _jacobians(self) -> Iterator[sparse.csr_array]:
        read, comm = self._read, self._layout.comm
        for slots in (self.slots(amplitude, self.probe) for amplitude in (1e-9, 1.0, 1e3)):
            with read.at(self.point, slots):
                local = read.jacobian.assemble()
            if largest(comm, entries(local)) < 1e150:
                with destroying(to_mat(comm, local)) as (matrix,):
                    yield scaled(matrix, self._layout.free)

    def _adapt_to_jacobian(self) -> None:
        """Weigh the fields, and find what the residual leaves open whatever the state is."""
        read, comm, notes = self._read, self._layout.comm, {}
        with ExitStack() as stack:
            sums = [AffineSum(comm, [LocalTerm(ONE, local)]) for local in self._jacobians()]
            matrices = stack.enter_context(destroying(*(own.tensors[0] for own in sums)))
            if read.norm.weighs_fields and sums:
                weights = read.norm.field_weights(
                    replace(self.system, operator=sums[0]), self.point
                )
                if set(weights) != {1}:
                    self.system = self._system(read.norm.build(self._layout, weights))
                    notes["field weights"] = ", ".join(f"{weight:g}" for weight in weights)
            vectors = read.null_vectors
            if sums:
                vectors = null_space.null_vectors(read.space, self._layout.free, matrices, vectors)
        if len(vectors):
            notes["null space"] = f"of dimension {len(vectors)}; the solution has zero mean"
            self.system = null_space.with_zero_means(
                self.system, read.space, read.state.meshes, vectors
            )
        self.system = replace(self.system, notes=notes)

    def _tabulate(self, tabulator: Tabulator) -> None:
        read, self.halo = self._read, tabulator.halo
        padding = 0, self.halo.local_size - self.halo.owned_size
        with reading("F"):
            self.residual = tabulator.integral(read.integrands[None], rank=1)
        for term in read.loads.terms:
            self.residual.add(term.coefficient, -np.pad(term.values, padding))
        self.outputs: dict[str, Integral] = {}
        for name in read.output_names:
            with reading(output_label(name)):
                self.outputs[name] = own = tabulator.integral(read.integrands.get(name, []), rank=0)
            if name in read.point_values:
                own.add(ONE, sparse.csr_array(np.pad(read.point_values[name], padding)[None]), 0)

    def _check(self) -> None:
        """The integrals must be DOLFINx's assembly of the untouched forms, where that is finite."""
        read, comm, was_finite = self._read, self._layout.comm, False
        slack = _AGREEMENT + 1000 * self.system.interpolation_tolerance
        tried = [self.slots(amplitude, self.probe) for amplitude in AMPLITUDES[1:3]]
        for slots in (
            *tried,
            read.start + self.slots(1e-6, self.probe) - self.slots(0, self.probe),
        ):
            with read.at(self.point, slots):
                expected = [read.assemble(self.point), *read.outputs(slots[0]).values()]
            states = self.halo.forward(slots.T).T[..., None]
            integrals = [(None, self.residual), *self.outputs.items()]
            for (name, integral), true in zip(integrals, expected, strict=True):
                with np.errstate(all="ignore"):
                    terms = np.hstack(list(integral.terms(self.point[None], states)))
                    sums = np.column_stack([terms.sum(axis=1), np.abs(terms).sum(axis=1)])
                    ours, sizes = (comm.allreduce(sums) if name else self.halo.collect(sums)).T
                    gaps = np.abs(ours - true)
                if max(largest(comm, true), largest(comm, sizes)) > 1e150:
                    continue
                was_finite |= name is None
                floor = 1e-12 * max(
                    largest(comm, own) for own in integral.magnitudes(self.point, states)
                )
                if any_rank(comm, not (gaps <= slack * largest(comm, sizes) + floor).all()):
                    raise ValueError(
                        f"{output_label(name) if name else 'F'} differs at its quadrature points "
                        f"from DOLFINx's assembly by {largest(comm, gaps):.1e}, so it would be "
                        "reduced wrongly. Check that all measures of a kind carry the same "
                        "subdomain_data, and that no rule is a custom one. Otherwise report it."
                    )
        if not was_finite:
            raise ValueError(
                f"F is not finite at mu = ({self.system.parameters.describe(self.point)}), near "
                "the values that u holds. Give u values at which it is defined."
            )
