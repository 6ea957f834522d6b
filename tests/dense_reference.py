"""A problem as dense NumPy arrays on every rank, to state the paper's formulas with."""

from functools import cache

import numpy as np
import problems
import ufl
from dolfinx import fem
from problems import COMPLEX

from dolfinx_sketchmor.embeddings import KINDS
from dolfinx_sketchmor.offline.sketcher import CHECK_ROWS, Stream, seed_for


class DenseProblem:
    """DOLFINx's own assembly of a problem. Vectors are columns, with an entry for every dof."""

    def __init__(self, problem):
        self.problem, self.comm = problem, problem.V.mesh.comm
        self.map = problem.V.dofmap.index_map
        self.size, self.owned = self.map.size_global, self.map.size_local
        local = np.arange(self.owned + self.map.num_ghosts, dtype=np.int32)
        self.indices = self.map.local_to_global(local)
        fixed = np.zeros(len(local))
        for bc in problem.bcs:
            fixed[bc.dof_indices()[0]] = 1
        self.free = self.gather(fixed) == 0
        self.a, self.L = fem.form(problem.a), fem.form(problem.L)
        indptr, columns, values = problem.forms.inner_product.getValuesCSR()
        rows = np.zeros((self.owned, self.size), values.dtype)
        rows[np.repeat(np.arange(self.owned), np.diff(indptr)), columns] = values
        self.R = self.gather(rows)
        self.riesz = np.zeros_like(self.R)
        self.riesz[np.ix_(self.free, self.free)] = np.linalg.inv(self.R[self.free][:, self.free])

    def gather(self, local):
        return np.concatenate(self.comm.allgather(local[: self.owned]))

    def vector(self, form):
        local = fem.assemble_vector(form).array
        total = np.zeros(self.size, local.dtype)
        np.add.at(total, self.indices, local)
        return self.comm.allreduce(total)

    def at(self, mu):
        """A, the lifting of least norm, and the load less A times the lifting."""
        self.problem.assign(mu)
        local = fem.assemble_matrix(self.a)
        local.scatter_reverse()
        columns = local.index_map(1)
        names = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
        rows = np.zeros((self.owned, self.size), self.R.dtype)
        for row in range(self.owned):
            entries = slice(*local.indptr[row : row + 2])
            rows[row, names[local.indices[entries]]] = local.data[entries]
        A, values = self.gather(rows), np.zeros(len(self.indices), self.R.dtype)
        for bc in self.problem.bcs:
            bc.set(values)
        lifting = self.gather(values)
        lifting -= self.riesz @ self.R @ lifting
        return A, lifting, (self.vector(self.L) - A @ lifting) * self.free

    def solve(self, mu):
        """The solution without its lifting."""
        A, _, b = self.at(mu)
        solution = np.zeros_like(b)
        solution[self.free] = np.linalg.solve(A[self.free][:, self.free], b[self.free])
        return solution

    @cache  # noqa: B019
    def _output_form(self, name):
        form = self.problem.outputs[name]
        (argument,) = form.arguments()
        if argument.number() == 0:
            return fem.form(form), np.asarray
        test = ufl.conj(ufl.TestFunction(self.problem.V))
        return fem.form(ufl.replace(form, {argument: test})), np.conj

    def output(self, name):
        """The l of lᴴu, at the last `mu`."""
        form, transform = self._output_form(name)
        return transform(self.vector(form))

    def theta(self, rows, stream=Stream.WORKING, embedding="sparse_sign"):
        """The matrix of the Θ that seed 0 gives."""
        size = CHECK_ROWS if stream == Stream.CHECK else rows
        theta = self.problem.forms.theta(KINDS[embedding](size, seed_for(0, stream)))
        return theta.apply(np.eye(self.size)[slice(*self.map.local_range)])

    def basis(self, rb):
        return np.transpose([self.gather(rb.basis_function(i).x.array) for i in range(rb.size)])

    def norms(self, columns):
        return np.sqrt(np.vecdot(columns, self.R @ columns, axis=0).real)

    def project(self, projection, U, A, b, theta):
        """The coordinates that each projection is defined to give."""
        if projection == "galerkin":
            return np.linalg.solve(U.conj().T @ A @ U, U.conj().T @ b)
        images, load = theta @ self.riesz @ A @ U, theta @ self.riesz @ b
        if projection == "sketched_minres":
            return np.linalg.lstsq(images, load)[0]
        tests = (theta @ U).conj().T
        return np.linalg.solve(tests @ images, tests @ load)


@cache
def dense(name, cells=8):
    """One instance of each problem for all modules."""
    problem = getattr(problems, name)(cells // 2 if name == "helmholtz" else cells)
    if name != "advection":
        problem.outputs["load"] = problem.L
    return DenseProblem(problem)


def sample(problem, count, seed=0):
    """Parameter values. Those of the advection problem are complex in the complex build."""
    mu = problem.sample(count, seed)
    if COMPLEX and "inflow" in problem.parameters:
        return mu * np.exp(0.3j * np.random.default_rng(seed + 99).uniform(-1, 1, mu.shape))
    return mu


def assert_close(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the largest entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
