"""Dual bases of compliant outputs, and the three primal-dual corrections."""

from collections.abc import Callable

import numpy as np

from ..online.dense import chunks, row_norms
from ..online.outputs import Correction
from .basis import Basis, sketched_products
from .sketcher import Sketcher, Sketches
from .transposing import TransposedSketcher

# The share of the dual basis whose products each correction takes exactly.
_EXACT_SHARES = {"classical": 1.0, "improved": 0.3, "sketched": 0.0}


def copy_if_compliant(primal: Basis, dual: Basis, mu: np.ndarray) -> bool:
    """Fill the empty `dual` from `primal`, if the dual solution is a multiple of the primal one.

    That is so for a Hermitian operator with l ∥ b; and, conjugated, for a complex symmetric
    operator with l ∥ b̄. Neither needs a full solve.
    """
    system = primal.system
    hermitian = system.hermitian_terms.all() and not any(
        system.operator.coefficients(mu[rows]).imag.any() for rows in chunks(len(mu), 1)
    )
    symmetric = system.is_symmetric and system.inner_product.factor.is_real
    for applies, transform in ((hermitian, np.asarray), (symmetric, np.conj)):
        if applies and _loads_are_parallel(primal.sketcher.direct(), dual.sketcher, transform, mu):
            vectors, images, *others = primal.sketches
            if isinstance(primal.sketcher, TransposedSketcher):
                dual.use(TransposedSketcher(dual.sketcher, primal.sketcher.image_rows))
            dual.append(
                Sketches(transform(vectors), transform(images), *(a[:, :0] for a in others))
            )
            if primal.kept is not None and transform is np.asarray:
                dual.kept = primal.kept.first(len(primal))
            elif primal.kept is not None and dual.kept is not None:
                for _, block in primal.kept.blocks():
                    dual.kept.extend(transform(block))
            dual.expect(0)  # The primal W is gone, and the loads need the same one as the images.
            dual.sketcher.release()
            return True
    return False


def _loads_are_parallel(
    primal: Sketcher, dual: Sketcher, transform: Callable[[np.ndarray], np.ndarray], mu: np.ndarray
) -> bool:
    """Whether the dual load is a multiple of the transformed primal one at every row of `mu`."""
    # In an orthonormal basis of their span the terms are short, so no point need be left out.
    terms = np.linalg.qr(np.vstack([transform(primal.loads), dual.loads]).T, mode="r").T
    first, second = np.split(terms, [len(primal.loads)])
    parallel = all(
        _parallel(
            transform(primal.system.load.coefficients(mu[rows])) @ first,
            dual.system.load.coefficients(mu[rows]) @ second,
        )
        for rows in chunks(len(mu), terms.nbytes)
    )
    return primal.system.comm.bcast(parallel)


def _parallel(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether each row of `second` is a multiple of that row of `first`."""
    directions = first / np.maximum(row_norms(first), 1e-300)[:, None]
    rests = second - np.vecdot(directions, second)[:, None] * directions
    return bool((row_norms(rests) <= 1e-9 * row_norms(second)).all())


def correction(kind: str, primal: Basis, dual: Basis) -> Correction:
    """The factors of s^pd (classical), s^spd (sketched) or s^spd+ (improved).

    The improved one takes for w the Θ-orthogonal projection of the dual solution on the first
    dual basis vectors, so it is exact in their rows and sketched in the others.
    """
    system = primal.system
    exact = int(np.ceil(_EXACT_SHARES[kind] * len(dual)))
    matrices = np.empty((len(system.operator), len(dual), len(primal)), primal.sketched.dtype)
    loads = np.empty((len(system.load), len(dual)), primal.sketched.dtype)
    if exact < len(dual):
        matrices[:], loads[:] = sketched_products(_under(primal, dual), primal.working())
    if exact and dual.kept is not None and primal.kept is not None:
        tests = dual.kept.first(exact)
        matrices[:, :exact] = tests.project(system.operator.tensors, primal.kept)
        loads[:, :exact] = tests.products(system.vectors(system.load))
    return Correction(matrices, loads)


def _under(primal: Basis, dual: Basis) -> np.ndarray:
    """The dual basis under the primal Θ, which differs if only one sketch has grown."""
    if dual.kept is None or dual.sketcher.rows == primal.sketcher.rows:
        return dual.sketched
    return np.concatenate([primal.sketcher.embed(block, True) for _, block in dual.kept.blocks()])
