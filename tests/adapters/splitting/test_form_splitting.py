"""Affine sums against DOLFINx's own assembly, and how short they are."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from form_cases import COMM, arguments, function, square
from problems import COMPLEX, Problem, block_measure, constant, thermal_block
from ufl import dS, ds, dx, grad, inner

from dolfinx_sketchmor import ParametricForms
from dolfinx_sketchmor.adapters import assembly, split_form
from dolfinx_sketchmor.adapters.checks import compiled


@cache
def space():
    return fem.functionspace(square(4), ("Lagrange", 1))


def assert_sums_match(problem, mu):
    forms = problem.forms
    problem.assign(mu)
    matrix = fem.petsc.assemble_matrix(fem.form(problem.a))
    matrix.assemble()
    vector = fem.petsc.assemble_vector(fem.form(problem.L))
    vector.ghostUpdate(addv=True, mode=True)
    for terms, direct in [(forms.operator, matrix), (forms.load, vector)]:
        size = direct.norm()
        weights = terms.coefficients(np.array([mu], default_scalar_type))[0]
        for weight, (_, tensor) in zip(weights, terms, strict=True):
            direct.axpy(-weight, tensor)
        assert direct.norm() < 1e-12 * size
        direct.destroy()


class RandomForms:
    """Separable expressions, built from the rules under which they are closed."""

    def __init__(self, seed):
        self.rng, V = np.random.default_rng(seed), space()
        self.mu, self.K = constant(V.mesh, [1, 1, 1]), constant(V.mesh, np.eye(2))
        self.x, self.f = ufl.SpatialCoordinate(V.mesh), function(V, lambda x: 1 + x[0] * x[1])
        self.fixed = constant(V.mesh, 0.7 + (0.2j if COMPLEX else 0))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]()

    def entry(self):
        return self.mu[int(self.rng.integers(3))]

    def theta(self):
        p, q = self.entry(), self.entry()
        options = [p, 1 / (2 + p), p**q, ufl.sqrt(p) * self.fixed, ufl.sin(p - 2 * q), abs(p - 1)]
        options += [ufl.conj(p), ufl.min_value(ufl.real(p), 1), ufl.sign(ufl.real(p) - 1)]
        options += [ufl.imag(p) + 1j * q] if COMPLEX else [ufl.erf(p) + ufl.bessel_J(1, q)]
        return options[self.rng.integers(len(options))]

    def field(self):
        options = [1 + self.x[0], self.f, ufl.exp(self.fixed * self.x[1])]
        return options[self.rng.integers(len(options))]

    def scalar(self, depth=2):
        if not depth:
            return self.theta() * self.field()
        first, second = self.scalar(depth - 1), self.pick(self.theta, self.field)
        return self.pick(
            lambda: first + second,
            lambda: first * (second - self.theta()),
            lambda: (first + second) ** 2,
            lambda: first / (self.entry() * self.field()),
            lambda: ufl.conj(first) + ufl.real(first * second),
            lambda: ufl.conditional(self.x[0] < 0.4, first, second),
            lambda: ufl.conditional(ufl.real(self.entry()) < 1, first, second),
            lambda: first + (self.entry() * self.x[0] * self.field()).dx(0),
            lambda: first + abs(self.theta() * self.field()),
        )

    def problem(self):
        (u, v), blocks = arguments(space()), block_measure(space().mesh)
        a = inner(self.K * grad(u), grad(v)) * blocks + self.scalar() * inner(u, v) * blocks((1, 2))
        a += inner(u.dx(0), self.scalar(1) * v) * blocks(2, degree=1)
        a += inner(ufl.avg(self.scalar(1) * u), v("+")) * dS
        L = inner(self.scalar(), v) * blocks(3) + inner(self.scalar(1), v) * ds
        return Problem(a, L, {"mu": self.mu, "K": self.K}, 0.5, 1.5)


@pytest.mark.parametrize("seed", range(3))
def test_random_separable_forms_match_direct_assembly(seed):
    problem = RandomForms(seed).problem()
    for mu in problem.sample(4) + (0.3j * problem.sample(4, seed=1) if COMPLEX else 0):
        assert_sums_match(problem, mu)


def test_proportional_dependent_equal_and_zero_terms_merge():
    V = space()
    (u, v), blocks = arguments(V), block_measure(V.mesh)
    p, q, off = (constant(V.mesh, value) for value in (1, 2, 0))
    mass, stiffness = inner(u, v), inner(grad(u), grad(v))
    a = p * stiffness * blocks(1) + q * stiffness * blocks(2) + (3 * p - q) * stiffness * blocks(3)
    a += (2 * p * mass + off * ufl.exp(q) * mass + ((p + q) ** 2 - p**2 - q**2) * mass) * ds
    a += (p * q * stiffness + (ufl.sin(p) - ufl.sin(p)) * mass) * blocks(4)
    L = inner(ufl.sin(p), v) * blocks(1) + inner(2 * ufl.cos(q), v) * blocks(1)
    problem = Problem(a, L, {"p": p, "q": q}, 1, 2)
    # p is a positive combination of these, so each matrix is still semidefinite.
    assert {str(term.coefficient) for term in problem.forms.operator} == {"3*p - q", "q", "p*q"}
    assert len(problem.forms.load) == 1
    assert_sums_match(problem, [0.3, 1.7])


def test_terms_that_differ_only_in_a_tiny_block_stay_apart():
    V = space()
    (u, v), blocks, mu = arguments(V), block_measure(V.mesh), constant(V.mesh, [1, 1])
    L = (mu[0] + mu[1]) * inner(1e8, v) * blocks(1) + mu[1] * inner(1e-9, v) * blocks(4)
    assert len(ParametricForms(inner(u, v) * dx, L, {"mu": mu}).load) == 2


@pytest.mark.once
def test_subdomains_share_their_kernels(monkeypatch):
    domain = mesh.create_unit_cube(COMM, 5, 5, 1)
    cells = np.arange(150, dtype=np.int32)
    tags = (5 * mesh.compute_midpoints(domain, 3, cells)[:, :2]).astype(np.int32) @ np.int32([1, 5])
    blocks = dx(domain, subdomain_data=mesh.meshtags(domain, 3, cells, tags))
    u, v = arguments(fem.functionspace(domain, ("Lagrange", 1)))
    K = {f"K{tag}": constant(domain, np.eye(3)) for tag in range(25)}
    a = sum(inner(K[f"K{tag}"] * grad(u), grad(v)) * blocks(tag) for tag in range(25))
    kernels, compile_form = [], fem.compile_form

    def counted(comm, form, **options):
        kernels.append(len(form.integrals()))
        return compile_form(comm, form, **options)

    monkeypatch.setattr(assembly.fem, "compile_form", counted)
    problem = Problem(a + inner(u, v) * ds, inner(1, v) * dx, K, 0.5, 2)
    assert_sums_match(problem, problem.sample(1)[0])
    assert len(problem.forms.operator) == 25 * 9 + 1
    assert kernels == [9 + 1, 1]


def test_the_guard_notices_a_wrong_split(monkeypatch):
    integrals = split_form.integrals

    def missing_a_cell(*arguments):
        for integrand, region in integrals(*arguments):
            yield integrand, replace(region, entities=region.entities[COMM.rank == 0 :])

    monkeypatch.setattr(split_form, "integrals", missing_a_cell)
    (u, v), mu = arguments(space()), constant(space().mesh, 1)
    with pytest.raises(ValueError, match="affine sum of a differs from DOLFINx's assembly"):
        ParametricForms(inner(u, v) * dx, inner(mu, v) * dx, {"mu": mu})


def test_terms_that_cancel_get_a_warning():
    domain = square(4)
    domain.geometry.x[:, 0] += 1e4
    u, v = arguments(fem.functionspace(domain, ("Lagrange", 1)))
    centre = constant(domain, 1e4)
    L = inner((ufl.SpatialCoordinate(domain)[0] - centre) ** 3, v) * dx
    forms = ParametricForms(inner(u, v) * dx, L, {"centre": centre})
    assert forms.fitted([1, 2, 3], tol=1e-6) is forms
    with pytest.warns(UserWarning, match="terms of L cancel"):
        forms.fitted(1e4 + np.linspace(0, 1, 5), tol=1e-6)


def test_the_untouched_form_is_compiled_once_for_the_guard_and_linear_problem():
    problem = thermal_block(4)
    assert compiled("a", problem.a).module.__name__ == problem.linear_problem.a.module.__name__
