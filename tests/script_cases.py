"""One `Script` for each way to state a problem. Compiling is slow, so each has several features."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh
from form_cases import arguments
from problems import COMPLEX, DIRECT, constant, integral
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump
from user_scripts import Script, boundary_dofs, tags_of

from dolfinx_sketchmor import DirichletProfile, Piecewise, PointLoad, PointValue

WORLD = MPI.COMM_WORLD
TURN = 1 + 0.5j if COMPLEX else 1
SINGULAR = {"petsc_options": DIRECT | {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-10}}


def square(comm, cells=4, kind=mesh.CellType.triangle):
    domain = mesh.create_unit_square(comm, cells, cells, kind)
    return domain, ufl.SpatialCoordinate(domain)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def clamped(V, *where):
    return fem.dirichletbc(fem.Function(V), boundary_dofs(V, *where))


def zero_mean(block):
    def finish(solution):
        u = solution[block]
        u.x.array[:] -= integral(u * dx) / integral(1 * dx(u.function_space.mesh))

    return finish


def new_cavity(comm):
    domain, x = square(comm)
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    (u, v), (p, q) = arguments(V), arguments(Q)
    nu, drag, lid = constant(domain, 1), constant(domain, 1), constant(domain, [TURN, 0])
    a = [
        [(nu * inner(grad(u), grad(v)) + drag * inner(u, v)) * dx, -inner(p, div(v)) * dx],
        [-inner(div(u), q) * dx, None],
    ]
    L = [inner(ufl.as_vector([0, x[0]]), v) * dx, ufl.ZeroBaseForm((q,))]
    top = fem.dirichletbc(lid, boundary_dofs(V, side(1, 1)), V)
    outputs = {
        "work": L,
        "both": x[0] * p * dx + u[0] * ds,
        "probe": PointValue(p, (0.8, 0.7)),
        "square": inner(p - 1, p - 1) * dx,
    }
    options = {
        "bcs": [top, clamped(V, lambda x: x[1] < 0.99 + np.abs(x[0] - 0.5) // 0.5)],
        "outputs": outputs,
    }
    script = Script(a, L, {"nu": nu, "drag": drag}, [0.5, 1], [2, 50], options)
    script.finish, script.plain = zero_mean(1), SINGULAR
    return script, domain, x


@cache
def cavity(comm=WORLD):
    """Nested lists with None and ZeroBaseForm, and the pressure of an enclosed flow."""
    return new_cavity(comm)[0]


@cache
def multiplier(comm=WORLD):
    """A MixedFunctionSpace as it is, with a Real element."""
    domain, x = square(comm)
    spaces = (fem.functionspace(domain, e) for e in (("P", 2), real_element("triangle", ())))
    W = ufl.MixedFunctionSpace(*spaces)
    (u, c), (v, d), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, [1, 1])
    a = ((1 + k[0] * x[0]) * inner(grad(u), grad(v)) + inner(c, v) + inner(u, d)) * dx
    L = inner(TURN * x[1] ** 2, v) * dx + inner(k[1], d) * dx
    plain = {"a": ufl.extract_blocks(a), "L": ufl.extract_blocks(L)}
    outputs = {"sum": (c + x[0] * u) * dx, "energy": a}
    return Script(a, L, {"k": k}, 0.5, 3, {"outputs": outputs}, plain=plain)


def new_boundary_multiplier(comm):
    domain, x = square(comm)
    facets = mesh.locate_entities_boundary(domain, 1, side(1, 1))
    edge, edge_map, *_ = mesh.create_submesh(domain, 1, facets)
    V, M = fem.functionspace(domain, ("P", 2)), fem.functionspace(edge, ("P", 1))
    (u, v), (m, w), k = arguments(V), arguments(M), constant(domain, 1)
    top = ufl.Measure("ds", domain, subdomain_data=tags_of(domain, side(1, 1), 1))(1)
    g = fem.Function(M)
    a = [
        [(inner(grad(u), grad(v)) + k * inner(u, v)) * dx, inner(m, v) * top],
        [inner(u, w) * top, None],
    ]
    L = [inner(1, v) * dx, inner(g, w) * top]
    options = {
        "entity_maps": [edge_map],
        "data": {g: TURN * ufl.sin(k * x[0])},
        "outputs": {"flux": m * dx(edge)},
    }
    script = Script(a, L, {"k": k}, 0.5, 2, options)
    script.prepare = lambda mu: g.interpolate(lambda x: TURN * np.sin(mu[0] * x[0]))
    return script, (domain, edge), x


@cache
def boundary_multiplier(comm=WORLD):
    """A multiplier on a submesh of facets, with data on it that are not separable."""
    return new_boundary_multiplier(comm)[0]


@cache
def two_domains(comm=WORLD):
    """Two submeshes coupled across an interface; both float, and a material lives on one."""
    domain, x = square(comm)
    cells = tags_of(domain, lambda x: 1 + (x[0] > 0.5))
    (left, to_left, *_), (right, to_right, *_) = (
        mesh.create_submesh(domain, 2, cells.find(tag)) for tag in (1, 2)
    )
    facets = tags_of(domain, side(0, 0.5), 1).find(1)
    domain.topology.create_connectivity(2, 1)
    pairs = fem.compute_integration_domains(
        fem.IntegralType.interior_facet, domain.topology, facets
    )
    pairs = pairs.reshape(-1, 2, 2)
    is_swapped = cells.values[pairs[:, 0, 0]] == 2
    pairs[is_swapped] = pairs[is_swapped, ::-1]
    gamma = ufl.Measure("dS", domain, subdomain_data=[(1, pairs.ravel())])(1)
    own = ufl.Measure("dx", domain, subdomain_data=cells)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(part, ("P", 1)) for part in (left, right)))
    (u, w), (v, z), h = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, 1)
    kappa = fem.Function(fem.functionspace(left, ("DG", 0)))
    a = kappa * inner(grad(u), grad(v)) * own(1) + inner(grad(w), grad(z)) * own(2)
    a += h * kappa("+") * inner(u("+") - w("-"), v("+") - z("-")) * gamma
    L = inner(TURN * x[1], v) * own(1) - inner(TURN * (1 - x[1]), z) * own(2)
    parameters = {"h": h, "kappa": Piecewise(kappa, tags_of(left, lambda x: 1 + (x[1] > 0.5)))}
    options = {"entity_maps": [to_left, to_right], "outputs": {"right": w * own(2)}}

    def finish(solution):
        mean = sum(integral(each * dx) for each in solution)
        for each in solution:
            each.x.array[:] -= mean

    blocks = ufl.extract_blocks(a), ufl.extract_blocks(L)
    return Script(*blocks, parameters, 0.5, 3, options, finish=finish, plain=SINGULAR)


@cache
def data_on_a_submesh(comm=WORLD):
    """One space, with a Function of a submesh inside a factor that is not separable."""
    domain, _ = square(comm)
    cells = tags_of(domain, lambda x: x[0] < 0.5)
    part, to_part, *_ = mesh.create_submesh(domain, 2, cells.find(1))
    V, f = fem.functionspace(domain, ("P", 1)), fem.Function(fem.functionspace(part, ("P", 1)))
    f.interpolate(lambda x: x[0] + x[1] ** 2)
    (u, v), k, own = arguments(V), constant(domain, 1), dx(domain, subdomain_data=cells)
    a = inner(grad(u), grad(v)) * own + ufl.exp(k * f) * inner(u, v) * own(1)
    options = {"entity_maps": [to_part], "outputs": {"weighted": f * u * own(1)}}
    return Script(a, inner(TURN * k * f, v) * own(1), {"k": k}, 0.5, 2, options)


@cache
def hybridised(comm=WORLD):
    """Discontinuous cells, glued by a field on all facets, with a profile on that."""
    domain, x = square(comm, 3)
    domain.topology.create_entities(1)
    index_map = domain.topology.index_map(1)
    facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    skeleton, to_skeleton, *_ = mesh.create_submesh(domain, 1, facets)
    V, T = fem.functionspace(domain, ("DG", 1)), fem.functionspace(skeleton, ("DG", 1))
    W = ufl.MixedFunctionSpace(V, T)
    (u, t), (v, s), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(domain, 1)
    cells = domain.topology.index_map(2).size_local
    pairs = np.array(list(np.ndindex(cells, 3)), np.int32).ravel()
    rim, n = ufl.Measure("ds", domain, subdomain_data=[(1, pairs)])(1), ufl.FacetNormal(domain)
    kappa, own = 1 + k * x[0], dx(domain)
    a = kappa * inner(grad(u), grad(v)) * own + 40 * kappa * inner(u - t, v - s) * rim
    a -= kappa * (inner(u - t, dot(grad(v), n)) + inner(dot(grad(u), n), v - s)) * rim
    L = inner(TURN, v) * own + inner(constant(skeleton, 0), s) * dx(skeleton)
    outer = mesh.locate_entities_boundary(domain, 1, side(1, 0))
    skeleton.topology.create_connectivity(1, 1)
    dofs = fem.locate_dofs_topological(T, 1, to_skeleton.sub_topology_to_topology(outer, True))
    g = fem.Function(T)
    options = {
        "entity_maps": [to_skeleton],
        "bcs": [DirichletProfile(k**2 * x[0], dofs, T)],
        "outputs": {"mean": u * own},
    }
    script = Script(ufl.extract_blocks(a), ufl.extract_blocks(L), {"k": k}, 0.5, 3, options)
    script.prepare = lambda mu: g.interpolate(lambda x: mu[0] ** 2 * x[0])
    script.plain = {"bcs": [fem.dirichletbc(g, dofs)]}
    return script


def new_neumann(comm):
    domain, x = square(comm)
    (u, v), k = arguments(fem.functionspace(domain, ("P", 2))), constant(domain, [1, 1])
    a = ufl.conditional(x[0] < 0.5, k[0], 1) * inner(grad(u), grad(v)) * dx
    flux = ufl.as_vector([k[1] * x[0] ** 2, TURN * x[0] * x[1]])
    L = inner(div(flux), v) * dx - inner(dot(flux, ufl.FacetNormal(domain)), v) * ds
    outputs = {"rim": u * ds, "corner": PointValue(u, (1, 1))}
    script = Script(a, L, {"k": k}, 0.5, 3, {"outputs": outputs})
    script.finish, script.plain = zero_mean(0), SINGULAR
    return script, domain, x


@cache
def neumann(comm=WORLD):
    """A source that the fluxes balance."""
    return new_neumann(comm)[0]


@cache
def free_body(comm=WORLD):
    """Rigid motions, two materials with formulas of them, and point loads that balance."""
    domain, x = square(comm)
    V, cells = fem.functionspace(domain, ("P", 1, (2,))), fem.functionspace(domain, ("DG", 0))
    (u, v), E, nu, pull = (
        arguments(V),
        fem.Function(cells),
        fem.Function(cells),
        constant(domain, 1),
    )
    E.x.array[:], nu.x.array[:] = 2, 0.25
    strain = ufl.sym(grad(u))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2))
    parameters = {
        "E": Piecewise(E, tags_of(domain, lambda x: np.where(x[0] < 0.5, 7, 3))),
        "nu": Piecewise(nu, tags_of(domain, lambda x: x[1] < 0.5)),  # The upper half is data.
        "pull": pull,
    }
    motions = [fem.Function(V) for _ in range(3)]
    formulas = (
        lambda x: (x[0] ** 0, 0 * x[0]),
        lambda x: (0 * x[0], x[0] ** 0),
        lambda x: (-x[1], x[0]),
    )
    for motion, formula in zip(motions, formulas, strict=True):
        motion.interpolate(formula)
    force = ufl.as_vector([TURN * pull**2, 0])
    options = {
        "nullspace": motions,
        "point_loads": [PointLoad(v, (1, 0.5), force), PointLoad(v[0], (0.25, 0.5), -force[0])],
        "outputs": {"stretch": u[0].dx(0) * dx, "stress": stress[0, 0] * x[1] * dx},
    }

    def finish(solution):
        gram = [[integral(inner(b, c) * dx) for b in motions] for c in motions]
        means = [integral(inner(solution[0], c) * dx) for c in motions]
        solution[0].x.array[:] -= np.linalg.solve(gram, means) @ [m.x.array for m in motions]

    corners = tags_of(domain, lambda x: side(1, 0.5)(x) * (side(0, 1)(x) + 2 * side(0, 0.25)(x)), 0)
    dP = ufl.Measure("dP", domain, subdomain_data=corners)
    plain = SINGULAR | {"L": inner(force, v) * dP(1) - inner(force, v) * dP(2)}
    low, high = [1, 1, 0.1, 1], [5, 5, 0.4, 2]
    a = inner(stress, grad(v)) * dx
    return Script(a, 0, parameters, low, high, options, finish=finish, plain=plain)


@cache
def layered_dg(comm=WORLD):
    """A vector material on both sides of facets, in a harmonic mean and in boundary data."""
    domain, x = square(comm)
    V = fem.functionspace(domain, ("DG", 1))
    (u, v), material = arguments(V), fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    kappa, source, n = material[0], fem.Function(V), ufl.FacetNormal(domain)
    mean = 2 * kappa("+") * kappa("-") / (kappa("+") + kappa("-"))
    a = (kappa * inner(grad(u), grad(v)) + inner(u, v)) * dx + 40 * mean * inner(
        jump(u), jump(v)
    ) * dS
    a -= mean * (inner(avg(grad(u)), jump(v, n)) + inner(jump(u, n), avg(grad(v)))) * dS
    parameters = {"material": Piecewise(material, tags_of(domain, lambda x: 1 + (x[0] > 0.5)))}
    options = {"data": {source: TURN * material[1] * x[1]}, "outputs": {"heat": kappa * u * dx}}
    script = Script(a, inner(source, v) * dx, parameters, 0.5, 2, options)
    formula = fem.Expression(TURN * material[1] * x[1], V.element.interpolation_points)
    script.prepare = lambda _: source.interpolate(formula)
    return script


@cache
def incident_wave(comm=WORLD):
    """Data in Nédélec elements under a curl, in the conditions and in a misfit."""
    domain, x = square(comm)
    V, k = fem.functionspace(domain, ("N1curl", 1)), constant(domain, 1)
    (u, v), wave = arguments(V), fem.Function(V)

    def formula(lib, k, x):
        phase = k * (x[0] + x[1] / 2)
        along = lib.exp(1j * phase) if COMPLEX else lib.cos(phase)
        return [-along / 2, along]

    a = (inner(ufl.curl(u), ufl.curl(v)) + k**2 * inner(u, v)) * dx
    L = (k * inner(wave, v) + inner(ufl.curl(wave), v[0])) * dx
    options = {
        "bcs": [fem.dirichletbc(wave, boundary_dofs(V, side(0, 0)))],
        "data": {wave: formula(ufl, k, x)},
        "outputs": {"gap": inner(u - wave, u - wave) * dx, "shifted": (u[1] - wave[0]) * ds},
    }
    script = Script(a, L, {"k": k}, 1, 3, options)
    script.prepare = lambda mu: wave.interpolate(lambda x: np.array(formula(np, mu[0], x)))
    return script


@cache
def profile(comm=WORLD):
    """A profile that is not separable and is singular inside; separable data under an exp."""
    domain, x = square(comm)
    V, k, b = fem.functionspace(domain, ("P", 2)), constant(domain, 1), constant(domain, 1)
    (u, v), g, f, dofs = (
        arguments(V),
        fem.Function(V),
        fem.Function(V),
        boundary_dofs(V, side(1, 0)),
    )
    phase = 1j if COMPLEX else -1
    options = {
        "bcs": [DirichletProfile(ufl.exp(phase * k * x[0]) / (1 - 2 * x[1]), dofs, V)],
        "data": {f: b * ufl.sin(3 * x[1]) + x[0]},
        "outputs": {
            "misfit": (u - f) ** 2 * dx,
            "gap": abs(u - 1) ** 2 * ds,
            "real": ufl.real(u) * dx,
            "mean": u * dx,
        },
    }
    a = ufl.exp(f) * inner(grad(u), grad(v)) * dx
    script = Script(a, inner(f**2, v) * dx, {"k": k, "b": b}, [1, 0], [4, 1], options)

    def prepare(mu):
        g.interpolate(lambda x: np.exp(phase * mu[0] * x[0]))
        f.interpolate(lambda x: mu[1] * np.sin(3 * x[1]) + x[0])

    script.prepare, script.plain = prepare, {"bcs": [fem.dirichletbc(g, dofs)]}
    return script


@cache
def radial_layer(comm=WORLD):
    """inv and det of a full 3 × 3 Jacobian that holds a parameter."""
    domain = mesh.create_box(comm, [[1, 1, 1], [2, 2, 2]], [2, 2, 2])
    V, k = fem.functionspace(domain, ("P", 1)), constant(domain, 1)
    (u, v), x = arguments(V), ufl.SpatialCoordinate(domain)
    r = ufl.sqrt(dot(x, x))
    J = grad(x * (1 + (1j if COMPLEX else 1) * (r - 1) ** 2 / (k * r)))
    metric = ufl.det(J) * ufl.inv(J) * ufl.inv(J).T
    a = (inner(metric * grad(u), grad(v)) + k**2 * ufl.det(J) * inner(u, v)) * dx(degree=2)
    return Script(a, inner(x[0], v) * ds, {"k": k}, 2, 4, {"outputs": {"mean": u * dx}})


CASES = [
    *(cavity, multiplier, boundary_multiplier, two_domains, data_on_a_submesh, hybridised),
    *(neumann, free_body, layered_dg, incident_wave, profile, radial_layer),
]
