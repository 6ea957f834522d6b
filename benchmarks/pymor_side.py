"""pyMOR's greedy on the package's own matrices, with the same PETSc solvers."""

from petsc4py import PETSc

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.bindings.scipy import ScipyLinearSolver
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors import coercive
from scipy import sparse

from .shared import CHOLESKY, MULTIGRID


def _ksp(matrix, options):
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    mat.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setOptionsPrefix(options["pc_type"] + "_")
    for name, value in options.items():
        PETSc.Options(ksp.getOptionsPrefix())[name] = value
    ksp.setFromOptions()
    ksp.setErrorIfNotConverged(True)
    mat.destroy()
    return ksp


class PetscSolver(ScipyLinearSolver):
    """CG with GAMG for each new matrix, or one MUMPS factorisation for a fixed one."""

    def __init__(self, is_fixed):
        super().__init__()
        self.is_fixed, self._kept = is_fixed, []

    def _solve_impl(self, matrix, V, initial_guess, promoted_type):
        if not self._kept:
            self._kept.append(
                _ksp(sparse.csr_array(matrix), CHOLESKY if self.is_fixed else MULTIGRID)
            )
        loads, solutions = np.array(V, order="F"), np.zeros(V.shape, order="F")
        blocks = [PETSc.Mat().createDense(V.shape, array=x.T.ravel()) for x in (loads, solutions)]
        if V.size:
            self._kept[0].matSolve(*blocks)
        for item in blocks if self.is_fixed else [*blocks, self._kept.pop()]:
            item.destroy()
        return solutions


def export_matrices(forms):
    """The affine terms, the inner product, the load and the output, on the free dofs."""

    def to_scipy(mat):
        return sparse.csr_array(mat.getValuesCSR()[::-1], shape=mat.getSize())

    terms = [to_scipy(term.tensor) for term in forms.operator]
    free = np.flatnonzero(sum(terms).diagonal())
    matrices = [matrix[free][:, free] for matrix in (*terms, to_scipy(forms.inner_product))]
    vectors = [terms[0].tensor.array[free] for terms in (forms.load, forms.outputs["mean"])]
    return matrices, *vectors


def reduce(matrices, load, output, mu_train, size, reductor_name):
    set_log_levels({"pymor": "ERROR"})
    *terms, product = matrices
    thetas = [ProjectionParameterFunctional("kappa", len(terms), i) for i in range(len(terms))]
    operator = LincombOperator(list(map(NumpyMatrixOperator, terms)), thetas, PetscSolver(False))
    rhs = VectorOperator(operator.range.from_numpy(load[:, None]))
    full = StationaryModel(operator, rhs, NumpyMatrixOperator(output[None]))
    product = NumpyMatrixOperator(product, solver=PetscSolver(True))
    reductor = getattr(coercive, reductor_name)(full, product=product)
    training_set = [full.parameters.parse(mu) for mu in mu_train]
    model = rb_greedy(full, reductor, training_set, max_extensions=size)["rom"]
    return model, product.apply_inverse(rhs.array).inner(rhs.array).item() ** 0.5
