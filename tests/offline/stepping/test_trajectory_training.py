"""Goals, checkpoints, solvers and memory of training on trajectories."""

import copy
import logging
import re
import shutil
import tracemalloc

import numpy as np
import pytest
import time_cases as cases
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from problems import always_transposing
from time_cases import TIMES, WORLD, constants, reduced
from time_loops import Loop
from training_runs import press_ctrl_c
from ufl import dx, grad, inner

from dolfinx_sketchmor import SketchedReducedBasis, TimeSteps, plotting
from dolfinx_sketchmor.solvers.summed_matrix import SummedMatrix
from dolfinx_sketchmor.system.stepping.solver import StepSolver


def heat(domain=None, steps=20, lengths=None):
    V = fem.functionspace(domain or cases.square(), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    u_n, (kappa, dt) = fem.Function(V), constants(V.mesh, [1, 1], 1 / steps)
    a = inner(u, v) + dt * (kappa[0] + kappa[1] * x[0] ** 2) * inner(grad(u), grad(v))
    signals = None if lengths is None else {"dt": (dt, lengths)}
    options = {"time": TimeSteps(np.arange(1, steps + 1) / steps, {u_n: u}, signals=signals)}
    L = inner(u_n, v) * dx + dt * inner(x[0] * x[1], v) * ufl.ds
    return Loop(a * dx, L, {"kappa": kappa}, 0.1, 2, options, update=cases.shift(u_n))


def train(loop, **options):
    return SketchedReducedBasis(loop.forms, loop.sample(12), **options)


@pytest.fixture
def trajectories(monkeypatch):
    """What to call ahead of each trajectory, counted from 1; `before[0]` counts them."""
    before, begin = {0: 0}, StepSolver.begin

    def counting(solver, rtol, steps):
        before[0] += steps > 0
        before.pop(before[0] if steps else None, lambda: None)()
        begin(solver, rtol, steps)

    monkeypatch.setattr(StepSolver, "begin", counting)
    return before


def assert_same(rb, unbroken):
    np.testing.assert_equal([s.mu for s in rb.history], [s.mu for s in unbroken.history])
    ours, theirs = (each.evaluate(unbroken.mu_train) for each in (rb, unbroken))
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=1e-9)
    np.testing.assert_allclose(ours.error_estimate, theirs.error_estimate, rtol=1e-5)
    assert rb.converged


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_checkpoints_and_ctrl_c_resume_to_the_unbroken_model(method, shared_tmp_path, trajectories):
    loop, folder, options = (
        heat(),
        shared_tmp_path / "running",
        {"error_tol": 1e-3, "method": method},
    )
    for done in range(0, 30, 2) if WORLD.rank == 0 else ():
        trajectories[done + 1] = lambda n=done: shutil.copytree(folder, shared_tmp_path / str(n))
    unbroken = train(loop, checkpoint=folder, checkpoint_interval=0, **options)
    total = trajectories[0]
    trajectories.clear()
    for done in range(0, total, 2):
        trajectories[0] = done
        assert_same(train(loop, checkpoint=shared_tmp_path / str(done), **options), unbroken)
        assert trajectories[0] == total
    trajectories |= {0: 0, 4: press_ctrl_c}
    with pytest.raises(KeyboardInterrupt) as caught:
        train(loop, **options)
    rb = copy.copy(caught.value.reduced_basis)
    assert rb.size and not rb.converged and rb.evaluate([1, 1]).error_estimate is None
    rb.extend()
    assert_same(rb, unbroken)


@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_each_goal_is_met_in_turn(method):
    loop = heat()
    rb = train(loop, tol=0, max_size=4, method=method)
    assert rb.size == 4 and rb.evaluate([1, 1]).error_estimate is None
    rb.extend(reserve=7)
    assert rb.size == 4 and "reserve of 7" in repr(rb)
    rb.extend(tol=1e-3, max_size=50)
    assert rb.converged and rb.history[-1].error <= 1e-3
    if method == "greedy":
        assert rb.evaluate(rb.mu_train).relative_residual.max() <= 1e-3
    rb.extend([[0.02, 0.02]], drop=rb.mu_train[0], error_tol=1e-5)
    assert rb.converged and rb.validate(rb.mu_train[-3:]).relative_errors.max() < 1.5e-5
    with pytest.warns(match="left an error.*max_size"):
        rb.extend(error_tol=1e-9, max_size=rb.size + 1)
    assert not rb.converged


def test_the_residual_shows_an_initial_state_that_the_basis_lacks():
    loop = cases.newmark()
    rb = train(loop, tol=1e-2, reserve=0)
    error, norm, _ = loop.compare(rb, mu := rb.mu_train[0])
    assert error < 1e-2 * norm
    assert rb.model.truncate(0, reserve=0).evaluate(mu).relative_residual == pytest.approx(1)


