"""A heat sink under a power that changes with time: one model for any design and any signal.

It is trained with a single pulse, and then finds how far a chip must be throttled.

    python demos/heat_sink.py
    mpiexec -n 2 python demos/heat_sink.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from ufl import dx, grad, inner

from dolfinx_sketchmor import (
    LogUniform,
    ParameterRanges,
    ParametricForms,
    PointValue,
    SketchedReducedBasis,
    TimeSteps,
)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
cells_per_mm, steps, points = (1, 40, 20) if options.quick else (4, 200, 300)
comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. The cross-section of a base of 4 mm with seven fins, 40 mm deep, on a chip that is 10 mm wide.
def is_metal(x):
    return (x[1] < 0.004) | (x[0] % 0.006 < 0.002)


box = mesh.create_rectangle(comm, [[0, 0], [0.038, 0.024]], np.array([38, 24]) * cells_per_mm)
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
box.topology.create_connectivity(2, 2)
sink = mesh.create_submesh(box, 2, cells[is_metal(mesh.compute_midpoints(box, 2, cells).T)])[0]
chip = mesh.locate_entities_boundary(
    sink, 1, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.019) < 0.0051)
)
ds = ufl.Measure("ds", sink, subdomain_data=mesh.meshtags(sink, 1, chip, 1))

# 2. Backward Euler for the temperature above the air's, as in any DOLFINx script.
V = fem.functionspace(sink, ("Lagrange", 1))
u, v, u_n = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
conductivity, cooling, power = (fem.Constant(sink, default_scalar_type(c)) for c in (200, 80, 0))
capacity, times = 2.4e6, np.linspace(0, 200, steps + 1)[1:]
a = (capacity / times[0] * inner(u, v) + conductivity * inner(grad(u), grad(v))) * dx
a += cooling * (inner(u, v) * ds - inner(u, v) * ds(1))
L = capacity / times[0] * inner(u_n, v) * dx + inner(power / (0.01 * 0.04), v) * ds(1)

# 3. What the time loop would do.
time = TimeSteps(times, {u_n: u}, signals={"power": (power, 50.0 * (times < 60))})
parameters = {"conductivity": conductivity, "cooling": cooling}
outputs = {"chip": PointValue(u, (0.019, 0))}
forms = ParametricForms(a, L, parameters, outputs=outputs, time=time)
ranges = ParameterRanges({"conductivity": (100, 400), "cooling": LogUniform(20, 200)})
rb = SketchedReducedBasis(forms, ranges.sample(points, method="latin_hypercube"), error_tol=1e-4)
say(rb)

# 4. A controller: each watt is granted unless the chip would then pass 45 K. The model is linear in
# its signal, so its response to one step of power predicts all others.
design, limit = {"conductivity": 160, "cooling": 70}, 45
wanted = np.where(times % 50 < 30, 90.0, 15.0)
response = rb.evaluate(design, signals={"power": 1.0 * (times == times[0])}).outputs["chip"].real
granted = np.zeros(steps)
for step in range(steps):
    inherited = granted[:step] @ response[step:0:-1]
    granted[step] = min(wanted[step], (limit - inherited) / response[0])

# 5. The full time loop under that signal.
check = rb.validate([design], signals={"power": granted})
say(check, f"hottest chip {check.outputs['chip'].real.max():.3f} K")
rb.write(options.output / "heat_sink.pvd", design, signals={"power": granted})

field = rb.solve(design, signals={"power": granted})[int(0.6 * steps)]
owned = V.dofmap.list[: sink.topology.index_map(2).size_local]
pieces = comm.gather((V.tabulate_dof_coordinates()[owned, :2], field.x.array[owned].real))
if comm.rank == 0:
    corners, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplot_mosaic([["field", "power"], ["field", "chip"]], width_ratios=[1, 1.2])
    triangles = np.arange(values.size).reshape(-1, 3)
    colors = axes["field"].tripcolor(
        *1e3 * corners.reshape(-1, 2).T,
        triangles,
        values.ravel(),
        shading="gouraud",
        cmap="inferno",
    )
    figure.colorbar(colors, label="K above the air", shrink=0.8)
    axes["field"].set(aspect="equal", xlabel="mm", title=f"t = {times[int(0.6 * steps)]:g} s")
    for label, signal in {"wanted": wanted, "granted": granted}.items():
        axes["power"].plot(times, signal, label=label)
        axes["chip"].plot(
            times, rb.evaluate(design, signals={"power": signal}).outputs["chip"].real
        )
    axes["chip"].plot(times[::5], check.outputs["chip"][0, ::5].real, "k.", label="full time loop")
    axes["power"].set(ylabel="power in W")
    axes["chip"].set(xlabel="time in s", ylabel="chip in K")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(options.output / "heat_sink.png", dpi=100)
say(f"Wrote heat_sink.pvd and heat_sink.png to {options.output}/")
