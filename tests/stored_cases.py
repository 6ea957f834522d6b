"""The problems behind the models and reductions in tests/data. They must never change.

`mpiexec -n 2 python tests/stored_cases.py`, in each build, writes the files of the present format
versions that are missing. Files of a released version are never written again.
"""

import json
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import COMPLEX, Problem, always_transposing, constant, side_dofs
from ufl import grad, inner

from dolfinx_sketchmor import NonlinearForms, ParametricForms, SketchedReducedBasis, TimeSteps
from dolfinx_sketchmor.online import model_file
from dolfinx_sketchmor.storage import folder

DATA = Path(__file__).resolve().parent / "data"
BUILD = "complex" if COMPLEX else "real"
MU_TRAIN = np.array(
    [[0.2, 0.3, 0.5], [1.0, 2.0, 2.0], [0.3, 1.7, 1.1], [0.8, 0.5, 1.6], [0.5, 1.1, 0.7]]
) * ([1 + 0.2j, 1, 1j] if COMPLEX else 1)
MU_TEST = (MU_TRAIN[:2] + MU_TRAIN[2:4]) / 2


def square(comm):
    """From arrays, so that neither DOLFINx's generator nor its partitioner names the cells."""
    line = np.array([0, 0.3, 0.55, 1])
    points = np.array([[x, y] for y in line for x in line])
    corners = [4 * row + column for row in range(3) for column in range(3)]
    cells = np.array([[c, c + side, c + 5] for c in corners for side in (1, 4)], np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[own], element, points[own])


def stored_problem(stability=None, interpolated=False, on_cut=False, long=False):
    domain = square(MPI.COMM_WORLD)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    nu, speed, inflow = (constant(domain, 1) for _ in range(3))
    source = ufl.exp(speed * x[0] / 4) if interpolated else 1 + ufl.sqrt(speed) * x[0] * x[1]
    source = source * ufl.sqrt(speed - 1.2) if on_cut else source
    if long:  # Version 1 multiplied this out.
        source = source * sum((speed * x[1]) ** i for i in range(6))
    return Problem(
        (nu * inner(grad(u), grad(v)) + speed * inner(x[1] * u.dx(0), v)) * ufl.dx,
        inner(source, v) * ufl.dx,
        {"nu": nu, "speed": speed, "inflow": inflow},
        None,
        None,
        [fem.dirichletbc(inflow, side_dofs(V, 0, 0), V)],
        {"moment": (x[1] + speed) * u * ufl.dx, "square": inner(u, v) * ufl.dx},
        stability=ufl.real(nu) / 2 if stability == "given" else stability,
    )


def stored_blocks():
    """The forms of blocks on two meshes, with a shape and a misfit."""
    domain = square(MPI.COMM_WORLD)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    edge, edge_map, *_ = mesh.create_submesh(domain, 1, facets)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(own, ("Lagrange", 1)) for own in (domain, edge)))
    (u, m), (v, w), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
    nu, width, level = (constant(domain, 1) for _ in range(3))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))(1)
    dx = ufl.dx(domain)
    return ParametricForms(
        nu * inner(grad(u), grad(v)) * dx + (inner(m, v) + inner(u, w)) * ds,
        inner(x[0], v) * dx + inner(level, w) * ds,
        {"nu": nu, "width": width, "level": level},
        outputs={"misfit": (u - x[1]) ** 2 * dx, "moment": (m + nu) * ds},
        entity_maps=[edge_map],
        shape=[width * x[0], x[1]],
    )


