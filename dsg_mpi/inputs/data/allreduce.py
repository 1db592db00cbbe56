"""The allreduce through which processes that each read their own files merge summaries of them."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Protocol, TypeVar

T = TypeVar("T")
Item = TypeVar("Item")

_MAX_NOTES = 12


class Allreduce(Protocol):
    """Runs `work` on every process and gives each the results, merged in rank order.

    If `work` raises InputError on any process, all raise it. A `merge` never raises.
    """

    def __call__(self, work: Callable[[], T], merge: Callable[[T, T], T], /) -> T: ...


def single_process(work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
    """Return the result of `work`. This is the allreduce of a single process."""
    return work()


def merge_over(
    allreduce: Allreduce, items: Iterable[Item], summarize: Callable[[Item], T], merge: Callable[[T, T], T]
) -> T:
    """Summarize each of this process's items, and merge the summaries of all processes."""
    return allreduce(lambda: reduce(merge, map(summarize, items)), merge)


def first(earlier: T, later: T) -> T:
    """Keep the first of two summaries. This is the merge for steps that only need to share their errors."""
    return earlier


def merge_notes(earlier: list[str], later: list[str]) -> list[str]:
    """Join two lists of notes, without repeats, and cut the result short if there are many files."""
    notes = list(dict.fromkeys(earlier + later))
    return notes if len(notes) <= _MAX_NOTES else [*notes[:_MAX_NOTES], "further notes on files are left out"]
