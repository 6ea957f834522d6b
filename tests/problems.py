"""Small problems that many tests share, with DOLFINx's own LinearProblem as their reference."""

from dataclasses import dataclass, field
from functools import cached_property
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import grad, inner

from dolfinx_sketchmor import ParametricForms

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "ksp_error_if_not_converged": True,
}


def constant(domain, value):
    return fem.Constant(domain, np.array(value, dtype=default_scalar_type))


def always_transposing():
    """A context in which the sketch is transposed as if that paid on the smallest problem."""
    return mock.patch.multiple("dolfinx_sketchmor.offline.transposing", LEAST_ENTRIES=0, ROW_COST=0)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


@dataclass
class Problem:
    """The arguments of ParametricForms, and a range to sample the flat parameter vector from."""

    a: ufl.Form
    L: ufl.Form
    parameters: dict
    low: object
    high: object
    bcs: list = field(default_factory=list)
    outputs: dict = field(default_factory=dict)
    inner_product: object = None
    stability: object = None

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    @cached_property
    def forms(self):
        names = "bcs", "outputs", "inner_product", "stability"
        options = {name: getattr(self, name) for name in names}
        return ParametricForms(self.a, self.L, self.parameters, **options)

    def sample(self, count, seed=0):
        """Log-uniform where the whole range is positive, else uniform."""
        shape = count, sum(item.value.size for item in self.parameters.values())
        rng = np.random.default_rng(seed)
        if np.all(np.asarray(self.low) > 0):
            return np.exp(rng.uniform(np.log(self.low), np.log(self.high), shape))
        return rng.uniform(self.low, self.high, shape)

    def assign(self, mu):
        for item in self.parameters.values():
            item.value, mu = (
                np.reshape(mu[: item.value.size], item.value.shape),
                mu[item.value.size :],
            )

    @cached_property
    def linear_problem(self):
        return LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=DIRECT, petsc_options_prefix="reference_"
        )

    def reference(self, mu):
        """LinearProblem's solution as a new Function. The Constants are left holding `mu`."""
        self.assign(mu)
        return self.linear_problem.solve().copy()

    def reference_output(self, name, solution):
        """assemble_scalar with `solution` as the trial function, at the Constants' values."""
        form = self.outputs[name]
        value = integral(ufl.replace(form, dict.fromkeys(form.arguments(), solution)))
        is_test_form = [argument.number() for argument in form.arguments()] == [0]
        return np.conj(value) if is_test_form else value

    def norm(self, function, minus=None):
        """The norm of `function - minus` in the forms' inner product."""
        vector = function.x.petsc_vec.copy()
        if minus is not None:
            vector.axpy(-1, minus.x.petsc_vec)
        image = vector.duplicate()
        self.forms.inner_product.mult(vector, image)
        square = abs(image.dot(vector))
        image.destroy()
        vector.destroy()
        return np.sqrt(square)


def factor_rows(factor, block):
    """This rank's rows of Q·block."""
    return np.vstack([np.empty((0, block.shape[1])), *factor.row_blocks(block)])


def unit_mesh(comm, cells, dim):
    if dim == 3:
        return mesh.create_unit_cube(comm, cells, cells, cells)
    return mesh.create_unit_square(comm, cells, cells)


def block_measure(domain):
    """dx with the tags 1 to 2^dim on the equal blocks of the unit square or cube."""
    dim = domain.topology.dim
    index_map = domain.topology.index_map(dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    domain.topology.create_connectivity(dim, dim)
    beyond_half = mesh.compute_midpoints(domain, dim, cells)[:, :dim] > 0.5
    tags = (1 + beyond_half @ 2 ** np.arange(dim)).astype(np.int32)
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, cells, tags))


def side_facets(domain, axis, value):
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(x[axis], value))
    return np.sort(facets)


def side_dofs(V, axis, value):
    facets = side_facets(V.mesh, axis, value)
    return fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)


def bottom_measure(domain):
    """ds with the tag 1 on y = 0."""
    tags = mesh.meshtags(domain, domain.topology.dim - 1, side_facets(domain, 1, 0), 1)
    return ufl.Measure("ds", domain, subdomain_data=tags)


def thermal_block(cells=12, dim=2, comm=MPI.COMM_WORLD, degree=1, **changes):
    """The paper's first example, in 2D unless asked otherwise."""
    domain = unit_mesh(comm, cells, dim)
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, blocks = block_measure(domain), 2**dim
    kappa = constant(domain, np.ones(blocks))
    options = {
        "low": 0.1,
        "high": 10,
        "bcs": [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 1, 1), V)],
        "outputs": {"mean": blocks * u * dx(1)},
        "inner_product": "h1_semi",
    }
    return Problem(
        sum(kappa[i] * inner(grad(u), grad(v)) * dx(i + 1) for i in range(blocks)),
        inner(1, v) * bottom_measure(domain)(1),
        {"kappa": kappa},
        **options | changes,
    )


def advection(cells=12, comm=MPI.COMM_WORLD, **changes):
    """Coercive but not Hermitian, with a parametric load, output and boundary value."""
    domain = unit_mesh(comm, cells, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    nu, speed, inflow = (constant(domain, 1) for _ in range(3))
    options = {
        "low": [0.1, 0.2, 0.5],
        "high": [1, 2, 2],
        "bcs": [fem.dirichletbc(inflow, side_dofs(V, 0, 0), V)],
        "outputs": {"moment": (x[1] + speed) * u * ufl.dx, "outline": x[0] * u * ufl.ds},
    }
    return Problem(
        (nu * inner(grad(u), grad(v)) + speed * inner(x[1] * u.dx(0), v)) * ufl.dx,
        inner(1 + ufl.sqrt(speed) * x[0] * x[1], v) * ufl.dx,
        {"nu": nu, "speed": speed, "inflow": inflow},
        **options | changes,
    )


def helmholtz(cells=12, comm=MPI.COMM_WORLD, **changes):
    """Indefinite, with two wave numbers. The boundary absorbs in the complex build."""
    domain = unit_mesh(comm, cells, 2)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, ds = block_measure(domain), bottom_measure(domain)
    k = constant(domain, [2, 2])
    a = inner(grad(u), grad(v)) * dx - k[0] ** 2 * inner(u, v) * dx((1, 4))
    a -= k[1] ** 2 * inner(u, v) * dx((2, 3))
    # The real problem stays between its first two resonances, at 0 and π.
    options = {"low": 1.0, "high": 2.5, "outputs": {"inflow": u * ds(1)}}
    L = inner(1, v) * ds(1)
    if COMPLEX:
        a, L = a + 6j * inner(u, v) * ds, 12j * L
        options |= {"low": 6.0, "high": 8.0}
    return Problem(a, L, {"k": k}, **options | changes)
