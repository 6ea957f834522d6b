"""A neo-Hookean bar that is stretched and twisted: its force and torque for any load, at once.

python demos/rubber_bar.py
mpiexec -n 2 python demos/rubber_bar.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib import colormaps
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dolfinx_sketchmor import (
    DirichletProfile,
    NonlinearForms,
    ParameterRanges,
    SketchedReducedBasis,
)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="run a small case in a few seconds")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the results")
options = parser.parse_args()
across, points = (2, 40) if options.quick else (10, 300)
comm = MPI.COMM_WORLD


def say(*items):
    if comm.rank == 0:
        print(*items, sep="\n", end="\n\n", flush=True)


# 1. The residual, as NonlinearProblem takes it. Stresses are in units of the shear modulus.
bar = mesh.create_box(comm, [[0, -0.5, -0.5], [3, 0.5, 0.5]], [3 * across, across, across])
V = fem.functionspace(bar, ("Lagrange", 1, (3,)))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(bar)
lame, stretch, twist = (fem.Constant(bar, default_scalar_type(c)) for c in (2, 0, 0))
F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
log_J = ufl.ln(ufl.det(F))
energy = (ufl.tr(F.T * F) - 3) / 2 - log_J + lame / 2 * log_J**2
residual = ufl.inner(ufl.diff(energy, F), ufl.grad(v)) * ufl.dx

# 2. One end is clamped. The other is pulled, and turned about the axis.
fixed, moved = (
    fem.locate_dofs_geometrical(V, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 3)
)
cos, sin = ufl.cos(twist), ufl.sin(twist)
motion = ufl.as_vector([3 * stretch, (cos - 1) * x[1] - sin * x[2], sin * x[1] + (cos - 1) * x[2]])
bcs = [
    fem.dirichletbc(np.zeros(3, default_scalar_type), fixed, V),
    DirichletProfile(motion, moved, V),
]

# 3. Train, and compare with full solves at values that training never saw.
parameters = {"lame": lame, "stretch": stretch, "twist": twist}
forms = NonlinearForms(residual, u, parameters, bcs=bcs, outputs={"energy": energy * ufl.dx})
ranges = ParameterRanges({"lame": (1, 4), "stretch": (0.1, 0.6), "twist": (0, np.pi / 2)})
rb = SketchedReducedBasis(forms, ranges.sample(points, method="latin_hypercube"), error_tol=1e-3)
say(rb, rb.validate(ranges.sample(3, seed=1)))


# 4. The force and the torque at the end are the derivatives of the stored energy.
def slopes(**mu):
    return rb.model.output_gradients(mu)["energy"].real.T


stretches, angles = np.linspace(0.12, 0.58, 30), np.linspace(0.05, 1.5, 30)
forces = {own: slopes(lame=own, stretch=stretches, twist=0.5)[1] / 3 for own in (1.2, 3.8)}
torques = {own: slopes(lame=3, stretch=own, twist=angles)[2] for own in (0.15, 0.55)}
say(f"force at a stretch of 58 %: {forces[3.8][-1]:.3f}")

design = {"lame": 3, "stretch": 0.35, "twist": 1.5}
rb.write(options.output / "rubber_bar.pvd", design)

# 5. Draw the deformed surface.
bar.topology.create_connectivity(2, 3)
dofs = [
    fem.locate_dofs_topological(V, 2, facet[None], remote=False)
    for facet in mesh.exterior_facet_indices(bar.topology)
]
places, moves = V.tabulate_dof_coordinates(), rb.solve(design).x.array.real.reshape(-1, 3)
pieces = comm.gather(np.stack([places[dofs], moves[dofs]]))
if comm.rank == 0:
    places, moves = np.concatenate(pieces, axis=1)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.4, 1])
    body, sizes = left.add_axes((0, 0, 1, 0.9), projection="3d"), np.linalg.norm(moves, axis=2)
    colors = colormaps["plasma"](0.15 + 0.85 * sizes.mean(axis=1) / sizes.max())
    faces_inward = np.linalg.det(places - [1.5, 0, 0])[:, None, None] < 0
    faces = np.where(faces_inward, (places + moves)[:, ::-1], places + moves)
    body.add_collection3d(Poly3DCollection(faces, facecolors=colors, shade=True, clip_on=False))
    body.set(xlim=(0, 4), ylim=(-0.7, 0.7), zlim=(-0.7, 0.7), title="stretched by 35 %, turned 86°")
    body.set_box_aspect((4, 1.4, 1.4), zoom=1.7)
    body.view_init(elev=25, azim=-68)
    body.set_axis_off()
    force, torque = right.subplots(2)
    for own, values in forces.items():
        force.plot(100 * stretches, values, label=f"λ = {own}")
    for own, values in torques.items():
        torque.plot(np.degrees(angles), values, label=f"stretch {own:.0%}")
    force.set(xlabel="stretch in %", ylabel="force")
    force.legend(frameon=False)
    torque.set(xlabel="twist in degrees", ylabel="torque")
    torque.legend(frameon=False)
    figure.savefig(options.output / "rubber_bar.png", dpi=100)
say(f"Wrote rubber_bar.pvd and rubber_bar.png to {options.output}/")
