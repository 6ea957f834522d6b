"""Problems as FEniCS users write them. Compiling is slow, so each has several features."""

from dataclasses import dataclass
from functools import cache, cached_property

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element, quadrature_element, real_element
from dolfinx import default_scalar_type, fem, geometry, mesh
from problems import Problem, block_measure, bottom_measure, constant, side_dofs, side_facets
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from dolfinx_sketchmor import DirichletProfile, ParametricForms, PointValue

COMM = MPI.COMM_WORLD


def square(cells=6, cell_type=mesh.CellType.triangle):
    return mesh.create_unit_square(COMM, cells, cells, cell_type)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def function(V, formula):
    result = fem.Function(V)
    result.interpolate(formula)
    return result


def subspace_dofs(W, collapsed, *sides):
    facets = np.unique(np.concatenate([side_facets(W.mesh, *side) for side in sides]))
    return fem.locate_dofs_topological((W, collapsed), W.mesh.topology.dim - 1, facets)


def relative_error(found, expected, dofs=slice(None)):
    """In the maximum norm, ghosts included."""
    pair = (found.x.array - expected.x.array)[dofs], expected.x.array[dofs]
    error, size = (COMM.allreduce(np.abs(each).max(initial=0), MPI.MAX) for each in pair)
    return error / size


def field_errors(found, expected):
    V = expected.function_space
    if not V.ufl_element().is_mixed:
        return [relative_error(found, expected)]
    fields = (np.unique(V.sub(index).dofmap.list) for index in range(V.num_sub_spaces))
    return [relative_error(found, expected, dofs) for dofs in fields]


def point_value(solution, output):
    domain, point = solution.function_space.mesh, np.zeros((1, 3))
    point[0, : len(output.point)] = output.point
    tree = geometry.bb_tree(domain, domain.topology.dim)
    candidates = geometry.compute_collisions_points(tree, point)
    cells = geometry.compute_colliding_cells(domain, candidates, point).links(0)[:1]
    fields = solution.split() if solution.ufl_element().is_mixed else [solution]
    values = [field.eval(point, cells).ravel() for field in fields if len(cells)]
    index = int(output.component.ufl_operands[1][0]) if solution.ufl_shape else 0
    return next(np.concatenate(found)[index] for found in COMM.allgather(values) if found)


def assert_reduces(problem, rb, mu_test=None):
    """Solutions and outputs are LinearProblem's, at values that training did not see."""
    assert rb.converged
    for mu in problem.sample(3, seed=1) if mu_test is None else mu_test:
        expected = problem.reference(mu)
        assert max(field_errors(rb.solve(mu), expected)) < 1e-4
        assert max(field_errors(rb.solve_full(mu), expected)) < 1e-8
        for name, value in rb.evaluate(mu).outputs.items():
            if isinstance(problem.outputs[name], PointValue):
                exact = point_value(expected, problem.outputs[name])
            else:
                exact = problem.reference_output(name, expected)
            np.testing.assert_allclose(value, exact, rtol=1e-4, err_msg=name)


@dataclass
class ProfileProblem(Problem):
    """The last condition is a Function for LinearProblem, and a profile for ParametricForms."""

    profile: DirichletProfile = None
    values: fem.Function = None
    formula: object = None

    @cached_property
    def forms(self):
        bcs = [*self.bcs[:-1], self.profile]
        return ParametricForms(self.a, self.L, self.parameters, bcs=bcs, outputs=self.outputs)

    def reference(self, mu):
        self.values.interpolate(lambda x: self.formula(x, mu))
        return super().reference(mu)


