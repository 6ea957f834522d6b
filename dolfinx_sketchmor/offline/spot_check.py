"""Compares a reduced solution with a full one, since a small residual need not mean a small error.

A penalty term, a stiff inclusion or a field in other units can dwarf the rest of the load. The
first few basis vectors then remove nearly all of the residual, and little of the error.
"""

import numpy as np

from ..distributed.ranks import largest
from .model_sketch import ModelSketch
from .sketcher import NEGLIGIBLE

# A well-scaled problem has an error within this factor of its relative residual.
ORDINARY_RATIO = 10
# Whatever is smaller than this, relative to the solution, may be the error of the full solve.
_NOISE = 1e-9


def relative_error(
    sketch: ModelSketch, mu: np.ndarray, snapshot: np.ndarray, coordinates: np.ndarray, rtol: float
) -> float:
    """The error of the reduced solution, relative to the full one, in the field that is worst.

    `rtol` is what the user has asked of an iterative solver, or 0.
    """
    system, norms = sketch.system, sketch.system.inner_product.norms
    solutions = (snapshot + system.vector_at(system.lifting, mu))[None]
    if sketch.basis is None:
        # Sketches cannot tell fields apart, and only the snapshot's entries are known.
        sketched = sketch.sketcher.embed(snapshot[None], working_only=True)[0]
        rests = snapshot[None]
        errors = np.linalg.norm(sketched - coordinates @ sketch.vectors, keepdims=True)
    else:
        masks = system.layout.field_masks if system.judges_fields else np.ones((1, 1))
        solutions = masks * solutions
        rests = masks * (snapshot - sketch.basis.combine(coordinates))
        errors = norms(rests)
    sizes, worst = norms(solutions), 0.0
    whole = np.linalg.norm(sizes)
    # A field that should be zero holds whatever the solver leaves.
    least_size = np.clip(100 * rtol, _NOISE, 0.1) * whole
    for rest, solution, error, size in zip(rests, solutions, errors, sizes, strict=True):
        # The entries tell round-off where the norm cannot, as for a constant in a seminorm.
        is_visible = largest(system.comm, rest) > _NOISE * largest(system.comm, solution)
        if is_visible and size > least_size and error > max(_NOISE * size, NEGLIGIBLE * whole):
            worst = max(worst, float(error / size))
    return system.comm.bcast(worst)
