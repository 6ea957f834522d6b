"""Each embedding against the explicit matrix that its definition gives."""

from itertools import pairwise

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from scipy import linalg, stats

from dolfinx_sketchmor.embeddings import KINDS, SRHT, Gaussian, Product, Rademacher, SparseSign
from dolfinx_sketchmor.embeddings.base import Chunk, Spread, sketch_chunks

every_kind = pytest.mark.parametrize("kind", KINDS.values())


@every_kind
@pytest.mark.parametrize("shape", [(300,), (300, 0), (300, 1), (300, 9), (300, 37)])
@pytest.mark.parametrize("unit", [1, 1j])
def test_apply_multiplies_by_one_real_matrix(kind, shape, unit):
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=shape) + unit * rng.normal(size=shape))
    matrix = kind(21, seed=3).apply(np.eye(300))
    sketch = kind(21, seed=3).apply(x)
    assert matrix.dtype == np.float64
    assert sketch.dtype == x.dtype
    np.testing.assert_allclose(sketch, matrix @ x, atol=1e-12)


@every_kind
def test_seeds_give_different_matrices_and_are_not_used_up(kind):
    first, second = np.random.SeedSequence(5).spawn(2)
    x = np.arange(100)
    assert np.array_equal(kind(30, first).apply(x), kind(30, first).apply(x))
    assert not np.allclose(kind(30, first).apply(x), kind(30, second).apply(x))


@every_kind
@pytest.mark.parametrize("x", [np.ones(2000), np.random.default_rng(0).normal(size=2000)])
def test_squared_norms_have_the_mean_and_variance_of_a_gaussian_sketch(kind, x):
    ratios = [np.sum(kind(50, seed).apply(x) ** 2) / (x @ x) for seed in range(300)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)
    assert np.var(ratios) == pytest.approx(2 / 50, rel=0.3)


@every_kind
def test_a_subspace_of_coordinates_is_embedded(kind):
    singular_values = linalg.svdvals(kind(1000).apply(np.eye(5000, 20)))
    assert 0.75 < singular_values.min() <= singular_values.max() < 1.25


@pytest.mark.parametrize("size", [1, 3, 8, 9, 61])
def test_sparse_sign_has_eight_entries_a_column_and_uses_every_row(size):
    matrix = SparseSign(size).apply(np.eye(400))
    entries = min(size, 8)
    assert matrix.shape == (size, 400)
    assert (np.count_nonzero(matrix, axis=0) == entries).all()
    np.testing.assert_allclose(np.abs(matrix[matrix != 0]), entries**-0.5)
    assert matrix.any(axis=1).all()


def test_sparse_sign_columns_collide_independently_in_each_band():
    pattern = (SparseSign(64).apply(np.eye(1500)) != 0).astype(float)
    collisions = (pattern.T @ pattern)[np.triu_indices(1500, 1)].astype(int)
    frequencies = np.bincount(collisions)[:6] / len(collisions)
    np.testing.assert_allclose(frequencies, stats.binom.pmf(range(6), 8, 1 / 8), rtol=0.1)


def test_gaussian_entries_are_normal_out_to_the_tails():
    entries = Gaussian(10_000).apply(np.eye(200)).ravel() * 100
    edges = np.array([-np.inf, *np.linspace(-4.2, 4.2, 43), np.inf])
    expected = np.diff(stats.norm.cdf(edges)) * len(entries)
    assert stats.chisquare(np.histogram(entries, edges)[0], expected).pvalue > 1e-3


def test_rademacher_entries_are_fair_signs():
    entries = Rademacher(100).apply(np.eye(400)) * 10
    np.testing.assert_allclose(np.abs(entries), 1)
    assert abs(entries.mean()) < 0.02


@pytest.mark.parametrize(
    ("size", "length", "order"), [(1, 1, 1), (2, 3, 4), (40, 5, 64), (16, 64, 64), (30, 1500, 2048)]
)
def test_srht_is_distinct_hadamard_rows_times_signs(size, length, order):
    embedding = SRHT(size)
    matrix = embedding.apply(np.eye(length)) * np.sqrt(size)
    sampled = embedding._draw(Spread(0, 1, length)).sampled
    assert len(set(sampled)) == size
    rows = linalg.hadamard(order)[sampled, :length]
    signs = matrix[0] * rows[0]
    np.testing.assert_allclose(np.abs(signs), 1)
    np.testing.assert_allclose(matrix, rows * signs, atol=1e-12)


@every_kind
@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("threads", [1, 2])
def test_chunk_boundaries_and_threads_do_not_matter(kind, width, threads):
    x = np.random.default_rng(0).normal(size=(40_000, width))
    keys = np.arange(len(x), dtype=np.uint64)
    cuts = [0, 1, 3, 70, 1025, 1030, 5000, 9999, 33_333, len(x)]
    chunks = [lambda a=a, b=b: Chunk(x[a:b], keys[a:b], a) for a, b in pairwise(cuts)]
    sketch = sketch_chunks([kind(20)], chunks, width, Spread(0, 1, len(x)), threads)
    np.testing.assert_allclose(sketch, kind(20).apply(x), atol=1e-10)


def test_product_applies_one_after_the_other():
    x = np.random.default_rng(0).normal(size=(500, 3))
    outer, inner = Gaussian(10), SRHT(100)
    product = Product(outer, inner)
    np.testing.assert_allclose(product.apply(x), outer.apply(inner.apply(x)))
    assert (product.size, product.partition_independent) == (10, False)


@pytest.mark.parametrize(
    "embedding", [*(kind(400) for kind in KINDS.values()), Product(Gaussian(400), SparseSign(900))]
)
def test_distributed_vecs(embedding):
    comm = MPI.COMM_WORLD
    # Every rank holds the same entries, which cancel or pile up unless the ranks' signs differ.
    part = np.random.default_rng(0).normal(size=(512, 2)).astype(PETSc.ScalarType)
    vecs = [PETSc.Vec().createWithArray(column.copy(), comm=comm) for column in part.T]
    sketch, single = embedding.apply(vecs), embedding.apply(vecs[1])
    for vec in vecs:
        vec.destroy()
    whole = np.tile(part, (comm.size, 1))
    np.testing.assert_allclose(single, sketch[:, 1], atol=1e-12)
    np.testing.assert_array_equal(sketch, comm.bcast(sketch))
    assert linalg.norm(sketch) == pytest.approx(linalg.norm(whole), rel=0.1)
    if embedding.partition_independent or comm.size == 1:
        np.testing.assert_allclose(sketch, embedding.apply(whole), atol=1e-12)


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("size", lambda: SparseSign(0)),
        ("size", lambda: SRHT(10.0)),
        ("seed", lambda: Gaussian(5, seed=-1)),
        ("seed", lambda: Gaussian(5, seed=None)),
        ("inner", lambda: Product(Gaussian(5), "srht")),
        ("x", lambda: Gaussian(5).apply(np.zeros((2, 2, 2)))),
        ("x", lambda: Gaussian(5).apply([])),
    ],
)
def test_bad_arguments_are_named(argument, call):
    with pytest.raises(ValueError, match=f"^{argument} "):
        call()
