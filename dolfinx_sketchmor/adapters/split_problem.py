"""The user's problem, split and assembled, from which affine systems are made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank
from ..formulas.branch_cuts import multivalued
from ..formulas.coefficients import Coefficients
from ..system.affine import AffineSystem
from ..system.inner_product import InnerProduct
from ..system.terms import AffineSum, LocalTerm
from . import checks, norms
from .constants import ParameterConstants
from .dirichlet import BoundaryData
from .guard import Cancellation, check_branches, check_split
from .interpolation.factor_values import FactorValues
from .interpolation.whole_forms import interpolate_forms
from .null_space import require_fixed_constants
from .outputs import PointValue, as_assemblable, conjugated, point_terms
from .space import Space
from .split_form import SplitForm
from .splitting.scalarize import lowered, reading
from .splitting.separate import MAX_TERMS, Separator
from .splitting.translate import Dependence

TermsOf = Callable[[SplitForm], list[LocalTerm]]


class SplitProblem:
    """Reads the arguments of `ParametricForms`, once.

    Attributes:
        factors: Each inseparable factor, with the argument that contains it and its values.
        inner_product: R_U, before any weighting of the fields.
        norm_names: The norm of each field; empty for the user's own form.
        length: The unit of length in those norms.
        weighs_fields: Whether the fields' norms are ours to weigh.
        cancellations: A check of round-off for each form.
        multivalued_forms: The compiled forms whose θ have branch cuts, by argument.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        parameters: Any,
        bcs: Any,
        outputs: Any,
        inner_product: Any,
        stability: Any,
    ) -> None:
        self.space = Space(checks.function_space(a))
        PETSc.garbage_cleanup(self.space.comm)
        self._points_at_start = self.space.V.mesh.geometry.x.copy()
        self.constants = ParameterConstants(parameters)
        self._separator = Separator(self.constants.by_name, self.constants.parameters)
        self._stability = self._read_stability(stability)
        self._boundary = BoundaryData(bcs, self.space, self.constants, self._separator)
        self._layout = self.space.layout(self._boundary.free)

        forms = {"a": a}
        if not _is_zero(L):
            checks.require_arguments("L", L, (0,))
            forms["L"] = L
        self._read_outputs({} if outputs is None else outputs, forms)
        if isinstance(inner_product, str | None):
            self.norm_names = norms.norm_names(inner_product, a, self.space)
        else:
            self.norm_names = []
            norms.check_user_form(inner_product, self.constants)
        # A bound of the user's holds for the norm that the user expects.
        self._has_default_norm = inner_product is None
        is_ours = inner_product is None and not isinstance(self._stability, Coefficients)
        self.weighs_fields = is_ours and len(self.norm_names) > 1
        self.length = norms.length_unit(self.space) if is_ours else 1.0
        self._require_parameters_used(forms)
        self.multivalued_forms: dict[str, fem.Form] = {}
        self._splits = {name: self._split(name, form) for name, form in forms.items()}
        self.cancellations = [Cancellation(s) for s in self._splits.values()]
        self.factors = self._evaluate_factors()
        if self.norm_names:
            inner_product = self._norm_form([1] * len(self.norm_names))
        self.inner_product = norms.build_inner_product(inner_product, self.space, self._layout)

    def _norm_form(self, weights: Sequence[float]) -> ufl.Form:
        return norms.norm_form(self.space, self.norm_names, weights, self.length)

    def _read_stability(self, stability: Any) -> Coefficients | str | None:
        if stability is None or (isinstance(stability, str) and stability == "scm"):
            return stability
        if isinstance(stability, Expr | float | int) and not ufl.as_ufl(stability).ufl_shape:
            scalar = self._separator.scalarize(lowered(ufl.as_ufl(stability)))
            translate = self._separator.translate
            if Dependence.SPACE not in translate.dependence(scalar):
                return Coefficients([translate(scalar)])
        raise ValueError(
            f"stability is {stability!s:.120}. Pass a UFL scalar of the parameters alone, a "
            "number, 'scm' or None."
        )

    def _read_outputs(self, outputs: Any, forms: dict[str, ufl.Form]) -> None:
        if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
            raise ValueError("outputs must map names to forms, as in {'mean': u*dx}.")
        self.output_names = list(outputs)
        self._points: dict[str, list[LocalTerm]] = {}
        self._arguments: dict[str, tuple[int, ...]] = {}
        for name, output in outputs.items():
            label = _label(name)
            if isinstance(output, PointValue):
                self._points[name] = point_terms(label, output, self.space)
            else:
                self._arguments[name] = checks.argument_numbers(label, output)
                forms[label] = as_assemblable(label, output)

    def _require_parameters_used(self, forms: dict[str, ufl.Form]) -> None:
        used = self._boundary.constants.union(*(form.constants() for form in forms.values()))
        unused = [name for name, item in self.constants.by_name.items() if item not in used]
        if unused:
            raise ValueError(
                f"parameters declares {unused}, which a, L, bcs and outputs do not use. Remove "
                "them, or build the forms from these very Constants and not from their values."
            )

    def _split(self, name: str, form: ufl.Form) -> SplitForm:
        V = self.space.V
        checks.require_linear(name, form, V, self.constants.by_name.values())
        split = SplitForm(name, form, V, self.constants, self._separator)
        whole = checks.compiled(name, form)
        split.assemble(find_signs=name == "a")
        check_split(split, whole, self.constants)
        if SCALAR.kind == "c" and multivalued(split.coefficients):
            self.multivalued_forms[name] = checks.compiled(name, self.constants.frozen(form))
        return split

    def _evaluate_factors(self) -> dict[Expr, tuple[str, FactorValues]]:
        factors = {}
        V, translate = self.space.V, self._separator.translate
        for name, split in self._splits.items():
            for factor in (factor for factor in split.factors if factor not in factors):
                regions = [r for s in self._splits.values() for r in s.factors.get(factor, [])]
                with reading(name):
                    factors[factor] = name, FactorValues(factor, regions, V, translate)
        return factors

    def _require_same_mesh(self) -> None:
        moved = not np.array_equal(self.space.V.mesh.geometry.x, self._points_at_start)
        if any_rank(self.space.comm, moved):
            raise ValueError(
                "The mesh has moved since ParametricForms read it, and these forms must be "
                "assembled again. Move it back, or create ParametricForms anew."
            )

    def check_branches(self, mu_train: np.ndarray) -> None:
        """Refuse a θ that is ambiguous at a training point."""
        for name, whole in self.multivalued_forms.items():
            self._require_same_mesh()
            check_branches(self._splits[name], whole, self.constants, mu_train)

    def exact_system(self, mu: np.ndarray, inner_product: InnerProduct) -> AffineSystem:
        """A system that has no interpolation error at `mu`."""
        self._require_same_mesh()
        return self.system(lambda split: split.terms_at(mu), inner_product)

    def fitted_system(self, mu_train: np.ndarray, tol: float) -> AffineSystem:
        """The system with its factors interpolated and its fields weighed for `mu_train`."""
        self._require_same_mesh()
        interpolants, terms, tolerance, _ = interpolate_forms(
            self.space.comm, self._splits, self.factors, mu_train, tol
        )
        terms_of = terms.__getitem__
        system = self.system(terms_of, self.inner_product)
        notes = {}
        if self.weighs_fields:
            sizes = np.abs(system.operator.coefficients(mu_train)).sum(axis=1)
            typical = mu_train[np.argsort(sizes, kind="stable")[len(sizes) // 2]]
            weights = norms.field_weights(system, self.space, self.norm_names, typical)
            if set(weights) != {1}:
                form = self._norm_form(weights)
                inner_product = norms.build_inner_product(form, self.space, self._layout)
                system = self.system(terms_of, inner_product)
                notes["field weights"] = ", ".join(f"{weight:g}" for weight in weights)
        if interpolants:
            notes["interpolated"] = "; ".join(item.report for item in interpolants.values())
        return replace(
            system,
            interpolation_errors=Coefficients(item.indicator for item in interpolants.values()),
            interpolation_tolerance=tolerance if interpolants else 0.0,
            notes=notes,
        )

    def system(self, terms_of: TermsOf, inner_product: InnerProduct) -> AffineSystem:
        """The system whose forms have the terms that `terms_of` gives."""
        comm = self.space.comm

        def terms(argument: str) -> list[LocalTerm]:
            found = terms_of(self._splits[argument]) if argument in self._splits else []
            if len(found) > MAX_TERMS:
                raise ValueError(
                    f"{argument} has {len(found)} affine terms once interpolated, past the limit "
                    f"of {MAX_TERMS}. Raise tol, or narrow the parameter range."
                )
            return found

        outputs = {}
        for name in self.output_names:
            found = self._points.get(name) or terms(_label(name))
            is_dual_form = self._arguments.get(name) == (0,)
            outputs[name] = AffineSum(comm, conjugated(found) if is_dual_form else found)
        system = AffineSystem.constrain(
            self.constants.parameters,
            self._layout,
            inner_product,
            terms("a"),
            terms("L"),
            self._boundary.terms,
        )
        require_fixed_constants(system, self.space)
        quadratic = frozenset(name for name, found in self._arguments.items() if len(found) == 2)
        return replace(
            system,
            outputs=outputs,
            quadratic=quadratic,
            stability=self._stability,
            judges_fields=self._has_default_norm,
        )


def _label(name: str) -> str:
    return f"outputs[{name!r}]"


def _is_zero(form: Any) -> bool:
    if isinstance(form, ufl.Form):
        return all(integral.integrand() == 0 for integral in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)
