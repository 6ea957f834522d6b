"""An undamped frame of two storeys sways after a blow, by Newmark's scheme.

The model keeps the energy as the full scheme does, so it can sweep the designs for the least sway.

    python demos/vibrating_frame.py
    mpiexec -n 2 python demos/vibrating_frame.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from ufl import div, dx, grad, inner

from dolfinx_sketchmor import (
    ParameterRanges,
    ParametricForms,
    PointLoad,
    PointValue,
    SketchedReducedBasis,
    TimeSteps,
    plotting,
)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
cells_per_m, steps, points = (4, 60, 15) if options.quick else (12, 600, 100)
comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. Concrete columns and floors, 0.25 m thick, in plane strain.
def is_concrete(x):
    return (abs(x[0] - 2) > 1.75) | (x[1] % 3 > 2.75)


box = mesh.create_rectangle(comm, [[0, 0], [4, 6]], np.array([4, 6]) * cells_per_m)
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
box.topology.create_connectivity(2, 2)
frame = mesh.create_submesh(box, 2, cells[is_concrete(mesh.compute_midpoints(box, 2, cells).T)])[0]
V = fem.functionspace(frame, ("Lagrange", 2, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(frame)
ground = fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
bc = fem.dirichletbc(np.zeros(2, default_scalar_type), ground, V)

# The parameters: how much stiffer the lower storey is, and how much heavier the roof.
stiffer, heavier, t = (fem.Constant(frame, default_scalar_type(c)) for c in (1, 1, 0))
young = 30e9 * ufl.conditional(ufl.real(x[1]) < 2.75, stiffer, 1)
density = 2400 * ufl.conditional(ufl.real(x[1]) > 5.75, heavier, 1)


def stiffness(u, v):
    return young * (inner(ufl.sym(grad(u)), grad(v)) / 1.2 + inner(div(u), div(v)) / 3.6)


# 2. Newmark's trapezoidal rule, with the new acceleration and velocity written in u.
u_n, v_n, a_n, dt = fem.Function(V), fem.Function(V), fem.Function(V), 0.0025
a_new = 4 / dt**2 * (u - u_n - dt * v_n) - a_n
v_new = v_n + dt / 2 * (a_n + a_new)
a, L = ufl.system((density * inner(a_new, v) + stiffness(u, v)) * dx)
blow = 5e4 * ufl.conditional(ufl.real(t) < 0.05, ufl.sin(np.pi * t / 0.05) ** 2, 0)

# 3. The same expressions say what the loop does with the states.
time = TimeSteps(dt * np.arange(1, steps + 1), {u_n: u, v_n: v_new, a_n: a_new}, t=t)
forms = ParametricForms(
    a,
    L,
    {"stiffer": stiffer, "heavier": heavier},
    bcs=[bc],
    point_loads=[PointLoad(v[0], (0, 5.875), blow)],
    outputs={
        "sway": PointValue(u[0], (4, 6)),
        "energy": (density * inner(v_new, v_new) + stiffness(u, u)) / 2 * dx,
    },
    time=time,
)
ranges = ParameterRanges({"stiffer": (1, 2), "heavier": (1, 2)})
rb = SketchedReducedBasis(forms, ranges.sample(points, method="latin_hypercube"), error_tol=1e-3)
say(rb)

# 4. Many designs, and the full time loop for the two that sway least and most.
designs = ranges.sample(10 * points, seed=1)
sways = np.abs(rb.evaluate(designs).outputs["sway"]).max(axis=1)
rows = comm.bcast([sways.argmin(), sways.argmax()])
extremes = {name: values[rows] for name, values in designs.items()}
check = rb.validate(extremes)
energy = check.evaluation.outputs["energy"][:, time.times > 0.06].real
say(check, f"sway from {1e3 * sways.min():.2f} to {1e3 * sways.max():.2f} mm")
say(f"energy drift {np.max(np.ptp(energy, axis=1) / energy[:, 0]):.1e}")

worst = {name: values[1] for name, values in extremes.items()}
rb.write(options.output / "vibrating_frame.pvd", worst)
bent = rb.solve(worst)[comm.bcast(int(np.abs(check.outputs["sway"][1]).argmax()))]
owned = V.dofmap.list[: frame.topology.index_map(2).size_local, :3]
moved = V.tabulate_dof_coordinates()[:, :2] + 200 * bent.x.array.real.reshape(-1, 2)
pieces = comm.gather(moved[owned])
if comm.rank == 0:
    corners = np.concatenate(pieces).reshape(-1, 2)
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplot_mosaic([["frame", "sway"], ["frame", "energy"]], width_ratios=[1, 2.5])
    axes["frame"].triplot(*corners.T, np.arange(len(corners)).reshape(-1, 3), linewidth=0.5)
    axes["frame"].set(aspect="equal", xlabel="m", title="largest sway × 200")
    for name, unit in {"sway": "m", "energy": "J"}.items():
        plotting.outputs_over_time(rb, extremes, axes[name], outputs=name)
        dots = axes[name].plot(time.times[::10], check.outputs[name][:, ::10].real.T, "k.", ms=3)
        axes[name].set(xlabel="time in s", ylabel=f"{name} in {unit}")
        axes[name].get_legend().remove()
    labels = [f"model of size {rb.size}", "full time loop"]
    figure.legend(
        [axes["sway"].lines[0], dots[0]], labels, loc="outside upper right", ncols=2, frameon=False
    )
    figure.savefig(options.output / "vibrating_frame.png", dpi=100)
say(f"Wrote vibrating_frame.pvd and vibrating_frame.png to {options.output}/")