@cache
def elasticity():
    """Hexahedra, Lamé constants, variable, diff, derivative, and a parameter on a component."""
    domain = mesh.create_unit_cube(COMM, 3, 2, 2, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    (u, v), state = arguments(V), fem.Function(V)
    E, nu, pull, weight = (constant(domain, value) for value in (2e11, 0.3, 1e-3, 1e8))
    shear, bulk = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    strain = ufl.variable(ufl.sym(grad(state)))
    stress = ufl.diff(shear * ufl.tr(strain * strain) + bulk / 2 * ufl.tr(strain) ** 2, strain)
    gauss = dx(degree=2)
    a = ufl.derivative(inner(stress, grad(v)) * gauss, state, u)
    return Problem(
        a,
        inner(ufl.as_vector([0, 0, -weight]), v) * gauss,
        {"E": E, "nu": nu, "pull": pull, "weight": weight},
        low=[1e11, 0.1, 1e-4, 1e7],
        high=[3e11, 0.45, 1e-3, 1e8],
        bcs=[
            fem.dirichletbc(np.zeros(3, default_scalar_type), side_dofs(V, 0, 0), V),
            fem.dirichletbc(pull, side_dofs(V.sub(0), 0, 1), V.sub(0)),
        ],
        outputs={"energy": a, "tip": PointValue(u[2], (0.9, 0.3, 0.6))},
    )


@cache
def supg():
    """lhs and rhs, a direction used twice and on facets, and four overlapping conditions."""
    domain = square()
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), x, n = arguments(V), ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    angle, peclet, wall = (constant(domain, 1) for _ in range(3))
    b, source = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)]), function(V, lambda x: 1 + x[0])
    residual = dot(b, grad(u)) - source
    F = (inner(grad(u), grad(v)) / peclet + inner(residual, v)) * dx
    F += ufl.CellDiameter(domain) / 2 * inner(residual, dot(b, grad(v))) * dx
    F += dot(b, n) * inner(u - x[1], v) * ds
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 0.2)
    return Problem(
        *ufl.system(F),
        {"angle": angle, "peclet": peclet, "wall": wall},
        low=[0.2, 2, -1],
        high=[1.2, 20, 1],
        bcs=[
            fem.dirichletbc(default_scalar_type(0.5), side_dofs(V, 1, 1), V),
            fem.dirichletbc(wall, side_dofs(V, 0, 0), V),
            fem.dirichletbc(function(V, lambda x: 2 - x[0] ** 2), side_dofs(V, 1, 0)),
            fem.dirichletbc(constant(domain, -3), corner, V),
        ],
        outputs={"outflow": dot(b, n) * u * ds},
    )


@cache
def rod():
    """Intervals, degree 4, conditionals, powers of sums, and the derivative of a product."""
    domain = mesh.create_unit_interval(COMM, 10)
    V = fem.functionspace(domain, ("Lagrange", 4))
    (u, v), (x,) = arguments(V), ufl.SpatialCoordinate(domain)
    mu, switched_off = constant(domain, [1, 1]), constant(domain, 0)
    first, second = ufl.real(mu[0]), ufl.real(mu[1])
    kappa = ufl.conditional(x < 0.5, mu[0], 1 / mu[1]) + (1 + mu[0] * x) ** 3
    reaction = ufl.conditional(first > second, mu[0] * x, 2) + ufl.max_value(first, 1)
    reaction += ufl.conditional(ufl.real(switched_off) > 0, 1 / switched_off, 0)
    a = kappa * inner(grad(u), grad(v)) + inner(((1 + mu[1] * x) * u).dx(0) + reaction * u, v)
    L = inner(abs(mu[1] * (x - 0.3)) + x / (mu[0] * (1 + x)), v) * dx + inner(mu[1], v) * ds
    bcs = [fem.dirichletbc(default_scalar_type(1), side_dofs(V, 0, 0), V)]
    return Problem(a * dx, L, {"mu": mu}, 0.5, 2, bcs, {"compliance": L})


def curved_square(cells):
    """The unit square in second-order triangles, with its inside and two sides bent."""
    width = 2 * cells + 1
    points = np.stack(np.divmod(np.arange(width**2), width), axis=1) / (width - 1)
    points[:, 1] += 0.1 * np.sin(np.pi * points[:, 0])
    corners = np.add.outer(2 * width * np.arange(cells), 2 * np.arange(cells)).ravel()
    lower = np.array([0, 2 * width, 2, width + 1, 1, width])
    nodes = np.vstack([corners[:, None] + lower, corners[:, None] + 2 * width + 2 - lower])
    count = None if COMM.rank == 0 else 0
    geometry = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(COMM, nodes[:count], geometry, points[:count])


