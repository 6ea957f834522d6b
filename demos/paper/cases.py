"""The two problems of Balabanov and Nouy (2019), and reduced bases for them."""

import sys
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import grad, inner

from dolfinx_sketchmor import LogUniform, ParameterRanges, ParametricForms, SketchedReducedBasis

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from meshes import cloak, thermal_block

# How the paper trains the basis of its experiments on the block. The cloak's basis is that of
# demos/cloak.py, which needs a tenth of the rows that the paper's sketched Galerkin greedy does.
BLOCK_TRAINING = {"projection": "sketched_galerkin", "embedding": "srht"}


@dataclass(frozen=True)
class Case:
    """A problem with one output. Training and test points are independent."""

    forms: ParametricForms
    ranges: ParameterRanges
    training_options: dict

    def training_set(self, count):
        return self.ranges.sample(count, seed=0)["kappa"].astype(default_scalar_type)

    def test_set(self, count):
        return self.ranges.sample(count, seed=1)["kappa"].astype(default_scalar_type)

    def reduce(self, train, size, **options):
        """The package's offline stage, run to `size` vectors."""
        with small_sketches():
            mu = self.training_set(train)
            return SketchedReducedBasis(self.forms, mu, tol=0, max_size=size, **options)

    def basis(self, train, size, folder=None):
        """The basis of the experiments. It is read from `folder` if that exists, else put there."""
        if folder is not None and folder.exists():
            try:
                rb = SketchedReducedBasis.load(folder, self.forms)
            except (ValueError, OSError) as error:
                sys.exit(f"--basis {folder} cannot be used: {error}")
            if rb.size != size:
                sys.exit(f"--basis {folder} has {rb.size} vectors, not {size}. Pass that --size.")
            print(f"The basis is read from {folder}, whatever --train says.")
            return rb
        rb = self.reduce(train, size, **self.training_options)
        if folder is not None:
            rb.save(folder)
        return rb

    def model_on(self, rb, train, **options):
        """The package's model on the span of the basis of `rb`, with a sketch drawn afresh."""
        basis = [rb.basis_function(index) for index in range(rb.size)]
        return self.reduce(train, rb.size, basis=basis, seed=1, **options)


@contextmanager
def small_sketches():
    """The experiments use too few rows on purpose, which the package warns of."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*sketch_size")
        yield


def block_case(dofs, dual=False):
    """The thermal block, or its dual problem: the same operator, and minus the output as load."""
    data = thermal_block.create_mesh(MPI.COMM_WORLD, dofs)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    kappa = fem.Constant(data.mesh, np.ones(8, dtype=default_scalar_type))
    top = fem.locate_dofs_topological(V, 2, data.facet_tags.find(thermal_block.TOP))
    forms = ParametricForms(
        sum(kappa[i] * inner(grad(u), grad(v)) * dx(i + 1) for i in range(8)),
        inner(-8, v) * dx(1) if dual else inner(1, v) * ds(thermal_block.BOTTOM),
        {"kappa": kappa},
        bcs=[fem.dirichletbc(default_scalar_type(0), top, V)],
        outputs={"mean": 8 * u * dx(1)},
        inner_product="h1_semi",
    )
    return Case(forms, ParameterRanges({"kappa": LogUniform(0.1, 10, shape=8)}), BLOCK_TRAINING)


def cloak_case(dofs):
    """The acoustic cloak, as demos/cloak.py explains it."""
    data = cloak.create_mesh(MPI.COMM_WORLD, dofs)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    kappa_0 = 50.0
    kappa = fem.Constant(data.mesh, np.full(len(cloak.LAYERS), kappa_0, dtype=default_scalar_type))
    a = inner(grad(u), grad(v)) * dx - kappa_0**2 * inner(u, v) * dx(cloak.BACKGROUND)
    a -= sum(kappa[i] ** 2 * inner(u, v) * dx(tag) for i, tag in enumerate(cloak.LAYERS))
    a += 1j * kappa_0 * inner(u, v) * ds((cloak.INFLOW, cloak.OUTFLOW))
    forms = ParametricForms(
        a,
        inner(2j * kappa_0, v) * ds(cloak.INFLOW),
        {"kappa": kappa},
        outputs={"inflow_mean": 2 * u * ds(cloak.INFLOW)},
        inner_product=(inner(grad(u), grad(v)) + kappa_0**2 * inner(u, v)) * dx,
    )
    ranges = ParameterRanges({"kappa": LogUniform(kappa_0, np.sqrt(2) * kappa_0, shape=10)})
    return Case(forms, ranges, {})


CASES = {"block": block_case, "cloak": cloak_case}
