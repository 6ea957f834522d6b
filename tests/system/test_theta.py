"""The element factors, Q and Θ against dense NumPy."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from problems import factor_rows

from dolfinx_sketchmor.distributed.halo import Halo
from dolfinx_sketchmor.embeddings import KINDS, SRHT, Gaussian, SparseSign
from dolfinx_sketchmor.system.factor import ElementFactor, ElementGroup, semidefinite_cholesky
from dolfinx_sketchmor.system.theta import Theta

COMM = MPI.COMM_WORLD
DOFS = 40
FIRST, LAST = (DOFS * rank // COMM.size for rank in (COMM.rank, COMM.rank + 1))


def normal(shape, unit=1, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + unit * rng.normal(size=shape)


def gram(factors):
    return factors.conj().transpose(0, 2, 1) @ factors


def random_factor(unit=1, shapes=((700, 3, 4), (50, 2, 7))):
    """Q with elements dealt out in turn, the dense Q, and which of its rows this rank holds."""
    rng = np.random.default_rng(1)
    order = np.r_[FIRST:LAST, 0:FIRST, LAST:DOFS]
    ghosts = order[LAST - FIRST :]
    owners = np.searchsorted(DOFS * np.arange(1, COMM.size + 1) // COMM.size, ghosts, "right")
    groups, dense, held = [], [], []
    for count, rank, d in shapes:
        factors, dofs = normal((count, rank, d), unit), rng.integers(DOFS, size=(count, d))
        keys = sum(map(len, dense)) + rank * np.arange(count)
        mine = slice(COMM.rank, None, COMM.size)
        groups.append(ElementGroup(factors[mine], np.argsort(order)[dofs[mine]], keys[mine]))
        dense.append((factors @ np.eye(DOFS)[dofs]).reshape(-1, DOFS))
        held.append((keys[mine, None] + np.arange(rank)).ravel())
    halo = Halo(COMM, LAST - FIRST, FIRST, ghosts, owners)
    return ElementFactor(halo, groups), np.vstack(dense), np.concatenate(held)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_cholesky_finds_the_rank_at_any_scale(unit, scale):
    matrices = scale * gram(normal((20, 4, 7), unit))
    result = semidefinite_cholesky(matrices)
    assert result.is_hermitian
    assert result.is_semidefinite
    assert result.factors.shape == (20, 4, 7)
    np.testing.assert_allclose(gram(result.factors), matrices, atol=1e-12 * scale)


def test_cholesky_keeps_a_tiny_field_and_ignores_a_round_off_diagonal():
    tiny_field = np.diag([1.0, 1e-30])[None]
    np.testing.assert_allclose(gram(semidefinite_cholesky(tiny_field).factors), tiny_field)
    for noise in (1e-34, -1e-17):
        result = semidefinite_cholesky(np.array([[[noise, 1e-16], [1e-16, 1.0]]]))
        assert result.is_semidefinite
        np.testing.assert_allclose(result.factors, [[[0, 1]]], atol=1e-15)


def test_round_off_does_not_break_pivot_ties():
    factors = semidefinite_cholesky(4 * np.eye(4) - 1 + 1e-15 * normal((50, 4, 4))).factors
    assert np.ptp(factors, axis=0).max() < 1e-13


def test_a_coupling_of_round_off_size_does_not_change_the_pivots():
    exact = np.array([[[2.0, 0, 0], [0, 3, 1], [0, 1, 9]]])
    first, second = (semidefinite_cholesky(exact + noise).factors for noise in (0, 1e-17))
    np.testing.assert_allclose(first, second, atol=1e-15)


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1e-20]]])
def test_cholesky_reports_indefinite_matrices(matrix):
    assert not semidefinite_cholesky(np.array([matrix], dtype=float)).is_semidefinite


@pytest.mark.parametrize("unit", [1, 1j])
def test_factor_applies_its_own_rows(unit):
    factor, dense, held = random_factor(unit)
    x = normal((DOFS, 3), 1j)
    assert factor.is_real == (unit == 1)
    np.testing.assert_allclose(factor_rows(factor, x[FIRST:LAST]), (dense @ x)[held], atol=1e-11)


@pytest.mark.parametrize("kind", KINDS.values())
@pytest.mark.parametrize(("factor_unit", "unit"), [(1, 1), (1, 1j), (1j, 1), (1j, 1j)])
@pytest.mark.parametrize("columns", [(), (0,), (1,), (9,), (70,)])
def test_theta_is_omega_times_q(kind, factor_unit, unit, columns):
    factor, dense, _ = random_factor(factor_unit)
    theta, x = Theta(factor, kind(33)), normal((DOFS, *columns), unit)
    if kind.partition_independent or COMM.size == 1:
        matrix = kind(33).apply(dense)
    else:
        matrix = theta.apply(np.eye(DOFS)[FIRST:LAST])
    sketch = theta.apply(np.asfortranarray(x[FIRST:LAST]))
    np.testing.assert_array_equal(sketch, COMM.bcast(sketch))
    np.testing.assert_allclose(sketch, matrix @ x, atol=1e-10, strict=True)


@pytest.mark.parametrize("d", [2, 3, 4, 6, 10])
@pytest.mark.parametrize("columns", [1, 5, 16])
def test_elements_of_any_size(d, columns):
    factor, dense, _ = random_factor(shapes=[(2, d - 1, d)])
    x = normal((DOFS, columns))
    sketch = Theta(factor, SparseSign(20)).apply(x[FIRST:LAST])
    np.testing.assert_allclose(sketch, SparseSign(20).apply(dense @ x), atol=1e-12)


def test_block_srht_embeds_the_whole_space():
    factor, dense, _ = random_factor()
    orthonormal = np.linalg.inv(np.linalg.qr(dense, mode="r"))
    sketch = Theta(factor, SRHT(1000)).apply(orthonormal[FIRST:LAST])
    np.testing.assert_allclose(np.linalg.svd(sketch, compute_uv=False), 1, atol=0.25)


def test_embeddings_stack_and_vecs_are_taken():
    factor, dense, _ = random_factor()
    theta = Theta(factor, SparseSign(30), Gaussian(5))
    x = normal((DOFS, 2)).astype(PETSc.ScalarType)
    vecs = [PETSc.Vec().createWithArray(column[FIRST:LAST].copy(), comm=COMM) for column in x.T]
    both, first = theta.apply(vecs), theta.apply(vecs[0])
    for vec in vecs:
        vec.destroy()
    expected = np.vstack([SparseSign(30).apply(dense @ x), Gaussian(5).apply(dense @ x)])
    assert theta.size == 35
    np.testing.assert_allclose(both, expected)
    np.testing.assert_allclose(first, expected[:, 0])


def test_a_wrong_length_on_one_rank_is_refused_on_all():
    theta = Theta(random_factor()[0], SparseSign(10))
    with pytest.raises(ValueError, match=r"^x does not have one row"):
        theta.apply(np.ones(LAST - FIRST + (COMM.rank == 0)))
