"""A steel cantilever with a soft insert, for any material and any load on its tip.

The Lamé constants are rational in Poisson's ratio, and the moduli are in pascals. Neither needs
any care: the affine terms are found in the forms, and no accuracy depends on the units.

    python demos/elasticity.py
    mpiexec -n 2 python demos/elasticity.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, grad, inner, sym

from dolfinx_sketchmor import (
    LogUniform,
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
cells, training_size = (2, 200) if options.quick else (8, 2000)

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. A beam of 1 m × 0.1 m × 0.1 m, clamped at x = 0 and loaded at x = 1.
corners, shape = [[0, 0, 0], [1, 0.1, 0.1]], [10 * cells, cells, cells]
beam = mesh.create_box(comm, corners, shape, mesh.CellType.hexahedron)
V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)

root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(3, dtype=default_scalar_type), root, V)
tip = np.sort(mesh.locate_entities_boundary(beam, 2, lambda x: np.isclose(x[0], 1)))
ds = ufl.Measure("ds", beam, subdomain_data=mesh.meshtags(beam, 2, tip, 1))

# 2. The forms, as for LinearProblem. The insert lies between x = 0.4 and x = 0.6.
steel, insert, nu = (fem.Constant(beam, default_scalar_type(value)) for value in (2e11, 2e10, 0.3))
traction = fem.Constant(beam, np.array([0, 0, -1e5], dtype=default_scalar_type))

E = ufl.conditional(abs(x[0] - 0.5) < 0.1, insert, steel)
shear, lame = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
stress = 2 * shear * sym(grad(u)) + lame * div(u) * ufl.Identity(3)
a = inner(stress, grad(v)) * dx(degree=2)
L = inner(traction, v) * ds(1)

# 3. A bilinear form is a quadratic output. The modulus of steel is not named, so it stays fixed.
outputs = {"deflection": PointValue(u[2], (1, 0.05, 0.05)), "energy": 0.5 * a}
parameters = {"insert": insert, "nu": nu, "traction": traction}
forms = ParametricForms(a, L, parameters, bcs=[clamp], outputs=outputs)
say(forms)

# 4. Train, and compare with full solves at values that training never saw.
ranges = ParameterRanges(
    {
        "insert": LogUniform(2e9, 2e11),
        "nu": Uniform(0.2, 0.4),
        "traction": Uniform(-1e5, 1e5, shape=3),
    }
)
rb = SketchedReducedBasis(forms, ranges.sample(training_size), error_tol=1e-3)
say(rb, rb.validate(ranges.sample(5, seed=1)))

# 5. A batch of queries: entries without a leading axis hold for all of them.
moduli = np.array([2e11, 2e10, 4e9])
study = rb.evaluate({"insert": moduli, "nu": 0.3, "traction": [0, 0, -1e5]}).outputs
say(
    *(
        f"insert {modulus:.0e} Pa: deflection {deflection.real:.4e} m, energy {energy.real:.4e} J"
        for modulus, deflection, energy in zip(moduli, *study.values(), strict=True)
    )
)

options.output.mkdir(parents=True, exist_ok=True)
rb.write(options.output / "elasticity.pvd", {"insert": moduli, "nu": 0.3, "traction": [0, 0, -1e5]})
say(f"Wrote elasticity.pvd to {options.output}/")
