"""A lid-driven cavity over a porous bed, as a block system.

The forms are those of a blocked LinearProblem: a space for each field, and None for the zero
block. The flow is enclosed, so its pressure is fixed only up to a constant. Nothing needs to be
said about that: the pressure comes with zero mean.

    python demos/cavity.py
    mpiexec -n 2 python demos/cavity.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, grad, inner

from dolfinx_sketchmor import (
    LogUniform,
    ParameterRanges,
    ParametricForms,
    Piecewise,
    PointValue,
    SketchedReducedBasis,
    Uniform,
)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
cells, training_size = (16, 200) if options.quick else (64, 1000)

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. Taylor-Hood elements, in two spaces.
box = mesh.create_unit_square(comm, cells, cells)
V, Q = fem.functionspace(box, ("Lagrange", 2, (2,))), fem.functionspace(box, ("Lagrange", 1))
u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)

# 2. The bed has two layers, with the tags 1 and 2. Above it, the drag stays zero.
bed = mesh.locate_entities(box, 2, lambda x: x[1] < 0.5 + 1e-9)
box.topology.create_connectivity(2, 2)
is_upper = mesh.compute_midpoints(box, 2, bed)[:, 1] > 0.25
layers = mesh.meshtags(box, 2, bed, (1 + is_upper).astype(np.int32))
drag = fem.Function(fem.functionspace(box, ("DG", 0)), name="drag")

# 3. The Brinkman equations. Row i has the test function of field i.
a = [
    [(inner(grad(u), grad(v)) + drag * inner(u, v)) * dx, -inner(p, div(v)) * dx],
    [-inner(div(u), q) * dx, None],
]
L = [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))]

# 4. The lid slides along. The walls come last, so that they hold at the corners.
speed = fem.Constant(box, default_scalar_type(1))
top = mesh.locate_entities_boundary(box, 1, lambda x: np.isclose(x[1], 1))
walls = mesh.locate_entities_boundary(box, 1, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1], 0))
still = np.zeros(2, default_scalar_type)
bcs = [
    fem.dirichletbc(still, fem.locate_dofs_topological(V, 1, top), V),
    fem.dirichletbc(speed, fem.locate_dofs_topological(V.sub(0), 1, top), V.sub(0)),
    fem.dirichletbc(still, fem.locate_dofs_topological(V, 1, walls), V),
]

outputs = {"backflow": PointValue(u[0], (0.5, 0.5)), "bed_loss": drag * inner(u, v) * dx}
parameters = {"drag": Piecewise(drag, layers), "speed": speed}
forms = ParametricForms(a, L, parameters, bcs=bcs, outputs=outputs)
say(forms)

# 5. Train, and compare with full solves at values that training never saw.
ranges = ParameterRanges({"drag": LogUniform(0.1, 1000, shape=2), "speed": Uniform(0.5, 2)})
rb = SketchedReducedBasis(forms, ranges.sample(training_size), error_tol=1e-4)
say(rb, rb.validate(ranges.sample(5, seed=1)))

# 6. A denser bed chokes the vortex. With hardly any, the centre moves at -0.205 times the lid.
drags = np.array([0.1, 30, 900])
mu = {"drag": np.column_stack([drags, drags]), "speed": 1}
backflows = rb.evaluate(mu).outputs["backflow"].real
say(
    *(f"drag {d:g}: centre velocity {value:.4f}" for d, value in zip(drags, backflows, strict=True))
)

# 7. As from LinearProblem, a solution is a list of Functions.
velocity, pressure = rb.solve({"drag": [900, 30], "speed": 1})
mean = comm.allreduce(fem.assemble_scalar(fem.form(pressure * dx)))
say(f"mean pressure {abs(mean):.1e}")

options.output.mkdir(parents=True, exist_ok=True)
rb.write(options.output / "cavity.pvd", mu)
say(f"Wrote cavity.pvd, with a time step for each drag, to {options.output}/")
