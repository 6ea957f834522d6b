"""The inner product: the natural one of each element, the named ones, or the user's form."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..distributed.arrays import destroying, multiply, to_mat
from ..solvers.layout import Layout
from ..system.affine import AffineSystem
from ..system.factor import ElementFactor, ElementGroup
from ..system.inner_product import InnerProduct
from ..system.snapshots import SummedOperator
from .blocks import BlockForm, is_list
from .checks import require_linear
from .data import ReadData
from .element_matrices import element_groups
from .internals import is_real_element
from .joined import KEYS_PER_BLOCK
from .meshes import extent
from .regions import integrals
from .space import Field, Space, fields_of
from .splitting.leaves import reshaped
from .splitting.scalarize import Scalarizer, deep_recursion, reading
from .state import State

_NAMED = ("h1", "h1_semi", "l2")
_POWER_STEPS = 3
_IMBALANCE = 1000
_ORDINARY_LENGTHS = 1e-2, 1e2


class Norm:
    """The argument `inner_product`.

    Attributes:
        is_default: Whether the user left it open.
        weighs_fields: Whether the fields' norms are ours to weigh.
    """

    def __init__(
        self, choice: Any, a: BlockForm, state: State, data: ReadData, may_adapt: bool
    ) -> None:
        self._space, self._meshes = a.space, a.meshes
        self._fields, self._given = self._space.fields(), []
        if not isinstance(choice, str | None):
            self._given = _user_form(choice, a, state, data).pieces
            self._fields = [f for f in self._fields if f.block >= len(self._space.shown)]
        elif choice is not None and choice not in _NAMED:
            raise ValueError(
                f"inner_product is {choice!r}. Pass None, a UFL form, or one of {_NAMED}."
            )
        self.is_default = choice is None
        self._names = [
            "l2" if is_real_element(field.V.ufl_element()) else choice or name
            for field, name in zip(self._fields, _natural_norms(self._fields, a), strict=True)
        ]
        self.weighs_fields = self.is_default and may_adapt and len(self._fields) > 1
        self._length = _length_unit(self._space) if self.is_default and may_adapt else 1.0

    def __str__(self) -> str:
        shown = (
            n
            for n, f in zip(self._names, self._fields, strict=True)
            if f.block < len(self._space.shown)
        )
        text = " + ".join(shown) or "the given form"
        return text if self._length == 1 else f"{text}, with {self._length:g} as the unit of length"

    def build(self, layout: Layout, weights: Sequence[float] | None = None) -> InnerProduct:
        """R_U, its factor and its solver."""
        space = self._space
        whole = BlockForm("inner_product", 2, list(self._given), space, self._meshes)
        forms: dict[int, ufl.Form] = {}
        for field, name, weight in zip(
            self._fields, self._names, weights or repeat(1), strict=False
        ):
            own = _norm_form(space, field, name, weight, self._length)
            forms[field.block] = forms.get(field.block, ufl.Form([])) + own
        for block, form in forms.items():
            whole.add(form, (block, block))
        for form, _, mesh in whole.pieces:
            require_linear("inner_product", form, space.comm)
            with reading("inner_product"):
                list(integrals(form, mesh))
        (halo, places), groups = space.halo(), []
        for compiled, (_, (b, _), _) in zip(whole.compiled(), whole.pieces, strict=True):
            V, names = space.blocks[b].V, space.blocks[b].cells.names
            for factors, dofs, keys in element_groups(compiled, V, names):
                groups.append(ElementGroup(factors, places[b][dofs], keys + b * KEYS_PER_BLOCK))
        matrix = to_mat(space.comm, whole.assemble())
        return InnerProduct(matrix, ElementFactor(halo, groups), layout)

    def field_weights(self, system: AffineSystem, mu: np.ndarray) -> list[float]:
        """Weights for the fields' norms under which the blocks of A(μ) have like sizes.

        A viscosity of 1e11 would otherwise hide the velocity behind the pressure. Fields whose norm
        has derivatives take the size of their diagonal block, the others that of their Schur
        complement. Ordinary problems get ones.
        """
        sizes, names = _block_sizes(system, self._space, mu), self._names
        weights = np.zeros(len(names))
        for f in sorted(range(len(names)), key=lambda f: (names[f] == "l2", sizes[f, f] == 0)):
            known = weights > 0
            schur = (sizes[f, known] * sizes[known, f] / weights[known]).max(initial=0)
            weights[f] = max(sizes[f, f], schur) or 1.0
        if weights.max() < _IMBALANCE * weights.min():
            return [1.0] * len(names)
        return (10.0 ** np.round(np.log10(weights / weights[0]))).tolist()


def _user_form(given: Any, a: BlockForm, state: State, data: ReadData) -> BlockForm:
    """Refuse what cannot be an inner product whatever its values."""
    if is_list(given) and not any(map(is_list, given)):  # One form for each block.
        given = [
            [form if i == j else None for j in range(len(given))] for i, form in enumerate(given)
        ]
    form = BlockForm.read("inner_product", given, 2, a.space, a.meshes)
    used = form.terminals()
    names = [name for name, constant in state.constants.by_name.items() if constant in used]
    if names or not used.isdisjoint(state.separator.translate.varying):
        raise ValueError(
            f"inner_product depends on the parameters{f' {names}' * bool(names)}, but must be "
            "fixed. Write it with numbers, or other Constants and Functions, at a reference value."
        )
    blocks = [piece.blocks[0] for piece in form.pieces]
    for own, (row, column), mesh in form.pieces:
        if row != column or mesh is not a.space.blocks[row].V.mesh or blocks.count(row) > 1:
            raise ValueError(
                "inner_product couples two blocks, or integrates one over another mesh than its "
                "own. Pass one form for each block, with the measures of that block's mesh."
            )
        data.add_terminals("inner_product", own)
    return form


def _natural_norms(fields: list[Field], a: BlockForm) -> list[str]:
    names, is_single = [], len(a.space.shown) == 1 and len(fields_of(a.space.shown[0].V)) == 1
    smooth = None if is_single else _differentiated_components(a)
    for block, V, components in fields:
        has_jumps = any(
            integral.integral_type() == "interior_facet"
            for form, blocks, mesh in a.pieces
            if block in blocks and mesh.topology.dim == V.mesh.topology.dim
            for integral in form.integrals()
        )
        name = _natural_norm(V.ufl_element(), has_jumps)
        is_smooth = smooth is None or any((block, index) in smooth for index in components)
        # A pressure is continuous, but the problem only controls its values.
        if name in ("h1", "dg") and not is_smooth:
            name = "l2"
        # A hybridised field has its jumps in another block, and its gradient cell by cell.
        elif (
            name == "l2" and is_smooth and len(a.space.shown) > 1 and V.ufl_element().discontinuous
        ):
            name = "h1"
        names.append(name)
    return names


def _natural_norm(element: Any, has_jumps: bool) -> str:
    if element.is_quadrature or is_real_element(element):
        return "l2"
    sobolev = element.sobolev_space
    if sobolev == ufl.L2:
        is_crouzeix_raviart = not element.discontinuous and element.degree
        return "dg" if has_jumps else "h1" if is_crouzeix_raviart else "l2"
    return {"HCurl": "hcurl", "HDiv": "hdiv"}.get(sobolev.name, "h1" if sobolev <= ufl.H1 else "l2")


def _differentiated_components(a: BlockForm) -> set[tuple[int, int]]:
    """Pairs of a block and an index into its values."""
    found = set()
    with deep_recursion():
        scalarize = Scalarizer()
        for form, blocks, _ in a.pieces:
            for integral in expand_derivatives(form).integrals():
                for node in unique_pre_traversal(scalarize(integral.integrand())):
                    if isinstance(node, classes.Indexed):
                        tensor, indices = node.ufl_operands
                        inner = tensor.ufl_operands[0] if isinstance(tensor, classes.Grad) else None
                        if isinstance(inner, classes.Argument):
                            index = int(indices[0]) if inner.ufl_shape else 0
                            found.add((blocks[inner.number()], index))
    return found


def _length_unit(space: Space) -> float:
    """1 for a mesh of ordinary size, and else the power of ten nearest to its size.

    On a mesh in micrometres, ‖u‖² would vanish in the round-off of ‖∇u‖² or ‖curl u‖².
    """
    size, (low, high) = max(extent(block.V.mesh) for block in space.blocks), _ORDINARY_LENGTHS
    return 1.0 if low <= size <= high else 10.0 ** round(np.log10(size))


def _norm_form(space: Space, field: Field, name: str, weight: float, length: float) -> ufl.Form:
    """The weighted norm of one field, with derivatives taken per `length`."""
    V = space.blocks[field.block].V
    u, v = trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    if field.V is not V:
        shape = tuple(field.V.value_shape)
        u, v = (reshaped([whole[i] for i in field.components], shape) for whole in (trial, test))
    derivative = {"hcurl": ufl.curl, "hdiv": ufl.div}.get(name, ufl.grad)
    form, slope_weight = ufl.Form([]), weight if length == 1 else weight * length**2
    if name != "l2":
        form += slope_weight * ufl.inner(derivative(u), derivative(v)) * ufl.dx
    if name != "h1_semi":
        form += weight * ufl.inner(u, v) * ufl.dx
    if name == "dg":
        size = _cell_size(V.mesh)
        form += slope_weight / ufl.avg(size) * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
        form += slope_weight / size * ufl.inner(u, v) * ufl.ds
    return form


def _cell_size(mesh: Any) -> Expr:
    if mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree == 1:
        return ufl.CellDiameter(mesh)
    return abs(ufl.JacobianDeterminant(mesh)) ** (1 / mesh.topology.dim)


def _block_sizes(system: AffineSystem, space: Space, mu: np.ndarray) -> np.ndarray:
    """The norms of the blocks of A(μ), by a few steps of the power method."""
    masks = np.array([space.mask(f.block, f.V) for f in space.fields()]) & system.layout.free
    count, inner = len(masks), system.inner_product
    rows, columns = masks.repeat(count, axis=0), np.tile(masks, (count, 1))
    operator = SummedOperator(replace(system, null_space=None))  # A pin is no part of a block.
    operator.assemble(system.operator.coefficients(mu[None])[0])
    vectors = space.probe() * columns
    with destroying(operator.matrix) as matrices:
        for _ in range(_POWER_STEPS):
            vectors = vectors / np.maximum(inner.norms(vectors), 1e-300)[:, None]
            images = inner.riesz(multiply(matrices, vectors)[:, 0] * rows)
            vectors = inner.riesz(multiply(matrices, images, "multHermitian")[:, 0] * columns)
    return inner.norms(images).reshape(count, count)
