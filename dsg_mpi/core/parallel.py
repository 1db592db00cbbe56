"""Divide work on large arrays among this process's cores. NumPy and SciPy release the interpreter lock for it."""

import os
from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
MOST_THREADS = 4  # More would only queue for the interpreter lock between array operations.


def slices(count: int, length: int) -> list[slice]:
    """Return slices of the given length that cover `count` items."""
    length = max(length, 1)
    return [slice(first, first + length) for first in range(0, count, length)]


def for_each(work: Callable[[T], object], pieces: Sequence[T]) -> None:
    """Call `work` on each piece, in several threads.

    Each piece must write to its own part of the output, so that the result is the same for any number of threads.
    """
    waiting = iter(pieces)

    def work_through() -> None:
        try:
            for piece in waiting:
                work(piece)
        finally:
            list(waiting)  # After an error or Ctrl-C, leave the other threads nothing to take.

    helpers = min(len(pieces), len(usable_cores()), MOST_THREADS) - 1 if len(pieces) > 1 else 0
    if helpers < 1:
        return work_through()
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(helpers) as pool:
        # The copied context carries NumPy's error state into each thread.
        others = [pool.submit(copy_context().run, work_through) for _ in range(helpers)]
        work_through()
        for other in others:
            other.result()


def usable_cores() -> frozenset[int]:
    """Return the numbers of the cores that this process may run on."""
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
