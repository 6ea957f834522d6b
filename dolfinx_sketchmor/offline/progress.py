"""What a long run shows and records: a progress bar, time by phase, and interrupts."""

import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ..distributed.progress_bars import progress_bar
from ..distributed.ranks import any_rank
from ..distributed.termination import safe_point


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, raised on all ranks between two steps. It carries what was built by then."""

    reduced_basis: object = None


class Stopwatch:
    """Seconds spent in each phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Add the time of the block to `phase`. No phase may start while the state is not whole."""
        safe_point()
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - start


class Monitor:
    """Is told of each step of training, at a moment when its state is whole."""

    def __init__(self, comm: MPI.Comm, on_step: Callable[[], None]) -> None:
        self._comm, self.on_step = comm, on_step
        self._interrupted = False

    @contextmanager
    def stage(self, name: str, done: int, total: int) -> Iterator[Callable[[str], None]]:
        """Yield a function to call after each step, with a few words on how it stands."""
        with progress_bar(name, initial=done, total=total, leave=True) as bar:

            def step(status: str) -> None:
                bar.set_postfix_str(status, refresh=False)
                bar.update()
                self.on_step()
                if any_rank(self._comm, self._interrupted):
                    raise Interrupted

            yield step

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Let Ctrl-C take effect after the step, on all ranks. A second one acts at once."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def defer(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if any_rank(self._comm, self._interrupted):
            raise Interrupted
