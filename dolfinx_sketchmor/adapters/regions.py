"""The integrals of a form, one subdomain at a time, each with the quadrature DOLFINx gives it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, collectively
from .internals import tagged_entities
from .numbering import has_mixed_facets
from .splitting.scalarize import UnsupportedExpression, lowered

_MEASURES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "ridge": "dr",
    "vertex": "dP",
}


@dataclass(frozen=True, eq=False)
class Region:
    """Where and how one integral is taken.

    Attributes:
        label: The measure as a user writes it.
        entities: DOLFINx's flat list of this rank's cells, or of their local facets.
        metadata: The quadrature rule, pinned so that every part of the integrand gets the same.
        blocks: Those of the test function and the trial function.
        polyset: The kind of polynomials that the rule is for.
        source: The user's tag and subdomain data.
    """

    integral_type: str
    label: str
    entities: np.ndarray
    metadata: dict[str, Any]
    mesh: Mesh
    blocks: tuple[int, ...] = ()
    polyset: basix.PolysetType = basix.PolysetType.standard
    source: tuple[Any, Any] = ("otherwise", None)

    @classmethod
    def of_points(cls, mesh: Mesh, points: np.ndarray) -> Region:
        """These reference points in all owned cells."""
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        rule = {"quadrature_rule": "custom", "quadrature_points": points}
        return cls("cell", "dx", cells, rule, mesh)

    @property
    def sides(self) -> np.ndarray:
        """The cell and its local entity on each side of each entity, (entities, sides, 2)."""
        if self.integral_type == "cell":
            return np.stack([self.entities, 0 * self.entities], axis=1)[:, None]
        return self.entities.reshape(-1, 2 if self.integral_type == "interior_facet" else 1, 2)

    def partition(self, labels: np.ndarray) -> Iterator[tuple[tuple[int, ...], Region]]:
        """Each row of `labels` that an entity has on any rank, with those entities. Collective."""
        rows, inverse = np.unique(labels, axis=0, return_inverse=True)
        own = {tuple(row): index for index, row in enumerate(rows.tolist())}
        entities = self.entities if self.integral_type == "cell" else self.sides
        for key in sorted(set().union(*self.mesh.comm.allgather(set(own)))):
            yield key, replace(self, entities=entities[inverse.ravel() == own.get(key, -1)].ravel())

    def form(self, integrand: Expr) -> ufl.Form:
        """The integral of something else over the user's whole subdomain."""
        (tag, data), domain = self.source, self.mesh.ufl_domain()
        tag = "everywhere" if tag == "otherwise" else tag
        integral = ufl.Integral(integrand, self.integral_type, domain, tag, self.metadata, data)
        return ufl.Form([integral])


def integrals(
    form: ufl.Form, mesh: Mesh, blocks: tuple[int, ...] = ()
) -> Iterator[tuple[Expr, Region]]:
    """The lowered integrands of `form` with their regions."""
    if not form.integrals():
        return
    markers = {kind: _markers(kind, data) for kind, data in _subdomain_data(form).items()}
    prepared = preprocess_form(form, SCALAR.kind == "c")
    entities: dict[tuple[str, Any], np.ndarray] = {}
    is_macro = any(_is_macro(argument.ufl_element()) for argument in form.arguments())
    polyset = basix.PolysetType.macroedge if is_macro else basix.PolysetType.standard
    jacobian_degrees: dict[str, int] = {}
    # FFCx estimates a degree after this same grouping.
    for integral in group_form_integrals(prepared, form.ufl_domains(), False).integrals():
        kind = integral.integral_type()
        if kind not in jacobian_degrees:
            jacobian_degrees[kind] = compute_integrand_scaling_factor(integral)[1]
        metadata = _quadrature(integral, jacobian_degrees[kind])
        integrand = lowered(integral.integrand())
        for tag in integral.subdomain_id():
            label = _MEASURES[kind] + ("" if tag == "otherwise" else f"({tag})")
            if (kind, tag) not in entities:
                entities[kind, tag] = _entities(mesh, kind, tag, markers[kind], label)
            place = mesh, blocks, polyset, (tag, markers[kind])
            yield integrand, Region(kind, label, entities[kind, tag], metadata, *place)


def _is_macro(element: Any) -> bool:
    if element.sub_elements:
        return any(map(_is_macro, element.sub_elements))
    return not element.is_quadrature and element.polyset_type == basix.PolysetType.macroedge


def _subdomain_data(form: ufl.Form) -> dict[str, list[Any]]:
    (data,) = form.subdomain_data().values()
    return data


def _markers(kind: str, data: list[Any]) -> Any:
    if kind not in _MEASURES:
        raise UnsupportedExpression(f"has a {kind} integral. Use {', '.join(_MEASURES.values())}.")
    given = [markers for markers in data if markers is not None]
    if any(markers is not given[0] for markers in given):
        raise UnsupportedExpression(
            f"uses two sets of tags for {_MEASURES[kind]}. Give all its measures the same "
            "subdomain_data."
        )
    return given[0] if given else None


def _quadrature(integral: ufl.Integral, jacobian_degree: int) -> dict[str, Any]:
    metadata = dict(integral.metadata())
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return metadata | rule | {"quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) < 0:
        degree = estimate_total_polynomial_degree(integral.integrand())
        metadata["quadrature_degree"] = int(np.max(np.add(degree, jacobian_degree)))
    return metadata


def _entities(mesh: Mesh, kind: str, tag: Any, markers: Any, label: str) -> np.ndarray:
    topology, integral_type = mesh.topology, fem.IntegralType[kind]
    dim = {"cell": topology.dim, "ridge": topology.dim - 2, "vertex": 0}.get(kind, topology.dim - 1)
    if tag != "otherwise" and getattr(markers, "dim", dim) != dim:
        raise UnsupportedExpression(
            f"integrates over {label}, whose tags mark entities of dimension {markers.dim}. "
            f"Pass tags of dimension {dim} as subdomain_data."
        )
    if dim == topology.dim - 1 and has_mixed_facets(mesh):
        raise UnsupportedExpression(
            f"integrates over {label} on cells whose facets have two shapes. Use tetrahedra or "
            "hexahedra."
        )
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    if kind == "interior_facet":
        _require_ghost_cells(mesh)
    with collectively(mesh.comm):
        if tag == "otherwise":
            everywhere = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
            if kind == "exterior_facet":
                everywhere = exterior_facet_indices(topology)
            found = fem.compute_integration_domains(integral_type, topology, everywhere)
        else:
            found = tagged_entities(kind, markers, tag)
    if tag != "otherwise" and not any_rank(mesh.comm, len(found)):
        raise UnsupportedExpression(
            f"integrates over {label}, but the tag {tag} marks nothing there. Check the tag and "
            "the measure's subdomain_data."
        )
    return np.asarray(found, np.int32).ravel()


def _require_ghost_cells(mesh: Mesh) -> None:
    topology = mesh.topology
    cell_counts = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if any_rank(mesh.comm, (cell_counts[topology.interprocess_facets()] < 2).any()):
        raise UnsupportedExpression(
            "integrates over interior facets, but the mesh has no ghost cells. Create it with "
            "GhostMode.shared_facet."
        )
