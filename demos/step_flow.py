"""Steady Navier-Stokes over a backward-facing step: the eddy's length against the Reynolds number.

python demos/step_flow.py
mpiexec -n 2 python demos/step_flow.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from ufl import div, dot, dx, grad, inner

from dolfinx_sketchmor import NonlinearForms, PointValue, SketchedReducedBasis

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
per_height, highest = (3, 150) if options.quick else (10, 400)
comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. A channel of height 1 that widens to 2 at x = 0.
box = mesh.create_rectangle(comm, [[-2, 0], [16, 2]], [9 * per_height, 2 * per_height])
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
box.topology.create_connectivity(2, 2)
middles = mesh.compute_midpoints(box, 2, cells)
channel = mesh.create_submesh(box, 2, cells[(middles[:, 0] > 0) | (middles[:, 1] > 1)])[0]

# 2. Taylor-Hood in blocks. The Reynolds number is of the mean inflow and twice its height.
V, Q = (fem.functionspace(channel, own) for own in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
u, p = fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")
v, q = ufl.TestFunction(V), ufl.TestFunction(Q)
reynolds = fem.Constant(channel, default_scalar_type(20))
F = [
    (2 / reynolds * inner(grad(u), grad(v)) + inner(dot(grad(u), u), v) - inner(p, div(v))) * dx,
    -inner(div(u), q) * dx,
]
inflow = fem.Function(V)
inflow.interpolate(lambda x: [6 * (x[1] - 1) * (2 - x[1]) * np.isclose(x[0], -2), 0 * x[0]])
closed = mesh.locate_entities_boundary(
    channel, 1, lambda x: (x[0] < 15.99) | np.isclose(abs(x[1] - 1), 1)
)
bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological(V, 1, closed))]

# 3. Probes just above the floor: the eddy ends where the flow there turns forward.
probes = np.linspace(0.5, 10, 39)
outputs = {f"at {place:g}": PointValue(u[0], (place, 0.02)) for place in probes}
forms = NonlinearForms(F, [u, p], {"reynolds": reynolds}, bcs=bcs, outputs=outputs)
rb = SketchedReducedBasis(forms, np.linspace(20, highest, 100), error_tol=1e-4)
say(f"{rb.size} basis vectors for {V.dofmap.index_map.size_global * 2:,} velocity dofs")


def eddy_lengths(outputs):
    speeds = np.array([values.real for values in outputs.values()]).T
    lasts = (np.flatnonzero(own < 0)[-1] for own in speeds)
    pairs = zip(speeds, lasts, strict=True)
    return [np.interp(0, own[last : last + 2], probes[last : last + 2]) for own, last in pairs]


# 4. The whole curve from the model, and three full solves that training never saw.
numbers, checked = np.linspace(20, highest, 200), np.array([100, 0.55 * highest, 0.95 * highest])
lengths, check = eddy_lengths(rb.evaluate(numbers[:, None]).outputs), rb.validate(checked)
say(
    f"largest relative error {check.relative_errors.max():.1e}, speedup {check.speedup:,.0f}",
    f"eddy length at Re = 100: {np.interp(100, numbers, lengths):.2f} step heights",
)
rb.write(options.output / "step_flow.pvd", checked[:, None])

# 5. The dofs of the velocity lie on a grid, which is what streamlines need.
indices = np.rint((V.tabulate_dof_coordinates()[:, :2] + [2, 0]) * [1, 2] * per_height).astype(int)
pieces = comm.gather((indices, [rb.solve([own])[0].x.array.real for own in checked]))
if comm.rank == 0:
    xs, ys = np.linspace(-2, 16, 18 * per_height + 1), np.linspace(0, 2, 4 * per_height + 1)
    fields = np.full((len(checked), len(ys), len(xs), 2), np.nan)
    for own, values in pieces:
        fields[:, own[:, 1], own[:, 0]] = np.reshape(values, (len(checked), -1, 2))
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplot_mosaic([[row, "curve"] for row in range(3)], width_ratios=[2, 1])
    for row, field in enumerate(fields):
        speeds = np.linalg.norm(field, axis=2)
        axes[row].pcolormesh(xs, ys, speeds, shading="gouraud", cmap="viridis")
        stream = np.nancumsum(field[..., 0], axis=0) * ys[1] + 0 * speeds
        levels = [-0.03, -0.015, -0.002, 0.1, 0.5, 0.9]
        axes[row].contour(xs, ys, stream, levels, colors="w", linewidths=0.6, linestyles="-")
        axes[row].set(aspect="equal", xlim=(-2, 14), yticks=[], title=f"Re = {checked[row]:g}")
        axes[row].set_xticks(range(0, 15, 2) if row == 2 else [])
    axes["curve"].plot(numbers, lengths, label="reduced model")
    axes["curve"].plot(checked, eddy_lengths(check.outputs), "k.", label="full solves")
    axes["curve"].set(xlabel="Reynolds number", ylabel="eddy length in step heights")
    axes["curve"].legend(frameon=False)
    figure.savefig(options.output / "step_flow.png", dpi=100)
say(f"Wrote step_flow.pvd and step_flow.png to {options.output}/")
