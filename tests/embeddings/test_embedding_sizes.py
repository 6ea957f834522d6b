"""The a priori sizes against the paper's propositions and table."""

import math

import numpy as np
import pytest

from dolfinx_sketchmor.embeddings import (
    KINDS,
    gaussian_size,
    greedy_size,
    single_vector_size,
    srht_size,
)


def test_gaussian_row_of_the_table():
    sizes = [single_vector_size(0.5, d, complex_valued=True) for d in (1e-3, 1e-6, 1e-12, 1e-18)]
    assert sizes == [200, 365, 697, 1028]
    assert single_vector_size(0.5, 1e-3) == math.ceil(24 * math.log(2000))


def test_propositions():
    assert gaussian_size(0.5, math.exp(-1), 10) == math.ceil(31.48 * 70)
    assert gaussian_size(0.5, math.exp(-1), 10, complex_valued=True) == math.ceil(31.48 * 139)
    expected = 9.6 * (3 + math.sqrt(8 * math.log(6e9))) ** 2 * math.log(27e3)
    assert srht_size(0.5, 1e-3, 9, 10**6) == math.ceil(expected)


def test_greedy_size_is_the_union_bound():
    delta = 1e-3 / (50 * math.comb(50, 4))
    assert greedy_size(0.5, 1e-3, 4, 50) == gaussian_size(0.5, delta, 9)
    assert greedy_size(0.5, 1e-3, 4, 50, embedding="srht", length=99) == srht_size(
        0.5, delta, 9, 99
    )


def test_greedy_size_survives_a_probability_that_underflows():
    log_odds = math.log(10**6 * math.comb(10**6, 500) * 1000)
    assert greedy_size(0.5, 1e-3, 500, 10**6) == math.ceil(31.48 * (6.9 * 1001 + log_odds))


@pytest.mark.parametrize("kind", ["gaussian", "rademacher", "srht"])
def test_the_sizes_suffice(kind):
    size = srht_size(0.5, 0.01, 3, 500) if kind == "srht" else gaussian_size(0.5, 0.01, 3)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(500, 3)))[0]
    for seed in range(5):
        sketch = KINDS[kind](size, seed).apply(basis)
        assert np.linalg.norm(sketch.T @ sketch - np.eye(3), 2) < 0.5


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("epsilon", lambda: gaussian_size(0.6, 0.1, 1)),
        ("epsilon", lambda: single_vector_size(math.nan, 0.1)),
        ("delta", lambda: srht_size(0.5, 0, 1, 10)),
        ("dimension", lambda: gaussian_size(0.5, 0.1, 0)),
        ("basis_size", lambda: greedy_size(0.5, 0.1, 5, 4)),
        ("length", lambda: greedy_size(0.5, 0.1, 2, 4, embedding="srht")),
        ("embedding", lambda: greedy_size(0.5, 0.1, 2, 4, embedding="sparse_sign")),
    ],
)
def test_bad_arguments_are_named(argument, call):
    with pytest.raises(ValueError, match=f"^{argument} "):
        call()
