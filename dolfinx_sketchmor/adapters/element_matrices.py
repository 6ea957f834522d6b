"""Element matrices straight from a form's UFCx kernels: their factor Q, and their sign."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numba import njit

from ..distributed.ranks import collectively
from ..system.factor import ElementGroup, semidefinite_cholesky
from . import internals
from .numbering import DofTransformations, cell_dofs

_UNSUPPORTED_TYPES = ("vertex", "ridge")
_EVERYWHERE = -1
_CHUNK_ENTRIES = 2**17


class _Integral(NamedTuple):
    """One kernel and its m entities, each of which has one side or, inside the mesh, two.

    Attributes:
        kernel: The UFCx ``tabulate_tensor`` function.
        cells: Shape (m, sides).
        facets: Local facet numbers, shape (m, sides); zero for a cell integral.
        permutations: Of the quadrature points on those facets, shape (m, sides).
        coefficients: Packed, one row for each entity.
    """

    kernel: Any
    cells: np.ndarray
    facets: np.ndarray
    permutations: np.ndarray
    coefficients: np.ndarray


def element_groups(form: fem.Form, V: fem.FunctionSpace, names: np.ndarray) -> list[ElementGroup]:
    """Q such that QᴴQ is the assembled matrix of `form`, without boundary conditions. Collective.

    Cell and exterior facet integrals are summed cell by cell, and interior facet integrals facet
    by facet. Those sums are factored in the reference orientation, so that Qu does not depend on
    the partition. Every rank raises a ValueError unless all are Hermitian and semidefinite.
    The rows are named after the cells' `names`.
    """
    for kernel in internals.kernels(form):
        if kernel.kind in _UNSUPPORTED_TYPES:
            raise ValueError(
                f"inner_product has a {kernel.kind} integral, which cannot be factored; "
                "write it with dx, ds and dS only."
            )
    transformations = DofTransformations(V)
    tabulator = _Tabulator(form, V, None)
    groups = []
    with collectively(V.mesh.comm):
        for sides in (1, 2):
            integrals = [each for each in tabulator.integrals if each.cells.shape[1] == sides]
            if integrals:
                groups.append(_factor_group(tabulator, integrals, names, transformations))
    return groups


def local_sign(form: fem.Form, V: fem.FunctionSpace, ids: Mapping[str, Sequence[int]]) -> int:
    """The sign that the Hermitian parts of a bilinear form's local matrices share. Collective.

    It is 1 if all are positive semidefinite, -1 if all are negative semidefinite, and 0 otherwise
    or with vertex or ridge integrals. `ids` holds the subdomains to look at, by integral type;
    integrals over the whole mesh always count.
    """
    if any(kernel.kind in _UNSUPPORTED_TYPES for kernel in _kernels(form, ids)):
        return 0
    tabulator = _Tabulator(form, V, ids)
    signs = [1, -1]
    with collectively(V.mesh.comm):
        for matrices in tabulator.separate_matrices():
            if not np.isfinite(matrices).all():
                signs = []
            signs = [s for s in signs if semidefinite_cholesky(s * matrices).is_semidefinite]
            if not signs:
                break
    possible = np.array([1 in signs, -1 in signs])
    V.mesh.comm.Allreduce(MPI.IN_PLACE, possible, MPI.LAND)
    return 1 if possible[0] else -1 if possible[1] else 0


def _kernels(form: fem.Form, ids: Mapping[str, Sequence[int]] | None) -> Iterator[internals.Kernel]:
    for kernel in internals.kernels(form):
        if ids is None or kernel.subdomain in (_EVERYWHERE, *ids.get(kernel.kind, ())):
            yield kernel


class _Tabulator:
    """The integrals of a form that have entities on this rank, and the data their kernels read."""

    def __init__(
        self, form: fem.Form, V: fem.FunctionSpace, ids: Mapping[str, Sequence[int]] | None
    ) -> None:
        self.space = V
        self.dtype = form.dtype
        self.dofs_per_cell = V.dofmap.list.shape[1] * V.dofmap.bs
        self.facets_per_cell = len(basix.topology(V.mesh.basix_cell())[-2])
        self._constants = np.array(fem.pack_constants(form), dtype=form.dtype)
        self._geometry = V.mesh.geometry.x, internals.cell_nodes(V.mesh)
        permutations = None
        if internals.needs_facet_permutations(form):
            permutations = internals.facet_permutations(V.mesh).reshape(-1, self.facets_per_cell)
        coefficients = internals.packed_coefficients(form)
        self.integrals = []
        for kernel in _kernels(form, ids):
            kind, entities = kernel.kind, internals.kernel_entities(form, kernel)
            if not entities.size:
                continue
            if kind == "cell":
                cells = np.array(entities).reshape(-1, 1)
                facets = np.zeros_like(cells)
            else:
                pairs = entities.reshape(-1, 2 if kind == "interior_facet" else 1, 2)
                cells, facets = pairs[:, :, 0].copy(), pairs[:, :, 1].copy()
            turns = np.zeros(cells.shape, np.uint8)
            if permutations is not None and kind != "cell":
                turns = permutations[cells, facets]
            packed = coefficients.get(kernel.key, np.empty(0, self.dtype))
            packed = packed.reshape(len(cells), packed.size // len(cells))
            self.integrals.append(_Integral(kernel.function, cells, facets, turns, packed))

    def chunk_size(self, sides: int) -> int:
        """How many matrices to hold at a time."""
        return max(_CHUNK_ENTRIES // (sides * self.dofs_per_cell) ** 2, 1)

    def matrices(self, integral: _Integral, entities: np.ndarray) -> np.ndarray:
        """The local matrices of some of an integral's entities, in the reference orientation."""
        size = integral.cells.shape[1] * self.dofs_per_cell
        matrices = np.zeros((len(entities), size, size), dtype=self.dtype)
        _tabulate(matrices, entities, *integral, self._constants, *self._geometry)
        return matrices

    def separate_matrices(self) -> Iterator[np.ndarray]:
        """Chunks of local matrices, one integral after another."""
        for integral in self.integrals:
            count, sides = integral.cells.shape
            step = self.chunk_size(sides)
            for start in range(0, count, step):
                yield self.matrices(integral, np.arange(start, min(start + step, count)))


