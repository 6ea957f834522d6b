"""Finds a lower bound η(μ) of the stability constant, or the reason why there is none."""

from dataclasses import replace

import numpy as np

from ..formulas.coefficients import Coefficients
from ..online.stability import CoercivityBound, GivenStability, Stability, least_in_box
from ..solvers.failures import SolveError
from ..system.affine import AffineSystem
from ..system.spectrum import Spectrum
from . import sweep

_SEMIDEFINITE_SLACK = 1e-3
_SCM_POINTS = 500
_SCM_ANCHORS = 60
_SCM_SHARPNESS = 0.5
_ASK = "Pass ParametricForms a lower bound of the inf-sup constant as stability=, and train again"
_OR_SCM = "If a is coercive, stability='scm' finds one"


class NoBound(Exception):
    """There is no rigorous bound. The message says why, and what to do."""


def needs_eigenvalues(system: AffineSystem) -> bool:
    """Whether `find_stability` may call SLEPc."""
    return not (len(system.interpolation_errors) or isinstance(system.stability, Coefficients))


def find_stability(system: AffineSystem, mu_train: np.ndarray) -> Stability:
    """The user's bound, the successive constraint method if asked for, or else min-θ."""
    if len(system.interpolation_errors):
        raise NoBound(
            "The forms have a factor that is not separable, and nothing bounds the error of its "
            "interpolation. Use validate() and interpolation_error instead."
        )
    if isinstance(system.stability, Coefficients):
        return GivenStability(system.stability)
    theta = system.operator.coefficients(mu_train)
    if theta.imag[:, ~system.hermitian_terms].any():
        raise NoBound(f"A term that is not Hermitian has a complex coefficient. {_ASK}.")
    try:
        if system.stability == "scm":
            return _successive_constraints(system, theta.real)
        return _min_theta(system, theta.real)
    except SolveError as error:
        raise NoBound(f"The coercivity constant was not found: {error}. {_ASK}.") from error


def _min_theta(system: AffineSystem, theta: np.ndarray) -> CoercivityBound:
    spectrum = Spectrum(system)
    lower, upper, anchor = np.zeros((3, theta.shape[1]))
    for i, (coefficient, sign) in enumerate(
        zip(system.operator.coefficients, system.signs, strict=True)
    ):
        # Element matrices settle the sign exactly; an eigensolver only up to its tolerance.
        lower[i], upper[i] = (0, np.inf) if sign > 0 else (-np.inf, 0)
        if sign == 0 or spectrum.is_skew[i]:
            lower[i], upper[i] = spectrum.interval(i)
            sign = int(lower[i] >= -_SEMIDEFINITE_SLACK * upper[i])
            sign -= int(upper[i] <= -_SEMIDEFINITE_SLACK * lower[i])
        if spectrum.is_skew[i]:
            continue
        if sign == 0 or (sign * theta[:, i] < 0).any():
            cause = "is indefinite" if sign == 0 else "is negative at some training points"
            raise NoBound(
                f"The default bound, min-θ, needs semidefinite terms with positive coefficients, "
                f"but the term with θ = {coefficient} {cause}. {_ASK}. {_OR_SCM}."
            )
        if theta[:, i].all():
            anchor[i] = sign * np.exp(np.log(sign * theta[:, i]).mean())
    constant, _ = spectrum.minimum(anchor, float(least_in_box(anchor, lower, upper)))
    if constant <= 0 and not theta.all():
        raise NoBound(
            "Some coefficients of a are zero at a training point, and the other terms are not "
            f"coercive, so min-θ gives no bound. {_ASK}. {_OR_SCM}."
        )
    if constant <= 0:
        raise NoBound(f"a is not coercive in the inner product, so min-θ gives no bound. {_ASK}.")
    return CoercivityBound(
        "min-theta", lower, upper, system.hermitian_terms, anchor[None], np.array([constant])
    )


def _successive_constraints(system: AffineSystem, theta: np.ndarray) -> CoercivityBound:
    """Add anchors where the lower bound is furthest below an upper bound from the eigenvectors."""
    spectrum, theta = Spectrum(system), theta[:: -(-len(theta) // _SCM_POINTS)]
    lower, upper = np.array([spectrum.interval(i) for i in range(theta.shape[1])]).T
    signs = np.array(system.signs)
    lower[(signs > 0) & (lower < 0)] = 0
    upper[(signs < 0) & (upper > 0)] = 0
    bound = CoercivityBound("scm", lower, upper, system.hermitian_terms, theta[:0], np.empty(0))
    below, above = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
    index = 0
    for _ in range(_SCM_ANCHORS):
        floor = float(least_in_box(theta[index], lower, upper))
        constant, vector = spectrum.minimum(theta[index], floor)
        if constant <= 0:
            raise NoBound(
                f"a is not coercive where θ = {theta[index].tolist()}, so the successive "
                f"constraint method gives no bound. {_ASK}."
            )
        anchors = np.vstack([bound.anchors, theta[index]])
        bound = replace(bound, anchors=anchors, constants=np.append(bound.constants, constant))
        above = system.comm.bcast(np.minimum(above, theta @ spectrum.term_quotients(vector)))
        loose = (below < _SCM_SHARPNESS * above) | (above <= 0)
        below[loose] = sweep.evaluate(system.comm, bound.at, theta[loose])
        sharpness = np.divide(below, above, out=np.full(len(theta), -np.inf), where=above > 0)
        index = int(sharpness.argmin())
        if sharpness[index] >= _SCM_SHARPNESS:
            break
    return bound
