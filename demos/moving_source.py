"""A heat source that may stand anywhere in the middle of a plate, and two sensors that feel it.

The Gaussian exp(-|x - centre|²/2σ²) is no finite sum of terms θ(μ) g(x). It is written as it is:
training interpolates it, reports the error, and the model still needs only NumPy and SciPy.

    python demos/moving_source.py
    mpiexec -n 2 python demos/moving_source.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, dx, grad, inner

from dolfinx_sketchmor import (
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
cells, training_size = (12, 300) if options.quick else (96, 1000)

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. The problem, as for LinearProblem. The edge of the plate is held at zero.
plate = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
V = fem.functionspace(plate, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
edge = mesh.locate_entities_boundary(plate, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, edge), V)

centre = fem.Constant(plate, np.array([0.5, 0.5], dtype=default_scalar_type))
source = ufl.exp(-dot(x - centre, x - centre) / (2 * 0.2**2))
a = inner(grad(u), grad(v)) * dx
L = inner(source, v) * dx(degree=3)

# 2. The forms name the factor that they could not separate.
sensors = {"west": PointValue(u, (0.25, 0.5)), "east": PointValue(u, (0.75, 0.5))}
forms = ParametricForms(a, L, {"centre": centre}, bcs=[bc], outputs=sensors)
say(forms)

# 3. Training interpolates it to tol/100. Full solves in validation use the exact Gaussian.
ranges = ParameterRanges({"centre": Uniform(0.3, 0.7, shape=2)})
rb = SketchedReducedBasis(forms, ranges.sample(training_size), tol=1e-3)
say(rb, rb.validate(ranges.sample(5, seed=1)))

# 4. Move the source from west to east. Each answer carries its own interpolation error.
path = np.linspace([0.35, 0.5], [0.65, 0.5], 5)
answers = rb.evaluate(path)
readings = zip(path[:, 0], *answers.outputs.values(), strict=True)
say(*(f"source at x = {s:.3f}: west {w.real:.6f}, east {e.real:.6f}" for s, w, e in readings))
say(f"largest interpolation error on the way {answers.interpolation_error.max():.1e}")

options.output.mkdir(parents=True, exist_ok=True)
rb.write(options.output / "moving_source.pvd", path)
say(f"Wrote moving_source.pvd, with a time step for each position, to {options.output}/")
