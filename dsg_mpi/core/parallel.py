"""Share out work on large arrays among this process's cores. NumPy and SciPy let other threads run meanwhile."""

import os
from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
MOST_THREADS = 4  # they take turns at the Python between the array operations


def slices(count: int, length: int) -> list[slice]:
    length = max(length, 1)
    return [slice(first, first + length) for first in range(0, count, length)]


def for_each(work: Callable[[T], object], pieces: Sequence[T]) -> None:
    """Pieces must write to places of their own, so that the result is the same for any number of threads."""
    waiting = iter(pieces)

    def work_through() -> None:
        try:
            for piece in waiting:
                work(piece)
        finally:
            list(waiting)  # After an error or Ctrl-C, leave the other threads nothing to take.

    if len(pieces) < 2 or (helpers := min(len(pieces), len(usable_cores()), MOST_THREADS) - 1) < 1:
        return work_through()
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(helpers) as pool:
        others = [pool.submit(copy_context().run, work_through) for _ in range(helpers)]  # with NumPy's error state
        work_through()
        for other in others:
            other.result()


def usable_cores() -> frozenset[int]:
    """Return the numbers of the cores that this process may run on."""
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
