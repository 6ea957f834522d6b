"""pyMOR's POD-greedy on the package's own matrices, with the solver of the plain time loop."""

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor

from .pymor_side import PetscSolver
from .shared import END_TIME


class StepSolver(PetscSolver):
    """One factorisation for all steps of a trajectory."""

    def __init__(self):
        super().__init__(is_fixed=True)
        self._factorized = []

    def _solve_impl(self, matrix, V, initial_guess, promoted_type):
        if self._factorized and self._factorized.pop() is not matrix:
            self._kept.pop().destroy()
        self._factorized.append(matrix)
        return super()._solve_impl(matrix, V, initial_guess, promoted_type)


def reduce(matrices, load, output, mass, steps, mu_train, size, modes):
    """The full model, the reductor and its model, with `modes` vectors from each trajectory."""
    set_log_levels({"pymor": "ERROR"})
    *terms, product = matrices
    thetas = [ProjectionParameterFunctional("kappa", len(terms), i) for i in range(len(terms))]
    operator = LincombOperator(list(map(NumpyMatrixOperator, terms)), thetas)
    product, mass = (NumpyMatrixOperator(m, solver=PetscSolver(True)) for m in (product, mass))
    full = InstationaryModel(
        END_TIME,
        operator.source.zeros(),
        operator,
        VectorOperator(operator.range.from_numpy(load[:, None])),
        mass,
        ImplicitEulerTimeStepper(steps, StepSolver()),
        output_functional=NumpyMatrixOperator(output[None]),
        products={"l2": mass},
    )
    reductor = ParabolicRBReductor(full, product=product)
    training_set = [full.parameters.parse(mu) for mu in mu_train]
    options = {"method": "pod", "pod_modes": modes}
    found = rb_greedy(
        full, reductor, training_set, max_extensions=size // modes, extension_params=options
    )
    return full, reductor, found["rom"]


def relative_error(full, reductor, model, mu):
    """The root mean square over the steps, in the inner product."""
    mu, product = full.parameters.parse(mu), reductor.products["RB"]
    exact = full.solve(mu)
    errors = exact - reductor.reconstruct(model.solve(mu))
    return np.sqrt(errors.norm2(product).sum() / exact.norm2(product).sum())
