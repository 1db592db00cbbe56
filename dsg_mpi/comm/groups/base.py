"""The observer's plane, for set-up and reporting. This is the group of one process."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NoReturn, TypeVar, cast

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError

T = TypeVar("T")


def add(a: Any, b: Any) -> Any:
    """Merge two tuples term by term. A term that one node lacks is lacking in the sum."""
    return tuple(None if p is None or q is None else p + q for p, q in zip(a, b, strict=True))


class Group:
    """Every process must make the same calls. If `work` fails on any, the error is raised on all."""

    rank = 0
    size = 1
    host = "localhost"
    library: str | None = None  # the name and version of the MPI library, if one is used
    operations = 0  # this process's calls on the plane, and the bytes that it put into them
    bytes = 0

    @property
    def keeps_history(self) -> bool:
        return self.rank == 0

    def allreduce(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        """Run `work` everywhere, and return the results merged in rank order."""
        return work()

    def each(self, work: Callable[[], T]) -> T:
        """Run `work` everywhere, and return this process's result."""
        return work()

    def refuse(self, message: str) -> NoReturn:
        """Raise for bad input that every process has found alike."""
        error = InputError(message)
        error.shared = True
        raise error

    def on_root(self, work: Callable[[], T]) -> T | None:
        return self.each(work if self.rank == 0 else lambda: None)

    def broadcast(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, and return its result everywhere."""
        return work()

    def scatter(self, work: Callable[[], Iterable[T]]) -> list[T]:
        """Rank 0 makes one item for each node. Return those of this process's nodes."""
        return list(work())

    def gather(self, rows: Any) -> Any:
        """Join the processes' arrays along the first axis, on rank 0."""
        return rows

    def start_sum(self, values: Floats) -> Callable[[], None]:
        """Begin to add up the processes' arrays, in place. The function returned waits."""
        return lambda: None

    def start_maximum(self, values: Floats) -> Callable[[], None]:
        """The same for their largest entries, which only rank 0 gets."""
        return lambda: None

    def abandon(self) -> None:
        """Give up on the messages that are in flight, because a member may have died."""

    def synchronize(self) -> None:
        """Leave together, so that all clocks start at once."""

    def renumber(self, node: int) -> None:
        """Renumber the processes, so that rank and node stay one and the same."""

    def guard(self, neighbours: dict[int, str], timeout: float) -> None:
        """From now on, give up on any of these ranks that stays silent for `timeout` seconds."""

    def without_timeout(self) -> AbstractContextManager[None]:
        return nullcontext()


R = TypeVar("R")


class OnRoot(Generic[R]):
    """Every process makes the same calls, and rank 0 alone runs the functions that they are given."""

    def __init__(self, group: Group, make: Callable[[], R]) -> None:
        self._group = group
        self.here: R | None = None

        def build() -> None:
            self.here = make()

        group.broadcast(build)

    def ask(self, question: Callable[[R], T]) -> T:
        """Return the answer on every process."""
        return self._group.broadcast(lambda: question(cast(R, self.here)))

    def dismiss(self) -> None:
        """Nothing more will be asked."""

    def scatter(self, items: Callable[[R], Iterable[T]]) -> list[T]:
        """Make one item for each node, and return those of this process's nodes."""
        return self._group.scatter(lambda: items(cast(R, self.here)))
