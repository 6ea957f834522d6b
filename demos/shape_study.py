"""Which cooling fin of a given weight carries off the most heat?

The forms are written once, on the unit square, as if that were the fin. `shape` says where its
points go for each length and taper. The package pulls the forms back, so that no mesh is made
again, and the model's gradients then find the best length.

    python demos/shape_study.py
    mpiexec -n 2 python demos/shape_study.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.optimize import brentq
from ufl import dx, grad, inner

from dolfinx_sketchmor import ParameterRanges, ParametricForms, SketchedReducedBasis, Uniform

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
cells, training_size = (4, 200) if options.quick else (24, 1000)

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. Heat conduction. The root is one degree above the air, which cools the two flanks.
square = mesh.create_unit_square(comm, 4 * cells, cells)
V = fem.functionspace(square, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
flanks = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
ds = ufl.Measure("ds", square, subdomain_data=mesh.meshtags(square, 1, flanks, 1))
cooling = 0.005
a = inner(grad(u), grad(v)) * dx + cooling * inner(u, v) * ds(1)
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(default_scalar_type(1), root, V)

# 2. The fin has the area 1. With a taper of 0 it is a rectangle, and with 1 it would be a triangle.
length, taper = (fem.Constant(square, default_scalar_type(value)) for value in (5, 0.5))
thickness = (1 + taper * (1 - 2 * x[0])) / length
shape = ufl.as_vector([length * x[0], thickness * (x[1] - 0.5)])

# 3. Outputs are integrals over the moved fin too.
parameters, outputs = {"length": length, "taper": taper}, {"heat": cooling * u * ds(1)}
forms = ParametricForms(a, 0, parameters, bcs=[bc], outputs=outputs, shape=shape)
say(forms)

# 4. The taper is no affine map, so training interpolates the forms. Validation moves the mesh.
ranges = ParameterRanges({"length": Uniform(4, 8), "taper": Uniform(-0.1, 0.8)})
rb = SketchedReducedBasis(forms, ranges.sample(training_size), error_tol=1e-5)
say(rb, rb.validate(ranges.sample(5, seed=1)))


# 5. The best length is where the heat stops rising. For a rectangle, fin theory gives 5.86.
def slope(length, taper):
    return rb.model.output_gradients({"length": length, "taper": taper})["heat"][0].real


tapers = np.array([0, 0.4, 0.8])
best = {"length": [brentq(slope, 4, 8, args=(value,)) for value in tapers], "taper": tapers}
rows = zip(tapers, best["length"], rb.evaluate(best).outputs["heat"].real, strict=True)
say(*(f"taper {t}: best length {size:.3f}, heat flow {heat:.5f}" for t, size, heat in rows))

options.output.mkdir(parents=True, exist_ok=True)
rb.write(options.output / "shape_study.pvd", best)
say(f"Wrote shape_study.pvd, with the three fins in their own shapes, to {options.output}/")