def _factor_group(
    tabulator: _Tabulator,
    integrals: list[_Integral],
    names: np.ndarray,
    transformations: DofTransformations,
) -> ElementGroup:
    """Sum and factor integrals that all have one side, or all two."""
    sides, d = integrals[0].cells.shape[1], tabulator.dofs_per_cell
    # Which side is "+" depends on the partition, so the cell with the lower name goes first.
    swaps = [names[each.cells[:, 0]] > names[each.cells[:, -1]] for each in integrals]
    labels, ordered_cells = [], []
    for integral, swap in zip(integrals, swaps, strict=True):
        ordered_cells.append(np.where(swap[:, None], integral.cells[:, ::-1], integral.cells))
        facet = np.where(swap, integral.facets[:, -1], integral.facets[:, 0]) if sides == 2 else -1
        labels.append(_label(ordered_cells[-1][:, 0].astype(np.int64), facet, tabulator))
    elements, first_seen = np.unique(np.concatenate(labels), return_index=True)
    cells = np.concatenate(ordered_cells)[first_seen]
    orders = [np.argsort(each, kind="stable") for each in labels]
    slots = [np.searchsorted(elements, a[order]) for a, order in zip(labels, orders, strict=True)]

    factors = np.zeros((len(elements), 0, sides * d))
    step = tabulator.chunk_size(sides)
    for start in range(0, len(elements), step):
        stop = min(start + step, len(elements))
        sums = np.zeros((stop - start, sides * d, sides * d), dtype=tabulator.dtype)
        for integral, swap, order, slot in zip(integrals, swaps, orders, slots, strict=True):
            part = slice(*np.searchsorted(slot, [start, stop]))
            if part.start < part.stop:
                matrices = tabulator.matrices(integral, order[part])
                _add_matrices(sums, slot[part] - start, matrices, swap[order[part]])
        chunk = _checked_factors(sums)
        for side in range(sides):
            columns = chunk[:, :, side * d : (side + 1) * d].transpose(0, 2, 1)
            transformations.apply("T_apply", columns, cells[start:stop, side])
        factors = _with_room_for(factors, chunk, start)
        factors[start:stop, : chunk.shape[1]] = chunk

    facet = elements % (tabulator.facets_per_cell + 1) - 1
    keys = _label(names[cells[:, 0]], facet, tabulator) * (2 * d)
    dofs = np.hstack([cell_dofs(tabulator.space, cells[:, side]) for side in range(sides)])
    return ElementGroup(factors, dofs, keys)


