"""`to_pymor` against the real pyMOR."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from dense_reference import assert_close, dense

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.online.projections import PROJECTIONS

pytestmark = pytest.mark.once


def train(problem, **options):
    return SketchedReducedBasis(problem.forms, problem.sample(40), tol=0, max_size=4, **options)


@pytest.fixture(scope="module")
def unordered():
    """The advection problem, its parameters not in alphabetical order."""
    return dense("advection").problem


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_solutions_outputs_and_sensitivities_are_ours(unordered, projection):
    from pymor.models.interface import Model

    model = train(unordered, projection=projection, dual=True).model
    exported, mu = model.to_pymor(), {"nu": 0.3, "speed": 1.1, "inflow": 0.8}
    ours, gradients = model.evaluate(mu), model.output_gradients(mu)
    assert isinstance(exported, Model)
    assert model.evaluate(exported.parameters.parse(mu)).outputs == ours.outputs
    assert dict(exported.parameters) == {"inflow": 1, "nu": 1, "speed": 1}
    assert (exported.order, exported.dim_output) == (4, 2)
    assert exported.output_names == ("moment", "outline")
    assert exported.solve(mu) in exported.solution_space
    assert np.array_equal(exported.solve(mu).to_numpy(), ours.coefficients[:, None])
    assert exported.output([0.8, 0.3, 1.1]).tolist() == [[v] for v in ours.outputs.values()]
    alphabetical = np.array(list(gradients.values()))[:, None, [2, 0, 1]]
    assert np.array_equal(exported.output_d_mu(mu).to_numpy(), alphabetical)
    ends = [exported.solve(mu | {"speed": 1.1 + h}).to_numpy() for h in (1e-5, -1e-5)]
    assert_close(exported.solve_d_mu("speed", 0, mu).to_numpy(), (ends[0] - ends[1]) / 2e-5, 1e-7)


def test_error_estimates_are_the_certified_bounds():
    block = dense("thermal_block").problem
    rb = train(replace(block, outputs=block.outputs | {"energy": block.a}))
    with pytest.raises(ValueError, match=r"no error estimate.*certify"):
        rb.model.to_pymor().estimate_error([1, 2, 3, 4])
    rb.certify()
    exported = rb.model.to_pymor()
    for mu in exported.parameters.space(0.5, 5).sample_randomly(3):
        ours = rb.evaluate(mu["kappa"])
        assert exported.solve(mu, return_error_estimate=True)[1].tolist() == [ours.error_bound]
        bounds = [[ours.output_bounds["mean"]], [ours.output_bounds["load"]], [np.inf]]
        assert exported.estimate_output_error(mu).tolist() == bounds


def test_exported_model_can_be_renamed_cached_and_pickled(unordered):
    exported, mu = train(unordered).model.to_pymor(), [0.8, 0.3, 1.1]
    copy = pickle.loads(pickle.dumps(exported.with_(name="copy")))
    copy.enable_caching("memory")
    assert repr(copy).startswith("copy: a pyMOR Model of order 4\n  parameters:")
    for _ in range(2):
        assert np.array_equal(copy.output(mu), exported.output(mu))


def test_without_a_certificate_they_are_the_estimates():
    model, mu = train(dense("thermal_block").problem).model.truncate(2), [1, 2, 3, 4]
    exported, ours = model.to_pymor(), model.evaluate(mu)
    assert exported.estimate_error(mu).tolist() == [ours.error_estimate]
    assert exported.estimate_output_error(mu)[0, 0] == ours.output_error_estimates["mean"]


def test_model_without_outputs():
    exported = train(replace(dense("thermal_block").problem, outputs={})).model.to_pymor()
    assert exported.output([1, 2, 3, 4]).shape == (0, 1)


def test_values_that_depend_on_time_are_refused(unordered):
    with pytest.raises(ValueError, match=r"makes \['speed'\] depend on time"):
        train(unordered).model.to_pymor().solve({"nu": 0.3, "speed": "1 + t[0]", "inflow": 1})


@pytest.mark.parametrize("name", ["input", "t"])
def test_reserved_names_are_refused(name):
    block = dense("thermal_block").problem
    model = train(replace(block, parameters={name: block.parameters["kappa"]})).model
    with pytest.raises(ValueError, match=f"pyMOR reserves the parameter name '{name}'"):
        model.to_pymor()


def test_missing_pymor_names_the_extra(unordered, monkeypatch):
    monkeypatch.delitem(sys.modules, "dolfinx_sketchmor.online.pymor_export", raising=False)
    monkeypatch.setitem(sys.modules, "pymor.models.interface", None)
    with pytest.raises(ModuleNotFoundError, match="extra 'pymor'"):
        train(unordered).model.to_pymor()
