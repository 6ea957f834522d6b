"""Refuses a problem that fixes a component of the solution only up to a constant."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..distributed.arrays import destroying, multiply, to_local, to_mat
from ..distributed.ranks import any_rank, largest
from ..system.affine import AffineSystem
from .internals import is_real_element
from .space import Space


def require_fixed_constants(system: AffineSystem, space: Space) -> None:
    """Raise if a constant in one component solves A(μ) u = 0 at every μ.

    An iterative solver would not notice, and give each snapshot a constant of its own.
    """
    for component in _scalar_subspaces(space.V):
        ones = space.mask(component).astype(float)
        if any_rank(space.comm, ones[~system.layout.free].any()):
            continue
        if all(_annihilates(matrix, ones) for matrix in system.operator.tensors):
            name = "V" + "".join(f".sub({index})" for index in component.component())
            raise ValueError(
                f"a and bcs fix the solution in {name} only up to a constant, as with pure "
                "Neumann conditions or the pressure of an enclosed flow. Add a Dirichlet "
                "condition on one of its dofs."
            )


def _scalar_subspaces(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    # DOLFINx has no subspaces of a real element.
    if not V.num_sub_spaces or is_real_element(V.ufl_element()):
        yield V
        return
    for index in range(V.num_sub_spaces):
        yield from _scalar_subspaces(V.sub(index))


def _annihilates(matrix: PETSc.Mat, ones: np.ndarray) -> bool:
    comm = matrix.comm.tompi4py()
    with destroying(to_mat(comm, abs(to_local(matrix)))) as (magnitudes,):
        image, sizes = np.abs(multiply([matrix, magnitudes], ones[None])[0])
    # The component's own rows may be tiny and still decide, as with a large bulk modulus.
    allowed = 1e-14 * (sizes + (1 - ones) * largest(comm, sizes))
    return not any_rank(comm, (image > allowed).any())
