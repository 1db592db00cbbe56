"""Collective operations for set-up and reporting. No method uses them. `Group` itself is the group of one process."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NoReturn, TypeVar, cast

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.memory import available_memory, require_room
from dsg_mpi.core.tree import Branch

T = TypeVar("T")


def add(a: Any, b: Any) -> Any:
    """Add two tuples entry by entry. An entry that is None in either is None in the sum."""
    return tuple(None if p is None or q is None else p + q for p, q in zip(a, b, strict=True))


class Group:
    """The processes of a job. Every one of them must make the same calls.

    The operations take a function, `work`, in place of a value. If it raises on any process, the error is raised on
    all, so bad input on one rank gives one message and an orderly exit.
    """

    rank = 0
    size = 1
    host = "localhost"
    library: str | None = None  # the name and version of the MPI library, if one is used
    operations = 0  # the MPI calls that this process has made for the group, and below, the bytes that it put into them
    bytes = 0

    @property
    def keeps_history(self) -> bool:
        """Whether this process keeps the history of a run."""
        return self.rank == 0

    @property
    def waited(self) -> float:
        """The seconds that this process has spent waiting for messages, those of methods included."""
        return 0.0

    def allreduce(self, work: Callable[[], T], merge: Callable[[T, T], T]) -> T:
        """Run `work` everywhere, and return the results merged. The order is that of the ranks, until `keep_to`."""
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
        """Run `work` on rank 0, and return its result there and None elsewhere."""
        own: list[T] = []
        self.broadcast(lambda: own.append(work()))
        return own[0] if own else None

    def alike(self, work: Callable[[], T]) -> T:
        """Run `work` that has the same outcome on every process, so that sharing its error takes no message."""
        try:
            return work()
        except InputError as error:
            error.shared = True
            raise

    def broadcast(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, and return its result everywhere."""
        return work()

    def scatter(self, work: Callable[[], Iterable[T]]) -> list[T]:
        """Rank 0 makes one item per node. Return those of this process's nodes."""
        return list(work())

    def gather(self, rows: Any) -> Any:
        """Join the processes' arrays along the first axis, on rank 0."""
        return rows

    def start_sum(self, values: Floats) -> Callable[[], None]:
        """Begin to add up the processes' arrays, in place. The function returned waits."""
        return lambda: None

    def start_maximum(self, values: Floats) -> Callable[[], None]:
        """Begin to find their largest entries, which only rank 0 is sure to get. The function returned waits."""
        return lambda: None

    def abandon(self) -> None:
        """Give up on the messages that are in flight, because a member may have died."""

    def synchronize(self) -> None:
        """Wait for all processes, so that their clocks start at once."""

    def renumber(self, node: int) -> None:
        """Renumber the processes, so that each one's rank is the number of its node."""

    def keep_to(self, branch: Branch) -> None:
        """From now on, send only to this process's parent and children in another tree, and call no collective."""

    def guard(self, neighbours: dict[int, str], timeout: float) -> None:
        """From now on, give up on any of these ranks that stays silent for `timeout` seconds."""

    def without_timeout(self) -> AbstractContextManager[None]:
        """Return a context for work that may take any time, such as writing files."""
        return nullcontext()


R = TypeVar("R")


class OnRoot(Generic[R]):
    """A handle on an object that only rank 0 has. Every process makes the same calls, and rank 0 runs them."""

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
        """Say that nothing more will be asked."""


def require_memory(group: Group, needed: float, what: str) -> None:
    """Refuse, before allocating it, memory that the processes of some host need between them and that host lacks."""

    def merge(a: dict[str, float], b: dict[str, float]) -> dict[str, float]:
        return a | {host: a.get(host, 0) + size for host, size in b.items()}

    by_host = group.allreduce(lambda: {group.host: needed}, merge)
    if max(by_host.values()) > 2**26:
        group.each(lambda: require_room(by_host[group.host], available_memory(), f"{what} on {group.host}"))
