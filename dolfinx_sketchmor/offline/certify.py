"""Makes a model's bounds rigorous with a fresh sketch, and checks the working sketch with it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..distributed.arrays import SCALAR, multiply
from ..embeddings import KINDS, single_vector_size
from ..embeddings.base import SeededEmbedding
from ..online.certificate import Certificate, ResidualBound
from ..online.model_file import Parts
from ..online.parts import NOT_CERTIFIED, ModelParts
from ..online.residual import SketchedResidual
from ..online.stability import GivenStability, Stability
from ..parameters.options import require_integer
from ..parameters.sets import spread
from ..system.affine import AffineSystem
from ..system.spectrum import require_slepc
from . import sweep
from .basis import Basis
from .coercivity import NoBound, find_stability, needs_eigenvalues
from .dual import correction
from .fresh_sketch import FreshSketch, Space, sketch_afresh
from .growing_arrays import VectorStore
from .settings import FEWEST_ROWS_PER_VECTOR, MAX_ROWS
from .sketcher import NEGLIGIBLE, Stream, require_room, seed_for
from .training import Training

_LARGEST_EPSILON = 0.5
SAMPLED_POINTS = 10
_CHECKED_POINTS = 100
_ROUND_OFF_SLACK = 1e-6


@dataclass(frozen=True)
class Certification:
    """What `SketchedReducedBasis.certify` found.

    A distortion ω bounds |‖Θx‖² - ‖x‖²| / ‖x‖² on one space, with probability 1 - `delta`. It
    includes the fresh sketch's own distortion, so a larger `sketch_size` sharpens it. The error
    bounds do not rest on it.

    Attributes:
        delta: The probability that any bound of one query fails.
        sketch_size: The rows of the fresh sketch.
        epsilon: By how much it may shrink a squared norm; bounds are inflated to match.
        stability: ``"given"``, ``"min-theta"`` or ``"scm"``; ``None`` if there are no bounds.
        basis_distortion: ω of the working sketch on the reduced space.
        residual_distortion: The largest ω on the spaces of residuals at ten training points.
    """

    delta: float
    sketch_size: int
    epsilon: float
    stability: str | None
    basis_distortion: float
    residual_distortion: float


def distortion_bound(
    working: np.ndarray, fresh: np.ndarray, epsilon: float, noise: float = NEGLIGIBLE
) -> float:
    """A bound of Θ's distortion on a space V, from ΘV and Θ*V, each of shape (rows, dimension).

    The two vectors that Θ stretches and shrinks most do not depend on Θ*, so Θ* keeps their
    squared norms within 1 ± `epsilon`. With T making Θ*VT orthonormal and σ the singular values of
    ΘVT, ‖Θx‖²/‖Θ*x‖² lies between σ_min² and σ_max² for every x in V. Directions that
    are below `noise`, relative to the columns, are round-off and no part of V.
    """
    sizes = np.linalg.norm(fresh, axis=0)
    if not sizes.any():
        return 0.0
    working, fresh = (rows[:, sizes > 0] / sizes[sizes > 0] for rows in (working, fresh))
    _, values, right = np.linalg.svd(fresh, full_matrices=False)
    kept = values > noise * values[0]
    sigma = np.linalg.svd(working @ (right[kept].conj().T / values[kept]), compute_uv=False)
    smallest = sigma[-1] if len(sigma) == kept.sum() else 0.0
    return float(max(1 - (1 - epsilon) * smallest**2, (1 + epsilon) * sigma[0] ** 2 - 1))


def certify(
    training: Training, parts: ModelParts, delta: float, embedding: str, rows: int | None
) -> tuple[ModelParts, Certification, list[str]]:
    """`parts` with a certificate or with the reason why it has none, the report, any warning."""
    system, primal = training.problem.system, training.basis
    if needs_eigenvalues(system):
        require_slepc()
    omega, epsilon = fresh_embedding(
        training, delta / (1 + len(system.linear_outputs)), embedding, rows
    )
    mu = spread(training.mu_train, SAMPLED_POINTS)
    theta, phi = system.operator.coefficients(mu), system.load.coefficients(mu)
    stability, reason = None, NOT_CERTIFIED
    try:
        with training.watch("stability"):
            stability = find_stability(system, training.mu_train)
    except NoBound as error:
        reason = str(error)
    names = system.linear_outputs if stability else []
    bases = {name: training.duals[name].basis for name in names if name in parts.duals}
    spaces = [_space(system, primal)]
    spaces += [_space(system.dual(name), bases.get(name)) for name in names]
    sketches = sketch_afresh(spaces, omega, training.watch)
    if isinstance(stability, GivenStability):
        _refute_if_false(stability, spaces[0], sketches[0].residual, mu)
    accuracy = system.inner_product.accuracy
    report = reported(primal, sketches[0], theta, phi, delta, epsilon, stability)
    certificate = None
    if stability:
        own, *others = (ResidualBound(fresh.residual, epsilon, accuracy) for fresh in sketches)
        corrections = {
            name: correction("classical", primal, dual)
            for name, dual in bases.items()
            if training.settings.correction != "classical"
        }
        duals = dict(zip(names, others, strict=True))
        certificate = Certificate(delta, stability, own, duals, corrections)
    parts = replace(parts, certificate=certificate, why_no_bounds=reason)

    def eta_at(mu: np.ndarray) -> np.ndarray:
        assert stability
        return stability(mu, parts.operator(mu))

    return parts, report, certificate_doubts(training, parts, eta_at)


def fresh_embedding(
    training: Training, delta: float, kind: str, rows: int | None
) -> tuple[SeededEmbedding, float]:
    """One that keeps a vector's squared norm within 1 ± ε but with probability `delta`; and ε."""
    size = len(training.basis)
    rows, epsilon = _size(delta, size, rows)
    require_room(training.problem.system, rows, max(size, 1))
    # The size keeps the draw fresh for a run that was loaded from before an earlier certificate.
    seed = seed_for(training.settings.seed, Stream.CERTIFICATE, training.certificates, size)
    training.certificates += 1
    return KINDS[kind](rows, seed), epsilon


