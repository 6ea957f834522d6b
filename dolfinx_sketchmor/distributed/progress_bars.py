"""Progress bars, which rank 0 shows if the public call that is running asks for them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

from ..parameters.options import require_choice
from .ranks import collectively

# tqdm takes None to mean: only on a terminal.
_hidden: ContextVar[bool | None] = ContextVar("hidden", default=True)


@contextmanager
def showing_progress(comm: MPI.Comm, progress: Any) -> Iterator[None]:
    """Show the bars of the block, as the user's argument says. It may differ between ranks."""
    with collectively(comm):
        progress = require_choice("progress", progress, (None, True, False))
    token = _hidden.set(True if comm.rank else None if progress is None else not progress)
    try:
        yield
    finally:
        _hidden.reset(token)


def progress_bar(name: str, items: Iterable | None = None, **options: Any) -> tqdm:
    """A bar with tqdm's `options`. Unless it is to `leave`, it is wiped when it is done."""
    return tqdm(items, name, disable=_hidden.get(), **{"leave": False} | options)