def _label(cells: np.ndarray, facets: np.ndarray | int, tabulator: _Tabulator) -> np.ndarray:
    """One number for a cell and one of its facets; facet -1 stands for the cell itself."""
    return cells * (tabulator.facets_per_cell + 1) + facets + 1


def _with_room_for(factors: np.ndarray, chunk: np.ndarray, filled: int) -> np.ndarray:
    """The stack, widened if the chunk has a higher rank or is the first complex one."""
    rank, dtype = max(factors.shape[1], chunk.shape[1]), np.result_type(factors, chunk)
    if (rank, dtype) == (factors.shape[1], factors.dtype):
        return factors
    widened = np.zeros((len(factors), rank, factors.shape[2]), dtype=dtype)
    widened[:filled, : factors.shape[1]] = factors[:filled]
    return widened


def _checked_factors(matrices: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrices).all():
        raise ValueError(
            "inner_product has element matrices that are not finite; "
            "check its coefficients, and the mesh for degenerate cells."
        )
    result = semidefinite_cholesky(matrices)
    if not result.is_hermitian:
        raise ValueError(
            "inner_product is not Hermitian; keep only symmetric terms with real weights, "
            "such as inner(grad(u), grad(v)) * dx, or use 'h1', 'h1_semi' or 'l2'."
        )
    if not result.is_semidefinite:
        raise ValueError(
            "inner_product is not positive semidefinite on every cell and interior facet; write "
            "it as a sum of squares with non-negative weights, leaving out terms such as the "
            "consistency terms of an interior penalty method."
        )
    return result.factors


@njit(cache=True, nogil=True)
def _tabulate(
    matrices: np.ndarray,
    entities: np.ndarray,
    kernel: Any,
    cells: np.ndarray,
    facets: np.ndarray,
    permutations: np.ndarray,
    coefficients: np.ndarray,
    constants: np.ndarray,
    points: np.ndarray,
    cell_nodes: np.ndarray,
) -> None:
    sides, nodes = cells.shape[1], cell_nodes.shape[1]
    coordinates = np.empty((sides, nodes, 3), dtype=points.dtype)
    for i in range(len(entities)):
        e = entities[i]
        for side in range(sides):
            for node in range(nodes):
                for axis in range(3):
                    coordinates[side, node, axis] = points[cell_nodes[cells[e, side], node], axis]
        kernel(
            matrices[i].ctypes.data,
            coefficients[e].ctypes.data,
            constants.ctypes.data,
            coordinates.ctypes.data,
            facets[e].ctypes.data,
            permutations[e].ctypes.data,
            0,
        )


@njit(cache=True, nogil=True)
def _add_matrices(
    sums: np.ndarray, slots: np.ndarray, matrices: np.ndarray, swaps: np.ndarray
) -> None:
    """Add each matrix to its slot, exchanging its two sides where `swaps` says so."""
    size = sums.shape[1]
    for e in range(len(slots)):
        # Negative indices wrap around, so a shift by half the size swaps the halves.
        shift = size // 2 if swaps[e] else 0
        for i in range(size):
            for j in range(size):
                sums[slots[e], i - shift, j - shift] += matrices[e, i, j]
