"""A new method and a new problem train through their interfaces, with no change to the package."""

import numpy as np
import pytest
from dense_reference import assert_close, dense, sample
from dolfinx import default_scalar_type
from problems import thermal_block

from dolfinx_sketchmor import ReducedModel, SketchedReducedBasis
from dolfinx_sketchmor.adapters.forms import problem_of
from dolfinx_sketchmor.offline.method import Method
from dolfinx_sketchmor.offline.settings import METHODS, Settings
from dolfinx_sketchmor.offline.training import Training

ROWS = 60


def trained(problem, mu_train, kind, **options):
    training = Training(problem, mu_train, Settings(sketch_size=ROWS, **options), kind, ROWS)
    training.run(checkpoint=lambda is_last: None)
    assert training.finished
    return ReducedModel(training.parts())


class FirstPoints(Method):
    def step(self, solver):
        if len(self.basis) == self.settings.max_size:
            return None
        self.basis.add(solver.solve(self.mu_train[len(self.basis)]))
        return ""


def test_a_method_needs_only_a_step():
    reference = dense("advection")
    mu = sample(reference.problem, 8)
    model = trained(problem_of(reference.problem.forms), mu, FirstPoints, max_size=3)
    U = np.transpose([reference.solve(value) for value in mu[:3]])
    A, lifting, b = reference.at(mu[7])
    solution = lifting + U @ reference.project("sketched_minres", U, A, b, reference.theta(ROWS))
    expected = np.vdot(reference.output("moment"), solution)
    assert_close(model.evaluate(mu[7]).outputs["moment"], expected)


class SolvedByDolfinx:
    """Offers training only what `Problem` declares, and takes its snapshots from LinearProblem."""

    def __init__(self, example):
        self.example, self.solves, inner = example, 0, problem_of(example.forms)
        for name in ("comm", "methods", "system", "check_request", "basis", "model"):
            setattr(self, name, getattr(inner, name))

    def solver(self, petsc_options):
        return self

    def solve(self, mu, guess=None, rtol=0):
        self.solves += 1
        return self.example.reference(mu).x.array[: self.system.layout.owned].copy()

    def destroy(self):
        pass


@pytest.mark.parametrize("method", METHODS)
def test_every_method_trains_a_problem_of_another_class(method):
    example = thermal_block(8)
    mu, problem = example.sample(6).astype(default_scalar_type), SolvedByDolfinx(example)
    options = {"tol": 0, "max_size": 4, "method": method}
    model = trained(problem, mu, problem.methods[method], **options)
    assert problem.solves == (4 if method == "greedy" else 6)
    rb = SketchedReducedBasis(example.forms, mu, sketch_size=ROWS, **options)
    assert_close(model.evaluate(mu).coefficients, rb.evaluate(mu).coefficients)
