"""A form in any way that LinearProblem takes it, as pieces that DOLFINx can compile one by one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from ..distributed.arrays import SCALAR
from . import checks
from .assembly import assemble, no_values
from .internals import is_same_space
from .meshes import Meshes
from .space import Space


class Piece(NamedTuple):
    """A form on one mesh, with the block of its test function and then of any trial function."""

    form: ufl.Form
    blocks: tuple[int, ...]
    mesh: Mesh


@dataclass(eq=False)
class BlockForm:
    """The user's argument `name`, or a part of it: a sum of pieces with `rank` arguments."""

    name: str
    rank: int
    pieces: list[Piece]
    space: Space
    meshes: Meshes

    def __post_init__(self) -> None:
        self._compiled: list[fem.Form] = []

    @classmethod
    def read(cls, name: str, given: Any, rank: int, space: Space, meshes: Meshes) -> "BlockForm":
        """From a form, or nested lists of forms in which the place says the block."""
        result, count = cls(name, rank, [], space, meshes), len(space.shown)
        if rank == 1 and is_list(given) and _are_numbered(given):
            given = [
                *given,
                *[None] * (count - len(given)),
            ]  # extract_blocks ends at the last load.
        if is_list(given) and np.shape(_table(name, given)) != (count,) * rank:
            wanted = f"{count} forms" if rank == 1 else f"{count} rows of {count} forms"
            raise ValueError(
                f"{name} does not fit the {count} blocks of a. Pass a list of {wanted}, with None "
                "or a ZeroBaseForm for those that are zero."
            )
        for index, entry in np.ndenumerate(_table(name, given)):
            label = name + "".join(f"[{i}]" for i in index)
            if is_zero(entry):
                continue
            checks.require_arguments(label, entry, tuple(range(rank)))
            for form in _single_blocks(label, entry):
                arguments = form.arguments()
                blocks = index or tuple(space.block_of(name, each) for each in arguments)
                for argument, block in zip(arguments, blocks, strict=True):
                    if not is_same_space(space.blocks[block].V, argument.ufl_function_space()):
                        raise ValueError(
                            f"{label} has a trial or test function of another space than block "
                            f"{block}. Row i holds the test function of block i, and column j the "
                            "trial function of block j."
                        )
                result.add(form, blocks)
        return result

    def add(self, form: ufl.Form, blocks: tuple[int, ...]) -> None:
        """Take a form with the arguments of these blocks."""
        for own, mesh in by_mesh(form, self.meshes):
            self.meshes.require_related(self.name, own, mesh)
            self.pieces.append(Piece(own, blocks, mesh))

    def terminals(self) -> set[Any]:
        """Its Constants and Functions."""
        return {t for form, _, _ in self.pieces for t in (*form.constants(), *form.coefficients())}

    def compiled(self) -> list[fem.Form]:
        """The untouched pieces as DOLFINx compiles them."""
        for piece in self.pieces[len(self._compiled) :]:
            self._compiled.append(checks.compiled(self.name, piece.form, self.meshes.entity_maps))
        return self._compiled

    def assemble(self) -> Any:
        """This rank's rows of DOLFINx's matrix or vector, as the Constants are now."""
        pairs = zip(self.compiled(), self.pieces, strict=True)
        values = [self.space.embedded(assemble(form), piece.blocks) for form, piece in pairs]
        return sum(values[1:], values[0]) if values else no_values(self.space, self.rank)


def is_list(given: Any) -> bool:
    """Whether the user passed blocks."""
    return isinstance(given, list | tuple | np.ndarray)


def copied(given: Any) -> Any:
    """An argument in lists and mappings of its own, which the user may go on to change."""
    if isinstance(given, Mapping):
        return {key: copied(value) for key, value in given.items()}
    return list(map(copied, given)) if isinstance(given, list | tuple) else given


def is_zero(form: Any) -> bool:
    """Whether it is one of the ways to write that there is no form."""
    if isinstance(form, ufl.Form):
        return all(integral.integrand() == 0 for integral in form.integrals())
    is_number = isinstance(form, int | float)
    return form is None or isinstance(form, ufl.ZeroBaseForm) or (is_number and form == 0)