def reported(
    basis: Basis,
    fresh: FreshSketch,
    theta: np.ndarray,
    phi: np.ndarray,
    delta: float,
    epsilon: float,
    stability: Stability | None,
) -> Certification:
    """The report, with the spaces of residuals at the rows of `theta` and `phi`."""
    noise = 100 * basis.system.inner_product.accuracy
    residuals = (
        [_residual_space(own, *weights) for own in (basis.working(), fresh.residual)]
        for weights in zip(theta, phi, strict=True)
    )
    return Certification(
        delta,
        fresh.vectors.shape[1],
        epsilon,
        stability.name if stability else None,
        distortion_bound(basis.sketched.T, fresh.vectors.T, epsilon),
        max(distortion_bound(old, new, epsilon, noise) for old, new in residuals),
    )


def certificate_doubts(training: Training, parts: Parts, eta_at: sweep.Indicator) -> list[str]:
    """What the user should be warned of after `certify`. `eta_at` gives η for a batch."""
    if parts.certificate is None:
        return [f"There are no error bounds. {parts.why_no_bounds}"]
    stability, mu = parts.certificate.stability, spread(training.mu_train, _CHECKED_POINTS)
    eta = sweep.evaluate(training.problem.comm, eta_at, mu)
    if (eta > 0).all():
        return []
    return [
        f"The stability bound ({stability.name}) is not positive at {np.mean(eta <= 0):.0%} of the "
        f"training points, such as ({parts.parameters.describe(mu[eta.argmin()])}). The error "
        "bounds are infinite there. Narrow the range, or give ParametricForms a better stability."
    ]


def _size(delta: float, basis_size: int, rows: int | None) -> tuple[int, float]:
    """Rows, and the ε with which they embed one vector."""

    def rows_for(epsilon: float) -> int:
        return single_vector_size(epsilon, delta, complex_valued=SCALAR.kind == "c")

    # A distortion can only be measured with more rows than the space has dimensions.
    least = max(rows_for(_LARGEST_EPSILON), FEWEST_ROWS_PER_VECTOR * basis_size)
    size = least if rows is None else require_integer("sketch_size", rows, least, MAX_ROWS)
    if size == rows_for(_LARGEST_EPSILON):
        return size, _LARGEST_EPSILON
    return size, float(brentq(lambda x: rows_for(x) - size + 0.5, 1e-6, _LARGEST_EPSILON))


def _space(system: AffineSystem, basis: Basis | None) -> Space:
    kept = None if basis is None else basis.kept
    return system, VectorStore(system.comm, system.layout.owned) if kept is None else kept


def _residual_space(residual: SketchedResidual, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.column_stack([residual.matrix(theta), residual.load(phi[None])[0]])


def _refute_if_false(
    stability: GivenStability, space: Space, residual: SketchedResidual, mu: np.ndarray
) -> None:
    """No x may have ‖Ax‖/‖x‖ below η. The sketch finds the worst x, and exact norms judge it."""
    (system, basis), inner = space, space[0].inner_product
    if not basis:
        return
    theta = system.operator.coefficients(mu)
    for value, weights, eta in zip(mu, theta, stability(mu, theta), strict=True):
        right = np.linalg.svd(residual.matrix(weights), full_matrices=False)[2]
        vector = basis.combine(system.comm.bcast(right[-1:].conj()))
        image = weights @ multiply(system.operator.tensors, vector)
        ceiling = inner.dual_norms(image)[0] / inner.norms(vector)[0]
        if system.comm.bcast(eta > (1 + _ROUND_OFF_SLACK) * ceiling):
            raise ValueError(
                f"stability is {eta:.3g} at ({system.parameters.describe(value)}), but the "
                f"stability constant there is at most {ceiling:.3g}. Pass a lower bound that holds "
                "in the norm of inner_product."
            )
