"""The inner product: the natural one of each element, the named ones, or the user's form."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..distributed.arrays import destroying, multiply, to_mat
from ..solvers.layout import Layout
from ..system.affine import AffineSystem
from ..system.inner_product import InnerProduct
from ..system.snapshots import SummedOperator
from .assembly import assemble
from .checks import compiled, require_arguments, require_linear
from .constants import ParameterConstants
from .element_matrices import factor_inner_product
from .internals import is_real_element
from .regions import integrals
from .space import Space
from .splitting.scalarize import Scalarizer, deep_recursion, reading

_NAMED = ("h1", "h1_semi", "l2")
_POWER_STEPS = 3
_IMBALANCE = 1000
_ORDINARY_LENGTHS = 1e-2, 1e2


def norm_names(choice: Any, a: ufl.Form, space: Space) -> list[str]:
    """The name of each field's norm, for `choice` of ``None`` or a name."""
    fields = list(space.fields())
    if choice is not None and choice not in _NAMED:
        raise ValueError(f"inner_product is {choice!r}. Pass None, a UFL form, or one of {_NAMED}.")
    has_jumps = any(integral.integral_type() == "interior_facet" for integral in a.integrals())
    smooth = _differentiated_components(a) if len(fields) > 1 else None
    names = []
    for field, components in fields:
        name = _natural_norm(field.ufl_element(), has_jumps)
        # A pressure is continuous, but the problem only controls its values.
        if smooth is not None and name in ("h1", "dg") and smooth.isdisjoint(components):
            name = "l2"
        names.append(choice or name)
    return names


def _natural_norm(element: Any, has_jumps: bool) -> str:
    if element.is_quadrature or is_real_element(element):
        return "l2"
    sobolev = element.sobolev_space
    if sobolev == ufl.L2:
        is_crouzeix_raviart = not element.discontinuous and element.degree
        return "dg" if has_jumps else "h1" if is_crouzeix_raviart else "l2"
    return {"HCurl": "hcurl", "HDiv": "hdiv"}.get(sobolev.name, "h1" if sobolev <= ufl.H1 else "l2")


def _differentiated_components(a: ufl.Form) -> set[int]:
    found = set()
    with deep_recursion():
        scalarize = Scalarizer()
        for integral in expand_derivatives(a).integrals():
            for node in unique_pre_traversal(scalarize(integral.integrand())):
                if isinstance(node, classes.Indexed):
                    tensor, indices = node.ufl_operands
                    inner = tensor.ufl_operands[0] if isinstance(tensor, classes.Grad) else None
                    if isinstance(inner, classes.Argument):
                        found.add(int(indices[0]))
    return found


def length_unit(space: Space) -> float:
    """1 for a mesh of ordinary size, and else the power of ten nearest to its size.

    On a mesh in micrometres, ‖u‖² would vanish in the round-off of ‖∇u‖² or ‖curl u‖².
    """
    points = space.V.mesh.geometry.x
    limits = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    space.comm.Allreduce(MPI.IN_PLACE, limits, MPI.MAX)
    size, (low, high) = limits.sum(axis=0).max(), _ORDINARY_LENGTHS
    return 1.0 if low <= size <= high else 10.0 ** round(np.log10(size))


def norm_form(
    space: Space, names: Sequence[str], weights: Sequence[float], length: float
) -> ufl.Form:
    """The weighted sum of the fields' norms, with derivatives taken per `length`."""
    trial, test = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    form = ufl.Form([])
    for (field, components), name, weight in zip(space.fields(), names, weights, strict=True):
        u, v = trial, test
        if field is not space.V:
            shape = tuple(field.value_shape)
            u, v = (_reshaped([whole[i] for i in components], shape) for whole in (trial, test))
        derivative = {"hcurl": ufl.curl, "hdiv": ufl.div}.get(name, ufl.grad)
        slope_weight = weight if length == 1 else weight * length**2
        if name != "l2":
            form += slope_weight * ufl.inner(derivative(u), derivative(v)) * ufl.dx
        if name != "h1_semi":
            form += weight * ufl.inner(u, v) * ufl.dx
        if name == "dg":
            size = _cell_size(space)
            form += slope_weight / ufl.avg(size) * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
            form += slope_weight / size * ufl.inner(u, v) * ufl.ds
    return form


def _reshaped(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return entries[0]
    step = len(entries) // shape[0]
    parts = (entries[start : start + step] for start in range(0, len(entries), step))
    return ufl.as_tensor([_reshaped(part, shape[1:]) for part in parts])


def _cell_size(space: Space) -> Expr:
    mesh = space.V.mesh
    if mesh.ufl_domain().ufl_coordinate_element().embedded_subdegree == 1:
        return ufl.CellDiameter(mesh)
    return abs(ufl.JacobianDeterminant(mesh)) ** (1 / mesh.topology.dim)


def check_user_form(form: Any, constants: ParameterConstants) -> None:
    """Refuse a form that cannot be an inner product whatever its values."""
    require_arguments("inner_product", form, (0, 1))
    names = [name for name, constant in constants.by_name.items() if constant in form.constants()]
    if names:
        raise ValueError(
            f"inner_product depends on the parameters {names}, but must be fixed. Write it with "
            "numbers, or other Constants, at a reference value."
        )


def build_inner_product(form: ufl.Form, space: Space, layout: Layout) -> InnerProduct:
    """R_U, its factor and its solver."""
    require_linear("inner_product", form, space.V)
    with reading("inner_product"):
        list(integrals(form, space.V.mesh))
    whole = compiled("inner_product", form)
    factor = factor_inner_product(whole, space.V, space.cells.names)
    return InnerProduct(to_mat(space.comm, assemble(whole)), factor, layout)


def field_weights(
    system: AffineSystem, space: Space, names: Sequence[str], mu: np.ndarray
) -> list[float]:
    """Weights for the fields' norms under which the blocks of A(μ) have like sizes.

    A viscosity of 1e11 would otherwise hide the velocity behind the pressure. Fields whose norm
    has derivatives take the size of their diagonal block, the others that of their Schur
    complement. Ordinary problems get ones.
    """
    sizes = _block_sizes(system, space, mu)
    weights = np.zeros(len(names))
    for f in sorted(range(len(names)), key=lambda f: (names[f] == "l2", sizes[f, f] == 0)):
        known = weights > 0
        schur = (sizes[f, known] * sizes[known, f] / weights[known]).max(initial=0)
        weights[f] = max(sizes[f, f], schur) or 1.0
    if weights.max() < _IMBALANCE * weights.min():
        return [1.0] * len(names)
    return (10.0 ** np.round(np.log10(weights / weights[0]))).tolist()


def _block_sizes(system: AffineSystem, space: Space, mu: np.ndarray) -> np.ndarray:
    """The norms of the blocks of A(μ), by a few steps of the power method."""
    masks = system.layout.field_masks & system.layout.free
    count, inner = len(masks), system.inner_product
    rows, columns = masks.repeat(count, axis=0), np.tile(masks, (count, 1))
    operator = SummedOperator(system)
    operator.assemble(system.operator.coefficients(mu[None])[0])
    vectors = space.numbering.from_portable(np.cos(1.7 * space.numbering.keys)) * columns
    with destroying(operator.matrix) as matrices:
        for _ in range(_POWER_STEPS):
            vectors = vectors / np.maximum(inner.norms(vectors), 1e-300)[:, None]
            images = inner.riesz(multiply(matrices, vectors)[:, 0] * rows)
            vectors = inner.riesz(multiply(matrices, images, "multHermitian")[:, 0] * columns)
    return inner.norms(images).reshape(count, count)
