"""The arguments of `NonlinearForms`, read and checked once, and DOLFINx's assembly of them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ...distributed.ranks import largest, summed
from ...formulas.coefficients import Coefficients
from .. import checks, null_space
from ..blocks import BlockForm, entries_of, is_list, is_zero
from ..constants import ParameterConstants
from ..data import ReadData
from ..dirichlet import BoundaryData
from ..meshes import Meshes
from ..norms import Norm
from ..outputs import output_label
from ..points import PointLoads, PointValue, point_terms, total_load
from ..space import Space
from ..splitting.scalarize import deep_recursion, reading
from ..state import State, terminals_of
from ..stepping.initial import InitialStates, ReadSteps
from ..stepping.inputs import InputConstants
from .fluxes import integrands
from .unknowns import INTERNAL_VARIABLES, Unknowns, spaces_of


@dataclass(frozen=True)
class Arguments:
    """Those of `NonlinearForms`; what `u` held; and the cells' names in a stored file."""

    time: ReadSteps | None
    F: Any
    u: Any
    parameters: Any
    bcs: list[Any]
    outputs: dict[str, Any]
    inner_product: Any
    entity_maps: Any
    nullspace: Any
    data: Any
    point_loads: list[Any]
    start: np.ndarray | None = None
    cell_names: Any = None


