"""Stokes flow through a channel with a bend of any length and any sideways shift.

The mesh never moves. The shape is a map from the straight channel, and the forms are pulled back
through its Jacobian with inv(J) and det(J), as on paper. The saddle point needs no supremizers,
because the model minimises the residual.

    python demos/stokes.py
    mpiexec -n 2 python demos/stokes.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner, tr

from dolfinx_sketchmor import (
    DirichletProfile,
    ParameterRanges,
    ParametricForms,
    PointValue,
    SketchedReducedBasis,
    Uniform,
)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
cells, training_size = (4, 200) if options.quick else (24, 1000)

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. Taylor-Hood elements on the reference channel [0, 3] × [0, 1].
channel = mesh.create_rectangle(comm, [[0, 0], [3, 1]], [3 * cells, cells])
velocity = element("Lagrange", "triangle", 2, shape=(2,))
W = fem.functionspace(channel, mixed_element([velocity, element("Lagrange", "triangle", 1)]))
(u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(channel)
length, shift, flow = (fem.Constant(channel, default_scalar_type(value)) for value in (1, 0, 1))

# 2. The middle third is stretched to `length` and sheared by `shift`; the rest moves rigidly.
bend = ufl.as_matrix([[length, 0], [shift, 1]])
in_bend = abs(x[0] - 1.5) < 0.5


def stokes(J):
    Du, Dv = grad(u) * ufl.inv(J), grad(v) * ufl.inv(J)
    return (inner(Du, Dv) - inner(p, tr(Dv)) - inner(tr(Du), q)) * ufl.det(J)


a = ufl.conditional(in_bend, stokes(bend), stokes(ufl.Identity(2))) * dx

# 3. The inflow is a profile with a parameter in it. It is met exactly at any basis size.
V, _ = W.sub(0).collapse()
walls = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[1] * (1 - x[1]), 0))
inlet = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: np.isclose(x[0], 0))
bcs = [
    fem.dirichletbc(fem.Function(V), walls, W.sub(0)),
    DirichletProfile(ufl.as_vector([6 * flow * x[1] * (1 - x[1]), 0]), inlet, W.sub(0)),
]

parameters = {"length": length, "shift": shift, "flow": flow}
forms = ParametricForms(a, 0, parameters, bcs=bcs, outputs={"pressure": PointValue(p, (0, 0.5))})
say(forms)

# 4. Train, and compare with full solves at values that training never saw.
ranges = ParameterRanges(
    {"length": Uniform(0.5, 2), "shift": Uniform(-0.5, 0.5), "flow": Uniform(0.5, 2)}
)
rb = SketchedReducedBasis(forms, ranges.sample(training_size), error_tol=1e-4)
say(rb, rb.validate(ranges.sample(5, seed=1)))

# 5. What a bend costs. Without one, Poiseuille's law gives 12 × flow × the whole length, 42.
shifts = np.array([0, 0.2, 0.4])
mu = {"length": 1.5, "shift": shifts, "flow": 1}
pressures = rb.evaluate(mu).outputs["pressure"].real
say(*(f"shift {s}: inlet pressure {value:.4f}" for s, value in zip(shifts, pressures, strict=True)))

options.output.mkdir(parents=True, exist_ok=True)
rb.write(options.output / "stokes.pvd", mu)
say(f"Wrote stokes.pvd, on the reference channel, to {options.output}/")
