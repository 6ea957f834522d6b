"""Triangular mesh of the left half of a multi-layered acoustic cloak.

The geometry is a reconstruction from the text of Balabanov and Nouy (arXiv:1803.02602), made
without their drawing: the lengths are ours. The domain is [0, 0.5] × [0, 1] less a disc of radius
0.1 at (0.5, 0.5), which ten layers of equal thickness cover out to radius 0.2.

Cell tags: LAYERS (1 to 10, from the disc outwards) and BACKGROUND.
Facet tags: INFLOW (y = 0), OUTFLOW (absorbing: x = 0 and y = 1), SCATTERER (the sound-hard disc)
and SYMMETRY (x = 0.5).

    python -m meshes.cloak --dofs 200000 --output cloak.msh
"""

import itertools

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import MeshData

from . import runner

LAYERS = tuple(range(1, 11))
BACKGROUND = 11

INFLOW = 1
OUTFLOW = 2
SCATTERER = 3
SYMMETRY = 4

SCATTERER_RADIUS = 0.1
CLOAK_RADIUS = 0.2


def _mesh_size(dofs: int) -> float:
    """Invert dofs ≈ 2.2 (1/h + 5)², a fit to the number of vertices and edges that gmsh makes."""
    # Much longer chords would cut across the thin layers.
    return 1 / max((dofs / 2.2) ** 0.5 - 5, 20)


def _generate(dofs: int) -> None:
    """Build, tag and mesh the current gmsh model."""
    if not 0 < dofs < np.inf:
        raise ValueError(f"dofs must be a positive number, but got {dofs}.")
    model, geo = gmsh.model, gmsh.model.geo

    def point(x, y):
        return geo.addPoint(x, y, 0, _mesh_size(dofs))

    def surface(curves):
        return geo.addPlaneSurface([geo.addCurveLoop(curves, reorient=True)])

    # Each half circle is two arcs, as gmsh's arcs must span less than π.
    centre = point(0.5, 0.5)
    south, north, circles = [], [], []
    for radius in np.linspace(SCATTERER_RADIUS, CLOAK_RADIUS, len(LAYERS) + 1):
        south.append(point(0.5, 0.5 - radius))
        north.append(point(0.5, 0.5 + radius))
        west = point(0.5 - radius, 0.5)
        circles.append([geo.addCircleArc(end, centre, west) for end in (south[-1], north[-1])])

    cells, symmetry = {}, []
    for inner, layer in enumerate(LAYERS):
        cuts = [geo.addLine(ends[inner], ends[inner + 1]) for ends in (south, north)]
        cells[layer, f"layer_{layer}"] = surface([*cuts, *circles[inner], *circles[inner + 1]])
        symmetry += cuts

    outline = [south[-1], point(0.5, 0), point(0, 0), point(0, 1), point(0.5, 1), north[-1]]
    sides = [geo.addLine(start, end) for start, end in itertools.pairwise(outline)]
    cells[BACKGROUND, "background"] = surface(sides + circles[-1])
    geo.synchronize()

    below, bottom, left, top, above = sides
    for (tag, name), region in cells.items():
        model.addPhysicalGroup(2, [region], tag, name)
    model.addPhysicalGroup(1, [bottom], INFLOW, "inflow")
    model.addPhysicalGroup(1, [left, top], OUTFLOW, "outflow")
    model.addPhysicalGroup(1, circles[0], SCATTERER, "scatterer")
    model.addPhysicalGroup(1, [below, *symmetry, above], SYMMETRY, "symmetry")

    model.mesh.generate(2)


def create_mesh(comm: MPI.Comm, dofs: int) -> MeshData:
    """Return the mesh with its cell and facet tags, for about `dofs` P2 dofs. Collective."""
    return runner.distribute(_generate, comm, dofs, gdim=2)


if __name__ == "__main__":
    runner.command(_generate, __doc__.splitlines()[0], 200_000, "cloak.msh")