class Residual:
    """The user's problem. A *point* holds μ, and then any time and signals.

    Attributes:
        start: What `u` held.
        held: The point that the Constants held.
        functionals: The outputs that are forms.
        point_values: The vector of each other output.
        integrands: Those of F under the name ``None``, and of each of the `functionals`.
        updates: What each state becomes, row by row.
    """

    def __init__(self, given: Arguments) -> None:
        self.space = space = Space(spaces_of(given.u), given.cell_names)
        PETSc.garbage_cleanup(space.comm)
        self.start = space.entries("u", given.u) if given.start is None else given.start
        self._given, time = replace(given, start=self.start), given.time
        inputs = InputConstants(time, given.parameters, space) if time else None
        constants = ParameterConstants(
            given.parameters | inputs.by_name if inputs else given.parameters
        )
        self.parameters = (inputs or constants).parameters
        constants.listed = len(constants.parameters.labels) - len(self.parameters.labels)
        self.held = space.comm.bcast(constants.current())
        self.unknowns = Unknowns(given.u, space, time.steps.previous if time else None)
        meshes = Meshes((block.V.mesh for block in space.blocks), given.entity_maps)
        self.form = self._read_residual(given.F, meshes)
        self.functionals = {
            name: self._read_functional(output_label(name), output, meshes)
            for name, output in given.outputs.items()
            if not isinstance(output, PointValue)
        }
        self.state = state = State(constants, meshes, given.data, None)
        self.data = ReadData(space, state)
        self.boundary = BoundaryData(given.bcs, space, state, self.data)
        self.loads = PointLoads(given.point_loads, space, state, self.data)
        self.output_names = list(given.outputs)
        self.point_values = {
            name: self._read_point_value(output_label(name), output)
            for name, output in given.outputs.items()
            if isinstance(output, PointValue)
        }
        used = self._read_forms()
        self.updates, self.inputs = Coefficients([]), None
        self.initial: InitialStates | None = None
        if time and inputs:
            used |= self._read_steps(time, used) | {inputs.time}
            self.inputs = inputs.inputs(self.updates)
        self.boundary.narrow_data([used])
        used = state.reached_from(used | self.boundary.terminals | self.loads.terminals)
        if inputs:
            inputs.require_used(used, "F")
        state.require_used(used, "F")
        self.jacobian = self._differentiated()
        self.norm = Norm(given.inner_product, self.jacobian, state, self.data, may_adapt=True)
        self.null_vectors = null_space.given_vectors(given.nullspace, space)
        self._refuse_frozen_unknowns()
        self.form.compiled()

    def renamed(self, cell_names: Any) -> Residual:
        """The same arguments read again, with other names for the cells."""
        with self.data.as_read(), self.state.constants.holding(self.held):
            return Residual(replace(self._given, cell_names=cell_names))

    def _read_residual(self, F: Any, meshes: Meshes) -> BlockForm:
        for form in (own for own in entries_of(F) if not (is_list(F) and is_zero(own))):
            _refuse_external_operators("F", form)
            if (numbers := checks.argument_numbers("F", form)) != (0,):
                remedy = (
                    "Write the Function u in its place; a linear problem goes in ParametricForms."
                    if numbers
                    else "For an energy, pass ufl.derivative(energy, u)."
                )
                cause = "a trial function" if numbers else "no test function"
                raise ValueError(f"F has {cause}. {remedy}")
        if is_list(F) and (len(F) != len(self.space.blocks) or not self.space.is_blocked):
            raise ValueError(
                f"F is a list of {len(F)} forms. Pass a list of as many Functions as u."
            )
        if self.space.is_blocked and not is_list(F):
            with deep_recursion():
                F = expand_derivatives(F)
        try:
            form = BlockForm.read("F", F, 1, self.space, meshes)
        except ValueError as error:
            raise ValueError(str(error).replace("the test function of a", "u")) from None
        if sorted(piece.blocks[0] for piece in form.pieces) != list(range(len(self.space.blocks))):
            raise ValueError(
                "F does not have one form on one mesh for each Function of u. Write it as "
                "NonlinearProblem takes it, with one measure's mesh in each block."
            )
        for function in (own for own in self.unknowns.functions if own not in form.terminals()):
            raise ValueError(
                f"F does not contain the Function {function.name!r} of u. Build F from this very "
                f"Function, with ufl.split for its fields. {INTERNAL_VARIABLES}"
            )
        return form

    def _read_functional(self, name: str, given: Any, meshes: Meshes) -> BlockForm:
        functional = BlockForm(name, 0, [], self.space, meshes)
        for form in (own for own in entries_of(given) if not (is_list(given) and is_zero(own))):
            _refuse_external_operators(name, form)
            if checks.argument_numbers(name, form):
                raise ValueError(
                    f"{name} has a trial or test function. Write the Function u in its place, as "
                    "in u**2*dx."
                )
            functional.add(form, ())
        if functional.terminals().isdisjoint(self.unknowns.functions):
            raise ValueError(
                f"{name} does not contain u. Build it from this very Function, with ufl.split for "
                "its fields. Those of previous would lag by a step."
            )
        return functional

    def _read_point_value(self, name: str, output: PointValue) -> np.ndarray:
        if isinstance(output.component, Expr):
            output = replace(output, component=self.unknowns.as_trial(output.component))
        try:
            return point_terms(name, output, self.space, self.state)[0].values
        except ValueError as error:
            raise ValueError(str(error).replace("trial function of a", "Function u")) from None

    def _read_forms(self) -> set[Any]:
        """The Functions and Constants in them."""
        state = self.state
        forms = dict[str | None, BlockForm]([(None, self.form), *self.functionals.items()])
        for function in (own for own in self.unknowns if own in state.separator.translate.varying):
            raise ValueError(
                f"{function.name!r} of u or previous is also in data or parameters. Name it once."
            )
        self.integrands = {}
        for name, form in forms.items():
            for piece in form.pieces:
                constants = state.constants.by_name.values()
                checks.require_linear(form.name, piece.form, self.space.comm, constants)
                for item in (*piece.form.coefficients(), *piece.form.constants()):
                    if item not in self.unknowns:
                        self.data.add(form.name, item)
            with reading(form.name):
                self.integrands[name] = list(integrands(form, self.unknowns, state))
                for integrand in self.integrands[name] if name is None else ():
                    integrand.require_holomorphic()
        return set().union(*(form.terminals() for form in forms.values()))

    def _read_steps(self, time: ReadSteps, used: set[Any]) -> set[Any]:
        states = self.unknowns.states
        assert states
        states.require_used(used)
        for expression in states.expressions.values():
            self.data.add_constants("previous", expression)
        self.updates = states.updates(self.state.separator.translate)
        self.initial = InitialStates(time, states, self.state, self.data)
        self._warn_of_two_starts(time)
        return self.initial.terminals.union(*map(terminals_of, states.expressions.values()))

    def _warn_of_two_starts(self, time: ReadSteps) -> None:
        """A loop that begins by copying u starts from that, and leaves the copy a step behind."""
        for state, update in time.steps.previous.items():
            for new, block in zip(self.unknowns.functions, self.space.blocks, strict=True):
                own, theirs = self.start[block.rows], time.functions[state].x.array[: block.owned]
                is_copy = update is new and state.function_space == new.function_space
                if is_copy and state not in time.steps.initial:
                    size, gap = (largest(self.space.comm, x) for x in (own, own - theirs))
                    if size and gap > 1e-8 * size:
                        warnings.warn(
                            f"u holds other values than {state.name!r} of previous, from which the "
                            "model starts. If those are in u, or your own loop has changed them, "
                            "set them first. Name the state in initial to say that all is well.",
                            stacklevel=5,
                        )

    def _refuse_frozen_unknowns(self) -> None:
        """Wherever else they occur, they would be taken for fixed data."""
        for function in self.unknowns:
            if places := self.data.sharing(function):
                raise ValueError(
                    f"{places} has the values of {function.name!r}, where they cannot change with "
                    "the solution. Only F and the outputs may hold it, and as that very Function: "
                    "take its fields with ufl.split."
                )
        varying = self.state.separator.translate.varying
        for function in (own for piece in self.form.pieces for own in piece.form.coefficients()):
            is_data = function not in self.unknowns and function not in varying
            if not is_data or largest(self.space.comm, function.x.array):
                continue
            cause = f"F has the Function {function.name!r}, which is zero and will stay so."
            if function.ufl_element().is_quadrature:
                raise ValueError(f"{cause} {INTERNAL_VARIABLES} If it is none, remove it.")
            warnings.warn(
                f"{cause} If your script changes it, name it in the previous of TimeSteps or in "
                f"data; if not, remove it. {INTERNAL_VARIABLES}",
                stacklevel=4,
            )

    def _differentiated(self) -> BlockForm:
        """Spelled as NonlinearProblem spells it, so that the two share FFCx's cache."""
        jacobian = BlockForm("F", 2, [], self.space, self.form.meshes)
        for form, (row,), _ in self.form.pieces:
            has_parts = form.arguments()[0].part() is not None
            for column, function in enumerate(self.unknowns.functions):
                if function in form.coefficients():
                    trial = ufl.Argument(function.function_space, 1, column if has_parts else None)
                    jacobian.add(ufl.derivative(form, function, trial), (row, column))
        return jacobian

    @contextmanager
    def at(self, point: np.ndarray, slots: np.ndarray) -> Iterator[None]:
        """Set all the user's objects, and give them their own values again afterwards."""
        with self.data.as_read(), self.state.at(point), self.unknowns.holding(slots):
            yield

    def first_states(self, point: np.ndarray) -> np.ndarray:
        """The initial states, from the untouched formulas."""
        with self.data.as_read(), self.state.at(point):
            return self.initial.values(point) if self.initial else self.start[None][:0]

    def assemble(self, point: np.ndarray) -> np.ndarray:
        """F less the point loads, as all is now."""
        return self.form.assemble() - total_load(self.loads.terms, point)

    def outputs(self, values: np.ndarray) -> dict[str, Any]:
        """The same for the outputs, while the solution has these `values`."""
        return {
            name: self.functionals[name].assemble()[0]
            if name in self.functionals
            else summed(self.space.comm, self.point_values[name] @ values)[()]
            for name in self.output_names
        }


def _refuse_external_operators(name: str, form: Any) -> None:
    kinds = ufl.core.base_form_operator.BaseFormOperator
    if isinstance(form, kinds) or (isinstance(form, ufl.Form) and form.base_form_operators()):
        raise ValueError(
            f"{name} contains an external operator, whose formula cannot be read and stored. Write "
            "it with plain UFL operators."
        )