@cache
def pull_back():
    """Curved cells with UFL's own quadrature, a matrix Constant, inv(J) and det(J) on each part."""
    domain = curved_square(4)
    V = fem.functionspace(domain, ("Lagrange", 2))
    (u, v), blocks = arguments(V), block_measure(domain)
    width, K = constant(domain, 0.5), constant(domain, np.eye(2))
    a = L = 0
    for tags, J in {
        (1, 3): ufl.as_matrix([[2 * width, 0], [0, 1]]),
        (2, 4): ufl.as_matrix([[2 - 2 * width, 0], [width, 1]]),
    }.items():
        gradient_u, gradient_v = (ufl.inv(J).T * grad(w) for w in (u, v))
        a += inner(K * gradient_u, gradient_v) * ufl.det(J) * blocks(tags)
        L += inner(1, v) * abs(ufl.det(J)) * blocks(tags)
    bcs = [fem.dirichletbc(default_scalar_type(0), side_dofs(V, 0, 0), V)]
    low, high = [0.3, 1, -0.2, -0.2, 1], [0.7, 2, 0.2, 0.2, 2]
    return Problem(a, L, {"width": width, "K": K}, low, high, bcs)


@cache
def taylor_hood():
    domain = square(4)
    velocity = element("Lagrange", "triangle", 2, shape=(2,))
    return fem.functionspace(domain, mixed_element([velocity, element("Lagrange", "triangle", 1)]))


@cache
def stokes():
    """Taylor-Hood, with a Function and a parametric profile on a subspace."""
    W = taylor_hood()
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    viscosity, force, inflow = constant(W.mesh, [1, 1]), constant(W.mesh, 1), constant(W.mesh, 1)
    a = (viscosity[0] + viscosity[1] * x[1]) * inner(grad(u), grad(v))
    a -= inner(p, div(v)) + inner(div(u), q)
    V, _ = W.sub(0).collapse()
    walls, inlet = subspace_dofs(W.sub(0), V, (1, 0), (1, 1)), subspace_dofs(W.sub(0), V, (0, 0))
    values, profile = fem.Function(V), inflow * x[1] * (1 - x[1]) * ufl.as_vector([1, x[1]])
    return ProfileProblem(
        a * dx,
        inner(force * x[0], v[1]) * dx,
        {"viscosity": viscosity, "force": force, "inflow": inflow},
        low=0.5,
        high=2,
        bcs=[
            fem.dirichletbc(fem.Function(V), walls, W.sub(0)),
            fem.dirichletbc(values, inlet, W.sub(0)),
        ],
        outputs={"pressure": PointValue(p, (0.3, 0.4))},
        profile=DirichletProfile(profile, inlet, W.sub(0)),
        values=values,
        formula=lambda x, mu: mu[3] * x[1] * (1 - x[1]) * np.array([1 + 0 * x[1], x[1]]),
    )


@cache
def mixed_elasticity():
    """Nearly incompressible, with blocks that go like E, 1 and 1/E."""
    W = taylor_hood()
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    E, nu, load = (constant(W.mesh, value) for value in (2e11, 0.4, 1))
    a = E / (1 + nu) * inner(ufl.sym(grad(u)), grad(v)) + inner(p, div(v)) + inner(div(u), q)
    a -= (1 + nu) * (1 - 2 * nu) / (E * nu) * inner(p, q)
    V, _ = W.sub(0).collapse()
    bcs = [fem.dirichletbc(fem.Function(V), subspace_dofs(W.sub(0), V, (0, 0)), W.sub(0))]
    L = inner(load * ufl.SpatialCoordinate(W.mesh)[0], v[1]) * dx
    low, high = [1e11, 0.3, 1e7], [3e11, 0.4999, 1e8]
    return Problem(a * dx, L, {"E": E, "nu": nu, "load": load}, low, high, bcs)


@cache
def interior_penalty():
    """DG on quadrilaterals, with facet terms in the operator and the natural inner product."""
    domain = square(4, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("DG", 1))
    (u, v), n, h = arguments(V), ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    contrast, penalty = constant(domain, 1), constant(domain, 20)
    layer = function(fem.functionspace(domain, ("DG", 0)), lambda x: 1.0 * (x[0] > 0.5))
    kappa = 1 + contrast * layer
    a = kappa * inner(grad(u), grad(v)) * dx + penalty * inner(u, v) * bottom_measure(domain)(1)
    a -= (inner(avg(kappa * grad(u)), jump(v, n)) + inner(jump(u, n), avg(kappa * grad(v)))) * dS
    a += penalty * avg(kappa) / avg(h) * inner(jump(u), jump(v)) * dS
    parameters = {"contrast": contrast, "penalty": penalty}
    return Problem(a, inner(layer, v) * dx, parameters, [0.1, 20], [5, 40])


