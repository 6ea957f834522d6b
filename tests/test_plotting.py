"""The plots show the numbers of the objects that they are given."""

import sys

import numpy as np
import pytest
from dense_reference import dense
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from dolfinx_sketchmor import SketchedReducedBasis, plotting

pytestmark = pytest.mark.once


def train(**options):
    problem = dense("thermal_block").problem
    return SketchedReducedBasis(problem.forms, problem.sample(20), tol=0, max_size=5, **options)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.mark.parametrize(("method", "label"), [("greedy", "residual"), ("pod", "snapshots")])
def test_convergence(ax, method, label):
    rb = train(method=method)
    assert plotting.convergence(rb, ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[step.size, step.error] for step in rb.history]
    assert label in ax.get_ylabel()
    assert ax.get_yscale() == "log"


def test_the_error_comes_first_where_it_is_estimated(ax):
    problem = dense("thermal_block").problem
    rb = SketchedReducedBasis(problem.forms, mu := problem.sample(20), error_tol=1e-2)
    sizes, errors = plotting.convergence(rb, ax).lines[0].get_data()
    assert sizes.tolist() == [step.size for step in rb.history]
    assert errors[-1] == pytest.approx(rb.validate(mu).relative_errors.max(), rel=0.2)
    assert ax.lines[1].get_ydata().tolist() == [step.error for step in rb.history]

    validation = rb.validate(problem.sample(4, seed=1))
    first = plotting.error_against_estimate(validation, Figure().subplots()).lines[0]
    assert np.array_equal(first.get_ydata(), validation.evaluation.error_estimate)


def test_singular_values_of_a_basis_or_a_summary(ax):
    rb = train(method="pod")
    values = rb.pod.singular_values
    assert plotting.singular_values(rb.pod, ax) is plotting.singular_values(rb, ax) is ax
    for line in ax.lines[:2]:
        assert np.array_equal(line.get_ydata(), values / values[0])
    assert ax.lines[2].get_xdata()[0] == 5.5


@pytest.mark.parametrize("certified", [False, True])
def test_error_against_estimate(ax, certified):
    rb = train()
    if certified:
        rb.certify()
    validation = rb.validate(dense("thermal_block").problem.sample(4, seed=1))
    assert plotting.error_against_estimate(validation, ax) is ax
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    evaluation = validation.evaluation
    assert np.array_equal(lines["residual estimate"], [validation.errors, evaluation.residual_norm])
    assert ("error bound" in lines) == certified
    if certified:
        assert np.array_equal(lines["error bound"], [validation.errors, evaluation.error_bound])


def test_a_new_figure_is_made_without_axes():
    plt.switch_backend("agg")
    ax = plotting.convergence(train())
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


def test_refusals(monkeypatch):
    rb = train()
    calls = {
        "rb is a ReducedModel": lambda: plotting.convergence(rb.model),
        "not made by a POD": lambda: plotting.singular_values(rb),
        "rb is a tuple": lambda: plotting.singular_values((rb.model, None)),
        r"result of rb\.validate": lambda: plotting.error_against_estimate(rb),
        "ax is a Figure": lambda: plotting.convergence(rb, Figure()),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ModuleNotFoundError, match="extra 'plot'"):
        plotting.convergence(rb)


def test_import_needs_neither_dolfinx_nor_matplotlib(run_python):
    code = "import sys, dolfinx_sketchmor.plotting\nprint(*sys.modules)"
    assert not {"dolfinx", "mpi4py", "petsc4py", "matplotlib"} & set(run_python(code).split())
