"""Whatever SNES reports, a full solution is a root."""

import numpy as np
import pytest
import ufl
from nonlinear_cases import conductivity, rubber, scalar
from time_cases import constants
from ufl import dx, grad, inner

from dolfinx_sketchmor import NonlinearForms, SketchedReducedBasis

QUASI_NEWTON = {"snes_type": "qn", "snes_linesearch_type": "cp", "snes_max_it": 500}


@pytest.mark.real_only
def test_a_step_out_of_the_domain_of_the_residual_is_no_convergence():
    """After a solve that ended with a small step, SNES takes the failed line search for one."""
    V, u, v, _ = scalar(4)
    (level,), u.x.array[:] = constants(V.mesh, 0.5), 1
    F = (inner(grad(u), grad(v)) + inner(ufl.ln(u) - level, v)) * dx
    forms = NonlinearForms(F, u, {"level": level}, outputs={"mean": u * dx})
    mu = np.array([0.5 + 1e-7, -3, 2, -1])
    validation = SketchedReducedBasis(forms, [0.5, -3, 2], tol=1e-3).validate(mu)
    np.testing.assert_allclose(validation.outputs["mean"], np.exp(mu), rtol=1e-8)


@pytest.mark.once
@pytest.mark.parametrize("case", [conductivity, rubber])
def test_a_load_sweep_may_pass_through_rest(case):
    script = case()
    mu = np.linspace([1] + [0] * (len(script.low) - 1), np.divide(script.high, 3), 12)
    rb = SketchedReducedBasis(script.forms, mu, error_tol=1e-4)
    assert rb.converged and rb.evaluate(mu[0]).relative_error_estimate == 0
    assert not rb.solve_full(mu[0]).x.array.any()
    assert rb.validate(mu[::-11]).errors[1] == 0


def test_a_solution_far_below_the_first_guess_is_not_taken_for_zero():
    V, u, v, _ = scalar(4)
    (level,), u.x.array[:] = constants(V.mesh, 1), 1
    F = (inner(grad(u), grad(v)) + inner(u + u**3 - 1e-15 * level, v)) * dx
    rb = SketchedReducedBasis(NonlinearForms(F, u, {"level": level}), [1, 2])
    np.testing.assert_allclose(rb.solve([1.5]).x.array, 1.5e-15, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"snes_atol": 1e3}, {"snes_type": "ksponly"}, {"snes_type": "newtontr"}, QUASI_NEWTON],
    ids=str,
)
def test_options_that_end_early_give_no_other_solution(options):
    script = conductivity()
    rb = SketchedReducedBasis(script.forms, script.sample(6), tol=1e-2, petsc_options=options)
    assert script.compare(rb, rb.mu_train[0])[0] < 1e-2
    assert script.compare(rb, rb.mu_train[1], rb.solve_full)[0] < 1e-5
