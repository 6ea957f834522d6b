"""The frequency response of a lightly damped membrane, in the complex build of DOLFINx.

Its peaks are what a sweep is for, and are far narrower than the gaps between training points.
Training finds them in the reduced model, and picks the projection that keeps their height.

    python demos/frequency_sweep.py
    mpiexec -n 2 python demos/frequency_sweep.py
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from scipy.signal import find_peaks
from ufl import dot, dx, grad, inner

from dolfinx_sketchmor import ParametricForms, PointValue, SketchedReducedBasis

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
cells = 8 if options.quick else 64

comm = MPI.COMM_WORLD
if not np.issubdtype(default_scalar_type, np.complexfloating):
    advice = "Damping is a complex coefficient. Run this demo in a complex build of DOLFINx."
    sys.exit(advice if comm.rank == 0 else 1)


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. A membrane of 1.3 m × 1 m with a fixed rim, waves of 100 m/s and a loss factor of 10⁻⁶.
membrane = mesh.create_rectangle(comm, [[0, 0], [1.3, 1]], [cells, cells])
V = fem.functionspace(membrane, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(membrane)
rim = mesh.locate_entities_boundary(membrane, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, rim), V)

frequency = fem.Constant(membrane, default_scalar_type(100))
k = 2 * np.pi * frequency / 100
a = (inner(grad(u), grad(v)) - k**2 * (1 - 1e-6j) * inner(u, v)) * dx
offset = x - ufl.as_vector([0.25, 0.2])
L = inner(ufl.exp(-dot(offset, offset) / 0.02), v) * dx(degree=4)
outputs = {"sensor": PointValue(u, (1.1, 0.85))}
forms = ParametricForms(a, L, {"frequency": frequency}, bcs=[bc], outputs=outputs)

# 2. Train on an even grid, which knows nothing of the peaks.
rb = SketchedReducedBasis(forms, np.linspace(20, 200, 300), error_tol=1e-4)
say(rb)


# 3. Sweep on a fine grid. Then climb each peak, which is narrower still.
def amplitude(hertz):
    return np.abs(rb.evaluate(hertz).outputs["sensor"])


def summit(hertz, step=0.01):
    found = minimize_scalar(
        lambda shift: amplitude(hertz + shift) ** -2, bounds=(-step, step), options={"xatol": 1e-9}
    )
    return hertz + found.x


grid = np.arange(20, 200, 0.01)
peaks = np.array([summit(hertz) for hertz in grid[find_peaks(amplitude(grid))[0]]])
peaks = comm.bcast(peaks)

# 4. Compare with full solves where it is hardest: on the peaks.
check = rb.validate(peaks)
true = np.abs(check.outputs["sensor"])
errors = check.output_errors["sensor"] / true
estimates = check.evaluation.output_error_estimates["sensor"] / true
say(
    *(
        f"peak at {hertz:9.5f} Hz: amplitude {height:8.2f}, error {error:.1e}, estimate {guess:.1e}"
        for hertz, height, error, guess in zip(peaks, true, errors, estimates, strict=True)
    )
)

if comm.rank == 0:
    hertz = np.sort([*grid, *peaks])
    sweep = rb.evaluate(hertz)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(hertz, np.abs(sweep.outputs["sensor"]), label=f"model of size {rb.size}")
    axes.semilogy(hertz, sweep.output_error_estimates["sensor"], label="its estimated error")
    axes.semilogy(peaks, true, "ko", fillstyle="none", label="full solves")
    axes.set(xlabel="frequency in Hz", ylabel="amplitude at the sensor", ylim=(1e-13, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "frequency_sweep.png", dpi=100)
say(f"Wrote frequency_sweep.png to {options.output}/")
