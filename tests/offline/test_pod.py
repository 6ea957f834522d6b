"""The sketched and the exact POD against dense singular value decompositions."""

from functools import cache

import numpy as np
import pytest
from dense_reference import assert_close, dense, sample
from scipy.linalg import eigh, subspace_angles

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.offline.sketcher import Stream

ROWS, COUNT, SIZE = 200, 16, 4
each_problem = pytest.mark.parametrize("name", ["thermal_block", "advection"])


@cache
def snapshots(name):
    reference = dense(name)
    return np.transpose([reference.solve(mu) for mu in sample(reference.problem, COUNT)])


def root(name):
    """A matrix whose Euclidean norms are those of the inner product."""
    values, vectors = np.linalg.eigh(dense(name).R)
    return np.sqrt(values.clip(0))[:, None] * vectors.conj().T


def train(name, mu=None, **options):
    problem = dense(name).problem
    options = {"method": "pod", "tol": 0, "max_size": SIZE, "sketch_size": ROWS} | options
    return SketchedReducedBasis(
        problem.forms, sample(problem, COUNT) if mu is None else mu, **options
    )


def mean_square_error(metric, basis, vectors):
    """Of the best approximations in the norm ‖metric·x‖."""
    rests = metric @ (vectors - basis @ np.linalg.lstsq(metric @ basis, metric @ vectors)[0])
    return np.linalg.norm(rests) ** 2 / vectors.shape[1]


@each_problem
@pytest.mark.parametrize("embedding", ["sparse_sign", "srht"])
def test_sketched_method_of_snapshots_and_its_indicators(name, embedding):
    reference, S, rb = dense(name), snapshots(name), train(name, embedding=embedding)
    theta, check = (reference.theta(ROWS, s, embedding) for s in (Stream.WORKING, Stream.CHECK))
    values, vectors = np.linalg.eigh((theta @ S).conj().T @ theta @ S)
    values, U = values[::-1], reference.basis(rb)
    assert_close(rb.pod.singular_values[:8] ** 2, values[:8], 1e-12)
    assert subspace_angles(U, S @ vectors[:, -SIZE:]).max() < 1e-8
    assert_close(rb.pod.indicator, values[SIZE:].sum() / COUNT, 1e-7)
    assert_close(rb.pod.indicator, mean_square_error(theta, U, S))
    assert_close(rb.pod.mean_square, np.linalg.norm(theta @ S) ** 2 / COUNT)
    rests = S - U @ np.linalg.lstsq(theta @ U, theta @ S)[0]
    assert_close(rb.pod.checked_indicator, np.linalg.norm(check @ rests) ** 2 / COUNT)
    errors = [mean_square_error(theta, U[:, : step.size], S) for step in rb.history]
    assert_close([step.error**2 * rb.pod.mean_square for step in rb.history], errors)


@each_problem
def test_exact_pod_is_the_optimal_basis(name):
    S, Q, rb = snapshots(name), root(name), train(name, method="exact_pod")
    _, values, right = np.linalg.svd(Q @ S, full_matrices=False)
    U = dense(name).basis(rb)
    assert_close(rb.pod.singular_values[:10], values[:10], 1e-12)
    assert subspace_angles(U, S @ right[:SIZE].conj().T).max() < 1e-9
    assert_close((Q @ U).conj().T @ Q @ U, np.eye(SIZE))
    assert_close(rb.pod.indicator, mean_square_error(Q, U, S))


@each_problem
def test_bounds_of_theorem_5_5(name):
    reference, S, Q, rb = dense(name), snapshots(name), root(name), train(name)
    theta = reference.theta(ROWS)
    _, values, right = np.linalg.svd(Q @ S, full_matrices=False)
    modes = S @ right.conj().T / values
    error, optimal = (
        mean_square_error(Q, reference.basis(rb), S),
        np.sum(values[SIZE:] ** 2) / COUNT,
    )

    def distortion(basis):
        grams = [(metric @ basis).conj().T @ metric @ basis for metric in (theta, Q)]
        return np.abs(eigh(*grams, eigvals_only=True) - 1).max()

    def rests(basis):
        return S - basis @ (Q @ basis).conj().T @ Q @ S

    eps = distortion(modes[:, values > 1e-10 * values[0]])
    assert eps < 1
    assert optimal <= error <= rb.pod.indicator / (1 - eps) <= (1 + eps) / (1 - eps) * optimal

    Y = modes[:, : SIZE + 2]
    lines = np.hstack([rests(Y), rests(modes[:, :SIZE])])
    eps = max(distortion(Y), *(distortion(line[:, None]) for line in lines.T))
    factor = 2 * (1 + eps) / (1 - eps)
    tail = (factor + 1) * mean_square_error(Q, Y, S)
    assert error <= 2 / (1 - eps) * rb.pod.indicator + tail <= factor * optimal + tail


@each_problem
def test_tolerance_gives_the_smallest_basis_that_meets_it(name):
    rb, S, theta = train(name, tol=1e-2, max_size=COUNT), snapshots(name), dense(name).theta(ROWS)
    U, scale = dense(name).basis(rb), np.linalg.norm(theta @ S) ** 2 / COUNT
    assert rb.converged
    assert mean_square_error(theta, U, S) <= 1e-4 * scale < mean_square_error(theta, U[:, :-1], S)


@pytest.mark.parametrize(
    "options",
    [{}, {"keep_basis": False}, {"method": "exact_pod"}],
    ids=["kept", "streamed", "exact"],
)
def test_size_never_exceeds_the_numerical_rank(options):
    """Scaling all conductivities only scales the solution."""
    reference = dense("thermal_block")
    mu = np.vstack([scale * sample(reference.problem, 3) for scale in (1, 0.7, 1.3)])
    rb = train("thermal_block", mu, max_size=9, **options)
    assert rb.size == len(rb.pod.singular_values) == 3
    exact = [reference.solve(value) @ reference.output("mean").conj() for value in mu]
    assert_close(rb.evaluate(mu).outputs["mean"], exact)


@each_problem
def test_streamed_pod_gives_the_model_of_the_kept_one(name):
    mu = sample(dense(name).problem, COUNT)
    kept = train(name, projection="sketched_minres").evaluate(mu)
    streamed = train(name, keep_basis=False).evaluate(mu)
    assert_close(streamed.coefficients, kept.coefficients)
    assert_close(streamed.residual_norm, kept.residual_norm)
    assert_close(list(streamed.outputs.values()), list(kept.outputs.values()))


def test_extended_pod_is_that_of_all_snapshots():
    mu = sample(dense("advection").problem, COUNT)
    rb = train("advection", mu[:6])
    rb.extend(mu[6:])
    assert_close(rb.evaluate(mu).coefficients, train("advection").evaluate(mu).coefficients)


def test_too_small_a_sketch_is_exposed_by_the_second():
    with pytest.warns(UserWarning, match="sketch_size"):
        rb = train("thermal_block", sketch_size=SIZE)
    error = mean_square_error(
        root("thermal_block"), dense("thermal_block").basis(rb), snapshots("thermal_block")
    )
    assert rb.pod.indicator == 0 < error < 1.5 * rb.pod.checked_indicator
