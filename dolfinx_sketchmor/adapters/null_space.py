"""Finds what a problem leaves open: constants, rigid motions, and the user's own Functions."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import linalg

from ..distributed.arrays import SCALAR, destroying, multiply, to_local, to_mat
from ..distributed.ranks import any_rank, largest, triangle
from ..system.affine import AffineSystem
from ..system.null_space import NullSpace
from .blocks import BlockForm, is_list
from .internals import is_real_element
from .meshes import Meshes, bounding_box, extent
from .space import Field, Space, subfunction

# What may be left of a row: for a constant, for another vector, and for one of the user's.
_CONSTANT, _COMPUTED, GIVEN = 1e-14, 1e-12, 1e-8
# The same for the adjoint, where a flow is free of divergence only up to quadrature.
_ADJOINT = 1e-5


def given_vectors(nullspace: Any, space: Space) -> np.ndarray:
    """The argument `nullspace` as a block. Of a block system, each entry is a list."""
    if isinstance(nullspace, PETSc.NullSpace):
        nullspace = nullspace.getVecs()  # Constants are found anyway.
    items = [] if nullspace is None else nullspace if is_list(nullspace) else [nullspace]
    if space.is_blocked and items and all(isinstance(item, fem.Function) for item in items):
        items = [_in_its_block(index, item, space) for index, item in enumerate(items)]
    vectors = [space.entries(f"nullspace[{i}]", item) for i, item in enumerate(items)]
    return np.array(vectors, SCALAR).reshape(len(vectors), space.owned)


def _in_its_block(index: int, function: fem.Function, space: Space) -> list[fem.Function]:
    own = space.block_of(f"nullspace[{index}]", ufl.TestFunction(function.function_space))
    return [function if b == own else fem.Function(block.V) for b, block in enumerate(space.shown)]


def null_vectors(
    space: Space, free: np.ndarray, matrices: Sequence[PETSc.Mat], given: np.ndarray
) -> np.ndarray:
    """Independent vectors that all the `matrices` map to zero, from either side.

    An iterative solver would not notice them, and give each snapshot a share of its own.
    """
    # Far from the origin, a rotation has the round-off of the coordinates.
    mesh = space.blocks[0].V.mesh
    distance = max(largest(space.comm, mesh.geometry.x) / extent(mesh), 1)
    slack = min(_COMPUTED * distance, GIVEN)
    found = [
        vector
        for vector in _proposed(space, free, matrices, 100 * slack)
        if annihilate(matrices, vector, _CONSTANT if _is_constant(space, vector) else slack)
    ]
    for index, vector in enumerate(given):
        size = largest(space.comm, vector)
        is_free = size and largest(space.comm, vector * ~free) <= GIVEN * size
        if not (is_free and annihilate(matrices, vector * free, GIVEN)):
            hint = " One that spans several blocks is a list, as in [[u, p]]." * space.is_blocked
            raise ValueError(
                f"nullspace[{index}] is zero, or is not a solution of a(u, v) = 0 that vanishes at "
                f"the Dirichlet dofs. Pass only Functions that are so at every mu.{hint}"
            )
        found.append(vector * free)
    block = np.array(found, SCALAR).reshape(len(found), space.owned)
    if found:
        factor = triangle(space.comm, block.T)
        kept: list[int] = []
        for index in range(len(found)):
            columns = factor[:, [*kept, index]]
            if linalg.svdvals(columns / np.linalg.norm(columns, axis=0))[len(kept) :].sum() > 1e-7:
                kept.append(index)
        block = block[kept]
    if not all(annihilate(matrices, vector, _ADJOINT, "multHermitian") for vector in block):
        raise ValueError(
            "a and bcs fix the solution only up to a constant or the like, which as a test "
            "function does not give zero, as when a flow crosses the boundary. So hardly any load "
            "is compatible. Add a boundary condition, or a Real multiplier that holds the mean."
        )
    return block


def _is_constant(space: Space, vector: np.ndarray) -> bool:
    return not any_rank(space.comm, ((vector != 0) & (vector != 1)).any())


def annihilate(
    matrices: Sequence[PETSc.Mat], vector: np.ndarray, slack: float = GIVEN, product: str = "mult"
) -> bool:
    """Whether all matrices, which are zero at the Dirichlet dofs, map a vector to zero."""
    for matrix in matrices:
        comm = matrix.comm.tompi4py()
        with destroying(to_mat(comm, abs(to_local(matrix)))) as magnitudes:
            sizes = multiply(magnitudes, np.abs(vector)[None], product)[0, 0].real
        image = np.abs(multiply([matrix], vector[None], product)[0, 0])
        # The vector's own rows may be tiny and still decide, as with a large bulk modulus.
        floor = np.where(vector == 0, slack, 0 if slack == _CONSTANT else _CONSTANT)
        if any_rank(comm, (image > slack * sizes + floor * largest(comm, sizes)).any()):
            return False
    return True


def _proposed(
    space: Space, free: np.ndarray, matrices: Sequence[PETSc.Mat], slack: float
) -> np.ndarray:
    """The simplest combinations of constants and rotations that come close."""
    vectors = [vector for field in space.fields() for vector in _candidates(space, field)]
    candidates = np.array(vectors, SCALAR).reshape(len(vectors), space.owned)
    if not vectors:
        return candidates

    def kernel(triangles: list[np.ndarray]) -> np.ndarray:
        _, values, right = np.linalg.svd(np.vstack(triangles))
        return space.comm.bcast(right[values <= slack * np.sqrt(space.size)].conj())

    triangles = [triangle(space.comm, candidates[:, ~free].T)]
    for matrix in matrices:
        if not len(kernel(triangles)):
            break
        size = largest(space.comm, to_local(matrix).data) or 1.0
        triangles.append(triangle(space.comm, multiply([matrix], candidates)[:, 0].T / size))
    if not len(weights := kernel(triangles)):
        return candidates[:0]
    pivots = np.sort(linalg.qr(weights, pivoting=True, mode="r")[1][: len(weights)])
    weights = np.linalg.solve(weights[:, pivots], weights)
    weights = np.where(np.abs(weights - weights.round()) < 10 * slack, weights.round(), weights)
    return space.comm.bcast(weights) @ candidates * free


def _candidates(space: Space, field: Field) -> Iterator[np.ndarray]:
    """One in each component of a field, and the rotations if it is a displacement."""
    element, block = field.V.ufl_element(), space.blocks[field.block]
    if not isinstance(element.pullback, ufl.pullback.IdentityPullback):
        return
    size, dim = len(field.components), field.V.mesh.geometry.dim
    if is_real_element(element):
        yield from (
            space.embedded(np.resize(row, block.owned), (field.block,)) for row in np.eye(size)
        )
        return
    function = fem.Function(block.V, dtype=SCALAR)

    def interpolated(formula: Any) -> np.ndarray:
        subfunction(function, field.V).interpolate(formula)
        return space.embedded(function.x.array[: block.owned].copy(), (field.block,))

    for index, unit in enumerate(np.eye(size)):
        if element.is_quadrature or field.V.element.interpolation_ident:
            yield space.mask(field.block, field.V.sub(index) if field.V.num_sub_spaces else field.V)
        else:
            yield interpolated(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
    if tuple(field.V.value_shape) == (dim,) and not element.is_quadrature:
        low, high = bounding_box(field.V.mesh)
        for first, second in itertools.combinations(range(dim), 2):
            turn = np.zeros((dim, 3))
            turn[first, second], turn[second, first] = np.array([-1, 1]) / (high - low).max()
            yield interpolated(lambda x, turn=turn: turn @ (x - (low + high)[:, None] / 2))


def mean_weights(space: Space, vector: np.ndarray) -> dict[int, fem.Function]:
    """Its Functions on the blocks that its mean is taken over: those of the highest dimension."""
    used = {
        b: own for b, own in enumerate(space.shown) if any_rank(space.comm, vector[own.rows].any())
    }
    dim = max(block.V.mesh.topology.dim for block in used.values())
    return {
        b: block.function(vector, "nullspace")
        for b, block in used.items()
        if block.V.mesh.topology.dim == dim
    }


def with_zero_means(
    system: AffineSystem, space: Space, meshes: Meshes, vectors: np.ndarray
) -> AffineSystem:
    """The system whose solutions are orthogonal to the null `vectors` in L²."""
    means = []
    for vector in vectors:
        form = BlockForm("nullspace", 1, [], space, meshes)
        for block, weight in mean_weights(space, vector).items():
            V = weight.function_space
            form.add(ufl.inner(weight, ufl.TestFunction(V)) * ufl.dx(V.mesh), (block,))
        means.append(form.assemble())
    return system.with_null_space(NullSpace(space.comm, vectors, np.array(means)))
