"""Many independent sketches ΘW of one block of vectors W, for several numbers of rows k."""

import numpy as np

from dolfinx_sketchmor.embeddings import SRHT, SparseSign

NAMES = {"gaussian": "Gaussian", "srht": "P-SRHT", "sparse_sign": "sparse sign"}


def sketches(system, vectors, kind, rows, draws):
    """Yield (draw, position in `rows`, ΘW), with an embedding of that kind.

    Any k rows of a Gaussian or P-SRHT matrix, rescaled, are such a matrix with k rows. One sketch
    therefore serves all of `rows` in a draw. The draws are independent.
    """
    most = max(rows)
    coordinates = orthonormal_coordinates(system, vectors) if kind == "gaussian" else None
    for draw, seed in enumerate(np.random.SeedSequence(2019).spawn(draws)):
        if kind == "sparse_sign":
            for position, k in enumerate(rows):
                yield draw, position, system.forms.theta(SparseSign(k, seed)).apply(vectors)
            continue
        rng = np.random.default_rng(seed)
        if kind == "srht":
            sketch = rng.permutation(system.forms.theta(SRHT(most, seed)).apply(vectors))
        else:
            # QW = ZC with Z real and orthonormal, and ΩZ is Gaussian again: ΩQW has this very law.
            omega = rng.standard_normal((most, len(coordinates))) / np.sqrt(most)
            sketch = (omega @ coordinates.view(float)).view(vectors.dtype)
        for position, k in enumerate(rows):
            yield draw, position, sketch[:k] * np.sqrt(most / k)


def orthonormal_coordinates(system, vectors):
    """C with W = ZC, for a real orthonormal Z. It keeps the inner products to round-off."""
    parts = np.ascontiguousarray(vectors).view(float)
    gram = system.products(parts, parts)
    norms = np.sqrt(gram.diagonal()).clip(1e-150)
    values, directions = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > 0
    coordinates = np.sqrt(values[kept, None]) * directions[:, kept].T * norms
    return np.ascontiguousarray(coordinates).view(vectors.dtype)
