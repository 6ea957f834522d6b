"""Dual bases of compliant outputs, and the three primal-dual corrections."""

from collections.abc import Callable

import numpy as np

from ..online.dense import chunks, row_norms
from ..online.outputs import Correction
from .growing_arrays import VectorStore
from .model_sketch import ModelSketch, sketched_products
from .sketcher import Sketcher, Sketches

# The share of the dual basis whose products each correction takes exactly.
_EXACT_SHARES = {"classical": 1.0, "improved": 0.3, "sketched": 0.0}


def compliant_sketch(primal: ModelSketch, dual: Sketcher, mu: np.ndarray) -> ModelSketch | None:
    """The primal basis as a dual one, if the dual solution is a multiple of the primal one.

    That is so for a Hermitian operator with l ∥ b; and, conjugated, for a complex symmetric
    operator with l ∥ b̄. Neither needs a solve or a new sketch.
    """
    system = primal.system
    hermitian = system.hermitian_terms.all() and not any(
        system.operator.coefficients(mu[rows]).imag.any() for rows in chunks(len(mu), 1)
    )
    symmetric = system.is_symmetric and system.inner_product.factor.is_real
    for applies, transform in ((hermitian, np.asarray), (symmetric, np.conj)):
        if applies and _loads_are_parallel(primal.sketcher, dual, transform, mu):
            sketch = ModelSketch(dual, keep_basis=primal.basis is not None)
            vectors, images, outputs = primal.sketches
            sketch.append(Sketches(transform(vectors), transform(images), outputs[:, :0]))
            if primal.basis is not None and transform is np.asarray:
                sketch.basis = primal.basis.first(len(primal))
            elif primal.basis is not None and sketch.basis is not None:
                for _, block in primal.basis.blocks():
                    sketch.basis.extend(transform(block))
            return sketch
    return None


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


def correction(kind: str, primal: ModelSketch, dual: ModelSketch) -> Correction:
    """The factors of s^pd (classical), s^spd (sketched) or s^spd+ (improved).

    The improved one takes for w the Θ-orthogonal projection of the dual solution on the first
    dual basis vectors, so it is exact in their rows and sketched in the others.
    """
    system = primal.system
    exact = int(np.ceil(_EXACT_SHARES[kind] * len(dual)))
    matrices = np.empty((len(system.operator), len(dual), len(primal)), primal.vectors.dtype)
    loads = np.empty((len(system.load), len(dual)), primal.vectors.dtype)
    if exact < len(dual):
        matrices[:], loads[:] = sketched_products(_under(primal, dual), primal.working())
    if exact and dual.basis is not None and primal.basis is not None:
        tests = dual.basis.first(exact)
        matrices[:, :exact] = tests.project(system.operator.tensors, primal.basis)
        loads[:, :exact] = tests.products(system.vectors(system.load))
    return Correction(matrices, loads)


def _under(primal: ModelSketch, dual: ModelSketch) -> np.ndarray:
    """The dual basis under the primal Θ, which differs if only one sketch has grown."""
    basis: VectorStore | None = dual.basis
    if basis is None or dual.sketcher.rows == primal.sketcher.rows:
        return dual.vectors
    return np.concatenate([primal.sketcher.embed(block, True) for _, block in basis.blocks()])
