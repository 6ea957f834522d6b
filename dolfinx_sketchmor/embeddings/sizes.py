"""A priori sizes: how many rows make an (ε, δ, d) oblivious subspace embedding.

Such an embedding keeps the inner products of any one d-dimensional subspace to within ε, with
probability at least 1 - δ. The bounds are those of Balabanov and Nouy (arXiv:1803.02602); they
are rigorous, and pessimistic in practice.
"""

import math

from ..parameters.options import require_choice, require_integer, require_number

_GAUSSIAN_EPSILON_LIMIT = 0.572


def gaussian_size(
    epsilon: float, delta: float, dimension: int, *, complex_valued: bool = False
) -> int:
    """Rows that suffice for `Gaussian` and `Rademacher`: 7.87 ε⁻² (6.9 d + ln(1/δ)).

    Args:
        epsilon: The distortion ε, below 0.572.
        delta: The probability of failure δ.
        dimension: The dimension d of the subspace.
        complex_valued: Whether the subspace is complex, which doubles d.
    """
    return _gaussian_size(epsilon, _log_odds(delta), dimension, complex_valued)


def srht_size(epsilon: float, delta: float, dimension: int, length: int) -> int:
    """Rows that suffice for `SRHT`: 2 (ε² - ε³/3)⁻¹ (√d + √(8 ln(6n/δ)))² ln(3d/δ).

    The bound is the same for real and complex subspaces.

    Args:
        epsilon: The distortion ε.
        delta: The probability of failure δ.
        dimension: The dimension d of the subspace.
        length: The length n of the vectors; for Θ = ΩQ, the number of rows of Q.
    """
    return _srht_size(epsilon, _log_odds(delta), dimension, length)


def greedy_size(
    epsilon: float,
    delta: float,
    basis_size: int,
    training_size: int,
    *,
    embedding: str = "gaussian",
    length: int | None = None,
    complex_valued: bool = False,
) -> int:
    """Rows that suffice for a whole run of the sketched greedy algorithm.

    The basis depends on the embedding, so the union bound covers every choice of r snapshots out
    of m, and every training point: an (ε, δ / (m C(m, r)), 2r + 1) oblivious embedding.

    Args:
        epsilon: The distortion ε.
        delta: The probability δ that the run fails.
        basis_size: The number of greedy steps, r.
        training_size: The number of training points, m.
        embedding: ``"gaussian"``, ``"rademacher"`` or ``"srht"``.
        length: The length of the vectors; needed for ``"srht"`` only.
        complex_valued: Whether the problem is complex.
    """
    m = require_integer("training_size", training_size, 1)
    r = require_integer("basis_size", basis_size, 1, m)
    log_choices = math.lgamma(m + 1) - math.lgamma(r + 1) - math.lgamma(m - r + 1)
    log_odds = math.log(m) + log_choices + _log_odds(delta)
    if require_choice("embedding", embedding, ("gaussian", "rademacher", "srht")) == "srht":
        return _srht_size(epsilon, log_odds, 2 * r + 1, length)
    return _gaussian_size(epsilon, log_odds, 2 * r + 1, complex_valued)


def single_vector_size(epsilon: float, delta: float, *, complex_valued: bool = False) -> int:
    """Gaussian or Rademacher rows that keep one squared norm to within ε.

    This is Achlioptas's bound 2 ln(2c/δ) / (ε²/2 - ε³/3), with c = 2 for a complex vector and 1
    for a real one.

    Args:
        epsilon: The distortion ε.
        delta: The probability of failure δ.
        complex_valued: Whether the vector is complex.
    """
    require_number("epsilon", epsilon, positive=True, below=1)
    log_odds = math.log(4 if complex_valued else 2) + _log_odds(delta)
    return math.ceil(2 * log_odds / (epsilon**2 / 2 - epsilon**3 / 3))


def _log_odds(delta: float) -> float:
    return -math.log(require_number("delta", delta, positive=True, below=1))


def _gaussian_size(epsilon: float, log_odds: float, dimension: int, complex_valued: bool) -> int:
    require_number("epsilon", epsilon, positive=True, below=_GAUSSIAN_EPSILON_LIMIT)
    require_integer("dimension", dimension, 1)
    return math.ceil(7.87 / epsilon**2 * ((13.8 if complex_valued else 6.9) * dimension + log_odds))


def _srht_size(epsilon: float, log_odds: float, dimension: int, length: int | None) -> int:
    require_number("epsilon", epsilon, positive=True, below=1)
    require_integer("dimension", dimension, 1)
    length = require_integer("length", length, 1)
    coherence = (math.sqrt(dimension) + math.sqrt(8 * (math.log(6 * length) + log_odds))) ** 2
    factor = 2 / (epsilon**2 - epsilon**3 / 3)
    return math.ceil(factor * coherence * (math.log(3 * dimension) + log_odds))
