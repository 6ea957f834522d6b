"""Recover the thermal block's conductivities from noisy sensors, and say how sure that is.

Thirty-two thermometers lie in the block of demos/thermal_block.py. A reduced model gives their
readings and exact gradients, so SciPy fits the eight conductivities with no full solve. A million
samples then carry the uncertainty of the fit to the mean temperature of the first block.

    python demos/inverse_problem.py
    mpiexec -n 2 python demos/inverse_problem.py
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from scipy.optimize import least_squares
from ufl import grad, inner

from dolfinx_sketchmor import (
    LogUniform,
    ParameterRanges,
    ParametricForms,
    PointValue,
    SketchedReducedBasis,
)

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from meshes import thermal_block

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
options = parser.parse_args()
dofs, training_size, sample_count = 10_000, 2_000, 1_000_000
if options.quick:
    dofs, training_size, sample_count = 1_000, 200, 4_000

comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. The thermal block, with one output for each sensor.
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

points = itertools.product((0.1, 0.9), (0.05, 0.3, 0.55, 0.8), (0.1, 0.35, 0.65, 0.9))
sensors = {f"sensor {index}": PointValue(u, point) for index, point in enumerate(points)}
outputs = sensors | {"mean": 8 * u * dx(1)}
forms = ParametricForms(a, L, {"kappa": kappa}, bcs=[bc], outputs=outputs, inner_product="h1_semi")

# 2. Train on the range in which we expect the answer.
LOW, HIGH = 0.3, 3
ranges = ParameterRanges({"kappa": LogUniform(LOW, HIGH, shape=8)})
rb = SketchedReducedBasis(forms, ranges.sample(training_size, method="sobol"), tol=1e-2)
model = rb.model


def readings(by_name):
    return np.array([by_name[name].real for name in sensors])


# 3. Measure: a full solve at the true values, and noise. The model's error must be below the noise.
NOISE = 0.005
truth = np.array([0.5, 1.0, 2.0, 0.7, 1.5, 0.6, 0.9, 2.2])
exact = rb.validate([truth])
measured = readings(exact.outputs)[:, 0] + np.random.default_rng(1).normal(0, NOISE, len(sensors))
say(
    f"{model.size} basis vectors; at the sensors the model errs by at most "
    f"{readings(exact.output_errors).max():.1e}, and the noise is {NOISE:.1e}"
)


# 4. Fit x = log κ, which keeps κ positive. By the chain rule, d/dx = κ d/dκ.
def misfit(x):
    return (readings(model.evaluate(np.exp(x)).outputs) - measured) / NOISE


def jacobian(x):
    return readings(model.output_gradients(np.exp(x))) * np.exp(x) / NOISE


fit = least_squares(misfit, np.zeros(8), jacobian, bounds=np.log([LOW, HIGH]))
covariance = np.linalg.inv(fit.jac.T @ fit.jac)  # Of x, with the model linearised at the fit.
found = np.exp(fit.x)
rows = zip(thermal_block.BLOCKS, truth, found, found * np.sqrt(covariance.diagonal()), strict=True)
say(
    f"The fit took {fit.nfev} evaluations.",
    *(f"block {tag}: true {k:.3f}, found {x:.3f} ± {spread:.3f}" for tag, k, x, spread in rows),
)

# 5. Propagate. Queries do not communicate, so each rank takes a share. Taking that in parts bounds
#    the memory, as an Evaluation also holds the coefficients of every sample. Without its
#    reserve, the model estimates no errors and is twice as fast.
model = model.truncate(model.size, reserve=0)
samples = np.exp(np.random.default_rng(2).multivariate_normal(fit.x, covariance, sample_count))
own = samples[comm.rank :: comm.size]
start = time.perf_counter()
means = [model.evaluate(part).outputs["mean"].real for part in np.array_split(own, 20)]
means = np.concatenate(comm.allgather(np.concatenate(means)))
seconds = time.perf_counter() - start
low, high = np.quantile(means, [0.005, 0.995])
say(
    f"{len(means):,} samples took {seconds:.1f} s.",
    f"mean temperature: true {exact.outputs['mean'][0].real:.4f}, "
    f"99 % interval {low:.4f} to {high:.4f}",
)
