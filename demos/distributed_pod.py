"""A POD of the thermal block by groups of ranks that exchange only sketches.

Each group has its own copy of the mesh and solves its share of the training set. No snapshot is
stored or sent, and the model is the same however the ranks are grouped.

    python demos/distributed_pod.py
    mpiexec -n 2 python demos/distributed_pod.py                   # two groups of one rank
    mpiexec -n 8 python demos/distributed_pod.py --group-size 4    # two groups of four
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import grad, inner

from dolfinx_sketchmor import LogUniform, ParameterRanges, ParametricForms, SnapshotSketch, plotting

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from meshes import thermal_block

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--group-size", type=int, default=1, help="ranks that share one mesh")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
if options.group_size < 1:
    parser.error("--group-size must be at least 1")
dofs, training_size, tol = (1_000, 64, 3e-3) if options.quick else (30_000, 200, 1e-3)

world = MPI.COMM_WORLD


def say(*items):
    if world.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. Split the ranks into groups. A group is as small as one full solve allows.
index = world.rank // options.group_size
group_count = (world.size - 1) // options.group_size + 1
group = world.Split(index)

# 2. Each group sets up the same problem on its own communicator.
data = thermal_block.create_mesh(group, dofs)
V = fem.functionspace(data.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)

kappa = fem.Constant(data.mesh, np.ones(8, dtype=default_scalar_type))
a = sum(kappa[i] * inner(grad(u), grad(v)) * dx(tag) for i, tag in enumerate(thermal_block.BLOCKS))
L = inner(1, v) * ds(thermal_block.BOTTOM)
top = fem.locate_dofs_topological(V, 2, data.facet_tags.find(thermal_block.TOP))
bc = fem.dirichletbc(default_scalar_type(0), top, V)
forms = ParametricForms(
    a, L, {"kappa": kappa}, bcs=[bc], outputs={"mean": 8 * u * dx(1)}, inner_product="h1_semi"
)

# 3. All draw the same training set, and each solves its share. A solution is sketched and dropped.
#    With a solver of your own, call sketch.add(uh, mu) for each solution instead.
ranges = ParameterRanges({"kappa": LogUniform(0.3, 3, shape=8)})
mu_train = ranges.sample(training_size, method="latin_hypercube")["kappa"]
sketch = SnapshotSketch(forms, sketch_size=1000)
sketch.solve(mu_train[index::group_count])
say(f"Group 1 of {group_count} has a {sketch}")

# 4. The only communication between groups. Its size does not depend on the mesh.
sketch = sketch.allgather(world)

# 5. The POD and the model need nothing but the sketches.
model, summary = sketch.pod(tol=tol)
say(summary, model)

# 6. There are no fields, but outputs and error estimates for any value.
test = model.evaluate(ranges.sample(1000, seed=1))
say(
    f"largest estimated error at 1,000 new values: {test.relative_error_estimate.max():.1e}",
    f"mean temperature for κ = 1: {model.evaluate([1] * 8).outputs['mean'].real:.5f} (exact: 0.75)",
)

if world.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    model.save(options.output / "distributed_pod.npz")
    figure = plotting.singular_values(summary).figure
    figure.savefig(options.output / "distributed_pod_singular_values.png", dpi=120)
say(f"Wrote distributed_pod.npz and a plot of the singular values to {options.output}/")
