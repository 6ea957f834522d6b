"""SIGTERM, answered on all ranks together at the next point where they can save.

Python runs a signal handler on one rank at a time, and perhaps while another waits for that rank
inside PETSc. A handler that communicates would hang the job, so it only takes note.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from .ranks import any_rank

_poll: ContextVar[Callable[[], None] | None] = ContextVar("poll", default=None)


def is_awaited() -> bool:
    """Whether `safe_point` does anything."""
    return _poll.get() is not None


def safe_point() -> None:
    """Say that all ranks are here, and that the state of training is whole."""
    if poll := _poll.get():
        token = _poll.set(None)  # Saving passes safe points too.
        try:
            poll()
        finally:
            _poll.reset(token)


@contextmanager
def saving_on_sigterm(comm: MPI.Comm, save: Callable[[], None]) -> Iterator[None]:
    """After SIGTERM on any rank, `save` at the next safe point, and then do what it would have."""
    earlier = signal.getsignal(signal.SIGTERM)
    is_main = threading.current_thread() is threading.main_thread()
    may_handle = is_main and earlier not in (signal.SIG_IGN, None)
    is_pending = False

    def take_note(*_: object) -> None:
        nonlocal is_pending
        is_pending = True

    def use(handler: signal.Handlers | Callable | int | None) -> None:
        if may_handle:
            signal.signal(signal.SIGTERM, handler)

    def poll() -> None:
        nonlocal is_pending
        if any_rank(comm, is_pending):
            save()
            is_pending = False
            use(earlier)
            signal.raise_signal(signal.SIGTERM)
            use(take_note)  # The script's own handler has chosen to go on.

    use(take_note)
    token = _poll.set(poll)
    try:
        yield
        safe_point()
    finally:
        _poll.reset(token)
        use(earlier)
        if is_pending:
            signal.raise_signal(signal.SIGTERM)
