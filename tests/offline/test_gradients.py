"""`output_gradients` against central differences."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dense_reference import assert_close, dense, sample
from ufl import inner

from dolfinx_sketchmor import PointValue, SketchedReducedBasis
from dolfinx_sketchmor.online.projections import PROJECTIONS

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def problems():
    """With a lifting and all kinds of output; that with an interpolated factor; and Helmholtz."""
    plain = dense("advection").problem
    (v, u), x = plain.a.arguments(), ufl.SpatialCoordinate(plain.V.mesh)
    outputs = {"energy": plain.a, "work": plain.L, "probe": PointValue(u, (0.7, 0.4))}
    rich = replace(plain, outputs=plain.outputs | outputs)
    source = inner(ufl.sin(plain.parameters["speed"] * x[0] + x[1]), v) * ufl.dx
    interpolated = replace(plain, L=source, outputs={"work": source})
    return {"rich": rich, "interpolated": interpolated, "helmholtz": dense("helmholtz").problem}


def train(problem, **options):
    mu = sample(problem, 30)
    rb = SketchedReducedBasis(problem.forms, mu, tol=0, max_size=4, sketch_size=40, **options)
    return rb.model, (mu[:3] + mu[3:6]) / 2


def assert_gradients(model, mu, step=1e-3):
    gradients = model.output_gradients(mu)
    assert tuple(gradients) == model.output_names
    for name, gradient in gradients.items():
        columns = []
        for h in step * np.eye(mu.shape[1]):
            values = [model.evaluate(mu + i * h).outputs[name] for i in (-2, -1, 1, 2)]
            columns.append(np.array([1, -8, 8, -1]) @ values / (12 * step))
        assert_close(gradient, np.transpose(columns), 1e-7)


@pytest.mark.parametrize("dual", [False, "classical", "sketched"])
@pytest.mark.parametrize("projection", PROJECTIONS)
@pytest.mark.parametrize("name", ["rich", "helmholtz"])
def test_gradients(problems, name, projection, dual):
    assert_gradients(*train(problems[name], projection=projection, dual=dual))


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_gradients_through_an_interpolated_factor(problems, projection):
    model, mu = train(problems["interpolated"], projection=projection, dual=True)
    assert model.evaluate(mu).interpolation_error is not None
    assert_gradients(model, mu)


@pytest.mark.parametrize("size", [0, 1, 3])
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_gradients_of_a_truncated_model(problems, projection, size):
    model, mu = train(problems["rich"], projection=projection, dual=True)
    assert_gradients(model.truncate(size), mu)


def test_batches_of_any_length_agree_with_single_values(problems):
    model, mu = train(problems["rich"], dual=True)
    batch = model.output_gradients(np.tile(mu, (200, 1)))
    single = model.output_gradients(dict(zip(model.parameters, mu[2], strict=True)))
    for name, gradient in single.items():
        assert gradient.shape == (3,)
        assert_close(batch[name][2::3], np.tile(gradient, (200, 1)), 1e-11)
        assert model.output_gradients(mu[:0])[name].shape == (0, 3)


def test_gradients_approach_those_of_the_full_problem(problems):
    problem = problems["rich"]
    mu = sample(problem, 60)
    model = SketchedReducedBasis(problem.forms, mu, tol=1e-8).model
    for name in ("moment", "energy"):
        columns = []
        for h in 1e-5 * np.eye(3):
            ends = [
                problem.reference_output(name, problem.reference(mu[0] + i * h)) for i in (1, -1)
            ]
            columns.append((ends[0] - ends[1]) / 2e-5)
        assert_close(model.output_gradients(mu[0])[name], columns, 1e-5)
