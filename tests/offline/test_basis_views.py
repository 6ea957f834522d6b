"""Truncated models, the user's own basis, basis vectors as Functions, and the reprs."""

import re

import numpy as np
import pytest
from dense_reference import assert_close, dense, sample
from dolfinx import fem

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.online.projections import PROJECTIONS

OPTIONS = {"tol": 0, "sketch_size": 60}


@pytest.fixture(scope="module")
def problem():
    return dense("advection").problem


@pytest.fixture(scope="module")
def mu(problem):
    return sample(problem, 20)


@pytest.fixture(scope="module")
def rb(problem, mu):
    return SketchedReducedBasis(problem.forms, mu, max_size=5, dual=True, **OPTIONS)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_truncated_model_is_the_one_that_stopped_earlier(problem, mu, projection):
    large, small = (
        SketchedReducedBasis(problem.forms, mu, max_size=size, projection=projection, **OPTIONS)
        for size in (5, 3)
    )
    cut, expected = large.model.truncate(3).evaluate(mu), small.evaluate(mu)
    assert_close(cut.coefficients, expected.coefficients)
    assert_close(cut.residual_norm, expected.residual_norm)
    assert_close(list(cut.outputs.values()), list(expected.outputs.values()))
    assert_close(large.solve(mu[1], size=3).x.array, small.solve(mu[1]).x.array)
    assert large.size == 5


def test_truncated_model_keeps_its_whole_dual_basis(rb, mu):
    reference, basis = dense("advection"), rb._training.duals["moment"].basis.kept
    W = np.transpose([reference.gather(basis[index]) for index in range(5)])
    (A, _, b), l = reference.at(mu[1]), reference.output("moment")
    dual = W @ reference.project(rb.model.projection, W, A.conj().T, -l, reference.theta(60))
    lifting, solution = (reference.gather(rb.solve(mu[1], size=size).x.array) for size in (0, 2))
    assert_close(lifting, reference.at(mu[1])[1])
    expected = np.vdot(l, solution) - np.vdot(dual, b - A @ (solution - lifting))
    assert_close(rb.model.truncate(2).evaluate(mu[1]).outputs["moment"], expected)


@pytest.mark.parametrize("size", [-1, 6, 2.0, True])
def test_bad_sizes_are_refused(rb, mu, size):
    for call in (rb.model.truncate, lambda size: rb.solve(mu[0], size=size)):
        with pytest.raises(ValueError, match=r"size is .* from 0 to 5"):
            call(size)


def test_basis_functions_are_ghosted_copies_without_dirichlet_data(problem, rb):
    function = rb.basis_function(-1)
    values = function.x.array.copy()
    function.x.scatter_forward()
    assert np.array_equal(function.x.array, values)
    assert not values[problem.bcs[0].dof_indices()[0]].any()
    function.x.array[:] = 0
    assert np.array_equal(rb.basis_function(4).x.array, values)
    with pytest.raises(ValueError, match="index is 5"):
        rb.basis_function(5)


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_own_basis_of_functions_and_vecs(problem, mu, projection):
    reference, functions = dense("advection"), [problem.reference(value) for value in mu[:3]]
    basis = [functions[0], functions[1].x.petsc_vec, functions[0], functions[2]]
    rb = SketchedReducedBasis(problem.forms, mu, basis=basis, projection=projection, sketch_size=60)
    assert rb.size == 3
    assert not rb.converged
    U = np.transpose([reference.solve(value) for value in mu[:3]])
    A, lifting, b = reference.at(mu[7])
    expected = lifting + U @ reference.project(projection, U, A, b, reference.theta(60))
    assert_close(reference.gather(rb.solve(mu[7]).x.array), expected)


def test_own_basis_can_be_extended_by_the_greedy(problem, mu):
    rb = SketchedReducedBasis(problem.forms, mu, basis=[problem.reference(mu[0])])
    rb.extend(tol=1e-6)
    assert rb.converged
    assert_close(rb.solve(mu[5]).x.array, problem.reference(mu[5]).x.array, 1e-5)


def test_own_basis_from_one_function_that_is_overwritten(problem, mu):
    def solutions():
        for value in mu[:3]:
            problem.assign(value)
            yield problem.linear_problem.solve()

    assert SketchedReducedBasis(problem.forms, mu, basis=solutions()).size == 3
    with pytest.warns(UserWarning, match=r"same vector 3 times.*\.copy\(\)"):
        SketchedReducedBasis(problem.forms, mu, basis=list(solutions()))


def test_bad_bases_are_refused(problem, mu):
    function = fem.Function(problem.V)
    cases = {
        "basis is empty": {"basis": []},
        "not a list": {"basis": function},
        r"basis\[1\] is a ndarray": {"basis": [function, function.x.array]},
        "use SnapshotSketch": {"basis": [function], "method": "pod"},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            SketchedReducedBasis(problem.forms, mu, **options)


def test_reprs_tell_what_one_has(problem, mu, rb):
    worst = rb.evaluate(mu).relative_residual.max()
    facts = [
        r"parameters: +nu, speed, inflow",
        r"terms: +2 in the operator",
        r"outputs: +moment \(dual size 5\), outline \(dual size 5\)",
        r"projection: +sketched_minres",
        r"full problem: +81 dofs",
        r"sketch: +60 rows",
        rf"accuracy: +relative residual ≤ {worst:.1e} at 20 training points",
        r"time: .*snapshots \S+ s",
        r"bounds: +none\. .*certify",
    ]
    for fact in facts:
        assert re.search(fact, repr(rb))
        assert re.search(fact, repr(rb.model))
    assert repr(rb).startswith("SketchedReducedBasis of size 5 by greedy")
    assert re.search(r"(?s)size 2.*not measured after the cut", repr(rb.model.truncate(2)))
    assert re.search(r"(?s)81 dofs.*operator: +2 terms.*sqrt\(speed\).*moment", repr(problem.forms))