def vector_element(family, derivative, size=1):
    domain = mesh.create_box(COMM, [[0, 0, 0], [size] * 3], [2, 2, 1])
    V = fem.functionspace(domain, (family, 2))
    (u, v), mu = arguments(V), constant(domain, 1)
    a = inner(derivative(u), derivative(v)) * dx + mu * inner(u, v) * dx
    source = function(V, lambda x: np.array([x[1] ** 2, x[0] * x[2], size**2 + x[0] * x[1]]))
    bcs = [fem.dirichletbc(source, side_dofs(V, 0, 0))]
    outputs = {"probe": PointValue(u[1], size * np.array([0.3, 0.62, 0.1]))}
    return Problem(a, inner(source, v) * dx, {"mu": mu}, 0.1 / size**2, 10 / size**2, bcs, outputs)


@cache
def nedelec():
    return vector_element("N1curl", ufl.curl)


@cache
def raviart_thomas():
    return vector_element("RT", div)


@cache
def darcy():
    """Mixed Poisson, whose pressure has no derivative and no diagonal block."""
    domain = square(4)
    fields = [element("RT", "triangle", 1), element("DG", "triangle", 0)]
    W = fem.functionspace(domain, mixed_element(fields))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    k = constant(domain, [1e-12, 1e-12])
    a = ufl.conditional(x[0] < 0.5, 1 / k[0], 1 / k[1]) * inner(u, v)
    a -= inner(p, div(v)) + inner(div(u), q)
    L = inner(1e5 * x[1] * ufl.FacetNormal(domain), v) * ds + inner(1e-7, q) * dx
    return Problem(a * dx, L, {"k": k}, 1e-13, 1e-11)


@cache
def symmetric_stress():
    """A symmetric tensor field in a mixed space, and Real and quadrature Functions as data."""
    domain = square(3)
    stress = element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    displacement = element("Lagrange", "triangle", 1, shape=(2,))
    W = fem.functionspace(domain, mixed_element([stress, displacement]))
    (s, u), (t, v), E = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, 1)
    spring = fem.Function(fem.functionspace(domain, real_element("triangle", ())))
    spring.x.array[:] = 2
    points = fem.functionspace(domain, quadrature_element("triangle", degree=2))
    a = inner(s / E - ufl.sym(grad(u)), t) + inner(s, grad(v)) + spring * inner(u, v)
    L = inner(function(points, lambda x: 1 + x[0] * x[1]), v[0]) * dx
    return Problem(a * dx, L, {"E": E}, 0.1, 10, outputs={"tip": PointValue(u[1], (0.9, 0.2))})


@cache
def surface():
    """A manifold with a lumped mass, springs at vertices and a load with its own rule."""
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    domain = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    V = fem.functionspace(domain, ("Lagrange", 1))
    (u, v), x, mu = arguments(V), ufl.SpatialCoordinate(domain), constant(domain, 1)
    tags = mesh.meshtags(domain, 0, mesh.locate_entities(domain, 0, lambda x: x[0] < 0.1), 3)
    springs = ufl.Measure("dP", domain, subdomain_data=tags)(3)
    rule = {"quadrature_points": np.array([[0.2, 0.3], [0.6, 0.1]]), "quadrature_rule": "custom"}
    rule["quadrature_weights"] = np.array([0.2, 0.3])
    a = inner(grad(u), grad(v)) * dx + mu * inner(u, v) * dx(scheme="vertex", degree=1)
    a += mu**2 * inner(u, v) * springs
    L = inner(ufl.sin(4 * x[2]) + mu * x[1], v) * dx(metadata=rule)
    return Problem(a, L, {"mu": mu}, 0.1, 10, outputs={"top": PointValue(u, (0.3, 0.4, 1))})
