"""A priori sizes: how many rows make an (ε, δ, d) oblivious subspace embedding.

Such an embedding keeps the inner products of any one d-dimensional subspace to within ε, with
probability at least 1 - δ. The bounds are those of Balabanov and Nouy (arXiv:1803.02602); they
are rigorous, and pessimistic in practice.
"""

import math
from numbers import Integral, Real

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
    _check_fraction("delta", delta)
    _check_count("dimension", dimension)
    return _gaussian_size(epsilon, -math.log(delta), dimension, complex_valued)


def srht_size(epsilon: float, delta: float, dimension: int, length: int) -> int:
    """Rows that suffice for `SRHT`: 2 (ε² - ε³/3)⁻¹ (√d + √(8 ln(6n/δ)))² ln(3d/δ).

    The bound is the same for real and complex subspaces.

    Args:
        epsilon: The distortion ε.
        delta: The probability of failure δ.
        dimension: The dimension d of the subspace.
        length: The length n of the vectors; for Θ = ΩQ, the number of rows of Q.
    """
    _check_fraction("delta", delta)
    _check_count("dimension", dimension)
    return _srht_size(epsilon, -math.log(delta), dimension, length)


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
    _check_fraction("delta", delta)
    _check_count("basis_size", basis_size)
    _check_count("training_size", training_size)
    r, m = basis_size, training_size
    if r > m:
        raise ValueError(
            f"basis_size is {r}, more than the {m} training points; give at most training_size."
        )
    log_choices = math.lgamma(m + 1) - math.lgamma(r + 1) - math.lgamma(m - r + 1)
    log_odds = math.log(m) + log_choices - math.log(delta)
    if embedding in ("gaussian", "rademacher"):
        return _gaussian_size(epsilon, log_odds, 2 * r + 1, complex_valued)
    if embedding == "srht":
        return _srht_size(epsilon, log_odds, 2 * r + 1, length)
    raise ValueError(
        f"embedding is {embedding!r}, which has no a priori size; "
        "use 'gaussian', 'rademacher' or 'srht'."
    )


def single_vector_size(epsilon: float, delta: float, *, complex_valued: bool = False) -> int:
    """Gaussian or Rademacher rows that keep one squared norm to within ε.

    This is Achlioptas's bound 2 ln(2c/δ) / (ε²/2 - ε³/3), with c = 2 for a complex vector and 1
    for a real one. For complex vectors, ε = 1/2 and δ = 1e-3, 1e-6, 1e-12, 1e-18 it gives 200,
    365, 697 and 1028. The paper's table has 1029 for the last; the formula's value is 1027.99.

    Args:
        epsilon: The distortion ε.
        delta: The probability of failure δ.
        complex_valued: Whether the vector is complex.
    """
    _check_fraction("epsilon", epsilon)
    _check_fraction("delta", delta)
    log_odds = math.log(4 if complex_valued else 2) - math.log(delta)
    return math.ceil(2 * log_odds / (epsilon**2 / 2 - epsilon**3 / 3))


def _gaussian_size(epsilon: float, log_odds: float, dimension: int, complex_valued: bool) -> int:
    _check_fraction("epsilon", epsilon, _GAUSSIAN_EPSILON_LIMIT)
    return math.ceil(7.87 / epsilon**2 * ((13.8 if complex_valued else 6.9) * dimension + log_odds))


def _srht_size(epsilon: float, log_odds: float, dimension: int, length: int | None) -> int:
    _check_fraction("epsilon", epsilon)
    length = _check_count("length", length)
    coherence = (math.sqrt(dimension) + math.sqrt(8 * (math.log(6 * length) + log_odds))) ** 2
    factor = 2 / (epsilon**2 - epsilon**3 / 3)
    return math.ceil(factor * coherence * (math.log(3 * dimension) + log_odds))


def _check_fraction(name: str, value: object, limit: float = 1.0) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < limit:
        raise ValueError(
            f"{name} is {value!r}, where the bound does not hold; "
            f"give a number strictly between 0 and {limit:g}."
        )


def _check_count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} is {value!r}, which is not a count; give a positive integer.")
    return int(value)
