"""Refuses forms that are not a linear problem on one function space."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.domain import extract_domains

from ..distributed.arrays import SCALAR
from ..distributed.ranks import private_comm, require_same_on_all_ranks
from .internals import contains
from .splitting.scalarize import deep_recursion

_KINDS = {
    (): "has no trial or test function",
    (0,): "is linear in a test function",
    (1,): "is linear in a trial function",
    (0, 1): "is bilinear",
}


def argument_numbers(name: str, form: Any) -> tuple[int, ...]:
    """Which of the test function (0) and the trial function (1) a UFL form has."""
    if not isinstance(form, ufl.Form):
        remedy = "Pass a UFL form on one function space, such as inner(u, v)*dx."
        if isinstance(form, fem.Form):
            remedy = "Pass the UFL form itself, not the result of fem.form."
        elif isinstance(form, list | tuple):
            remedy = "Write a block system as one form on a mixed element."
        raise ValueError(f"{name} is a {type(form).__name__}. {remedy}")
    try:
        return tuple(argument.number() for argument in form.arguments())
    except ValueError as error:
        raise ValueError(
            f"{name} has trial or test functions of several spaces. Take them from one space."
        ) from error


def require_arguments(name: str, form: Any, expected: tuple[int, ...]) -> None:
    """Refuse a form that does not have exactly the `expected` arguments."""
    found = argument_numbers(name, form)
    if found != expected:
        raise ValueError(
            f"{name} {_KINDS.get(found, 'has too many arguments')}, but must be a form that "
            f"{_KINDS[expected]}. Pass a(u, v) first and L(v) second, with u a TrialFunction; "
            "ufl.system splits a residual. Nonlinear problems and block systems cannot be reduced."
        )


def function_space(a: Any) -> fem.FunctionSpace:
    """The space of the bilinear form."""
    require_arguments("a", a, (0, 1))
    space = a.arguments()[0].ufl_function_space()
    if not isinstance(space, fem.FunctionSpace) or len(space.component()):
        raise ValueError("a is not on a whole DOLFINx function space. Collapse a subspace first.")
    if space.mesh.geometry.x.dtype != np.float64 or np.finfo(SCALAR).dtype != np.float64:
        raise ValueError("a is in single precision. Use a mesh and a PETSc in double precision.")
    return space


def require_linear(
    name: str, form: ufl.Form, space: fem.FunctionSpace, parameters: Iterable[fem.Constant] = ()
) -> None:
    """Refuse a form that is not linear, does not live on `space`, or differs between ranks."""
    domains = {*extract_domains(form), *form.ufl_domains()}
    if domains != {space.mesh.ufl_domain()}:
        raise ValueError(
            f"{name} involves another mesh than the test function of a. Build all Functions, "
            "Constants and measures on one mesh."
        )
    for argument in form.arguments():
        own = argument.ufl_function_space()
        if not (contains(space, own) and contains(own, space)):
            raise ValueError(
                f"{name} has a trial or test function of another function space than the test "
                "function of a. Take all of them from one FunctionSpace object."
            )
    for item in (*form.coefficients(), *form.constants()):
        if getattr(item, "dtype", None) != SCALAR:
            raise ValueError(
                f"{name} contains {item}, which is no fem.Function or fem.Constant of type "
                f"{SCALAR}. Create it with dolfinx.default_scalar_type."
            )
    is_complex = SCALAR.kind == "c"
    with deep_recursion():
        _require_same_numbers(name, form, space, set(parameters))
        # UFL's errors are no Exceptions: raised while compiling, they would hang the other ranks.
        try:
            check_form_arity(preprocess_form(form, is_complex), form.arguments(), is_complex)
        except ArityMismatch as error:
            raise ValueError(
                f"{name} is not linear in its trial function and "
                f"{'antilinear' if is_complex else 'linear'} in its test function: {error!s:.300} "
                "Write each product as inner(trial, test), also in a quadratic output, and leave "
                "out terms that lack either. Nonlinear forms cannot be reduced."
            ) from None
        except ComplexComparisonError as error:
            raise ValueError(f"{name} orders complex values. Wrap them in ufl.real.") from error
        except ValueError as error:
            raise ValueError(f"{name} is refused by UFL: {error!s:.300}") from error


def _require_same_numbers(
    name: str, form: ufl.Form, space: fem.FunctionSpace, parameters: set[fem.Constant]
) -> None:
    """Otherwise each rank would have its own θ."""
    values = [item.value.tobytes() for item in form.constants() if item not in parameters]
    remedy = "Give its numbers and Constants one value; a sum over the mesh needs an allreduce."
    comm = private_comm(space.mesh.comm)
    require_same_on_all_ranks(comm, name, (form.signature(), values), remedy)


def compiled(name: str, form: ufl.Form) -> fem.Form:
    """The untouched form as DOLFINx compiles it."""
    try:
        with deep_recursion():
            # Spelled as LinearProblem spells it, so that the two share FFCx's cache.
            return fem.form(form, dtype=SCALAR.type)
    except Exception as error:
        cause = str(error) or "its measures of one kind have different subdomain_data"
        raise ValueError(f"{name} is refused by DOLFINx: {cause:.400}") from error