def entries_of(given: Any) -> list[Any]:
    """The entries of nested lists, or the one form."""
    return [form for entry in given for form in entries_of(entry)] if is_list(given) else [given]


def _are_numbered(forms: Any) -> bool:
    """Whether they come from a MixedFunctionSpace, whose functions know their blocks."""
    found = [a for f in forms if isinstance(f, ufl.Form) for a in extract_type(f, ufl.Argument)]
    return bool(found) and all(argument.part() is not None for argument in found)


def _table(name: str, given: Any) -> np.ndarray:
    """The same in an array of the lists' shape."""
    shape: tuple[int, ...] = ()
    level = [given]
    while level and any(map(is_list, level)):
        if not all(is_list(item) and len(item) == len(level[0]) for item in level):
            raise ValueError(f"{name} has rows of different lengths. Put None for a zero block.")
        shape, level = (*shape, len(level[0])), [entry for item in level for entry in item]
    return np.fromiter(level, object, len(level)).reshape(shape)


def by_mesh(form: ufl.Form, meshes: Meshes) -> Iterator[tuple[ufl.Form, Mesh]]:
    """The integrals over each mesh."""
    domains = dict.fromkeys(integral.ufl_domain() for integral in form.integrals())
    for domain in domains:
        own = [integral for integral in form.integrals() if integral.ufl_domain() == domain]
        yield ufl.Form(own) if len(domains) > 1 else form, meshes.of(domain)


def _single_blocks(name: str, form: ufl.Form) -> list[ufl.Form]:
    """A form on a MixedFunctionSpace, split as its author would."""
    arguments = extract_type(form, ufl.Argument)
    if len(arguments) == len({argument.number() for argument in arguments}):
        return [form]
    if any(argument.part() is None for argument in arguments):
        raise ValueError(
            f"{name} has trial or test functions of several spaces. Pass a list of blocks, or take "
            "them from a ufl.MixedFunctionSpace."
        )
    checks.require_whole_products(name, form)
    return [block for block in entries_of(ufl.extract_blocks(form)) if block is not None]


def function_spaces(a: Any) -> fem.FunctionSpace | list[fem.FunctionSpace]:
    """The space of the bilinear form, or those of its blocks."""
    table = _table("a", a)
    found: dict[Any, fem.FunctionSpace] = {}
    if table.ndim and (table.ndim != 2 or len(set(table.shape)) > 1 or not table.size):
        raise ValueError("a is a list, but no square table. Pass n rows of n forms or None.")
    for index, entry in np.ndenumerate(table):
        if index and is_zero(entry) and not isinstance(entry, ufl.ZeroBaseForm):
            continue
        if not (index and isinstance(entry, ufl.ZeroBaseForm)):
            checks.require_arguments("a" + "".join(f"[{i}]" for i in index), entry, (0, 1))
        arguments = extract_type(entry, ufl.Argument) or entry.arguments()
        for argument in sorted(arguments, key=lambda each: each.number()):
            block = index[argument.number()] if index else argument.part()
            found.setdefault(block, _whole_space(argument))
    if None in found:
        return found[None]
    blocks: Sequence[int] = range(len(table) if table.ndim else max(found) + 1)
    if missing := [block for block in blocks if block not in found]:
        raise ValueError(f"a has no form in the blocks {missing}. Leave those unknowns out.")
    return [found[block] for block in blocks]


def _whole_space(argument: ufl.Argument) -> fem.FunctionSpace:
    V = argument.ufl_function_space()
    if not isinstance(V, fem.FunctionSpace) or len(V.component()):
        raise ValueError("a is not on a whole DOLFINx function space. Collapse a subspace first.")
    if V.mesh.geometry.x.dtype != np.float64 or np.finfo(SCALAR).dtype != np.float64:
        raise ValueError("a is in single precision. Use a mesh and a PETSc in double precision.")
    return V
