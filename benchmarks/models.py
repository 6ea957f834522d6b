"""The two problems of Balabanov and Nouy (2019), and one with very many terms."""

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
    """`size` is the dofs for "gmsh" and "cloak", and else the cubes or squares along an edge."""
    if name == "cloak":
        return cloak(cloak_mesh.create_mesh(MPI.COMM_WORLD, size))
    if name == "maxwell":
        return maxwell(size)
    if name == "gmsh":
        data = block_mesh.create_mesh(MPI.COMM_WORLD, size)
        return thermal_block(data.mesh, data.cell_tags, data.facet_tags, 8)
    parts = {"block": 2, "block64": 4}[name]
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, size, size, size)
    cell_tags = _tagged(cube, lambda x: 1 + (parts * x).astype(int) @ parts ** np.arange(3))
    facets = np.sort(
        mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    )
    sides = np.where(
        mesh.compute_midpoints(cube, 2, facets)[:, 1] > 0.5, block_mesh.TOP, block_mesh.BOTTOM
    )
    facet_tags = mesh.meshtags(cube, 2, facets, sides.astype(np.int32))
    return thermal_block(cube, cell_tags, facet_tags, parts**3)


def _tagged(domain, tag_at):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim, dim)
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    tags = tag_at(mesh.compute_midpoints(domain, dim, cells))
    return mesh.meshtags(domain, dim, cells, tags.astype(np.int32))


def _start(domain, degree, cell_tags, facet_tags):
    V = fem.functionspace(domain, ("Lagrange", degree))
    dx = ufl.Measure("dx", domain, subdomain_data=cell_tags)
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), dx, ds


def thermal_block(domain, cell_tags, facet_tags, blocks):
    V, u, v, dx, ds = _start(domain, 1, cell_tags, facet_tags)
    kappa = fem.Constant(domain, np.ones(blocks, dtype=default_scalar_type))
    a = sum(kappa[i] * inner(grad(u), grad(v)) * dx(i + 1) for i in range(blocks))
    top = fem.locate_dofs_topological(V, 2, facet_tags.find(block_mesh.TOP))
    bcs = [fem.dirichletbc(default_scalar_type(0), top, V)]
    L = inner(1, v) * ds(block_mesh.BOTTOM)
    return Model(a, L, kappa, bcs, blocks * u * dx(1), "h1_semi", (0.1, 10), MULTIGRID)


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


def maxwell(size, inside=0.4, outside=0.5):
    """A plane wave meets a lossy wire, in a box lined with a perfectly matched layer (PML).

    The parameter is the wavelength. The layer's tensors are written with det and inv of the
    Jacobian of its complex coordinates, and so are rational functions of x and the wavelength.
    """
    box = mesh.create_rectangle(MPI.COMM_WORLD, [[-outside] * 2, [outside] * 2], [size, size])
    in_layer = lambda x: (np.abs(x[:, :2]) > inside) @ [1, 2]  # noqa: E731
    tags = _tagged(box, lambda x: np.where(np.hypot(*x.T[:2]) < 0.1, 4, in_layer(x)))
    dx, x = ufl.Measure("dx", box, subdomain_data=tags), ufl.SpatialCoordinate(box)
    V = fem.functionspace(box, ("N1curl", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wavelength = fem.Constant(box, np.full(1, 0.4, dtype=default_scalar_type))
    k, permittivity = 2 * np.pi / wavelength[0], -1 + 6j
    field, test = (ufl.as_vector([w[0], w[1], 0]) for w in (u, v))
    turn, test_turn = (ufl.as_vector([0, 0, ufl.curl(w)]) for w in (u, v))

    def medium(tag):
        stretches = [1, 1, 1]
        for axis in (axis for axis in range(2) if tag >> axis & 1):
            depth = (abs(x[axis]) - inside) / (outside - inside) ** 2
            stretches[axis] = (x[axis] + 1j / k * x[axis] * depth).dx(axis)
        jacobian = ufl.diag(ufl.as_vector(stretches))
        return ufl.det(jacobian) * ufl.inv(jacobian) * ufl.inv(jacobian).T

    a = inner(turn, test_turn) * dx((0, 4)) - k**2 * inner(u, v) * dx(0)
    a -= permittivity * k**2 * inner(u, v) * dx(4)
    for tag in (1, 2, 3):
        a += inner(ufl.inv(medium(tag)) * turn, test_turn) * dx(tag)
        a -= k**2 * inner(medium(tag) * field, test) * dx(tag)
    incident = ufl.as_vector([0, ufl.exp(1j * k * x[0])])
    L = (permittivity - 1) * k**2 * inner(incident, v) * dx(4)
    return Model(a, L, wavelength, [], u[1] * dx(4), None, (0.3, 0.7), MUMPS)
