"""Other versions of DOLFINx, and builds that lack MUMPS, SLEPc or ADIOS2, all mimicked."""

import sys

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import threadpoolctl
import ufl
from dolfinx import fem, mesh
from form_cases import relative_error
from problems import Problem, advection, constant, side_dofs, thermal_block

from dolfinx_sketchmor import SketchedReducedBasis, SolveError
from dolfinx_sketchmor.distributed.ranks import blas_threads
from dolfinx_sketchmor.offline.sketcher import Sketcher
from dolfinx_sketchmor.solvers import linear
from dolfinx_sketchmor.system import inner_product
from dolfinx_sketchmor.system.snapshots import SnapshotSolver

WORLD = MPI.COMM_WORLD


def warm_wall():
    """-u'' = T with u(0) = T, so u(1) = 1.5 T."""
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 8), ("Lagrange", 1))
    u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(T, v) * ufl.dx
    return Problem(a, L, {"T": T}, 1, 5, [fem.dirichletbc(T, side_dofs(V, 0, 0), V)]), T


def test_a_boundary_value_may_be_the_python_constant(monkeypatch):
    problem, T = warm_wall()
    monkeypatch.setattr(fem.DirichletBC, "g", property(lambda _: T))
    solution = SketchedReducedBasis(problem.forms, [1, 5]).solve(4)
    assert WORLD.allreduce(solution.x.array.real.max(), MPI.MAX) == pytest.approx(6)


def test_a_parameter_that_hides_in_a_condition_is_refused(monkeypatch):
    problem, _ = warm_wall()
    lookalike = constant(problem.V.mesh, 1)
    monkeypatch.setattr(fem.DirichletBC, "g", property(lambda _: lookalike))
    with pytest.raises(ValueError, match=r"bcs\[0\] changes with a parameter"):
        SketchedReducedBasis(problem.forms, [1, 5])


def test_a_newer_dolfinx_warns_once(monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", "0.12.0.dev0")
    with pytest.warns(UserWarning, match="0.12.0.dev0 is newer than 0.11") as caught:
        assert warm_wall()[0].forms is not warm_wall()[0].forms
    assert len(caught) == 1


@pytest.mark.once
def test_an_old_dolfinx_is_refused_before_it_fails_on_a_missing_name(run_python):
    script = """
from mpi4py import MPI
import dolfinx
dolfinx.__version__ = "0.9.0"
del dolfinx.fem.FiniteElement
from dolfinx_sketchmor import ReducedModel
try:
    from dolfinx_sketchmor import ParametricForms
except ImportError as error:
    print(error)
"""
    assert "DOLFINx 0.9.0 is too old" in run_python(script)


def with_packages(monkeypatch, *packages):
    class Sys(PETSc.Sys):
        hasExternalPackage = staticmethod(packages.__contains__)

    monkeypatch.setattr(PETSc, "Sys", Sys)


@pytest.mark.parametrize("options", [None, {"pc_type": "cholesky"}], ids=["default", "cholesky"])
def test_superlu_stands_in_for_mumps(monkeypatch, options):
    problem = thermal_block(8) if options else advection(8)
    mu = problem.sample(20)
    expected = problem.reference(mu[0])
    with_packages(monkeypatch, "superlu_dist")
    rb = SketchedReducedBasis(problem.forms, mu, tol=1e-7, petsc_options=options)
    assert relative_error(rb.solve(mu[0]), expected) < 1e-6
    solver = SnapshotSolver(rb.forms._problem.system, None)
    solver.solve(mu[0])
    assert solver._solver.ksp.getPC().getFactorSolverType() == "superlu_dist"
    solver.destroy()


def test_superlu_is_spared_a_norm_with_empty_rows(monkeypatch):
    with_packages(monkeypatch, "superlu_dist")
    problem = thermal_block(4)
    v, u = problem.a.arguments()
    problem.inner_product = ufl.inner(u, v) * ufl.ds
    with pytest.raises(ValueError, match="inner_product is singular"):
        SketchedReducedBasis(problem.forms, np.ones(4))


def test_a_missing_direct_solver_is_named(monkeypatch):
    with_packages(monkeypatch, "pastix")  # It claims one that it lacks.
    with pytest.raises(SolveError, match=r"inner product.*lacks the direct solver.*with MUMPS"):
        SketchedReducedBasis(thermal_block(4).forms, np.ones(4))


def test_mumps_out_of_memory_is_no_singular_matrix(monkeypatch):
    one_megabyte, problem = {"mat_mumps_icntl_23": 1}, thermal_block(128)
    with pytest.raises(SolveError, match=r"MUMPS.*ran out of memory") as caught:
        SketchedReducedBasis(problem.forms, np.ones(4), petsc_options=one_megabyte)
    assert not any(word in str(caught.value) for word in ("singular", "well posed", "drop"))
    options = linear.direct_options(True, WORLD.size) | one_megabyte
    monkeypatch.setattr(inner_product, "direct_options", lambda *_: options)
    with pytest.raises(SolveError, match=r"inner product failed: MUMPS.*ran out of memory"):
        SketchedReducedBasis(thermal_block(128).forms, np.ones(4))


def test_a_missing_slepc_is_named_before_the_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.warns(UserWarning, match="stability is 'scm', but certify needs SLEPc"):
        rb = SketchedReducedBasis(thermal_block(4, stability="scm").forms, np.ones(4))
    own = SketchedReducedBasis(thermal_block(4, stability=0.1).forms, np.ones(4))
    assert own.certify().stability == "given"
    monkeypatch.delattr(Sketcher, "__call__")
    with pytest.raises(ImportError, match=r"certify needs SLEPc.*stability="):
        rb.certify()


def test_a_missing_adios2_is_named_before_the_work(monkeypatch, shared_tmp_path):
    rb = SketchedReducedBasis(thermal_block(4).forms, np.ones(4))
    monkeypatch.delattr(dolfinx.io, "VTXWriter")
    with pytest.raises(ValueError, match=r"without ADIOS2.*\.pvd"):
        rb.write(shared_tmp_path / "u.bp", np.ones(4))
    assert not any(shared_tmp_path.iterdir())


@pytest.mark.parametrize("kind", [list, tuple, np.array])
def test_an_option_may_be_a_list(kind, shared_tmp_path):
    problem, mu = thermal_block(8), np.array([1, 2, 3, 4])
    options = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": kind([0.01, 0.02])}
    SketchedReducedBasis(problem.forms, mu, petsc_options=options).save(shared_tmp_path)
    rb = SketchedReducedBasis.load(shared_tmp_path, problem.forms)
    assert relative_error(rb.solve_full(mu), problem.reference(mu)) < 1e-8


@pytest.mark.parametrize(("own", "most"), [(1, 2), (2, 1), (2, 2)])
def test_blas_threads_are_lowered_and_never_raised(own, most):
    def counts():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]

    with blas_threads(1):  # It loads SciPy's.
        assert set(counts()) == {1}
    with threadpoolctl.threadpool_limits(own, "blas"):
        before = counts()
        with blas_threads(most):
            assert counts() == [min(count, most) for count in before]
        assert counts() == before
