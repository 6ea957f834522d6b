"""What an expression on the moved mesh is in terms of the unmoved one."""

import math
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes, pullback
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from ..space import by_field
from ..splitting.leaves import components, position_of, reshaped, rewritten, terminal_of
from ..splitting.scalarize import Scalarizer, UnsupportedExpression, lowered

# The geometry that `PullBack` has a rule for. UFL writes the rest in terms of these.
_BASIC = (
    *(classes.SpatialCoordinate, classes.Jacobian, classes.JacobianInverse, classes.FacetNormal),
    *(classes.JacobianDeterminant, classes.CellVolume, classes.FacetArea),
)
_EDGES = classes.CellEdgeVectors, classes.FacetEdgeVectors, classes.CellVertices
# For each index of a function, whether it is contravariant; and the power of the determinant.
_PIOLA_MAPS: dict[type, tuple[tuple[bool, ...], int]] = {
    pullback.CovariantPiola: ((False,), 0),
    pullback.ContravariantPiola: ((True,), 1),
    pullback.L2Piola: ((), 1),
    pullback.DoubleCovariantPiola: ((False, False), 0),
    pullback.DoubleContravariantPiola: ((True, True), 2),
    pullback.CovariantContravariantPiola: ((False, True), 1),
}


class Map(NamedTuple):
    """The map φ, F = ∇φ, and F⁻¹ = adjugate/volume. On a manifold, F⁻¹ is the left inverse.

    Unless F is constant in each cell, `corners` has the moved vertices.
    """

    position: Expr
    F: Expr
    adjugate: Expr
    volume: Expr
    corners: Expr | None = None


def adjugate_and_volume(F: Expr, tangential: Expr | None) -> tuple[Expr, Expr]:
    """Those of a `Map`. `tangential` projects on the cells of a manifold."""
    if tangential is None:
        return ufl.cofac(F).T if F.ufl_shape[0] > 1 else ufl.Identity(1), ufl.det(F)
    metric = ufl.dot(F.T, F) + ufl.Identity(F.ufl_shape[0]) - tangential
    volume = abs(ufl.sqrt(ufl.det(metric)))
    return ufl.dot(ufl.cofac(metric), F.T) / volume, volume


