"""The classical reduced basis method, on one rank: what the sketches are measured against.

Vectors are columns. The residual of the coordinates a is a combination of the load terms and of
the images Aᵢuⱼ, with the weights that `Points.weights` gives.
"""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import linalg, sparse


class Points(NamedTuple):
    """Parameter values, as the coefficients of the operator (count, m) and load (count, l)."""

    theta: np.ndarray
    phi: np.ndarray

    def weights(self, coordinates):
        """The residuals' weights (l + r·m, count), for coordinates (r, count)."""
        images = coordinates[:, None] * self.theta.T
        return np.vstack([self.phi.T, -images.reshape(-1, len(self.theta))])

    def matrices(self, products):
        """A_r(μ), (count, r, r), from the products of test vectors with the residual's terms."""
        size, loads = len(products), self.phi.shape[1]
        blocks = products[:, loads:].reshape(size, size, -1)
        return np.tensordot(self.theta, blocks, (1, 2))

    def galerkin(self, products):
        """The coordinates whose residual is orthogonal to the test vectors."""
        loads = self.phi @ products[:, : self.phi.shape[1]].T
        return np.linalg.solve(self.matrices(products), loads[..., None])[..., 0].T

    def normal_matrices(self, gram):
        """(A(μ)U)ᴴ R⁻¹ A(μ)U, (count, r, r), from the Gram matrix of the residual's terms."""
        terms, loads = self.theta.shape[1], self.phi.shape[1]
        size = (len(gram) - loads) // terms
        pairs = self.theta.conj()[:, :, None] * self.theta[:, None]
        blocks = gram[loads:, loads:].reshape(size, terms, size, terms)
        return np.tensordot(pairs, blocks, ((1, 2), (1, 3)))

    def minres(self, gram):
        """The coordinates of least residual."""
        count, terms, loads = *self.theta.shape, self.phi.shape[1]
        products = (self.phi @ gram[loads:, :loads].T).reshape(count, -1, terms)
        right = products @ self.theta.conj()[..., None]
        return np.linalg.solve(self.normal_matrices(gram), right)[..., 0].T


