"""Refuses forms that are not a linear problem, and names those that are something else."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.algorithms.compute_form_data import preprocess_form

from ..distributed.arrays import SCALAR
from ..distributed.ranks import require_same_on_all_ranks
from .splitting.leaves import terminal_of
from .splitting.monomials import NotQuadratic, is_argument, monomials
from .splitting.scalarize import Scalarizer, deep_recursion, lowered, reading

_KINDS = {
    (): "has no trial or test function",
    (0,): "is linear in a test function",
    (1,): "is linear in a trial function",
    (0, 1): "is bilinear",
}
_IF_NONLINEAR = "For a nonlinear problem, pass NonlinearForms a residual with a Function u."


def refuse_constraint(name: str, item: Any) -> None:
    """Name a constraint of dolfinx_mpc for what it is."""
    if type(item).__name__ == "MultiPointConstraint":
        raise ValueError(
            f"{name} is a multi-point constraint, such as a periodic one, and those cannot be "
            "reduced. Impose it weakly in the forms, or use symmetry conditions in its place."
        )


def argument_numbers(name: str, form: Any) -> tuple[int, ...]:
    """Which of the test function (0) and the trial function (1) a UFL form has."""
    if isinstance(form, fem.Form):
        raise ValueError(
            f"{name} is a compiled Form, whose formula can no longer be read. Pass the UFL form "
            "itself, not the result of fem.form."
        )
    if not isinstance(form, ufl.Form):
        raise ValueError(
            f"{name} is a {type(form).__name__}. Pass a UFL form, such as inner(u, v)*dx."
        )
    return tuple(sorted({argument.number() for argument in extract_type(form, ufl.Argument)}))


def require_arguments(name: str, form: Any, expected: tuple[int, ...]) -> None:
    """Refuse a form that does not have exactly the `expected` arguments."""
    found = argument_numbers(name, form)
    if (found, expected) == ((0, 1), (0,)):
        raise ValueError(
            f"{name} is bilinear. If this is an eigenproblem a(u, v) = λ m(u, v), it cannot be "
            "reduced; its response to a load can, with a - λ*m and λ as a parameter. Otherwise "
            "pass a(u, v) first and L(v) second; ufl.system splits a residual."
        )
    if found != expected:
        raise ValueError(
            f"{name} {_KINDS.get(found, 'has too many arguments')}, but must be a form that "
            f"{_KINDS[expected]}. Pass a(u, v) first and L(v) second, with u a TrialFunction; "
            f"ufl.system splits a residual. {_IF_NONLINEAR}"
        )


def require_whole_products(name: str, form: ufl.Form) -> None:
    """Refuse the terms that ``extract_blocks`` would drop, as they are not linear."""
    expected, scalarize = argument_numbers(name, form), Scalarizer()
    with reading(name), suppress(NotQuadratic):
        found = {
            tuple(sorted(terminal_of(unknown.leaf).number() for unknown in unknowns))  # type: ignore[union-attr]
            for integral in expand_derivatives(form).integrals()
            for unknowns in monomials(scalarize(lowered(integral.integrand())), is_argument)
        }
        if found <= {expected}:
            return
    raise ValueError(
        f"{name} is not linear: some of its terms lack a trial or a test function, or have two. "
        f"Use ufl.system to split a residual. {_IF_NONLINEAR}"
    )


def is_linear(form: ufl.Form) -> bool:
    """Whether UFL takes it for linear in each of its arguments."""
    is_complex = SCALAR.kind == "c"
    try:
        with deep_recursion():
            check_form_arity(preprocess_form(form, is_complex), form.arguments(), is_complex)
    except (ArityMismatch, ComplexComparisonError, ValueError):
        return False
    return True


def require_linear(
    name: str, form: ufl.Form, comm: MPI.Comm, parameters: Iterable[fem.Constant] = ()
) -> None:
    """Refuse a form that is not linear, or that differs between ranks."""
    with deep_recursion():
        _require_same_numbers(name, form, comm, set(parameters))
    require_readable(name, form)


def require_readable(name: str, form: ufl.Form) -> None:
    """Refuse a form that UFL or DOLFINx would."""
    for item in (*form.coefficients(), *form.constants()):
        if getattr(item, "dtype", None) != SCALAR:
            raise ValueError(
                f"{name} contains {item}, which is no fem.Function or fem.Constant of type "
                f"{SCALAR}. Create it with dolfinx.default_scalar_type."
            )
    is_complex = SCALAR.kind == "c"
    with deep_recursion():
        # UFL's errors are no Exceptions: raised while compiling, they would hang the other ranks.
        try:
            check_form_arity(preprocess_form(form, is_complex), form.arguments(), is_complex)
        except ArityMismatch as error:
            has_trial = any(argument.number() for argument in form.arguments())
            raise ValueError(
                f"{name} is not {'linear in its trial function and ' * has_trial}"
                f"{'antilinear' if is_complex else 'linear'} in its test function: {error!s:.300} "
                "Write each term as inner(..., test)"
                + (f", with one trial function. {_IF_NONLINEAR}" if has_trial else ".")
            ) from None
        except ComplexComparisonError as error:
            raise ValueError(f"{name} orders complex values. Wrap them in ufl.real.") from error
        except ValueError as error:
            raise ValueError(f"{name} is refused by UFL: {error!s:.300}") from error


def _require_same_numbers(
    name: str, form: ufl.Form, comm: MPI.Comm, parameters: set[fem.Constant]
) -> None:
    """Otherwise each rank would have its own θ."""
    values = [item.value.tobytes() for item in form.constants() if _is_data(item, parameters)]
    remedy = "Give its numbers and Constants one value; a sum over the mesh needs an allreduce."
    require_same_on_all_ranks(comm, name, (form.signature(), values), remedy)


def _is_data(item: Any, parameters: set[fem.Constant]) -> bool:
    return isinstance(item, fem.Constant) and item not in parameters


def compiled(name: str, form: ufl.Form, entity_maps: Sequence[Any] = ()) -> fem.Form:
    """The untouched form as DOLFINx compiles it."""
    try:
        with deep_recursion():
            # Spelled as LinearProblem spells it, so that the two share FFCx's cache.
            return fem.form(form, dtype=SCALAR.type, entity_maps=list(entity_maps))
    except Exception as error:
        cause = str(error) or "its measures of one kind have different subdomain_data"
        raise ValueError(f"{name} is refused by DOLFINx: {cause:.400}") from error
