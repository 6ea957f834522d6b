"""The small matrices of the projections, which grow with a basis and are never made twice."""

from __future__ import annotations

import numpy as np

from ..distributed.arrays import SCALAR
from ..online.normal_equations import gram_pays
from ..online.projections import Galerkin, MinimalResidual
from ..online.residual import SketchedResidual
from ..system.affine import AffineSystem
from .growing_arrays import VectorStore


class ReducedMatrices:
    """What is known so far of the Gram matrix of the sketched images, and of UᴴAᵢU and Uᴴbᵢ."""

    def __init__(self, system: AffineSystem) -> None:
        self.system, self.gram = system, np.empty((0, 0), SCALAR)
        self.matrices = np.empty((len(system.operator), 0, 0), SCALAR)
        self.loads = np.empty((len(system.load), 0), SCALAR)

    def first(self, size: int) -> ReducedMatrices:
        """The same for the first vectors of the basis."""
        other, images = ReducedMatrices(self.system), size * len(self.system.operator)
        other.gram = self.gram[:images, :images]
        other.matrices, other.loads = (
            self.matrices[:, :size, :size].copy(),
            self.loads[:, :size].copy(),
        )
        return other

    def forget_images(self) -> None:
        """Drop what rests on their sketches."""
        self.gram = self.gram[:0, :0]

    def minres(self, residual: SketchedResidual) -> MinimalResidual:
        """The projection that minimises the basis's `residual`."""
        if not gram_pays(len(self.system.operator), len(residual.images)):
            return MinimalResidual(residual)
        flat, known = residual.flat_images, len(self.gram)
        if known < len(flat):
            rows = flat[known:].conj() @ flat.T
            self.gram = np.block([[self.gram, rows[:, :known].conj().T], [rows]])
        return MinimalResidual(residual, self.gram)

    def galerkin(self, basis: VectorStore | None) -> Galerkin:
        """The classical Galerkin projection on the kept `basis`."""
        system, known = self.system, self.matrices.shape[1]
        hermitian = bool(system.hermitian_terms.all())
        if basis is not None and known < len(basis):
            terms = system.operator.tensors
            columns = basis.project(terms, basis, known)
            rows = columns if hermitian else basis.project(terms, basis, known, "multHermitian")
            self.matrices = np.pad(self.matrices, [(0, 0), *[(0, len(basis) - known)] * 2])
            self.matrices[:, known:] = rows.conj().swapaxes(1, 2)
            self.matrices[:, :, known:] = columns
            loads = basis.products(system.vectors(system.load), known)
            self.loads = np.hstack([self.loads, loads])
        return Galerkin("galerkin", self.matrices, self.loads, hermitian)
