"""Dirichlet conditions as an affine sum of boundary values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from ..distributed.arrays import SCALAR
from ..distributed.ranks import any_rank, largest, require_same_on_all_ranks
from ..formulas.coefficients import Coefficients
from ..formulas.expressions import ONE, Expression
from ..system.terms import LocalTerm
from .checks import refuse_constraint
from .data import ReadData
from .expressions import as_expression
from .internals import contains, stored_values, unwrapped
from .numbering import cell_dofs
from .sampling import Expanded, terms_of_function
from .space import Block, Space
from .splitting.scalarize import UnsupportedExpression, reading
from .state import State, terminals_of
from .varying.function import Interpolated

Pieces = Iterable[tuple[Expression, np.ndarray]]


@dataclass(frozen=True)
class DirichletProfile:
    """A Dirichlet condition whose value is a UFL expression of space and the parameters.

    It goes in ``bcs`` beside DOLFINx's own conditions, and means the interpolant of `value`.

    Attributes:
        value: In the shape of the space's values. A sum of terms θ(μ) g(x) is met exactly.
        dofs: What ``fem.locate_dofs_topological`` or ``locate_dofs_geometrical`` returns.
        V: The space or subspace that the condition is on.
    """

    value: Expr
    dofs: Any
    V: fem.FunctionSpace


def listed(bcs: Any) -> list[Any]:
    """The argument `bcs` as a list of its own."""
    return list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]


class _Condition(NamedTuple):
    """One condition on one block. Its `pieces` and its `values` at μ count at the owned `dofs`."""

    name: str
    block: Block
    dofs: np.ndarray
    pieces: Callable[[Expanded], Pieces]
    values: Callable[[np.ndarray], np.ndarray]


class BoundaryData:
    """The conditions in order; where they overlap the last one holds, as in DOLFINx.

    Attributes:
        terminals: The parameters and the Functions that they contain.
        profiles: What each `DirichletProfile` stands for.
    """

    def __init__(self, bcs: list[Any], space: Space, state: State, data: ReadData) -> None:
        self._space, self._state, self._translate = space, state, state.separator.translate
        self.comm = space.comm
        self.terminals: set[Any] = set()
        self.profiles: list[Interpolated] = []
        self._in_profiles: set[Any] = set()
        self._conditions: list[_Condition] = []
        self._read_from: list[tuple[Interpolated, np.ndarray]] = []
        for index, bc in enumerate(bcs):
            with reading(name := f"bcs[{index}]"):
                for block in self._blocks_of(name, bc):
                    read = self._profile if isinstance(bc, DirichletProfile) else self._plain
                    dofs, pieces, values = read(name, bc, block, data)
                    own = dofs[dofs < block.owned]
                    self._conditions.append(_Condition(name, block, own, pieces, values))
        remedy = "Give all ranks the same conditions, with the same numbers in them."
        coefficients = [term.coefficient for term in self.terms({})]
        require_same_on_all_ranks(space.comm, "bcs", coefficients, remedy)

    @property
    def free(self) -> np.ndarray:
        """Which owned dofs have no condition."""
        free = np.ones(self._space.owned, bool)
        for condition in self._conditions:
            free[condition.block.rows][condition.dofs] = False
        return free

    def terms(self, expanded: Expanded) -> list[LocalTerm]:
        """The boundary values, zero at the free dofs. Those not yet `expanded` are left out."""
        values: dict[Expression, np.ndarray] = {}
        for name, block, dofs, pieces, _ in self._conditions:
            for earlier in values.values():
                earlier[block.rows][dofs] = 0
            for coefficient, piece in pieces(expanded):
                if any_rank(self._space.comm, not np.isfinite(piece[dofs]).all()):
                    raise ValueError(f"{name} has values that are not finite. Check them.")
                total = values.setdefault(coefficient, np.zeros(self._space.owned, SCALAR))
                total[block.rows][dofs] += piece[dofs]
        return [LocalTerm(coefficient, vector) for coefficient, vector in values.items()]

    def values(self, mu: np.ndarray) -> np.ndarray:
        """The same from the untouched conditions, while the state is at `mu`."""
        total = np.zeros(self._space.owned, SCALAR)
        for _, block, dofs, _, values in self._conditions:
            total[block.rows][dofs] = values(mu)[dofs]
        return total

    def narrow_data(self, in_forms: Iterable[set[Any]]) -> None:
        """Let data that only the conditions read be interpolated only where they do."""
        in_formulas = map(terminals_of, self._state.formulas.values())
        used_elsewhere = self._in_profiles.union(*in_forms, *in_formulas)
        for interpolant, dofs in self._read_from:
            if interpolant.function not in used_elsewhere:
                interpolant.choose(dofs)

    def error(self, expanded: Expanded, mu: np.ndarray) -> float:
        """The largest relative gap between `terms` and `values` at the rows of `mu`."""
        terms, comm, worst = self.terms(expanded), self._space.comm, 0.0
        block = np.reshape([term.values for term in terms], (len(terms), self._space.owned))
        for value, weights in zip(mu, Coefficients(t.coefficient for t in terms)(mu), strict=True):
            with self._state.at(value):
                exact = self.values(value)
            gaps = np.abs(exact - weights @ block) - 1e-13 * np.abs(weights) @ np.abs(block)
            worst = max(
                worst, largest(comm, np.maximum(gaps, 0)) / (largest(comm, exact) or np.inf)
            )
        return worst

    @property
    def is_interpolated(self) -> bool:
        """Whether some of its values are not separable."""
        sources = *self.profiles, *(interpolant for interpolant, _ in self._read_from)
        return any(source.terms is None for source in sources)

    def _blocks_of(self, name: str, bc: Any) -> list[Block]:
        refuse_constraint(name, bc)
        if not isinstance(bc, fem.DirichletBC | DirichletProfile):
            raise UnsupportedExpression(
                f"is a {type(bc).__name__}. Pass a fem.dirichletbc or a DirichletProfile."
            )
        own = bc.V if isinstance(bc, DirichletProfile) else bc.function_space
        if not (blocks := [block for block in self._space.shown if contains(block.V, own)]):
            raise UnsupportedExpression(
                "is on another function space than a. Create it on that space or a subspace of it."
            )
        return blocks

    def _plain(self, name: str, bc: Any, block: Block, data: ReadData) -> tuple[Any, Any, Any]:
        if stored_values(bc.g).dtype != SCALAR:
            raise UnsupportedExpression(
                f"does not hold {SCALAR}. Create its value with dolfinx.default_scalar_type."
            )

        def values(_: Any = None) -> np.ndarray:
            bc.set(array := np.zeros(block.local_size, SCALAR))
            return array

        pieces: Callable[[Expanded], Pieces]
        source = next((own for own in self._sources() if _holds(own, bc.g)), None)
        if source is None:
            data.add(name, bc.g)
            fixed = [(ONE, self._fixed(values))]
            pieces = lambda _: fixed  # noqa: E731
        else:
            self.terminals.add(source)
            of_source = self._of_constant if isinstance(source, fem.Constant) else self._of_function
            pieces = partial(of_source, source, values)
        if source is not None and source in self._state.data:
            numbers = _with_entries(source, np.arange(len(source.x.array)), values)
            self._read_from.append((self._state.data[source], numbers[bc.dof_indices()[0]].real))
        return bc.dof_indices()[0], pieces, values

    def _sources(self) -> Sequence[Any]:
        constants = self._state.constants
        materials = (material.function for material in constants.materials)
        return *constants.by_name.values(), *materials, *self._state.data

    def _of_constant(self, constant: fem.Constant, values: Callable, _: Expanded) -> Iterator:
        constants = self._state.constants
        for component in np.ndindex(constant.ufl_shape):
            entry = self._translate(constant[component] if component else constant)
            unit = np.zeros(len(constants.parameters.labels), SCALAR)
            unit[entry.value[0]] = 1
            with constants.holding(unit):
                piece = values()
            yield entry, piece

    def _of_function(
        self, function: fem.Function, values: Callable, expanded: Expanded
    ) -> Iterator:
        for coefficient, array in terms_of_function(function, self._translate, expanded):
            yield coefficient, _with_entries(function, array, values)

    def _fixed(self, values: Callable[[], np.ndarray]) -> np.ndarray:
        """A parameter that is taken for data would be frozen, and no residual would show it."""
        constants, first = self._state.constants, values()
        with constants.holding(np.where(constants.current() == 1, 2, 1)):
            second = values()
        if any_rank(self._space.comm, not np.array_equal(first, second, equal_nan=True)):
            raise UnsupportedExpression(
                "changes with a parameter, but this version of DOLFINx does not say with which. "
                "Pass DirichletProfile(constant, dofs, V) in its place, and report this."
            )
        return first

    def _profile(self, name: str, bc: Any, block: Block, data: ReadData) -> tuple[Any, Any, Any]:
        dofs, value = self._profile_dofs(bc), as_expression(bc.value)
        profile = self._state.interpolant(name, fem.Function(block.V, dtype=SCALAR), value, bc.V)
        profile.choose(dofs)
        self.profiles.append(profile)
        self._translate.varying[profile.function] = profile
        self.terminals |= terminals_of(value)
        self._in_profiles |= terminals_of(value)
        data.add_terminals(name, value)

        def values(mu: np.ndarray) -> np.ndarray:
            profile.update(mu)
            return profile.function.x.array

        return dofs, partial(terms_of_function, profile.function, self._translate), values

    def _profile_dofs(self, bc: DirichletProfile) -> np.ndarray:
        dofs, block = np.asarray(bc.dofs), bc.V.dofmap.bs
        is_valid = dofs.ndim in (1, 2) and (dofs.dtype.kind in "iu" or not dofs.size)
        if is_valid:
            dofs = dofs[0] if dofs.ndim == 2 else (dofs[:, None] * block + np.arange(block)).ravel()
            is_valid = bool(np.isin(dofs, cell_dofs(bc.V, slice(None))).all())
        if any_rank(self._space.comm, not is_valid):
            raise UnsupportedExpression(
                "has dofs that are not dofs of its V. Pass what fem.locate_dofs_topological "
                "returns for that very space."
            )
        return dofs.astype(int)


def _with_entries(function: fem.Function, entries: np.ndarray, values: Callable) -> np.ndarray:
    own, function.x.array[:] = function.x.array.copy(), entries
    found, function.x.array[:] = values(), own
    return found


def _holds(source: Any, value: Any) -> bool:
    """Whether a condition's value is this Constant or Function, or a view of the latter."""
    is_view = isinstance(source, fem.Function) and hasattr(value, "x")
    return unwrapped(value.x if is_view else value) is unwrapped(source.x if is_view else source)
