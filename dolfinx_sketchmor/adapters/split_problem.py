"""The user's problem, split and assembled, from which affine systems are made."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..distributed.progress_bars import progress_bar
from ..formulas.coefficients import Coefficients
from ..online.conditions import Conditions
from ..system.affine import AffineSystem
from ..system.compatibility import compatibility
from ..system.inner_product import InnerProduct
from ..system.spectrum import require_slepc
from ..system.terms import LocalTerm
from . import checks, null_space
from .blocks import BlockForm, function_spaces
from .constants import ParameterConstants
from .data import ReadData
from .dirichlet import BoundaryData
from .guard import Cancellation, check_boundary, check_split
from .interpolation.whole_forms import Exploded, InterpolatedForms, Interpolation
from .meshes import Meshes
from .moving_null_space import MovingNullSpace
from .norms import Norm
from .outputs import Outputs
from .points import PointLoads
from .reference import Reference
from .sampling import Expanded
from .space import Space
from .split_form import Joining, SplitForm
from .splitting.scalarize import lowered
from .splitting.separate import MAX_TERMS
from .splitting.translate import Dependence
from .state import State
from .varying.function import Interpolated


@dataclass(frozen=True)
class Arguments:
    """Those of `ParametricForms`, and then how to read them so that a stored file fits."""

    a: Any
    L: Any
    parameters: Any
    bcs: list[Any]
    outputs: dict[str, Any]
    inner_product: Any
    stability: Any
    entity_maps: Any
    nullspace: Any
    data: Any
    shape: Any
    point_loads: list[Any]
    time: Any = None
    cell_names: Any = None
    joining: Joining = Joining.IF_SHORTER


class SplitProblem:
    """Reads the arguments of `ParametricForms`, once. A subclass may read more.

    Attributes:
        norm: The inner product, as a form.
        inner_product: R_U, before any weighting of the fields.
        cancellations: A check of round-off for each form.
        moving_null_space: That of a problem with a shape.
        data: What was read besides the parameters.
        reference: The untouched forms and conditions.
        again: Reads the same arguments with some `Arguments` changed.
    """

    def __init__(self, given: Arguments) -> None:
        self.space = space = Space(function_spaces(given.a), given.cell_names)
        PETSc.garbage_cleanup(space.comm)
        self.constants = self._read_parameters(given)
        meshes = Meshes((block.V.mesh for block in space.blocks), given.entity_maps)
        self._read_forms(given, meshes)
        self._read_state(given, meshes)
        state = self.state
        self._stability = self._read_stability(given.stability)
        self._boundary = BoundaryData(given.bcs, space, state, self.data)
        for form in self._forms():
            for piece in form.pieces:
                checks.require_linear(
                    form.name, piece.form, space.comm, self.constants.by_name.values()
                )
        self._null_vectors = null_space.given_vectors(given.nullspace, space)
        self.moving_null_space = None
        if state.shape:
            known = self._boundary.free, self._null_vectors
            self.moving_null_space = MovingNullSpace(self._a, state, state.shape, *known)
        self._layout = space.layout(self._boundary.free)
        self._outputs.locate_points(state)
        self._loads = PointLoads(given.point_loads, space, state, self.data)
        # A bound of the user's holds for the norm that the user expects.
        may_adapt = not isinstance(self._stability, Coefficients)
        self.norm = Norm(given.inner_product, self._a, state, self.data, may_adapt)
        self._require_all_used()
        self._boundary.narrow_data(self._terminals())
        self._split_forms(given.joining)
        if state.shape:
            check_boundary(self._boundary, self._a, state)
        parts = self._a, self._L, self._loads.terms, self._boundary, self._outputs
        self.reference = Reference(state, self.data, *parts)
        self.again = partial(_again, type(self), given, self.reference, self.constants.current())

    def _read_parameters(self, given: Arguments) -> ParameterConstants:
        return ParameterConstants(given.parameters)

    def _read_forms(self, given: Arguments, meshes: Meshes) -> None:
        self._a = BlockForm.read("a", given.a, 2, self.space, meshes)
        self._L = BlockForm.read("L", given.L, 1, self.space, meshes)
        self._outputs = Outputs(given.outputs, self.space, meshes)

    def _read_state(self, given: Arguments, meshes: Meshes) -> None:
        self.state = State(self.constants, meshes, given.data, given.shape)
        self.data = ReadData(self.space, self.state)

    def _terminals(self) -> list[set[Any]]:
        """The Functions and Constants in all but the boundary values and the point loads."""
        return [form.terminals() for form in self._forms()]

    def _further_functions(self) -> list[Interpolated]:
        return []

    def _has_signs(self, form: BlockForm) -> bool:
        return form is self._a

    def _completed(
        self,
        system: AffineSystem,
        terms_of: Callable[[BlockForm], list[LocalTerm]],
        expanded: Expanded,
    ) -> AffineSystem:
        return system

    def _forms(self) -> list[BlockForm]:
        return [self._a, *(form for form in (self._L, *self._outputs.forms) if form.pieces)]

    def _split_forms(self, joining: Joining) -> None:
        forms = self._forms()
        with progress_bar("set-up", total=len(forms) + 1, unit="form") as bar:
            self._splits: dict[BlockForm, SplitForm] = {}
            for form in forms:
                bar.set_postfix_str(form.name)
                self._split(form, joining)
                for piece in form.pieces:
                    self.data.add_terminals(form.name, piece.form)
                bar.update()
            self.cancellations = [Cancellation(split) for split in self._splits.values()]
            self.is_shortened = any(split.shortened for split in self._splits.values())
            bar.set_postfix_str("inner_product")
            self.inner_product = self.norm.build(self._layout)
            bar.update()

    def _split(self, form: BlockForm, joining: Joining) -> None:
        split = SplitForm(form, self.state, joining)
        form.compiled()
        split.assemble(find_signs=self._has_signs(form))
        check_split(split)
        self._splits[form] = split

    @property
    def interpolation(self) -> Interpolation:
        """What is not separable, and so waits for a training set."""
        splits = list(self._splits.values())
        return Interpolation(self.state, splits, self._boundary, self._further_functions())

    def _read_stability(self, stability: Any) -> Coefficients | str | None:
        if stability is None:
            return None
        if isinstance(stability, str) and stability == "scm":
            try:
                require_slepc()
            except ImportError as error:  # Training does without it.
                warnings.warn(f"stability is 'scm', but {error}", stacklevel=4)
            return stability
        separator = self.state.separator
        if isinstance(stability, Expr | float | int) and not ufl.as_ufl(stability).ufl_shape:
            scalar = separator.scalarize(lowered(ufl.as_ufl(stability)))
            self.data.add_terminals("stability", scalar)
            if Dependence.SPACE not in separator.translate.dependence(scalar):
                return Coefficients([separator.translate(scalar)])
        text = separator.translate.show(stability) if isinstance(stability, Expr) else stability
        raise ValueError(
            f"stability is {text!s:.120}. Pass a UFL scalar of the parameters alone, a "
            "number, 'scm' or None."
        )

    def _used(self) -> set[Any]:
        direct = self._boundary.terminals.union(self._loads.terminals, *self._terminals())
        return self.state.reached_from(direct)

    def _require_all_used(self) -> None:
        self.state.require_used(self._used(), "a, L")

    def separable_system(self) -> AffineSystem:
        """The system, if nothing is left to interpolate."""
        terms = {split: split.separable for split in self._splits.values()}
        return self._system(terms, {}, self.inner_product)

    def fitted_system(self, mu_train: np.ndarray, tol: float) -> AffineSystem:
        """The system with its factors interpolated and its fields weighed for `mu_train`."""
        own = dict(self._splits)
        try:
            with self.data.as_read():
                return self._weighed(self._interpolated(mu_train, tol), mu_train)
        finally:
            self._splits = own  # Another training set must not find them joined.

    def _interpolated(self, mu_train: np.ndarray, tol: float) -> InterpolatedForms:
        while True:
            try:
                return self.interpolation(mu_train, tol)
            except Exploded as error:
                self._split(error.split.form, Joining.ALWAYS)

    def _weighed(self, found: InterpolatedForms, mu_train: np.ndarray) -> AffineSystem:
        system, notes = self._system(found.terms, found.expanded, self.inner_product), {}
        if self.norm.weighs_fields:
            sizes = np.abs(system.operator.coefficients(mu_train)).sum(axis=1)
            typical = mu_train[np.argsort(sizes, kind="stable")[len(sizes) // 2]]
            if set(weights := self.norm.field_weights(system, typical)) != {1}:
                inner_product = self.norm.build(self._layout, weights)
                system = self._system(found.terms, found.expanded, inner_product)
                notes["field weights"] = ", ".join(f"{weight:g}" for weight in weights)
        if interpolants := found.interpolants.values():
            notes["interpolated"] = "; ".join(item.report for item in interpolants)
        return replace(
            system,
            interpolation_errors=Coefficients(item.indicator for item in interpolants),
            interpolation_tolerance=found.tolerance if interpolants else 0.0,
            notes=system.notes | notes,
        )

    def _system(
        self,
        terms: Mapping[SplitForm, list[LocalTerm]],
        expanded: Expanded,
        inner_product: InnerProduct,
    ) -> AffineSystem:
        def terms_of(form: BlockForm) -> list[LocalTerm]:
            found = terms[self._splits[form]] if form in self._splits else []
            if len(found) > MAX_TERMS:
                raise ValueError(
                    f"{form.name} has {len(found)} affine terms once interpolated, past the limit "
                    f"of {MAX_TERMS}. Raise tol, or narrow the parameter range."
                )
            return found

        system, load_sizes = AffineSystem.constrain(
            self.constants.parameters,
            self._layout,
            inner_product,
            terms_of(self._a),
            terms_of(self._L) + self._loads.terms,
            self._boundary.terms(expanded),
        )
        system = self._with_null_space(system, load_sizes)
        if shape := self.state.shape:
            system = replace(system, conditions=Conditions([*shape.conditions, *system.conditions]))
        system = system.with_outputs(self._outputs.terms(terms_of))
        system = replace(system, stability=self._stability, judges_fields=self.norm.is_default)
        return self._completed(system, terms_of, expanded)

    def _with_null_space(self, system: AffineSystem, load_sizes: np.ndarray) -> AffineSystem:
        space, vectors = self.space, self._null_vectors
        if self.moving_null_space:
            vectors = self.moving_null_space.vectors
        else:
            vectors = null_space.null_vectors(
                space, self._layout.free, system.operator.tensors, vectors
            )
        if not len(vectors):
            return system
        notes = {"null space": f"of dimension {len(vectors)}; the solution has zero mean"}
        system = replace(system, conditions=compatibility(system, vectors, load_sizes), notes=notes)
        if space.blocks != space.shown:
            return system
        return null_space.with_zero_means(system, space, self.state.meshes, vectors)


def _again(
    kind: type, given: Arguments, reference: Reference, mu: np.ndarray, **changes: Any
) -> Any:
    with reference.data.as_read(), reference.state.constants.holding(mu):
        return kind(replace(given, **changes))
