"""The allreduce through which processes that each read their own files merge summaries of them.

Every merge here is commutative and associative, up to the rounding of sums, so any tree of processes may be used.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Protocol, TypeAlias, TypeVar

from dsg_mpi.inputs.files.messages import without_cells

T = TypeVar("T")
Key = TypeVar("Key")
Item = TypeVar("Item")
_Placed: TypeAlias = dict[Key, tuple[tuple[int, int], T]]  # each value, after its source's number and its place there

_MAX_NOTES = 12


class Allreduce(Protocol):
    """Runs `work` on every process and gives each the results, merged in any order.

    If `work` raises InputError on any process, all raise it. A `merge` never raises.
    """

    def __call__(self, work: Callable[[], T], merge: Callable[[T, T], T], /) -> T: ...


def single_process(work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
    """Return the result of `work`. This is the allreduce of a single process."""
    return work()


@dataclass(frozen=True)
class Summaries:
    """Merges summaries of the sources of all processes. Each method takes one item per source of this process."""

    allreduce: Allreduce
    start: int = 0  # the number of this process's first source, among those of all processes
    apart: bool = False  # whether the sources are the files of different nodes, whose cells must stay with them

    def merge(self, items: Iterable[Item], summarize: Callable[[Item], T], merge: Callable[[T, T], T]) -> T:
        """Summarize each item, and return the merged summaries of all processes."""
        return self.allreduce(lambda: reduce(merge, map(summarize, items)), merge)

    def each(self, items: Iterable[Item], work: Callable[[Item], object]) -> None:
        """Work on each item. Nothing is shared but an error."""

        def discarding(item: Item) -> None:
            work(item)

        self.merge(items, discarding, lambda a, b: None)

    def of_first(self, items: list[Item], describe: Callable[[Item], T]) -> T:
        """Return a description of source 0. The other sources send nothing."""
        own = items[0]
        return self.allreduce(lambda: [] if self.start else [describe(own)], lambda a, b: a or b)[0]

    def earliest(
        self, items: Iterable[Item], find: Callable[[Item], Mapping[Key, T]], limit: int | None = None
    ) -> dict[Key, T]:
        """Return each key with its value in the first source that has it, in the order of first appearance.

        With a `limit`, only so many of the first keys are kept.
        """

        def place(numbered: tuple[int, Item]) -> _Placed[Key, T]:
            number, item = numbered
            found = list(find(item).items())[:limit]
            return {key: ((number, position), value) for position, (key, value) in enumerate(found)}

        def merge(a: _Placed[Key, T], b: _Placed[Key, T]) -> _Placed[Key, T]:
            merged: _Placed[Key, T] = {}
            for key, entry in sorted([*a.items(), *b.items()], key=lambda pair: pair[1][0]):
                merged.setdefault(key, entry)
            return dict(list(merged.items())[:limit])

        return {key: value for key, (_, value) in self.merge(enumerate(items, self.start), place, merge).items()}

    def notes(self, items: Iterable[Item], find: Callable[[Item], list[str]]) -> list[str]:
        """Return the notes on all sources, without repeats, and cut short if there are many."""
        shown = without_cells if self.apart else str
        notes = list(self.earliest(items, lambda item: dict.fromkeys(map(shown, find(item))), _MAX_NOTES + 1))
        return notes if len(notes) <= _MAX_NOTES else [*notes[:_MAX_NOTES], "further notes on files are left out"]