class PullBack:
    """Rewrites scalar UFL that is integrated over `mesh`."""

    def __init__(self, mapping: Map, mesh: Any, scalarize: Scalarizer) -> None:
        self._map, self._mesh, self._scalarize = mapping, mesh, scalarize
        self._inverse = mapping.adjugate / mapping.volume
        self._known: dict[Expr, Expr] = {}

    def leaf(self, leaf: Expr) -> Expr:
        """What a leaf becomes."""
        tensor = leaf.ufl_operands[0] if isinstance(leaf, classes.Indexed) else leaf
        return self._scalarize(self._tensor(tensor), position_of(leaf)[1])

    def __call__(self, scalar: Expr) -> Expr:
        """What an expression becomes inside one cell."""
        return rewritten(scalar, lambda leaf, _: self.leaf(leaf))

    def measure(self, kind: str) -> Expr:
        """By how much an integral of this kind is stretched."""
        dim = self._mesh.topology.dim
        if kind == "ridge" and dim == 3:
            raise UnsupportedExpression("has a dr integral, which shape cannot move. Use ds.")
        if kind == "cell":
            return self._scalarize(lowered(self._map.volume))
        if "facet" in kind and dim > 1:
            return self._scalarize(lowered(self._facet_stretch()))
        return ufl.as_ufl(1)

    def dofs(self, value: Expr, V: Any) -> Expr:
        """What has the same dofs in `V` as the interpolant of `value` on the moved mesh."""
        moved, parts = self._whole(value), []
        for field, own in by_field(moved, V):
            indices, power = _PIOLA_MAPS.get(type(field.ufl_element().pullback), ((), 0))
            matrices = [self._map.adjugate if is_contra else self._map.F.T for is_contra in indices]
            parts += components(
                _transformed(own, matrices) * self._map.volume ** (power - sum(indices))
            )
        return lowered(reshaped(parts, value.ufl_shape))

    def _whole(self, tensor: Expr) -> Expr:
        scalars = (self._scalarize(tensor, index) for index in np.ndindex(tensor.ufl_shape))
        return reshaped(list(map(self, scalars)), tensor.ufl_shape)

    def _conormal(self) -> Expr:
        return ufl.dot(self._map.adjugate.T, ufl.FacetNormal(self._mesh))

    def _facet_stretch(self) -> Expr:
        return abs(ufl.sqrt(ufl.dot(self._conormal(), self._conormal())))

    def _tensor(self, node: Expr) -> Expr:
        if node not in self._known:
            moved = node
            if isinstance(node, classes.Grad):
                inner = self._tensor(node.ufl_operands[0])
                moved = ufl.dot(ufl.grad(inner), self._inverse)
            elif isinstance(node, classes.FormArgument):
                moved = self._function(node, node.ufl_element())
            elif isinstance(node, classes.GeometricQuantity):
                moved = self._geometry(node)
            self._known[node] = lowered(moved)
        return self._known[node]

    def _function(self, value: Expr, element: Any) -> Expr:
        if element.is_mixed:
            parts: list[Expr] = []
            for sub in element.sub_elements:
                shape = sub.pullback.physical_value_shape(sub, self._mesh.ufl_domain())
                own = [value[len(parts) + i] for i in range(math.prod(shape))]
                parts += components(self._function(reshaped(own, shape), sub))
            return ufl.as_vector(parts)
        if isinstance(element.pullback, pullback.IdentityPullback | pullback.SymmetricPullback):
            return value
        if (kind := type(element.pullback)) not in _PIOLA_MAPS:
            raise UnsupportedExpression(f"has an element with {kind.__name__}, which shape lacks.")
        indices, power = _PIOLA_MAPS[kind]
        matrices = [self._map.F if is_contra else self._inverse.T for is_contra in indices]
        return _transformed(value, matrices) / self._map.volume**power

    def _geometry(self, node: Expr) -> Expr:
        mapping = self._map
        match node:
            case classes.SpatialCoordinate():
                return mapping.position
            case classes.Jacobian():
                return ufl.dot(mapping.F, node)
            case classes.JacobianInverse():
                return ufl.dot(node, self._inverse)
            case classes.JacobianDeterminant() | classes.CellVolume():
                return mapping.volume * node
            case classes.FacetNormal() if self._mesh.geometry.dim == 1:
                return node
            case classes.FacetNormal():
                return self._conormal() / self._facet_stretch()
            case classes.FacetArea():
                return self.measure("exterior_facet") * node
            case _ if isinstance(node, _EDGES) and mapping.corners is None:
                return ufl.dot(node, mapping.F.T)  # Only differences of vertices are ever used.
            case classes.CellVertices():
                return mapping.corners
            case classes.CellEdgeVectors() if (corners := mapping.corners) is not None:
                edges = basix.topology(self._mesh.basix_cell())[1]
                return ufl.as_tensor([corners[i, :] - corners[j, :] for i, j in edges])
            case classes.FacetEdgeVectors():
                raise UnsupportedExpression(
                    "has the length of a facet's edges, which shape cannot follow on cells that it "
                    "bends. Use CellDiameter."
                )
        basic = apply_geometry_lowering(node, _BASIC)
        return node if basic == node else self._whole(lowered(basic))  # Reference cells stay.


def _transformed(value: Expr, matrices: list[Expr]) -> Expr:
    """A matrix applied to each of the last indices."""
    if len(matrices) == 2:
        return ufl.dot(ufl.dot(matrices[0], value), matrices[1].T)
    return ufl.dot(value, matrices[0].T) if matrices else value


def without_idle_conjugates(scalar: Expr, real: set[Expr]) -> Expr:
    """The same with conj moved inwards, and off what is `real`; else each θ would count twice."""
    known: dict[tuple[Expr, bool], Expr] = {}
    passes = classes.Sum, classes.Product, classes.Division, classes.Restricted

    def visit(node: Expr, is_conjugated: bool) -> Expr:
        if (node, is_conjugated) not in known:
            known[node, is_conjugated] = rewrite(node, is_conjugated)
        return known[node, is_conjugated]

    def rewrite(node: Expr, is_conjugated: bool) -> Expr:
        operands, terminal = node.ufl_operands, terminal_of(node)
        if isinstance(node, classes.Conj):
            return visit(operands[0], not is_conjugated)
        if isinstance(node, passes):
            return node._ufl_expr_reconstruct_(*(visit(each, is_conjugated) for each in operands))
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            return visit(operands[0], is_conjugated) ** operands[1]
        if isinstance(node, classes.Conditional):
            return ufl.conditional(operands[0], *(visit(e, is_conjugated) for e in operands[1:]))
        is_real = terminal in real or isinstance(terminal, classes.GeometricQuantity)
        return ufl.conj(node) if is_conjugated and not is_real else node

    return visit(scalar, False)
