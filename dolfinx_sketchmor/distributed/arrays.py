"""Between PETSc objects and this rank's NumPy and SciPy arrays.

A block of vectors is an array (count, owned dofs). A local matrix is a CSR array of the owned
rows, with global column indices.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from .ranks import any_rank, largest

SCALAR = np.dtype(PETSc.ScalarType)
_IRREGULAR = np.cos(1.7 * np.arange(4096))


@contextmanager
def destroying(*objects: Any) -> Iterator[tuple[Any, ...]]:
    """Free PETSc objects on exit. Left to the garbage collector, ranks would not do it in step."""
    try:
        yield objects
    finally:
        for item in objects:
            item.destroy()


def to_vec(comm: MPI.Comm, values: np.ndarray) -> PETSc.Vec:
    """A Vec with these owned entries; it shares their memory if it can."""
    array = np.require(values, SCALAR, ["C", "W"])
    return PETSc.Vec().createWithArray(array, size=(len(array), None), comm=comm)


def to_dense(comm: MPI.Comm, block: np.ndarray) -> PETSc.Mat:
    """A dense Mat whose columns share the memory of the rows of a C-ordered `block`."""
    count, owned = block.shape
    return PETSc.Mat().createDense(((owned, None), (None, count)), array=block.ravel(), comm=comm)


def to_mat(comm: MPI.Comm, local: sparse.csr_array, block_size: int = 1) -> PETSc.Mat:
    """A square sparse Mat with these owned rows."""
    size = local.shape
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ((size, size), bsize=block_size, csr=csr, comm=comm)


def to_local(matrix: PETSc.Mat) -> sparse.csr_array:
    """The owned rows, without stored zeros: on structured meshes they are half of all entries."""
    indptr, indices, data = matrix.getValuesCSR()
    local = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))
    local.eliminate_zeros()
    return local


def diagonal(comm: MPI.Comm, values: np.ndarray) -> sparse.csr_array:
    """The local matrix with this diagonal, its zeros stored."""
    counts = comm.allgather(len(values))
    columns = sum(counts[: comm.rank]) + np.arange(len(values))
    shape = len(values), sum(counts)
    return sparse.csr_array((values.astype(SCALAR), columns, np.arange(len(values) + 1)), shape)


def scaled(matrix: PETSc.Mat, weights: np.ndarray) -> sparse.csr_array:
    """The local matrix of D·matrix·D, for the diagonal `weights`."""
    with destroying(matrix.copy(), to_vec(matrix.comm.tompi4py(), weights)) as (copy, vector):
        copy.diagonalScale(vector, vector)
        return to_local(copy)


def multiply(matrices: Sequence[PETSc.Mat], block: np.ndarray, product: str = "mult") -> np.ndarray:
    """Each matrix times each vector, (vectors, matrices, owned). `product` names a Mat method."""
    result = np.empty((len(block), len(matrices), block.shape[1]), SCALAR)
    if len(block) and len(matrices):
        with destroying(*matrices[0].createVecs()) as (x, y):
            for vector, images in zip(block, result, strict=True):
                x.array_w[:] = vector
                for matrix, image in zip(matrices, images, strict=True):
                    getattr(matrix, product)(x, y)
                    image[:] = y.array_r
    return result


def random_block(comm: MPI.Comm, count: int, owned: int) -> np.ndarray:
    """Reproducible vectors with entries in [1, 2) and random signs."""
    rng = np.random.default_rng([comm.rank, owned])
    return ((1 + rng.random((count, owned))) * rng.choice([-1, 1], (count, owned))).astype(SCALAR)


def row_sizes(matrix: PETSc.Mat) -> np.ndarray:
    """The sum of the magnitudes in each owned row."""
    return abs(to_local(matrix)).sum(axis=1)


def symmetries(matrix: PETSc.Mat) -> tuple[bool, bool]:
    """Whether the matrix is symmetric, and whether it is Hermitian, to round-off in each row."""
    comm = matrix.comm.tompi4py()
    sizes = row_sizes(matrix)
    allowed = 1e-12 * sizes + np.finfo(float).eps * largest(comm, sizes)
    probe = random_block(comm, 1, len(sizes))
    image, transposed = multiply([matrix], probe), multiply([matrix], probe, "multTranspose")
    symmetric, hermitian = (
        not any_rank(comm, (np.abs(image - other) > allowed).any())
        for other in (transposed, transposed.conj())
    )
    return symmetric, hermitian


def entries(values: Any) -> np.ndarray:
    """The stored entries of a local matrix or vector."""
    return values.data if sparse.issparse(values) else values


def condensed(values: Any) -> np.ndarray:
    """A local matrix times a fixed irregular vector, or a local vector as it is."""
    if not sparse.issparse(values):
        return values
    weighted = values.data * _IRREGULAR[values.indices % len(_IRREGULAR)]
    return sparse.csr_array((weighted, values.indices, values.indptr), values.shape).sum(axis=1)
