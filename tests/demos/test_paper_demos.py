"""The cloak demo and the scripts of demos/paper, at their quick sizes and in this process."""

import json
import re
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.image import imread

from dolfinx_sketchmor import ReducedModel, SnapshotSketch
from dolfinx_sketchmor.embeddings import gaussian_size, srht_size

DEMOS = Path(__file__).resolve().parents[2] / "demos"
WORLD = MPI.COMM_WORLD

pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, shared_tmp_path):
    """Runs a script of demos/ and returns its variables."""
    monkeypatch.syspath_prepend(DEMOS / "paper")

    def run_script(name, *options):
        arguments = [DEMOS / name, "--output", shared_tmp_path, *options]
        monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
        return runpy.run_path(sys.argv[0], run_name="__main__")

    yield run_script
    for path in (DEMOS / "paper").glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def experiment(run, shared_tmp_path):
    """Runs a script of demos/paper and returns the numbers that it wrote."""

    def results_of(name, *options):
        run(f"paper/{name}.py", *options)
        (path,) = shared_tmp_path.glob(f"{name}*.json")
        assert imread(path.with_suffix(".png")).std() > 0
        return json.loads(path.read_text())

    return results_of


def median(quantiles):
    return np.array(quantiles["p=0.5"])


def is_like_a_draw(value, quantiles, position):
    return quantiles["p=0.1"][position] / 1.5 < value < 1.5 * quantiles["p=1"][position]


@pytest.mark.complex_only
def test_cloak_demo(run, shared_tmp_path, capsys):
    smaller = ["--dofs", 2500, "--train", 120, "--test", 5] if WORLD.size > 1 else []
    demo = run("cloak.py", "--quick", *smaller)
    assert demo["rb"].size == 70
    assert demo["rb"].model.projection == "sketched_minres"

    demo["kappa"].value[:] = demo["mu"]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    exact = LinearProblem(
        demo["a"], demo["L"], petsc_options=options, petsc_options_prefix="cloak_demo_"
    ).solve()
    largest_error = np.abs(exact.x.array - demo["reduced"].x.array).max()
    assert WORLD.allreduce(largest_error, MPI.MAX) < 0.02

    # No energy is lost inside, so ∫|u|² over the open sides is the output's real part.
    flux = fem.form(abs(exact) ** 2 * demo["ds"]((demo["cloak"].INFLOW, demo["cloak"].OUTFLOW)))
    energy = WORLD.allreduce(fem.assemble_scalar(flux)).real
    if WORLD.rank > 0:
        return
    model = ReducedModel.load(shared_tmp_path / "cloak.npz")
    assert model.evaluate(demo["mu"]).outputs["inflow_mean"].real == pytest.approx(energy, abs=3e-3)
    printed = capsys.readouterr().out
    assert float(re.search(r"largest relative field error: (\S+)", printed)[1]) < 2e-2
    assert float(re.search(r"largest relative output error: (\S+)", printed)[1]) < 5e-3

    # Every pixel but those of the disc has a value, whichever rank owns it.
    assert demo["field"].mask.mean() == pytest.approx(np.pi * 0.1**2, rel=0.05)
    assert 0 < demo["error"].max() < 0.02
    assert imread(shared_tmp_path / "cloak.png").std() > 0


@pytest.mark.once
def test_projections_on_the_block(experiment):
    results = experiment("projection")
    assert 1 <= results["a_r"]["least"] <= results["a_r"]["largest"] < 3
    classical = results["classical"]
    assert 1 < classical["galerkin"]["error"] / results["best error in the span"] < 1.3
    assert classical["minres"]["residual"] < classical["galerkin"]["residual"]
    for kind in ("gaussian", "srht", "sparse_sign"):
        galerkin, minres = results[kind]["galerkin"], results[kind]["minres"]
        ratios = median(galerkin["error"]) / classical["galerkin"]["error"]
        assert (np.diff(ratios) < 0).all()
        assert ratios[0] > 3
        assert ratios[-1] < 1.25
        assert min(minres["residual"]["p=0.1"]) >= classical["minres"]["residual"]
        assert minres["residual"]["p=1"][-1] < 1.1 * classical["minres"]["residual"]
    position = results["rows"].index(results["package"]["rows"][0])
    for name in ("galerkin", "minres"):
        for quantity in ("error", "residual"):
            (value,) = results["package"][name][quantity]
            assert is_like_a_draw(value, results["sparse_sign"][name][quantity], position)


@pytest.mark.serial
@pytest.mark.complex_only
def test_projections_on_the_basis_of_the_cloak_demo(run, experiment, shared_tmp_path):
    run("cloak.py", "--dofs", 1500, "--train", 100, "--size", 30, "--test", 1, "--save-basis")
    options = ["--problem", "cloak", "--basis", shared_tmp_path / "cloak_basis"]
    results = experiment("projection", *options)
    assert results["a_r"]["least"] > 5
    classical = {name: values["residual"] for name, values in results["classical"].items()}
    for kind in ("gaussian", "srht"):
        galerkin, minres = (median(results[kind][name]["residual"]) for name in classical)
        # Ten rows for each vector suffice for minres; Galerkin needs a hundred.
        assert 1 < minres[1] / classical["minres"] < 1.15
        assert galerkin[1] > 1.5 * classical["galerkin"]
        assert galerkin[2] < 1.3 * classical["galerkin"]
    assert 1 < results["package"]["minres"]["residual"][0] / classical["minres"] < 1.15
    with pytest.raises(SystemExit, match="has 30 vectors, not 20"):
        run("paper/projection.py", *options, "--size", 20)


