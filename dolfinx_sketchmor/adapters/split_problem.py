"""The user's problem, split and assembled, from which affine systems are made."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..distributed.progress_bars import progress_bar
from ..formulas.coefficients import Coefficients
from ..system.affine import AffineSystem
from ..system.inner_product import InnerProduct
from ..system.spectrum import require_slepc
from ..system.terms import AffineSum, LocalTerm
from . import checks, norms
from .assembly import assemble
from .cells import CellNames
from .constants import ParameterConstants
from .data import ReadData
from .dirichlet import BoundaryData, listed
from .guard import Cancellation, check_split
from .interpolation.factor_values import FactorValues
from .interpolation.whole_forms import interpolate_forms
from .null_space import require_fixed_constants
from .outputs import PointValue, as_assemblable, conjugated, output_label, point_terms
from .reference import Reference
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
        data: What was read besides the parameters.
        reference: The untouched forms and conditions.
        again: Reads the same arguments with other names for the cells.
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
        names: CellNames | None = None,
    ) -> None:
        self.space = Space(checks.function_space(a), names)
        PETSc.garbage_cleanup(self.space.comm)
        self.constants = ParameterConstants(parameters)
        self.data = ReadData(self.space, self.constants.by_name.values())
        self._separator = Separator(self.constants.by_name, self.constants.parameters)
        self._stability = self._read_stability(stability)
        bcs, outputs = listed(bcs), {} if outputs is None else outputs
        self._boundary = BoundaryData(bcs, self.space, self.constants, self._separator, self.data)
        self._layout = self.space.layout(self._boundary.free)

        forms = {"a": a}
        if not _is_zero(L):
            checks.require_arguments("L", L, (0,))
            forms["L"] = L
        self._read_outputs(outputs, forms)
        if isinstance(inner_product, str | None):
            self.norm_names = norms.norm_names(inner_product, a, self.space)
        else:
            self.norm_names = []
            norms.check_user_form(inner_product, self.constants)
            self.data.add_terminals("inner_product", inner_product)
        # A bound of the user's holds for the norm that the user expects.
        self._has_default_norm = inner_product is None
        is_ours = inner_product is None and not isinstance(self._stability, Coefficients)
        self.weighs_fields = is_ours and len(self.norm_names) > 1
        self.length = norms.length_unit(self.space) if is_ours else 1.0
        self._require_parameters_used(forms)
        self._compiled: dict[str, fem.Form] = {}
        with progress_bar("set-up", total=len(forms) + 1, unit="form") as bar:
            self._splits: dict[str, SplitForm] = {}
            for name, form in forms.items():
                bar.set_postfix_str(name)
                self._splits[name] = self._split(name, form)
                bar.update()
            self.cancellations = [Cancellation(s) for s in self._splits.values()]
            self.factors = self._evaluate_factors()
            bar.set_postfix_str("inner_product")
            norm = self._norm_form([1] * len(self.norm_names)) if self.norm_names else inner_product
            self.inner_product = norms.build_inner_product(norm, self.space, self._layout)
            bar.update()
        self.reference = self._reference()
        arguments = a, L, self.constants.by_name, bcs, dict(outputs), inner_product, stability
        read = partial(SplitProblem, *arguments)
        self.again = partial(_again, read, self.reference, self.constants.current())

    def _norm_form(self, weights: Sequence[float]) -> ufl.Form:
        return norms.norm_form(self.space, self.norm_names, weights, self.length)

    def _read_stability(self, stability: Any) -> Coefficients | str | None:
        if stability is None:
            return None
        if isinstance(stability, str) and stability == "scm":
            try:
                require_slepc()
            except ImportError as error:  # Training does without it.
                warnings.warn(f"stability is 'scm', but {error}", stacklevel=4)
            return stability
        if isinstance(stability, Expr | float | int) and not ufl.as_ufl(stability).ufl_shape:
            scalar = self._separator.scalarize(lowered(ufl.as_ufl(stability)))
            self.data.add_terminals("stability", scalar)
            translate = self._separator.translate
            if Dependence.SPACE not in translate.dependence(scalar):
                return Coefficients([translate(scalar)])
        is_ufl = isinstance(stability, Expr)
        text = self._separator.translate.show(stability) if is_ufl else stability
        raise ValueError(
            f"stability is {text!s:.120}. Pass a UFL scalar of the parameters alone, a "
            "number, 'scm' or None."
        )

    def _read_outputs(self, outputs: Any, forms: dict[str, ufl.Form]) -> None:
        if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
            raise ValueError("outputs must map names to forms, as in {'mean': u*dx}.")
        self.output_names = list(outputs)
        self._points: dict[str, list[LocalTerm]] = {}
        self._arguments: dict[str, tuple[int, ...]] = {}
        for name, output in outputs.items():
            label = output_label(name)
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
        self._compiled[name] = checks.compiled(name, form)
        split.assemble(self._compiled[name], find_signs=name == "a")
        check_split(split, self.constants)
        self.data.add_terminals(name, form)
        return split

    def _reference(self) -> Reference:
        outputs: dict[str, Callable[[], Any]] = {}
        for name in self.output_names:
            if name in self._points:
                outputs[name] = self._points[name][0].values.copy
            else:
                function = _conjugate_of if self._arguments[name] == (0,) else assemble
                outputs[name] = partial(function, self._compiled[output_label(name)])
        a, L, setters = self._compiled["a"], self._compiled.get("L"), self._boundary.setters
        return Reference(self.space, self.constants, self.data, a, L, setters, outputs)

    def _evaluate_factors(self) -> dict[Expr, tuple[str, FactorValues]]:
        factors = {}
        V, translate = self.space.V, self._separator.translate
        for name, split in self._splits.items():
            for factor in (factor for factor in split.factors if factor not in factors):
                regions = [r for s in self._splits.values() for r in s.factors.get(factor, [])]
                with reading(name):
                    factors[factor] = name, FactorValues(factor, regions, V, translate)
        return factors

    def fitted_system(self, mu_train: np.ndarray, tol: float) -> AffineSystem:
        """The system with its factors interpolated and its fields weighed for `mu_train`."""
        with self.data.as_read():
            return self._fitted_system(mu_train, tol)

    def _fitted_system(self, mu_train: np.ndarray, tol: float) -> AffineSystem:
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
            found = self._points.get(name) or terms(output_label(name))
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


def _again(
    read: Callable[[CellNames], SplitProblem],
    reference: Reference,
    mu: np.ndarray,
    names: CellNames,
) -> SplitProblem:
    with reference.data.as_read(), reference.constants.holding(mu):
        return read(names)


def _conjugate_of(form: fem.Form) -> np.ndarray:
    return assemble(form).conj()


def _is_zero(form: Any) -> bool:
    if isinstance(form, ufl.Form):
        return all(integral.integrand() == 0 for integral in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0)
