"""Tetrahedral mesh of the thermal block: the unit cube, cut into 2×2×2 equal blocks.

The block whose lowest corner is (i, j, k)/2 has the cell tag 1 + i + 2j + 4k, so block 1 is
[0, ½]³. The faces y = 0 and y = 1 have the facet tags BOTTOM and TOP.

    python -m meshes.thermal_block --dofs 120000 --output thermal_block.msh
"""

import itertools

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.io.gmsh import MeshData

from . import runner

BLOCKS = tuple(range(1, 9))
BOTTOM = 1
TOP = 2


def _mesh_size(dofs: int) -> float:
    """Invert dofs ≈ 0.615 (1/h + 3)³, a fit to the number of vertices that gmsh makes."""
    segments_per_block = round(((dofs / 0.615) ** (1 / 3) - 3) / 2)
    return 0.5 / max(segments_per_block, 1)


def _generate(dofs: int) -> None:
    """Build, tag and mesh the current gmsh model."""
    if not 0 < dofs < np.inf:
        raise ValueError(f"dofs must be a positive number, but got {dofs}.")
    model, occ = gmsh.model, gmsh.model.occ
    for corner in itertools.product((0, 0.5), repeat=3):
        occ.addBox(*corner, 0.5, 0.5, 0.5)
    occ.removeAllDuplicates()  # neighbours share their face, so the mesh conforms
    occ.synchronize()

    for _, volume in model.getEntities(3):
        i, j, k = (int(x > 0.5) for x in occ.getCenterOfMass(3, volume))
        tag = 1 + i + 2 * j + 4 * k
        model.addPhysicalGroup(3, [volume], tag, f"block_{tag}")
    heights = {face: occ.getCenterOfMass(2, face)[1] for _, face in model.getEntities(2)}
    for tag, name, y in [(BOTTOM, "bottom", 0), (TOP, "top", 1)]:
        faces = [face for face, height in heights.items() if np.isclose(height, y)]
        model.addPhysicalGroup(2, faces, tag, name)

    model.mesh.setSize(model.getEntities(0), _mesh_size(dofs))
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT, several times faster than the default
    model.mesh.generate(3)


def create_mesh(comm: MPI.Comm, dofs: int) -> MeshData:
    """Return the mesh with its cell and facet tags, for about `dofs` P1 dofs. Collective."""
    return runner.distribute(_generate, comm, dofs, gdim=3)


if __name__ == "__main__":
    runner.command(_generate, __doc__.splitlines()[0], 120_000, "thermal_block.msh")
