"""Makes the space-time bound of `online.stepping.certificate`, or says why it does not hold."""

from dataclasses import replace
from math import ceil, gcd

import numpy as np

from ...distributed.arrays import to_local
from ...distributed.ranks import largest
from ...formulas.expressions import ONE, ZERO
from ...online.certificate import ResidualBound
from ...online.parts import NOT_CERTIFIED
from ...online.stability import GivenStability, Stability
from ...online.stepping.certificate import TrajectoryCertificate, mass_scales
from ...online.stepping.outputs import reads_states
from ...online.stepping.parts import TrajectoryParts, all_points
from ...online.stepping.scheme import Scheme
from ...parameters.sets import spread
from ...system.affine import AffineSystem
from ...system.spectrum import require_slepc
from ...system.stepping.terms import Stepping, of_slot
from ...system.terms import AffineSum, LocalTerm, shorten
from ..basis import Basis
from ..certify import (
    SAMPLED_POINTS,
    Certification,
    certificate_doubts,
    fresh_embedding,
    reported,
)
from ..coercivity import NoBound, find_stability, needs_eigenvalues
from ..fresh_sketch import sketch_afresh
from ..training import Training

_ONLY_FOR = "The bound of Grepl and Patera is for backward Euler on a coercive problem"
_INSTEAD = "Use error_estimate and validate() instead"
_MOST_POINTS = 2000
_CANCELLED = 1e-11


def certify_trajectories(
    training: Training, parts: TrajectoryParts, delta: float, embedding: str, rows: int | None
) -> tuple[TrajectoryParts, Certification, list[str]]:
    """As `offline.certify.certify`. The sketch must keep the norm of each step's residual."""
    stepping: Stepping = training.problem.stepping  # type: ignore[attr-defined]
    system, scheme, basis = stepping.system, stepping.scheme, training.basis
    assert basis.kept is not None
    omega, epsilon = fresh_embedding(training, delta / scheme.steps, embedding, rows)
    points = _some_points(scheme, training.mu_train)
    stability, reason = None, NOT_CERTIFIED
    try:
        signs = _signs(stepping, training.mu_train)
        steady = _steady(stepping)
        if needs_eigenvalues(steady):
            require_slepc()
        with training.watch("stability"):
            stability = find_stability(steady, points)
    except NoBound as error:
        reason = str(error)
        if not reason.startswith((_ONLY_FOR, "The forms")):
            reason = (
                f"With time steps, a here means a less the terms of the last state in L. {reason}"
            )
            reason = reason.replace("inf-sup", "coercivity")
    (fresh,) = sketch_afresh([(system, basis.kept)], omega, training.watch)
    drive = next(scheme.drives(spread(training.mu_train, SAMPLED_POINTS), 1))
    report = reported(
        basis, fresh, drive.theta[:, 0, 0], drive.phi[:, 0], delta, epsilon, stability
    )
    certificate = None
    if stability:
        _refute_if_false(stability, steady, basis, spread(points, SAMPLED_POINTS))
        inner = system.inner_product
        norms = {
            name: inner.dual_norms(system.balanced(system.vectors(system.outputs[name]).conj()))
            for name, output in parts.outputs.items()
            if output.is_linear and not reads_states(output, scheme)
        }
        residual = ResidualBound(fresh.residual, epsilon, inner.accuracy)
        formulas = steady.operator.coefficients
        certificate = TrajectoryCertificate(delta, stability, formulas, residual, signs, norms)
    parts = replace(parts, certificate=certificate, why_no_bounds=reason)

    def eta_at(mu: np.ndarray) -> np.ndarray:
        assert certificate
        return np.min(
            [certificate.eta(scheme, own.points).min(axis=1) for own in scheme.drives(mu)], axis=0
        )

    return parts, report, certificate_doubts(training, parts, eta_at)


def _some_points(scheme: Scheme, mu_train: np.ndarray) -> np.ndarray:
    """About `_MOST_POINTS` from all steps of all training points."""
    stride = ceil(len(mu_train) * scheme.steps / _MOST_POINTS)
    while gcd(stride, scheme.steps) > 1:  # Or it would keep meeting the same steps.
        stride += 1
    return np.vstack([block[::stride] for block in all_points(scheme, mu_train)])


def _signs(stepping: Stepping, mu_train: np.ndarray) -> np.ndarray:
    """`TrajectoryCertificate.signs`, if the scheme is of the kind that the bound is for."""
    system, scheme = stepping.system, stepping.scheme
    if len(system.interpolation_errors):
        find_stability(system, mu_train)  # It says why not.
    if list(scheme.updates) != [ONE, ZERO]:
        raise NoBound(f"{_ONLY_FOR}, and previous is not {{u_n: u}} alone. {_INSTEAD}.")
    signs, first = np.array(system.signs) * system.hermitian_terms, None
    for drive in scheme.drives(spread(mu_train, 100)):
        first = drive.theta if first is None else first
        if not (mass_scales(drive.theta, first, signs) > 0).all():
            raise NoBound(
                f"{_ONLY_FOR}. Here the terms of L in the last state are not one Hermitian "
                "semidefinite matrix times a positive number, as with Crank-Nicolson, an explicit "
                f"term, a mass that changes, or both sides negated. {_INSTEAD}."
            )
    return signs


def _steady(stepping: Stepping) -> AffineSystem:
    """The system whose operator is K: that of a step, less the matrix of the last state."""
    system, inputs = stepping.system, stepping.scheme.inputs
    formulas = of_slot(list(system.operator.coefficients), inputs, np.ones(2))
    matrices = [to_local(matrix) for matrix in system.operator.tensors]
    terms = [
        LocalTerm(*own[:2], sign=own[2])
        for own in zip(formulas, matrices, system.signs, strict=True)
    ]
    # The mass cancels, up to round-off, in a term that is none of those.
    least = _CANCELLED * min(largest(system.comm, matrix.data) for matrix in matrices)
    terms = shorten(system.comm, terms, by_tensors=False)
    terms = [term for term in terms if largest(system.comm, term.values.data) > least]
    if not terms:
        raise NoBound(f"{_ONLY_FOR}, and this one has nothing but its time derivative. {_INSTEAD}.")
    signs = tuple(term.sign for term in terms)
    return replace(system, operator=AffineSum(system.comm, terms), signs=signs)


def _refute_if_false(
    stability: Stability, steady: AffineSystem, basis: Basis, points: np.ndarray
) -> None:
    """No vector of the basis may have Re xᴴKx / ‖x‖² below the user's η."""
    if not isinstance(stability, GivenStability) or not basis.kept:
        return
    from scipy.linalg import eigh

    *matrices, gram = basis.kept.project(
        [*steady.operator.tensors, steady.inner_product.matrix], basis.kept
    )
    theta = steady.operator.coefficients(points)
    for point, weights, eta in zip(points, theta, stability(points, theta), strict=True):
        matrix = np.tensordot(weights, matrices, 1)
        ceiling = eigh(matrix + matrix.conj().T, 2 * gram, eigvals_only=True)[0]
        if steady.comm.bcast(eta > ceiling + 1e-6 * abs(ceiling)):
            raise ValueError(
                f"stability is {eta:.3g} at ({steady.parameters.describe(point)}), but the "
                f"coercivity constant there is at most {ceiling:.3g}. Pass a lower bound that "
                "holds in the norm of inner_product, for a less the terms of the last state in L."
            )
