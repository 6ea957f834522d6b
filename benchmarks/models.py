"""The two problems of Balabanov and Nouy (2019), as the benchmarks use them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import grad, inner

from meshes import cloak as cloak_mesh
from meshes import thermal_block as block_mesh

from .shared import MULTIGRID, MUMPS, sample


@dataclass
class Model:
    a: ufl.Form
    L: ufl.Form
    kappa: fem.Constant
    bcs: list
    output: ufl.Form
    inner_product: object
    limits: tuple
    plain_options: dict

    def forms(self):
        from dolfinx_sketchmor import ParametricForms

        options = {"bcs": self.bcs, "outputs": {"mean": self.output}}
        parameters = {"kappa": self.kappa}
        return ParametricForms(
            self.a, self.L, parameters, inner_product=self.inner_product, **options
        )

    def sample(self, count, seed):
        return sample(self.limits, (count, self.kappa.value.size), seed)


def build(name, size):
    """`size` is the cubes along an edge for "block", and the dofs for "gmsh" and "cloak"."""
    if name == "cloak":
        return cloak(cloak_mesh.create_mesh(MPI.COMM_WORLD, size))
    if name == "gmsh":
        data = block_mesh.create_mesh(MPI.COMM_WORLD, size)
        return thermal_block(data.mesh, data.cell_tags, data.facet_tags)
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, size, size, size)
    cube.topology.create_connectivity(3, 3)
    cells = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
    blocks = 1 + (mesh.compute_midpoints(cube, 3, cells) > 0.5) @ [1, 2, 4]
    facets = np.sort(
        mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    )
    sides = np.where(
        mesh.compute_midpoints(cube, 2, facets)[:, 1] > 0.5, block_mesh.TOP, block_mesh.BOTTOM
    )
    cell_tags = mesh.meshtags(cube, 3, cells, blocks.astype(np.int32))
    return thermal_block(cube, cell_tags, mesh.meshtags(cube, 2, facets, sides.astype(np.int32)))


def _start(domain, degree, cell_tags, facet_tags):
    V = fem.functionspace(domain, ("Lagrange", degree))
    dx = ufl.Measure("dx", domain, subdomain_data=cell_tags)
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), dx, ds


def thermal_block(domain, cell_tags, facet_tags):
    V, u, v, dx, ds = _start(domain, 1, cell_tags, facet_tags)
    kappa = fem.Constant(domain, np.ones(8, dtype=default_scalar_type))
    a = sum(kappa[i] * inner(grad(u), grad(v)) * dx(i + 1) for i in range(8))
    top = fem.locate_dofs_topological(V, 2, facet_tags.find(block_mesh.TOP))
    bcs = [fem.dirichletbc(default_scalar_type(0), top, V)]
    L = inner(1, v) * ds(block_mesh.BOTTOM)
    return Model(a, L, kappa, bcs, 8 * u * dx(1), "h1_semi", (0.1, 10), MULTIGRID)


def cloak(data, background=50.0):
    _, u, v, dx, ds = _start(data.mesh, 2, data.cell_tags, data.facet_tags)
    kappa = fem.Constant(data.mesh, np.full(10, background, dtype=default_scalar_type))
    a = inner(grad(u), grad(v)) * dx - background**2 * inner(u, v) * dx(cloak_mesh.BACKGROUND)
    a -= sum(kappa[i] ** 2 * inner(u, v) * dx(tag) for i, tag in enumerate(cloak_mesh.LAYERS))
    a += 1j * background * inner(u, v) * ds((cloak_mesh.INFLOW, cloak_mesh.OUTFLOW))
    L = inner(2j * background, v) * ds(cloak_mesh.INFLOW)
    norm = (inner(grad(u), grad(v)) + background**2 * inner(u, v)) * dx
    limits = background, np.sqrt(2) * background
    return Model(a, L, kappa, [], 2 * u * ds(cloak_mesh.INFLOW), norm, limits, MUMPS)
