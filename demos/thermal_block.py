"""A reduced model of the 3D thermal block, the first example of Balabanov and Nouy (2019).

A cube of 2×2×2 blocks is heated from below and held at zero on top. Each block has its own
conductivity in [0.1, 10], and we want the mean temperature of the first block for any of them.

    python demos/thermal_block.py            # 60,000 dofs, a minute or two
    python demos/thermal_block.py --paper    # 120,000 dofs, 10,000 training points, 100 vectors
    mpiexec -n 2 python demos/thermal_block.py
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import grad, inner

from dolfinx_sketchmor import (
    LogUniform,
    ParameterRanges,
    ParametricForms,
    SketchedReducedBasis,
    plotting,
)

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from meshes import thermal_block

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
size = parser.add_mutually_exclusive_group()
size.add_argument("--paper", action="store_true", help="run at the size of the paper")
size.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
dofs, training_size, basis_size = 60_000, 5_000, 100
if options.paper:
    dofs, training_size, basis_size = 120_000, 10_000, 100
if options.quick:
    dofs, training_size, basis_size = 1_000, 300, 40

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. The problem, written as for LinearProblem. The conductivities are one vector Constant.
data = thermal_block.create_mesh(comm, dofs)
V = fem.functionspace(data.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)

kappa = fem.Constant(data.mesh, np.ones(8, dtype=default_scalar_type))
a = sum(kappa[i] * inner(grad(u), grad(v)) * dx(tag) for i, tag in enumerate(thermal_block.BLOCKS))
L = inner(1, v) * ds(thermal_block.BOTTOM)
top = fem.locate_dofs_topological(V, 2, data.facet_tags.find(thermal_block.TOP))
bc = fem.dirichletbc(default_scalar_type(0), top, V)

# 2. Say which Constants are parameters. The affine terms are found in the forms.
forms = ParametricForms(
    a, L, {"kappa": kappa}, bcs=[bc], outputs={"mean": 8 * u * dx(1)}, inner_product="h1_semi"
)
say(forms)

# 3. Train. With tol=0 the greedy runs to max_size; error_tol would stop it when that is met.
# The reserve are further vectors, which only serve to estimate the error.
ranges = ParameterRanges({"kappa": LogUniform(0.1, 10, shape=8)})
mu_train = ranges.sample(training_size)
rb = SketchedReducedBasis(forms, mu_train, tol=0, max_size=basis_size, reserve=basis_size // 3)
say(rb)

# 4. Ask. A query involves nothing of the size of the mesh, and estimates its own error.
mu = {"kappa": [0.2, 1, 5, 0.5, 8, 2, 0.3, 1]}
answer = rb.evaluate(mu)
say(
    f"mean temperature {answer.outputs['mean'].real:.6f} "
    f"± {answer.output_error_estimates['mean']:.0e}, "
    f"field to about {answer.relative_error_estimate:.0e}"
)

# 5. Compare with full solves at values that training never saw.
validation = rb.validate(ranges.sample(10, seed=1))
say(validation)

# 6. Keep the results. The model's file loads wherever NumPy and SciPy are installed.
options.output.mkdir(parents=True, exist_ok=True)
rb.write(options.output / "thermal_block.pvd", mu)
if comm.rank == 0:
    rb.model.save(options.output / "thermal_block.npz")
    figure = plotting.convergence(rb).figure
    figure.savefig(options.output / "thermal_block_convergence.png", dpi=120, bbox_inches="tight")
say(f"Wrote thermal_block.pvd, thermal_block.npz and the convergence plot to {options.output}/")
