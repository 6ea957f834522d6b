"""Whatever SNES reports, a full solution is a root."""

import numpy as np
import pytest
import ufl
from nonlinear_cases import conductivity, scalar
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
