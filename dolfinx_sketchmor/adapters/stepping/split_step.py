"""The forms of one step, split and assembled. The time and the signals count as parameters."""

import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
from dolfinx import fem

from ...distributed.arrays import SCALAR, destroying, multiply, random_block, to_mat
from ...distributed.ranks import any_rank, largest
from ...parameters.names import SELECTORS
from ...system.affine import AffineSystem
from ...system.stepping.terms import StepSystem
from ...system.terms import LocalTerm
from .. import checks
from ..blocks import BlockForm
from ..constants import ParameterConstants
from ..guard import probes
from ..meshes import Meshes
from ..outputs import Outputs
from ..sampling import Expanded
from ..split_problem import Arguments, SplitProblem
from ..state import terminals_of
from ..varying.function import Interpolated
from .couplings import separated
from .initial import InitialStates
from .inputs import InputConstants
from .plain_loop import Untouched
from .states import States, label


class SplitStep(SplitProblem):
    """Its load is that for states that are zero, and its systems are `StepSystem`s.

    Attributes:
        updates: α, row by row.
        untouched: What a plain time loop needs.
        has_interpolated_matrices: Whether the error of an interpolant adds up from step to step.
        start_matters: Whether an initial state reads the time or a signal, through other data.
    """

    def __init__(self, given: Arguments) -> None:
        super().__init__(given)
        self._refuse_frozen_states()
        self._warn_of_forgotten_states()
        self._check_separation()
        matrices = (self._splits.get(form) for form in (self._a, self._coupling))
        self.has_interpolated_matrices = any(split.factors for split in matrices if split)
        fixed = {*self._columns_in(self._a, self._coupling), *self.updates.columns}
        self.inputs = self._inputs.inputs(self.updates, fixed)
        reached = self.state.reached_from(self._initial.terminals)
        self.start_matters = bool(self._initial.interpolants) and not reached.isdisjoint(
            self._inputs.by_name.values()
        )
        parts = self._states, self._initial, self._whole_load, self.updates
        self.untouched = Untouched(self.reference, *parts, self._columns_in(self._a))

    def _read_parameters(self, given: Arguments) -> ParameterConstants:
        steps, mesh = given.time.steps, self.space.blocks[0].V.mesh
        self._inputs = own = InputConstants(given.time, given.parameters, self.space)
        ones = np.ones(1 + len(steps.previous), SCALAR)
        self._selectors = [fem.Constant(mesh, ones.copy()) for _ in SELECTORS]
        selectors = dict(zip(SELECTORS, self._selectors, strict=True))
        found = ParameterConstants({**given.parameters, **own.by_name, **selectors})
        found.listed = len(found.parameters.labels) - len(own.parameters.labels)
        return found

    def _read_forms(self, given: Arguments, meshes: Meshes) -> None:
        space, constants = self.space, self.constants.by_name.values()
        self._states = states = States(given.time.steps.previous, space)
        self._a = BlockForm.read("a", given.a, 2, space, meshes)
        for function in (own for own in self._a.terminals() if own in states):
            raise ValueError(
                f"a contains {function.name!r} of previous, so the problem is nonlinear. Pass "
                "NonlinearForms the residual ufl.action(a, u) - L, with a Function u."
            )
        self._whole_load = BlockForm.read("L", given.L, 1, space, meshes)
        for piece in self._whole_load.pieces:
            checks.require_linear("L", piece.form, space.comm, constants)
        self._L, self._coupling = separated(self._whole_load, states, self._selectors[0])
        self._outputs = Outputs(given.outputs, space, meshes, states, self._selectors)
        states.require_used(self._whole_load.terminals() | self._outputs.states_used)

    def _read_state(self, given: Arguments, meshes: Meshes) -> None:
        super()._read_state(given, meshes)
        for function in self._states.functions:
            if function in self.state.separator.translate.varying:
                raise ValueError(
                    f"{label(function)} is also in data or in parameters. Its first value goes in "
                    "initial, and nowhere else."
                )
            self.data.add_constants(label(function), self._states.expressions[function])
        self.updates = self._states.updates(self.state.separator.translate)
        self._initial = InitialStates(given.time, self._states, self.state, self.data)

    def _forms(self) -> list[BlockForm]:
        return super()._forms() + [self._coupling] * bool(self._coupling.pieces)

    def _has_signs(self, form: BlockForm) -> bool:
        return form is self._a or form is self._coupling

    def _terminals(self) -> list[set[Any]]:
        updates = map(terminals_of, self._states.expressions.values())
        optional = {self._inputs.time, *self._selectors}
        return [*super()._terminals(), *updates, self._initial.terminals, optional]

    def _require_all_used(self) -> None:
        self._inputs.require_used(self._used(), "a, L")
        super()._require_all_used()

    def _further_functions(self) -> list[Interpolated]:
        return list(self._initial.interpolants.values())

    def _refuse_frozen_states(self) -> None:
        """Wherever else a state occurs, it would be taken for fixed data."""
        for function in self._states.functions:
            if places := self.data.sharing(function):
                raise ValueError(
                    f"{places} has the values of {function.name!r} of previous, where they cannot "
                    "change from step to step. Only L and the outputs may hold an earlier state, "
                    "and as that very Function: take its fields with ufl.split."
                )

    def _warn_of_forgotten_states(self) -> None:
        varying, places = self.state.separator.translate.varying, self._states.places.values()
        for form, _, _ in self._whole_load.pieces:
            for function in form.coefficients():
                is_data = function not in self._states and function not in varying
                is_alike = is_data and any(place.holds(function) for place in places)
                if is_alike and not largest(self.space.comm, function.x.array):
                    warnings.warn(
                        f"L has the Function {function.name!r}, which is zero and will stay so. If "
                        "your loop changes it, name it in previous or in data; if not, remove it.",
                        stacklevel=4,
                    )

    def _check_separation(self) -> None:
        """The parts of L, at states without any symmetry, must add up to it."""
        comm, states = self.space.comm, self._states
        block = random_block(comm, len(states.functions), self.space.owned)
        with states.holding(block):
            mu, rest = next(probes(self._whole_load, self.state))
        with self.state.at(mu):
            parts = [self._L.assemble()]
            for unit, values in zip(np.eye(1 + len(block))[1:], block, strict=True):
                self._selectors[0].value = unit
                with destroying(to_mat(comm, self._coupling.assemble())) as matrices:
                    parts.append(multiply(matrices, values[None])[0, 0])
        sizes = np.abs(parts).sum(axis=0)
        if any_rank(comm, (np.abs(rest - sum(parts)) > 1e-9 * largest(comm, sizes)).any()):
            raise ValueError(
                "L is not the sum of its terms in the Functions of previous and the rest, so it "
                "would be reduced wrongly. Report this form."
            )

    def _columns_in(self, *forms: BlockForm) -> list[int]:
        """The entries of a point that these forms depend on."""
        used = self.state.reached_from(set().union(*(form.terminals() for form in forms)))
        columns = self.constants.parameters.split(np.arange(len(self.constants.current())))
        names = (name for name, constant in self.constants.by_name.items() if constant in used)
        return [int(column) for name in names for column in columns[name].ravel()]

    def _completed(
        self,
        system: AffineSystem,
        terms_of: Callable[[BlockForm], list[LocalTerm]],
        expanded: Expanded,
    ) -> StepSystem:
        own = {item.name: getattr(system, item.name) for item in fields(system)}
        initial = self._initial.terms(expanded)
        return StepSystem(**own, couplings=terms_of(self._coupling), initial=initial)