def test_a_pod_has_the_singular_values_of_all_steps():
    loop = heat()
    rb, columns = train(loop, tol=1e-3, method="pod"), []
    for mu in rb.mu_train:
        steps = [solution[0].x.petsc_vec.copy() for solution, _ in loop.steps(mu)]
        images = [rb.forms.inner_product @ step for step in steps]
        norm = np.sqrt(sum(abs(step.dot(image)) for step, image in zip(steps, images, strict=True)))
        columns += [
            (step.array / norm, image.array / norm)
            for step, image in zip(steps, images, strict=True)
        ]
    steps, images = np.swapaxes(columns, 0, 1)
    values = np.sqrt(np.abs(np.linalg.eigvalsh(WORLD.allreduce(steps.conj() @ images.T))[::-1]))
    assert rb.pod.singular_values[: rb.size] == pytest.approx(values[: rb.size], rel=0.1)
    assert np.linalg.norm(values[rb.size :]) < 1.1e-3 * np.linalg.norm(values)


def test_a_matrix_that_stays_is_assembled_once_for_a_trajectory(monkeypatch, trajectories):
    calls, assign = [], SummedMatrix.assign
    monkeypatch.setattr(SummedMatrix, "assign", lambda *given: calls.append(assign(*given)))
    train(heat(), tol=0, max_size=6)
    assert 1 < len(calls) <= trajectories[0]


@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "gmres", "pc_type": "jacobi"}], ids=["multigrid", "own"]
)
def test_an_iterative_solver_skips_steps_and_loses_no_accuracy(
    options, monkeypatch, caplog, trajectories
):
    monkeypatch.setattr("dolfinx_sketchmor.system.snapshots.MULTIGRID_DOFS", 100)
    loop = heat(mesh.create_unit_cube(WORLD, 7, 7, 7), 200)
    with caplog.at_level(logging.DEBUG, "dolfinx_sketchmor"), always_transposing():
        rb = train(loop, error_tol=1e-4, petsc_options=options)
    solves = len(re.findall(r"(multigrid|cg|gmres) took", caplog.text))
    assert 5 * trajectories[0] < solves < 100 * trajectories[0]
    error, norm, _ = loop.compare(rb, mu := rb.mu_train.mean(axis=0))
    assert error < 2e-4 * norm and 0.5 < rb.evaluate(mu).error_estimate / error < 2
    assert loop.compare(rb, mu, solve=rb.solve_full)[0] < 1e-8 * norm


def test_an_iterative_solver_forgets_its_steps_when_the_matrix_changes():
    loop = heat(lengths=np.repeat([0.02, 0.08], 10))
    rb = train(loop, error_tol=1e-4, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    mu = rb.mu_train.mean(axis=0)
    error, norm, _ = loop.compare(rb, mu)
    assert error < 2e-4 * norm
    assert loop.compare(rb, mu, solve=rb.solve_full)[0] < 1e-8 * norm


@pytest.mark.once
@pytest.mark.parametrize("method", ["greedy", "pod"])
def test_memory_holds_no_vector_for_each_step(method):
    peaks, domain = [], cases.square(40)
    for loop in (heat(domain, 130), heat(domain, 1300)):
        assert loop.forms
        tracemalloc.start()
        SketchedReducedBasis(loop.forms, [[1, 1]], tol=0, max_size=4, method=method)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.05 * 8 * 41**2 * 1170


def test_a_trajectory_is_a_sequence_in_any_order(shared_tmp_path):
    rb, mu = reduced(cases.backward_euler), [1, 1, 0.5]
    for trajectory in (rb.solve(mu), rb.solve_full(mu)):
        all_steps = [u.x.array for u in trajectory]
        assert len(all_steps) == len(TIMES)
        for found, step in ((trajectory[-1], 29), (trajectory[2], 2), (trajectory[4::5][1], 9)):
            np.testing.assert_allclose(found.x.array, all_steps[step], atol=1e-13)
        with pytest.raises(IndexError):
            trajectory[30]
    rb.write(shared_tmp_path / "u.pvd", mu)
    WORLD.barrier()
    times = re.findall(r'timestep="(\S+)"', (shared_tmp_path / "u.pvd").read_text())
    np.testing.assert_allclose(np.array(times, float), TIMES)
    assert "30 steps" in repr(rb.forms) and "power, wall" in repr(rb)


@pytest.mark.once
def test_the_plot_shows_the_outputs_over_time():
    rb, mu, signals = reduced(cases.backward_euler), [[1, 1, 0], [1, 2, 1]], {"power": TIMES}
    ax = plotting.outputs_over_time(rb, mu, Figure().subplots(), outputs="corner", signals=signals)
    expected = rb.evaluate(mu, signals=signals).outputs["corner"]
    np.testing.assert_array_equal(
        [line.get_data() for line in ax.lines], [(TIMES, own) for own in expected]
    )
    assert len(ax.collections) == 2
    assert len(plotting.outputs_over_time(rb.model, mu[0], Figure().subplots()).lines) == 3
    with pytest.raises(ValueError, match=r"outputs is 'none'.*corner"):
        plotting.outputs_over_time(rb, mu, outputs="none")