class FullSystem:
    """The affine terms of some forms, for a problem with one output that has no parameter."""

    def __init__(self, forms):
        self.forms = forms
        self.operators = [_to_scipy(matrix) for matrix in forms.operator.tensors]
        self.loads = np.array([vector.array_r for vector in forms.load.tensors]).T
        self.inner_product = _to_scipy(forms.inner_product).real
        ((self.output_name, output),) = forms.outputs.items()
        weights = output.coefficients(np.ones((1, *forms.parameters["kappa"])))[0]
        self.output = weights @ np.array([vector.array_r for vector in output.tensors])
        self._free = np.flatnonzero(sum(abs(matrix) for matrix in self.operators).diagonal())
        # PETSc's factorisation is far faster than SciPy's in 3D.
        self._solver = _solver(self._free_part(self.inner_product), "preonly", "cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):
            self._solver.getPC().setFactorSolverType("mumps")

    def _free_part(self, matrix):
        part = matrix[self._free][:, self._free].sorted_indices()
        csr = part.indptr, part.indices, part.data.astype(PETSc.ScalarType)
        return PETSc.Mat().createAIJ(part.shape, csr=csr, comm=MPI.COMM_SELF)

    def points(self, mu):
        return Points(self.forms.operator.coefficients(mu), self.forms.load.coefficients(mu))

    def riesz(self, functionals):
        """R⁻¹ on each column."""
        result = np.zeros_like(functionals, order="C")
        for start in range(0, functionals.shape[1], 32):
            block = np.asfortranarray(functionals[self._free, start : start + 32])
            loads = PETSc.Mat().createDense(block.shape, array=block, comm=MPI.COMM_SELF)
            solutions = loads.duplicate()
            self._solver.matSolve(loads, solutions)
            result[self._free, start : start + 32] = solutions.getDenseArray()
        return result

    def solutions(self, rb, mu):
        """The full ones. Those of the block skip the assembly, which takes most of `solve_full`."""
        if rb.forms.function_space.mesh.topology.dim < 3 or len(mu) == 1:
            return np.array([rb.solve_full(value).x.array for value in mu]).T
        terms = [self._free_part(matrix) for matrix in self.operators]
        matrix, points = self._free_part(sum(map(abs, self.operators))), self.points(mu)
        solver, (x, b) = _solver(matrix, "cg", "gamg"), matrix.createVecs()
        solver.setTolerances(rtol=1e-9)
        solver.setInitialGuessNonzero(True)
        solutions = (rb.evaluate(mu).coefficients @ basis_vectors(rb).T).T
        for solution, theta, phi in zip(solutions.T, *points, strict=True):
            matrix.zeroEntries()
            for weight, term in zip(theta, terms, strict=True):
                matrix.axpy(weight, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            x.array[:], b.array[:] = solution[self._free], self.loads[self._free] @ phi
            solver.solve(b, x)
            solution[self._free] = x.array
        return solutions

    def products(self, left, right):
        return (self.inner_product @ left).conj().T @ right

    def norms(self, vectors):
        return np.sqrt(np.vecdot(vectors, self.inner_product @ vectors, axis=0).real)

    def residual_representers(self, points, vectors):
        """R⁻¹(b(μ) - A(μ)x) for one vector x at each point, with no expansion."""
        terms = zip(self.operators, points.theta.T, strict=True)
        return self.riesz(self.loads @ points.phi.T - sum(A @ vectors * t for A, t in terms))


class ClassicalModel:
    """An orthonormal basis U with every product of the classical offline stage.

    Attributes:
        basis: U, (n, r).
        representers: R⁻¹ of the residual's terms, (n, l + r·m).
        products: The products of U with those terms.
        gram: Their products with each other in U′.
    """

    def __init__(self, system, capacity):
        self.system = system
        length, loads = system.loads.shape
        self._terms = np.empty(
            (length, loads + capacity * len(system.operators)), system.loads.dtype, order="F"
        )
        self._terms[:, :loads] = system.riesz(system.loads)
        self.basis = system.loads[:, :0]
        self.representers = self._terms[:, :loads]
        self.products = np.empty((0, loads), system.loads.dtype)
        self.gram = system.loads.conj().T @ self.representers

    @classmethod
    def on(cls, system, rb):
        """The model on the basis of `rb`. Its first i vectors span what those of `rb` do."""
        model = cls(system, rb.size)
        model.extend(basis_vectors(rb))
        return model

    def extend(self, vectors):
        system, known = self.system, len(self.gram)
        for _ in range(2):
            vectors = vectors - self.basis @ system.products(vectors, self.basis).conj().T
            triangle = linalg.cholesky(system.products(vectors, vectors))
            vectors = linalg.solve_triangular(triangle, vectors.T, trans="T").T
        images = np.stack([A @ vectors for A in system.operators], axis=2).reshape(len(vectors), -1)
        self._terms[:, known : known + images.shape[1]] = system.riesz(images)
        self.representers = self._terms[:, : known + images.shape[1]]
        self.products = np.vstack(
            [
                np.hstack([self.products, (images.conj().T @ self.basis).conj().T]),
                system.products(vectors, self.representers),
            ]
        )
        rows = images.conj().T @ self.representers
        self.gram = np.block([[self.gram, rows[:, :known].conj().T], [rows]])
        self.basis = np.hstack([self.basis, vectors])

    def coordinates(self, vectors):
        """Those of the orthogonal projection on the basis."""
        return self.system.products(self.basis, vectors)

    def residual_norms(self, points, coordinates):
        """By the expanded square, which is good to about 1e-7 of the load's norm."""
        weights = points.weights(coordinates)
        gram = self.gram[: len(weights), : len(weights)]
        return np.sqrt(np.abs(np.vecdot(weights, gram @ weights, axis=0)))

    def load_norms(self, points):
        return self.residual_norms(points, np.empty((0, len(points.theta))))


def basis_vectors(rb):
    return np.array([rb.basis_function(index).x.array for index in range(rb.size)]).T


def _solver(matrix, method, preconditioner):
    solver = PETSc.KSP().create(MPI.COMM_SELF)
    solver.setOperators(matrix)
    solver.setType(method)
    solver.getPC().setType(preconditioner)
    solver.setErrorIfNotConverged(True)
    return solver


def _to_scipy(matrix):
    indptr, indices, values = matrix.getValuesCSR()
    return sparse.csr_array((values, indices, indptr), matrix.getSize())
