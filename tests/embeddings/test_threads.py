"""Threads change the time that a reduction takes, and nothing else."""

import threading
from contextlib import nullcontext

import numpy as np
import pytest
from problems import always_transposing, thermal_block

from dolfinx_sketchmor import SketchedReducedBasis
from dolfinx_sketchmor.embeddings.threads import in_workers, side_by_side

pytestmark = pytest.mark.serial


def test_items_run_at_the_same_time_and_errors_arrive():
    meeting = threading.Barrier(3, timeout=60)

    def inverse(number):
        meeting.wait()
        return 1 / number

    assert side_by_side(inverse, [1, 2, 4]) == in_workers(inverse, [1, 2, 4], 3) == [1, 0.5, 0.25]
    with pytest.raises(ZeroDivisionError):
        side_by_side(inverse, [1, 0, 4])
    with pytest.raises(ZeroDivisionError):
        in_workers(inverse, [1, 0, 4], 3)


@pytest.mark.real_only
@pytest.mark.parametrize("projection", ["galerkin", "sketched_minres"])
@pytest.mark.parametrize("way", [nullcontext, always_transposing])
def test_three_threads_give_the_model_of_one(monkeypatch, projection, way):
    monkeypatch.setattr("dolfinx_sketchmor.system.inner_product.MULTIGRID_DOFS", 100)
    monkeypatch.setattr("dolfinx_sketchmor.embeddings.base._MIN_CHUNKS_PER_THREAD", 1)
    answers = []
    for count in (1, 3):
        for module in ("solvers.multigrid", "system.theta", "system.transposed", "offline.sweep"):
            monkeypatch.setattr(f"dolfinx_sketchmor.{module}.thread_count", lambda _, n=count: n)
        problem = thermal_block(8, dim=3)
        mu = problem.sample(300)
        with way():
            rb = SketchedReducedBasis(problem.forms, mu, tol=0, max_size=8, projection=projection)
        answers.append(rb.evaluate(mu))
    assert np.allclose(answers[0].coefficients, answers[1].coefficients, rtol=0, atol=1e-8)
    assert np.allclose(answers[0].residual_norm, answers[1].residual_norm, rtol=1e-7)