PROBLEMS = [
    pytest.param("block", marks=pytest.mark.once),
    pytest.param("cloak", marks=[pytest.mark.serial, pytest.mark.complex_only]),
]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_corrections(experiment, problem):
    results = experiment("corrections", "--problem", problem)
    assert results["classical"] < results["uncorrected"] / 3
    for kind in ("gaussian", "srht"):
        sketched, improved = (median(results[kind][name]) for name in ("sketched", "improved"))
        assert results[kind]["exponent of k"] == pytest.approx(-0.5, abs=0.2)
        assert (improved < sketched / 2).all()
        assert improved[-1] == pytest.approx(results["classical"], rel=0.35)
    package = results["package"]
    assert max(package["classical"], package["improved"]) < results["uncorrected"] / 2
    if problem == "cloak":  # Here the package has the very same dual solution.
        assert package["classical"] == pytest.approx(results["classical"], rel=1e-6)


@pytest.mark.once
def test_estimator_and_round_off(experiment):
    results = experiment("estimator")
    for kind in ("gaussian", "srht", "sparse_sign"):
        assert results[f"{kind}: exponent of k"] == pytest.approx(-0.5, abs=0.15)
        assert results[kind]["p=1"][results["rows"].index(100)] < 0.25
    assert results["package"] < 0.15
    limits = results["round-off"]["reliable down to"]
    assert 1e-9 < limits["expanded square"] < 1e-6
    assert max(limits["gaussian"], limits["srht"]) < 1e-13
    assert results["round-off"]["package at that solution"] < 1e-13


@pytest.mark.parametrize("problem", PROBLEMS)
def test_greedy(experiment, problem):
    results = experiment("greedy", "--problem", problem)
    assert results["classical"][-1] < results["classical"][0] / 10
    few_rows, many_rows, defaults = results["over classical, geometric mean from r/2 on"].values()
    assert many_rows == pytest.approx(1, abs=0.3)
    assert few_rows > {"block": 1.1, "cloak": 2}[problem] * many_rows
    assert defaults < {"block": 1.2, "cloak": 0.7}[problem]


@pytest.mark.once
def test_pod(experiment):
    results = experiment("pod")
    by_rows, by_size, package = results["against k"], results["against r"], results["package"]
    optimal = by_rows["optimal"]
    for kind in ("gaussian", "srht"):
        errors, indicators = (median(by_rows[kind][name]) for name in ("error", "indicator"))
        assert min(by_rows[kind]["error"]["p=0.1"]) >= optimal
        assert errors[-1] < 1.02 * optimal
        assert (np.diff(indicators) > 0).all()
        assert 0.85 * optimal < indicators[-1] < errors[-1]
        ratios = median(by_size[kind]["error"]) / by_size["optimal"]
        assert 1 <= ratios[0] < ratios[-1] < 1.25
    assert package["exact_pod indicator"] == pytest.approx(optimal, rel=1e-8)
    assert package["indicator"] < optimal <= package["error"] < 1.15 * optimal
    assert package["checked indicator"] > package["indicator"]


@pytest.mark.once
def test_the_a_priori_sizes_of_the_docs():
    assert gaussian_size(1 / 2.65, 1e-9, 100) == 39_280
    assert gaussian_size(1 / 2.65, 1e-9, 201) == 77_796
    assert srht_size(0.5, 1e-3, 1, 1000) == 11_392


@pytest.mark.serial
@pytest.mark.complex_only
@pytest.mark.usefixtures("run")
def test_the_size_of_a_sketched_snapshot_in_the_docs():
    from cases import cloak_case

    case = cloak_case(1500)
    sketch = SnapshotSketch(case.forms, sketch_size=2500)
    sketch.solve(case.test_set(1))
    assert sketch.nbytes == pytest.approx(0.53e6, rel=0.01)


@pytest.mark.once
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cloak.py"], "complex build"),
        (["frequency_sweep.py"], "complex build"),
        (["cloak.py", "--paper", "--size", 0], "--size must be at least 1"),
        (["paper/greedy.py", "--problem", "cloak"], "complex build"),
        (["paper/greedy.py", "--paper", "--rows", 99], "99 rows cannot hold 100 vectors"),
        (["paper/pod.py", "--large", "--size", 1000], "--train must exceed --size"),
        (["paper/estimator.py", "--draws", 0], "not a positive integer"),
        (["paper/corrections.py", "--output", __file__], "--output is no usable folder"),
    ],
)
def test_bad_requests_are_refused(run, capsys, arguments, message):
    with pytest.raises(SystemExit) as refusal:
        run(*arguments)
    assert message in f"{refusal.value} {capsys.readouterr().err}"


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_the_experiments_refuse_several_ranks(run):
    with pytest.raises(SystemExit, match="without mpiexec" if WORLD.rank == 0 else "1"):
        run("paper/pod.py")
