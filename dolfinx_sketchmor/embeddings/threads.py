"""Worker threads that outlive their tasks: starting one takes as long as a small kernel runs."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "dolfinx_sketchmor")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits no threads.


def in_workers(function: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """The results for all items, from that many threads while the caller waits."""
    if threads == 1:
        return list(map(function, items))
    tasks = [_pool(threads).submit(function, item) for item in items]
    try:
        return [task.result() for task in tasks]
    finally:
        wait([task for task in tasks if not task.cancel()])


def side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The same with a thread for each item. The caller takes the first, which saves a wake-up."""
    tasks = [_pool(len(items)).submit(function, item) for item in items[1:]]
    try:
        return [function(items[0]), *(task.result() for task in tasks)]
    finally:
        for task in tasks:
            task.exception()  # After an error too, no thread may go on writing to shared arrays.
