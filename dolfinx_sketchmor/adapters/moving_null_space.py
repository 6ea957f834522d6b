"""The null space under a shape, where only the sum of the terms has it, and means may move."""

from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..distributed.arrays import destroying, scaled, to_mat
from ..parameters.sets import spread
from .blocks import BlockForm
from .guard import probes
from .null_space import GIVEN, annihilate, mean_weights, null_vectors
from .shapes.shape import Shape
from .state import State

_CHECKED_POINTS = 8


class MovingNullSpace:
    """The `vectors` that `a` leaves open on the meshes as they move near the Constants' values.

    If volumes change unevenly, it adds a hidden block to `a`, whose multipliers hold the means.
    """

    def __init__(
        self, a: BlockForm, state: State, shape: Shape, free: np.ndarray, given: np.ndarray
    ) -> None:
        self._a, self._state, self._rows, space = a, state, free, a.space
        self._slack = GIVEN if len(given) else 1e-12 + shape.round_off
        found = list(probes(a, state))
        with state.at(found[0][0], moved=False):
            values = [a.assemble(), *(own for _, own in found)]
        with destroying(*map(self._constrained, values)) as (unmoved, *moved):
            vectors = null_vectors(space, free, moved, given)
            if len(null_vectors(space, free, [unmoved], given[:0])) > len(vectors):
                raise ValueError(
                    "a and bcs leave a rotation free, which changes with shape. Hold the body with "
                    "bcs, or with Real multipliers."
                )
        if len(vectors) and not shape.is_uniform:
            _add_multipliers(a, vectors, shape.motions[0].mesh)
        added = 0, space.owned - len(free)
        self.vectors, self._rows = np.pad(vectors, [(0, 0), added]), np.pad(free, added)

    def _constrained(self, values: Any) -> PETSc.Mat:
        comm = self._a.space.comm
        with destroying(to_mat(comm, values)) as (whole,):
            return to_mat(comm, scaled(whole, self._rows))

    def require_open(self, mu: np.ndarray) -> None:
        """Refuse a batch in which a term that was too small to see holds one of the vectors."""
        for value in spread(mu, _CHECKED_POINTS) if len(self.vectors) else ():
            with self._state.at(value), destroying(self._constrained(self._a.assemble())) as at_mu:
                if not all(annihilate(at_mu, vector, self._slack) for vector in self.vectors):
                    place = self._state.constants.parameters.describe(value)
                    raise ValueError(
                        "a leaves a constant open near the values that its Constants hold, but not "
                        f"at mu = ({place}). Give them typical values before ParametricForms."
                    )


def _add_multipliers(a: BlockForm, vectors: np.ndarray, parent: Any) -> None:
    space, weights = a.space, [mean_weights(a.space, vector) for vector in vectors]
    meshes = {function.function_space.mesh for own in weights for function in own.values()}
    mesh = meshes.pop() if len(meshes) == 1 else parent
    R = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), (len(vectors),)))
    last = space.add_hidden(R)
    for index, own in enumerate(weights):
        for block, weight in own.items():
            V, dx = weight.function_space, ufl.dx(weight.function_space.mesh)
            force, test = ufl.TrialFunction(R)[index] * weight, ufl.TestFunction(R)[index] * weight
            a.add(ufl.inner(force, ufl.TestFunction(V)) * dx, (block, last))
            a.add(ufl.inner(ufl.TrialFunction(V), test) * dx, (last, block))
