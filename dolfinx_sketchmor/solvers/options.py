"""PETSc options that are in the database only while their solver works."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from .failures import SolveError, from_petsc_error

_prefixes = (f"sketchmor{index}_" for index in itertools.count())


class Options:
    """Our `defaults` and what the user has `chosen`, together as `values`, under a new `prefix`.

    Attributes:
        raised: What a callback has raised, which is no failure of the solver.
    """

    def __init__(self, defaults: Mapping[str, Any], chosen: Mapping[str, Any] | None) -> None:
        self.values, self.prefix = {**defaults, **(chosen or {})}, next(_prefixes)
        self._chosen, self._unconfirmed = chosen, list(chosen or {})
        self.raised: Exception | None = None

    def configure(self, solver: PETSc.KSP | PETSc.SNES) -> None:
        """Let the solver read them."""
        solver.setOptionsPrefix(self.prefix)
        try:
            with self.in_place():
                solver.setFromOptions()
        except SolveError as error:
            raise ValueError(
                f"petsc_options is {self._chosen}, but {error}. Correct it."
            ) from error

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """PETSc reads some options only during a solve, and has room for few at a time."""
        database = PETSc.Options(self.prefix)
        for name, value in self.values.items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            cause = error.__cause__
            if cause is not None and (not isinstance(cause, Exception) or cause is self.raised):
                raise cause from None  # PETSc wraps what a callback raises, even Ctrl-C.
            raise from_petsc_error(error) from error
        finally:
            self._unconfirmed = [
                name for name in self._unconfirmed if not database.used(self.prefix + name)
            ]
            for name in self.values:
                del database[name]

    def warn_if_unused(self) -> None:
        """Once, after a solve."""
        if self._unconfirmed:
            warnings.warn(f"PETSc did not use the petsc_options {self._unconfirmed}.", stacklevel=3)
            self._unconfirmed = []
