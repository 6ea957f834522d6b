"""Tabulates the basis functions at all quadrature points, and so makes a form an `Integral`."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import ufl
from scipy import sparse

from ...distributed.arrays import SCALAR
from ...distributed.ranks import any_rank
from ...formulas.affine import Split, renumbered
from ...formulas.coefficients import Coefficients
from ...formulas.expressions import ONE, ZERO, split_number
from ...online.nonlinear.integrals import Flux
from ...system.nonlinear.integrals import Cloud, Integral
from ..meshes import Meshes
from ..numbering import cell_dofs
from ..regions import Region
from ..sampling import Expanded, evaluator, nearest_points, quadrature_weights
from ..space import Space
from ..splitting.scalarize import UnsupportedExpression
from .fluxes import FIRST_FIELD, Integrand, Leaf, at_points

_CHUNK_ENTRIES = 1 << 22
_ROUND_OFF = 1e-13

Tables = dict[Leaf | None, sparse.csr_array]


class Tabulator:
    """For vectors of owned and ghost entries, as the space's `halo` has them."""

    def __init__(self, space: Space, meshes: Meshes, expanded: Expanded, inputs: int) -> None:
        self._space, self._meshes, self._expanded, self._inputs = space, meshes, expanded, inputs
        self.halo, self._places = space.halo()

    def integral(self, integrands: Iterable[Integrand], rank: int) -> Integral:
        """Their sum, which has a test function if `rank` is one."""
        total = Integral(self._space.comm, self.halo.local_size if rank else 1)
        for integrand in integrands:
            self._add(total, integrand)
        return total

    def _add(self, total: Integral, integrand: Integrand) -> None:
        region, leaves = integrand.region, integrand.leaves
        sampler, volume, splits = integrand.split(self._expanded)
        fields, x = sampler.fields(region, both_ways=False)
        if any_rank(total.comm, len(fields) != len(region.sides)):
            raise UnsupportedExpression(
                f"has a Function of a submesh that covers only a part of {region.label}. Integrate "
                "over that part."
            )
        count, each = fields.shape[:2]
        fields = fields.reshape(count * each, fields.shape[2])
        weights = at_points([volume], fields)[0].real * np.tile(quadrature_weights(region), count)
        tables = self._tables(region, x, leaves.values())
        tables[None] = sparse.csr_array(np.ones((len(weights), 1)))
        for test, (terms, _) in splits.items():
            factors = at_points([field for _, field in terms], fields)
            for ((unknown, _), theta), factor in zip(terms.items(), factors, strict=True):
                number, theta = split_number(theta)
                values = number * factor * weights
                if unknown is ONE:
                    total.add(theta, tables[test].T @ values)
                else:
                    leaf = leaves[unknown.value[0]]
                    trial = sparse.diags_array(values) @ tables[leaf]
                    total.add(theta, sparse.csr_array(tables[test].T @ trial), leaf.slot)
        rests = {test: split for test, split in splits.items() if split.rest is not ZERO}
        if rests:
            cloud = self._cloud(rests, leaves, tables, weights, fields)
            total.clouds.append(self._merged(cloud, each))

    def _cloud(
        self,
        rests: dict[Leaf | None, Split],
        leaves: dict[int, Leaf],
        tables: Tables,
        weights: np.ndarray,
        fields: np.ndarray,
    ) -> Cloud:
        formulas = [split.rest for split in rests.values()]
        read = sorted(Coefficients(formulas).columns)
        unknowns = sorted((own for own in read if own in leaves), key=lambda own: leaves[own].slot)
        others = [column for column in read if column >= FIRST_FIELD]
        columns = {column: self._inputs + i for i, column in enumerate(unknowns + others)}
        slots = tuple(leaves[column].slot for column in unknowns)
        return Cloud(
            Flux(Coefficients(renumbered(formulas, columns)), self._inputs, slots),
            weights,
            fields[:, [column - FIRST_FIELD for column in others]],
            [tables[leaves[column]] for column in unknowns],
            [tables[test] for test in rests],
        )

    def _merged(self, cloud: Cloud, each: int) -> Cloud:
        """With one point for each cell, if nothing varies there, as the gradients of P1 do not."""
        tables = {id(table): table for table in (*cloud.trials, *cloud.tests)}
        probed = (table @ np.cos(1.7 * np.arange(table.shape[1])) for table in tables.values())
        values = (own.reshape(-1, each) for own in (*probed, *cloud.fields.T))
        varies = any(
            np.abs(own - own[:, :1]).max(initial=0) > _ROUND_OFF * np.abs(own).max(initial=0)
            for own in values
        )
        if any_rank(self._space.comm, varies) or each == 1:
            return cloud
        first = {key: table[::each] for key, table in tables.items()}
        trials, tests = ([first[id(table)] for table in own] for own in (cloud.trials, cloud.tests))
        weights = cloud.weights.reshape(-1, each).sum(axis=1)
        return Cloud(cloud.flux, weights, cloud.fields[::each].copy(), trials, tests)

    def _tables(self, region: Region, x: np.ndarray, leaves: Iterable[Leaf]) -> Tables:
        groups: dict[tuple[int, bool], list[Leaf]] = defaultdict(list)
        for leaf in leaves:
            groups[leaf.block, leaf.is_second].append(leaf)
        tables: Tables = {}
        for (block, is_second), own in groups.items():
            values = sorted({leaf.value for leaf in own}, key=str)
            found = self._of_block(region, x, block, int(is_second), values)
            tables |= {leaf: found[values.index(leaf.value)] for leaf in own}
        return tables

    def _of_block(
        self, region: Region, x: np.ndarray, block: int, side: int, values: list
    ) -> list[sparse.csr_array]:
        """The matrices from the dofs to these `values` at the points `x`."""
        V, sides = self._space.blocks[block].V, region.sides
        cells = self._meshes.cells_on(V.mesh, region.mesh, sides)[:, side]
        pairs = np.column_stack([np.maximum(cells, 0), sides[:, side, 1]]).astype(np.int32)
        is_lower = V.mesh.topology.dim < region.mesh.topology.dim
        own = replace(
            region, mesh=V.mesh, integral_type="cell" if is_lower else region.integral_type
        )
        evaluate, locate = evaluator(ufl.as_vector(values), own, self._meshes), None
        if side or V.mesh is not region.mesh:
            locate = evaluator(ufl.SpatialCoordinate(V.mesh), own, self._meshes)
        each, width = x.shape[1], self.halo.local_size
        parts: list[list[sparse.csr_array]] = [[sparse.csr_array((0, width))] for _ in values]
        step = max(_CHUNK_ENTRIES // (each * len(values) * V.element.space_dimension), 1)
        for rows in (slice(start, start + step) for start in range(0, len(pairs), step)):
            found = np.zeros((*x[rows].shape[:2], len(values), V.element.space_dimension), SCALAR)
            dofs = np.zeros((len(found), found.shape[3]), np.int32)
            if len(there := np.flatnonzero(cells[rows] >= 0)):
                found[there] = evaluate(pairs[rows][there])
                dofs[there] = self._places[block][cell_dofs(V, pairs[rows][there, 0])]
                if locate:
                    order = nearest_points(x[rows][there], locate(pairs[rows][there]).real)
                    found[there] = found[there[:, None], order]
            columns = dofs.repeat(each, axis=0)
            starts = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
            for index, tables in enumerate(parts):
                entries = found[:, :, index].real.flatten(), columns.flatten(), starts.copy()
                tables.append(sparse.csr_array(entries, (len(columns), width)))
                tables[-1].eliminate_zeros()
        return [sparse.vstack(tables, "csr") for tables in parts]