def stored_steps(method):
    """Backward Euler for the greedy, and a scheme with seeds for a POD."""
    V = fem.functionspace(square(MPI.COMM_WORLD), ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    nu, level, inflow, t, power = (constant(V.mesh, c) for c in (1, 1, 1, 0, 0))
    u_n, rate, times = fem.Function(V), fem.Function(V), np.array([0.1, 0.2, 0.3, 0.4])
    previous, old = {u_n: u}, 10 * u_n
    if method == "pod":
        previous, old = {u_n: u, rate: 10 * (u - u_n) - rate / 2}, old + rate / 2
    signals = {"power": (power, np.cos(9 * times))}
    return ParametricForms(
        (10 * inner(u, v) + nu * inner(grad(u), grad(v))) * ufl.dx,
        inner(old + power * x[0] + t * level * x[1] ** 2, v) * ufl.dx,
        {"nu": nu, "level": level, "inflow": inflow},
        bcs=[fem.dirichletbc(inflow, side_dofs(V, 0, 0), V)],
        outputs={"moment": x[1] * u * ufl.dx, "change": inner(u - u_n, u - u_n) * ufl.dx},
        time=TimeSteps(times, previous, t=t, initial={u_n: level * x[1] + x[0]}, signals=signals),
    )


def stored_residual(method):
    """A stationary problem for the greedy, and backward Euler for a POD."""
    V = fem.functionspace(square(MPI.COMM_WORLD), ("Lagrange", 1))
    u, u_n, v, x = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(V.mesh),
    )
    nu, level, inflow, t = (constant(V.mesh, c) for c in (1, 1, 1, 0))
    F = (nu * inner(grad(u), grad(v)) + inner(x[0] * u**3 - level * x[1], v)) * ufl.dx
    F += inner(u**2, v) * ufl.ds
    time = None
    if method == "pod":
        F += inner(10 * (u - u_n) - t, v) * ufl.dx
        time = TimeSteps([0.1, 0.2, 0.3], {u_n: u}, t=t, initial={u_n: level * x[1]})
    return NonlinearForms(
        F,
        u,
        {"nu": nu, "level": level, "inflow": inflow},
        bcs=[fem.dirichletbc(inflow, side_dofs(V, 0, 0), V)],
        outputs={"moment": x[1] * u * ufl.dx, "square": u**2 * ufl.dx},
        time=time,
    )


# By name: the arguments of the problem and of the training, and whether the folder is kept too.
CASES = {
    "minres": ({}, {"dual": "improved"}, True),
    "pod": ({"stability": "scm"}, {"method": "pod", "projection": "galerkin"}, True),
    "given": ({"stability": "given"}, {"projection": "sketched_galerkin"}, False),
    "interpolated": ({"interpolated": True}, {}, True),
    "transposed": ({"stability": "given"}, {"projection": "galerkin", "sketch_size": None}, True),
    "long-interpolated": ({"interpolated": True, "long": True}, {}, True),
    "cut": ({"on_cut": True}, {}, False),
}


def answers(model):
    result = model.evaluate(MU_TEST)
    found = {"mu": MU_TEST} | vars(result)
    for key in ("outputs", "output_bounds", "output_error_estimates"):
        found |= {f"{key}.{name}": value for name, value in (found.pop(key) or {}).items()}
    return {
        key: None if value is None else [np.real(value).tolist(), np.imag(value).tolist()]
        for key, value in found.items()
    }


def write(name, arguments, options, keep_folder):
    model_path = DATA / f"model_v{model_file.VERSION}_{BUILD}_{name}.npz"
    folder_path = DATA / f"reduction_v{folder.VERSION}_{BUILD}_{name}"
    forms = stored_problem(**arguments).forms
    options = {"tol": 0, "max_size": 2, "reserve": 3, "sketch_size": 32} | options
    with always_transposing() if name == "transposed" else nullcontext():
        rb = SketchedReducedBasis(forms, MU_TRAIN, **options)
    if "interpolated" not in name:
        rb.certify(0.01)
    save(rb, model_path, *[folder_path] * keep_folder)


def save(rb, *paths):
    for path, item in zip(paths, [rb.model, rb], strict=False):
        if not MPI.COMM_WORLD.allreduce(path.exists(), MPI.LOR):
            item.save(path)
            if MPI.COMM_WORLD.rank == 0:
                path.with_suffix(".json").write_text(json.dumps(answers(rb.model)) + "\n")


if __name__ == "__main__":
    for name in ["minres", "cut"] if COMPLEX else ["pod"]:
        write(name, *CASES[name])
    for method in ("greedy", "pod"):
        options = {"tol": 0, "max_size": 3, "reserve": 5, "sketch_size": 50, "method": method}
        rb = SketchedReducedBasis(stored_steps(method), MU_TRAIN, **options)
        if method == "greedy":
            rb.certify(0.1)
        model_path = DATA / f"model_v{model_file.VERSION}_{BUILD}_steps-{method}.npz"
        save(rb, model_path, DATA / f"steps_v{folder.VERSION}_{BUILD}_{method}")
        rb = SketchedReducedBasis(stored_residual(method), MU_TRAIN, **options)
        model_path = DATA / f"model_v{model_file.VERSION}_{BUILD}_nonlinear-{method}.npz"
        save(rb, model_path, DATA / f"nonlinear_v{folder.VERSION}_{BUILD}_{method}")
    save(
        SketchedReducedBasis(
            stored_blocks(), MU_TRAIN, tol=0, max_size=2, reserve=3, sketch_size=32
        ),
        DATA / f"model_v{model_file.VERSION}_{BUILD}_blocks.npz",
        DATA / f"blocks_v{folder.VERSION}_{BUILD}",
    )
