"""The full-order problem A(μ) u = b(μ) in affine form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..distributed.arrays import destroying, multiply, scaled, symmetries, to_local, to_mat
from ..distributed.ranks import summed
from ..formulas.coefficients import Coefficients
from ..formulas.expressions import ZERO, Expression, ordered_nodes
from ..online.conditions import Conditions
from ..online.outputs import CONSTANT, LINEAR, QUADRATIC, Places
from ..parameters.names import Parameters
from ..solvers.layout import Layout
from .inner_product import InnerProduct
from .null_space import NullSpace
from .terms import AffineSum, LocalTerm, shorten


@dataclass(frozen=True)
class AffineSystem:
    """The solution is Σ ψⱼ(μ) gⱼ + u, where u vanishes at the Dirichlet dofs and A(μ) u = b(μ).

    Attributes:
        operator: A(μ), with zero rows and columns at the Dirichlet dofs.
        signs: For each operator term, as `LocalTerm.sign`.
        load: b(μ), less the operator's action on the lifting.
        load_scales: The dual norm of each load term before anything in it cancelled.
        lifting: Σ ψⱼ(μ) gⱼ.
        outputs: Σ w_q(μ) l_qᵀ u for vectors l_q, or Σ w_q(μ) uᴴ M_q u for matrices.
        quadratic: The names of the outputs that have matrices.
        output_parts: The further parts of an output such as a misfit, by its name and their kind.
        output_constants: The part of an output that does not depend on the solution.
        null_space: What A(μ) leaves open, if anything. Loads are balanced, and liftings centred.
        conditions: Where there is no solution.
        stability: The user's η(μ), ``"scm"``, or ``None``.
        interpolation_errors: An error indicator for each factor that is interpolated.
        interpolation_tolerance: What those factors were interpolated to.
        judges_fields: Whether each field must be accurate, and not only their sum in the norm.
    """

    parameters: Parameters
    layout: Layout
    inner_product: InnerProduct
    operator: AffineSum
    signs: tuple[int, ...]
    load: AffineSum
    load_scales: np.ndarray
    lifting: AffineSum
    outputs: dict[str, AffineSum] = field(default_factory=dict)
    quadratic: frozenset[str] = frozenset()
    output_parts: dict[tuple[str, Places], AffineSum] = field(default_factory=dict)
    output_constants: dict[str, Expression] = field(default_factory=dict)
    null_space: NullSpace | None = None
    conditions: Conditions = field(default_factory=Conditions)
    stability: Coefficients | str | None = None
    interpolation_errors: Coefficients = field(default_factory=lambda: Coefficients([]))
    interpolation_tolerance: float = 0.0
    judges_fields: bool = False
    notes: dict[str, str] = field(default_factory=dict)

    @classmethod
    def constrain(
        cls,
        parameters: Parameters,
        layout: Layout,
        inner_product: InnerProduct,
        operator: list[LocalTerm],
        load: list[LocalTerm],
        boundary_values: list[LocalTerm],
    ) -> tuple[AffineSystem, np.ndarray]:
        """The system for terms that were assembled without regard to Dirichlet conditions.

        With it come the entries of its load terms, as large as they were before any cancelled.
        """
        comm, free = layout.comm, layout.free
        boundary_values = shorten(comm, boundary_values)
        block = np.array([term.values for term in boundary_values], parameters.dtype)
        # A nodal lifting would inflate ‖b‖, and so flatter every relative residual.
        liftings = inner_product.harmonic_extensions(block.reshape(len(block), layout.owned))
        lifting = [replace(t, values=g) for t, g in zip(boundary_values, liftings, strict=True)]
        load = [replace(t, values=t.values * free, sizes=np.abs(t.values) * free) for t in load]
        constrained = []
        for term in operator:
            with destroying(to_mat(comm, term.values)) as (matrix,):
                constrained.append(replace(term, values=scaled(matrix, free)))
                load += _lifted_loads(term, matrix, lifting, free)
        # Two terms often map a lifting to proportional vectors, up to round-off that varies with
        # the ranks. Among the many of an interpolant, some would merge here and not there.
        nodes = ordered_nodes(term.coefficient for term in lifting)
        load = shorten(comm, load, by_tensors=all(node.op != "entry" for node in nodes))
        constrained = shorten(comm, constrained)
        if not constrained:
            raise ValueError(
                "a is zero on the dofs that bcs leave free. Check its coefficients and bcs."
            )
        sizes = np.array([term.sizes for term in load]).reshape(len(load), layout.owned)
        system = cls(
            parameters,
            layout,
            inner_product,
            AffineSum(comm, constrained),
            tuple(term.sign for term in constrained),
            AffineSum(comm, load),
            inner_product.dual_norms(sizes),
            AffineSum(comm, lifting),
        )
        return system, sizes

    def with_outputs(self, outputs: dict[str, dict[Places, list[LocalTerm]]]) -> AffineSystem:
        """The system with these outputs, each given by the terms of its parts."""
        main, parts, constants, quadratic = {}, {}, {}, set()
        for name, own in outputs.items():
            if own.keys() - {CONSTANT, LINEAR}:
                quadratic.add(name)
            first = QUADRATIC if name in quadratic else LINEAR
            main[name] = AffineSum(self.comm, own.get(first, []))
            for places in (places for places in own if places not in (first, CONSTANT)):
                parts[name, places] = AffineSum(self.comm, own[places])
            if CONSTANT in own:
                constants[name] = sum((t.coefficient * t.values[0] for t in own[CONSTANT]), ZERO)
        return replace(
            self,
            outputs=main,
            quadratic=frozenset(quadratic),
            output_parts=parts,
            output_constants=constants,
        )

    def with_null_space(self, null_space: NullSpace) -> AffineSystem:
        """The system whose solutions have zero means."""
        loads = null_space.balanced(self.vectors(self.load)) * self.layout.free
        return replace(
            self,
            load=self.load.with_vectors(self.comm, loads),
            lifting=self.lifting.with_vectors(
                self.comm, null_space.centred(self.vectors(self.lifting))
            ),
            null_space=null_space,
        )

    def centred(self, block: np.ndarray) -> np.ndarray:
        """Solutions with zero means, if there is a null space."""
        return self.null_space.centred(block) if self.null_space else block

    def balanced(self, block: np.ndarray) -> np.ndarray:
        """Loads that are zero at the Dirichlet dofs, and on any null space."""
        block = block * self.layout.free
        return self.null_space.balanced(block) * self.layout.free if self.null_space else block

    def without_lifting(self, block: np.ndarray) -> np.ndarray:
        """What is left of solutions when their lifting is taken away, whatever their μ was."""
        return self.centred(self.inner_product.without_lifting(block))

    @property
    def formulas(self) -> list[Coefficients]:
        """The coefficients of all its sums."""
        outputs = *self.outputs.values(), *self.output_parts.values()
        sums = self.operator, self.load, self.lifting, *outputs
        constants = Coefficients(self.output_constants.values())
        return [*(terms.coefficients for terms in sums), constants]

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the system."""
        return self.layout.comm

    @property
    def linear_outputs(self) -> list[str]:
        """The names of the outputs that are not quadratic."""
        return [name for name in self.outputs if name not in self.quadratic]

    @cached_property
    def _symmetries(self) -> np.ndarray:
        return np.array([symmetries(matrix) for matrix in self.operator.tensors])

    @property
    def is_symmetric(self) -> bool:
        """Whether A(μ) equals its transpose at every μ."""
        return bool(self._symmetries[:, 0].all())

    @property
    def hermitian_terms(self) -> np.ndarray:
        """Which operator terms are Hermitian."""
        return self._symmetries[:, 1]

    def may_be_definite(self, theta: np.ndarray) -> bool:
        """Whether A is Hermitian at all rows of `theta`, with a positive diagonal at the first."""
        if not self.hermitian_terms.all() or np.any(theta.imag):
            return False
        entries = np.zeros(self.layout.owned)
        for weight, matrix in zip(theta[0].real, self.operator.tensors, strict=True):
            with destroying(matrix.getDiagonal()) as (vector,):
                entries += weight * vector.array_r.real
        return self.comm.allreduce(bool((entries[self.layout.free] > 0).all()), MPI.LAND)

    @property
    def judged_fields(self) -> np.ndarray:
        """Masks of the fields that must each be accurate; none if only the whole must."""
        masks = self.layout.field_masks
        return masks if self.judges_fields and len(masks) > 1 else masks[:0]

    @cached_property
    def lifting_grams(self) -> np.ndarray:
        """The inner products of the liftings: whole, and then within each judged field."""
        liftings, matrix = self.vectors(self.lifting), self.inner_product.matrix
        with destroying(matrix.getDiagonal()) as (vector,):
            # A constant has no seminorm, but its round-off has.
            noise = np.finfo(float).eps * np.abs(vector.array_r) * liftings
        images = (multiply([matrix], liftings)[:, 0] + noise).conj().T
        masks = [True, *self.judged_fields]
        return summed(self.comm, np.array([(mask * liftings) @ images for mask in masks]))

    def vectors(self, terms: AffineSum) -> np.ndarray:
        """The vectors of the load, the lifting or a linear output, as a block."""
        block = np.array([vec.array_r for vec in terms.tensors], self.parameters.dtype)
        return block.reshape(len(terms), self.layout.owned)

    def vector_at(self, terms: AffineSum, mu: np.ndarray) -> np.ndarray:
        """The load or the lifting at one parameter value."""
        total = np.zeros(self.layout.owned, self.parameters.dtype)
        for weight, vector in zip(terms.coefficients(mu[None])[0], terms.tensors, strict=True):
            total += weight * vector.array_r
        return total

    def residual(self, mu: np.ndarray, values: np.ndarray) -> np.ndarray:
        """b(μ) - A(μ) u, for a solution without its lifting."""
        images = multiply(self.operator.tensors, values[None])[0]
        return self.vector_at(self.load, mu) - self.operator.coefficients(mu[None])[0] @ images

    def parts_of(self, name: str) -> dict[Places, AffineSum]:
        """The parts of an output that depend on the solution, its main one first."""
        rest = {places: terms for (own, places), terms in self.output_parts.items() if own == name}
        return {QUADRATIC if name in self.quadratic else LINEAR: self.outputs[name]} | rest

    def output(self, name: str, mu: np.ndarray, values: np.ndarray) -> complex:
        """An output of a whole solution."""
        local = np.zeros((), self.parameters.dtype)
        for places, terms in self.parts_of(name).items():
            placed = [values.conj() if is_conjugated else values for is_conjugated in places]
            rows = (
                multiply(terms.tensors, placed[1][None])[0] if placed[1:] else self.vectors(terms)
            )
            local += terms.coefficients(mu[None])[0] @ rows @ placed[0]
        constant = Coefficients([self.output_constants.get(name, ZERO)])(mu[None])[0, 0]
        return summed(self.comm, local) + constant

    def where_defined(self, mu: np.ndarray) -> np.ndarray:
        """The rows of `mu` at which all coefficients are finite, and there is a solution."""
        is_finite = ~self.conditions.refused(mu)
        for formulas in (self.interpolation_errors, *self.formulas):
            for values in formulas.unchecked(mu):
                is_finite &= np.isfinite(values)
        return mu[self.comm.bcast(is_finite)]

    def reordered(self, orders: list[list[int]]) -> AffineSystem:
        """The same with the terms of the operator, load, lifting and outputs in these orders."""
        operator, load, lifting, *outputs = orders
        parts = zip(self.output_parts.items(), outputs[len(self.outputs) :], strict=False)
        return replace(
            self,
            operator=self.operator.reordered(operator),
            signs=tuple(self.signs[index] for index in operator),
            load=self.load.reordered(load),
            load_scales=self.load_scales[load],
            lifting=self.lifting.reordered(lifting),
            outputs={
                name: terms.reordered(order)
                for (name, terms), order in zip(self.outputs.items(), outputs, strict=False)
            },
            output_parts={key: terms.reordered(order) for (key, terms), order in parts},
        )

    def dual(self, name: str) -> AffineSystem:
        """The problem A(μ)ᴴ u = -l(μ) of a linear output, term by term."""
        output = self.outputs[name]
        loads = -self.vectors(output).conj() * self.layout.free
        return AffineSystem(
            self.parameters,
            self.layout,
            self.inner_product,
            self._adjoint_operator,
            self.signs,
            self._with(output.coefficients.conjugate(), self.balanced(loads)),
            self.inner_product.dual_norms(np.abs(loads)),
            AffineSum(self.comm, []),
            null_space=self.null_space,
        )

    @cached_property
    def _adjoint_operator(self) -> AffineSum:
        matrices = []
        for matrix in self.operator.tensors:
            with destroying(matrix.transpose(PETSc.Mat())) as (transpose,):
                matrices.append(to_local(transpose).conj())
        return self._with(self.operator.coefficients.conjugate(), matrices)

    def _with(self, coefficients: Coefficients, values: Sequence | np.ndarray) -> AffineSum:
        return AffineSum(self.comm, map(LocalTerm, coefficients, values))


def _lifted_loads(
    term: LocalTerm, matrix: PETSc.Mat, lifting: list[LocalTerm], free: np.ndarray
) -> list[LocalTerm]:
    if not lifting:
        return []
    block = np.array([part.values for part in lifting])
    with destroying(to_mat(matrix.comm.tompi4py(), abs(term.values))) as (magnitudes,):
        sizes = multiply([magnitudes], np.abs(block))[:, 0].real * free
    images = multiply([matrix], block)[:, 0] * free
    return [
        LocalTerm(term.coefficient * part.coefficient, -image, ("the lifting",), sizes=size)
        for part, image, size in zip(lifting, images, sizes, strict=True)
    ]
