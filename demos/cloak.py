"""The multi-layered acoustic cloak of Balabanov and Nouy (2019), in the complex build of DOLFINx.

A plane wave meets a sound-hard disc that is wrapped in ten layers, each with its own wave number:

    Δu + κ²u = 0,    ∂u/∂n + iκ₀u = 2iκ₀ at the inflow and 0 on the other outer sides.

The operator is complex and indefinite, so the reduced solution minimises a sketched residual.
The geometry is a reconstruction: see meshes/cloak.py.

    python demos/cloak.py            # seconds
    python demos/cloak.py --paper    # 200,000 dofs, 20,000 training points, 150 vectors
    mpiexec -n 2 python demos/cloak.py
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, geometry
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from ufl import grad, inner

from dolfinx_sketchmor import LogUniform, ParameterRanges, ParametricForms, SketchedReducedBasis

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from meshes import cloak

QUICK = {"dofs": 4_000, "train": 500, "size": 70, "test": 20}
PAPER = {"dofs": 200_000, "train": 20_000, "size": 150, "test": 100}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
preset = parser.add_mutually_exclusive_group()
preset.add_argument("--quick", action="store_true", help=f"take {QUICK}; the default")
preset.add_argument("--paper", action="store_true", help=f"take {PAPER}")
parser.add_argument("--dofs", type=int, help="complex dofs, roughly")
parser.add_argument("--train", type=int, help="training points")
parser.add_argument("--size", type=int, help="basis vectors")
parser.add_argument("--test", type=int, help="full solves to compare with")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
parser.add_argument("--save-basis", action="store_true", help="write OUTPUT/cloak_basis as well")
parser.set_defaults(**(PAPER if parser.parse_args().paper else QUICK))
args = parser.parse_args()
for name in QUICK:
    if getattr(args, name) < 1:
        parser.error(f"--{name} must be at least 1")

comm = MPI.COMM_WORLD
if not np.issubdtype(default_scalar_type, np.complexfloating):
    advice = (
        "The cloak has complex coefficients, and this DOLFINx is the real build. Run the demo in a "
        "complex build, such as an environment with this package's extra 'complex'."
    )
    sys.exit(advice if comm.rank == 0 else 1)
args.output.mkdir(parents=True, exist_ok=True)


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


# The problem is symmetric about x = 0.5, so only its left half is meshed. The symmetry line and
# the disc both have ∂u/∂n = 0, which needs no term.
data = cloak.create_mesh(comm, args.dofs)
V = fem.functionspace(data.mesh, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)

kappa_0 = 50.0
kappa = fem.Constant(data.mesh, np.full(len(cloak.LAYERS), kappa_0, dtype=default_scalar_type))
a = inner(grad(u), grad(v)) * dx - kappa_0**2 * inner(u, v) * dx(cloak.BACKGROUND)
a -= sum(kappa[i] ** 2 * inner(u, v) * dx(tag) for i, tag in enumerate(cloak.LAYERS))
a += 1j * kappa_0 * inner(u, v) * ds((cloak.INFLOW, cloak.OUTFLOW))
L = inner(2j * kappa_0, v) * ds(cloak.INFLOW)

# A wave's gradient is κ₀ times its value, so this norm weighs the two equally.
forms = ParametricForms(
    a,
    L,
    {"kappa": kappa},
    outputs={"inflow_mean": 2 * u * ds(cloak.INFLOW)},
    inner_product=(inner(grad(u), grad(v)) + kappa_0**2 * inner(u, v)) * dx,
)
show(forms)

# With tol=0 the greedy runs to max_size.
ranges = ParameterRanges({"kappa": LogUniform(kappa_0, np.sqrt(2) * kappa_0, shape=10)})
start = time.perf_counter()
rb = SketchedReducedBasis(forms, ranges.sample(args.train, seed=0), tol=0, max_size=args.size)
seconds = time.perf_counter() - start
show(rb)

# Full solves at points that training never saw give the true errors.
validation = rb.validate(ranges.sample(args.test, seed=1))
show(validation)
output_errors = validation.output_errors["inflow_mean"] / np.abs(validation.outputs["inflow_mean"])
show(f"{V.dofmap.index_map.size_global:,} dofs, r = {rb.size}, trained in {seconds:.1f} s")
show(f"largest relative field error: {validation.relative_errors.max():.2e}")
show(f"largest relative output error: {output_errors.max():.2e}")

# The layers of the paper's picture.
mu = [66.86, 54.21, 61.56, 64.45, 66.15, 58.42, 54.90, 63.79, 58.44, 63.09]
reduced, full = rb.solve(mu), rb.solve_full(mu)
show(f"mean on the inflow: {rb.evaluate(mu).outputs['inflow_mean']:.6f}")

# Each rank evaluates the pixels that lie in its cells. Those in the disc belong to nobody.
x, y = np.meshgrid((np.arange(150) + 0.5) / 300, (np.arange(300) + 0.5) / 300)
pixels = np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
candidates = geometry.compute_collisions_points(geometry.bb_tree(data.mesh, 2), pixels)
hits = geometry.compute_colliding_cells(data.mesh, candidates, pixels)
mine = np.diff(hits.offsets) > 0
reduced_values, full_values = (
    function.eval(pixels[mine], hits.array[hits.offsets[:-1][mine]]).ravel()
    for function in (reduced, full)
)
images = np.full((2, x.size), -np.inf)
images[:, mine] = reduced_values.real, np.abs(reduced_values - full_values)
comm.Allreduce(MPI.IN_PLACE, images, MPI.MAX)

if comm.rank == 0:
    halves = images.reshape(2, *x.shape)
    field, error = np.ma.masked_invalid(np.concatenate([halves, halves[..., ::-1]], axis=2))
    limit = np.abs(field).max()
    panels = [
        (f"Re $u_r$, r = {rb.size}", field, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
        ("$|u - u_r|$", error, {"cmap": "magma", "vmin": 0}),
    ]
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (title, values, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), **colours))
        for radius in (cloak.SCATTERER_RADIUS, cloak.CLOAK_RADIUS):
            axes.add_patch(Circle((0.5, 0.5), radius, fill=False, color="0.5"))
        axes.set_title(title)
    figure.savefig(args.output / "cloak.png", dpi=80)
    rb.model.save(args.output / "cloak.npz")
if args.save_basis:
    rb.save(args.output / "cloak_basis")
show(f"Wrote cloak.png and the model cloak.npz to {args.output}/")
