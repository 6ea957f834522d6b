"""An integral over the moved mesh as affine terms: exact ones where it can be, else one factor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ...distributed.ranks import largest
from ...formulas.expressions import number
from ..meshes import Meshes
from ..regions import Region
from ..sampling import Sampler
from ..splitting.leaves import Side, rewritten
from ..splitting.separate import Separator, Summand, TooManyTerms
from .few_values import few_values
from .motion import Motion
from .pull_back import PullBack, without_idle_conjugates

# A polygon has a few normals, and a structured mesh a few kinds of cells.
_MAX_KINDS = 24

Exact = list[tuple[Summand, Region]]


def pulled_back(scalar: Expr, region: Region, sides: list[PullBack]) -> Expr:
    """The integrand on the unmoved mesh, with a pull-back for each side of the region."""
    is_inside = region.integral_type == "interior_facet"

    def on_leaf(leaf: Expr, side: Side) -> Expr:
        moved = sides[-1 if side == "-" else 0].leaf(leaf)
        return moved("+") if is_inside and side is None and moved != leaf else moved

    stretch = sides[0].measure(region.integral_type)
    return rewritten(scalar, on_leaf) * (stretch("+") if is_inside else stretch)


def exact_terms(
    scalar: Expr, region: Region, motion: Motion, separator: Separator, meshes: Meshes
) -> tuple[Exact, Region | None]:
    """The summands of the integral where the map is affine, and the region that is left."""
    if motion.pieces is None:
        return [], region
    (labels, pieces), exact, left = motion.pieces, [], []
    for key, part in region.partition(labels[region.sides[..., 0]]):
        moved = pulled_back(scalar, part, [pieces[label][0] for label in key])
        try:
            summands = separator(without_idle_conjugates(moved, motion.symbols))
            exact += [term for own in summands for term in _by_kind(own, part, separator, meshes)]
        except (TooManyTerms, _ManyKinds):
            left.append(part.entities)
    return exact, replace(region, entities=np.concatenate(left)) if left else None


class _ManyKinds(Exception):
    """A factor has too many values in space."""


def _by_kind(
    summand: Summand, region: Region, separator: Separator, meshes: Meshes
) -> Iterator[tuple[Summand, Region]]:
    """A factor such as |F⁻ᵀn| is a plain θ on all the facets that have one normal."""
    if (factor := summand.inseparable) is None:
        yield summand, region
        return
    terminals = traverse_unique_terminals(factor)
    if any(isinstance(each, classes.Coefficient | classes.SpatialCoordinate) for each in terminals):
        raise _ManyKinds
    comm, sampler = region.mesh.comm, Sampler([factor], separator.translate, meshes, {})
    fields, _ = sampler.fields(region, both_ways=False)
    # A column may be all round-off, as one component of a normal is.
    scales = np.array([largest(comm, column) for column in np.moveaxis(fields, 2, 0)])
    found = few_values(comm, fields, np.maximum(scales, 1e-4 * scales.max()), _MAX_KINDS)
    if found is None:
        raise _ManyKinds
    labels, values = found
    for (label,), part in region.partition(labels[:, None]):
        (theta,) = sampler.formulas(list(map(number, values[label])).__getitem__)
        yield replace(summand, coefficient=summand.coefficient * theta, inseparable=None), part
