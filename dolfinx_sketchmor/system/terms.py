"""Affine sums Σ θᵢ(μ) Tᵢ, and how to make them short."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..distributed.arrays import condensed, entries, to_mat, to_vec
from ..distributed.ranks import any_rank, summed
from ..formulas.cancelling import cancelled
from ..formulas.coefficients import Coefficients
from ..formulas.expressions import Expression
from ..formulas.relations import independent_subset


@dataclass(frozen=True)
class LocalTerm:
    """A term while the sum is being built.

    Attributes:
        values: This rank's rows of the matrix or vector.
        places: Where it was integrated, for people.
        sign: 1 or -1 if the Hermitian part is known to be semidefinite with that sign, else 0.
        sizes: A vector's magnitudes before anything in it cancelled, if that is tracked.
    """

    coefficient: Expression
    values: Any
    places: tuple[str, ...] = ()
    sign: int = 0
    sizes: np.ndarray | None = None


class Term(NamedTuple):
    """One term of an `AffineSum`."""

    coefficient: Expression
    tensor: PETSc.Mat | PETSc.Vec


class AffineSum:
    """A sequence of ``(coefficient, tensor)`` pairs that stands for Σ θᵢ(μ) Tᵢ.

    The tensors belong to the sum: read them, and neither change nor destroy them.

    Attributes:
        coefficients: The θᵢ. Called on flat parameter vectors (count, p), gives (count, terms).
        tensors: The PETSc matrices or vectors Tᵢ.
    """

    def __init__(self, comm: MPI.Comm, terms: Iterable[LocalTerm]) -> None:
        terms = list(terms)
        self.coefficients = Coefficients(cancelled(term.coefficient for term in terms))
        self.tensors = tuple(
            (to_mat if sparse.issparse(term.values) else to_vec)(comm, term.values)
            for term in terms
        )
        self._places = [term.places for term in terms]

    def __len__(self) -> int:
        return len(self.tensors)

    def __getitem__(self, index: int) -> Term:
        return list(self)[index]

    def __iter__(self) -> Iterator[Term]:
        return map(Term, self.coefficients, self.tensors)

    def reordered(self, order: list[int]) -> AffineSum:
        """The same sum with its terms in this order."""
        other, coefficients = copy.copy(self), list(self.coefficients)
        other.coefficients = Coefficients(coefficients[index] for index in order)
        other.tensors = tuple(self.tensors[index] for index in order)
        other._places = [self._places[index] for index in order]
        return other

    def with_vectors(self, comm: MPI.Comm, block: np.ndarray) -> AffineSum:
        """The same coefficients with other vectors."""
        other = copy.copy(self)
        other.tensors = tuple(to_vec(comm, vector) for vector in block)
        return other

    def __repr__(self) -> str:
        lines = [
            f"[{index}] {coefficient}  on {', '.join(places)}".removesuffix("  on ")
            for index, (coefficient, places) in enumerate(
                zip(self.coefficients, self._places, strict=True)
            )
        ]
        return "\n".join(lines) or "0"


def shorten(comm: MPI.Comm, terms: list[LocalTerm], by_tensors: bool = True) -> list[LocalTerm]:
    """The same sum without zero terms, linearly dependent θ, or optionally proportional tensors."""
    while True:
        count = len(terms)
        terms = [term for term in terms if any_rank(comm, entries(term.values).any())]
        terms = _merge_proportional_tensors(comm, terms) if by_tensors else terms
        terms = _merge_dependent_coefficients(terms)
        if len(terms) == count:
            return terms


def _merge_dependent_coefficients(terms: list[LocalTerm]) -> list[LocalTerm]:
    kept, weights = independent_subset([term.coefficient for term in terms])
    merged = []
    for index, column in zip(kept, weights.T, strict=True):
        parts = [(_scalar(column[i]), terms[i]) for i in np.flatnonzero(column)]
        if len(parts) == 1:
            merged.append(terms[index])
            continue
        values = sum((w * term.values for w, term in parts[1:]), parts[0][0] * parts[0][1].values)
        signs = {0 if w.imag else int(np.sign(w.real)) * term.sign for w, term in parts}
        sizes = [abs(w) * term.sizes for w, term in parts if term.sizes is not None]
        merged.append(
            LocalTerm(
                terms[index].coefficient,
                values,
                tuple(dict.fromkeys(place for _, term in parts for place in term.places)),
                signs.pop() if len(signs) == 1 else 0,
                np.sum(sizes, axis=0) if sizes else None,
            )
        )
    return merged


def _scalar(value: complex) -> complex:
    return complex(value) if value.imag else float(value.real)


def _merge_proportional_tensors(comm: MPI.Comm, terms: list[LocalTerm]) -> list[LocalTerm]:
    if len(terms) < 2:
        return terms
    digests = digests_of(comm, terms)
    directions = digests / np.maximum(np.linalg.norm(digests, axis=1, keepdims=True), 1e-300)
    alike = np.abs(directions @ directions.conj().T) > 1 - 1e-12
    merged: dict[int, LocalTerm] = {}
    for index, term in enumerate(terms):
        for first in (other for other in np.flatnonzero(alike[index]).tolist() if other in merged):
            ratio = np.vdot(digests[first], digests[index]) / np.vdot(
                digests[first], digests[first]
            )
            # The digests carry round-off that would turn 1 into 0.9999999999999998.
            rounded = np.round(ratio * 1024) / 1024
            ratio = _scalar(rounded if abs(ratio - rounded) < 1e-13 * abs(ratio) else ratio)
            if _agree(comm, ratio * merged[first].values, term.values):
                coefficient = merged[first].coefficient + ratio * term.coefficient
                places = tuple(dict.fromkeys(merged[first].places + term.places))
                merged[first] = replace(merged[first], coefficient=coefficient, places=places)
                break
        else:
            merged[index] = term
    return list(merged.values())


def digests_of(comm: MPI.Comm, terms: list[LocalTerm]) -> np.ndarray:
    """A few fixed linear functionals of each tensor, (terms, 4). There must be a term."""
    functionals = np.random.default_rng(comm.rank).uniform(-1, 1, (4, terms[0].values.shape[0]))
    return summed(comm, np.array([functionals @ condensed(term.values) for term in terms]))


def _agree(comm: MPI.Comm, first: Any, second: Any) -> bool:
    """Entry by entry, since the blocks of a mixed problem may differ by many orders."""
    excess = abs(first - second) - 1e-12 * abs(second)
    if sparse.issparse(excess):
        # An entry that should be zero holds the round-off of its row.
        floors = 1e-15 * abs(second).sum(axis=1)
        excess = excess.data - np.repeat(floors, np.diff(excess.indptr))
    return not any_rank(comm, (excess > 0).any())
