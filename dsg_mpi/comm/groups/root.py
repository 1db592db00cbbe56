"""An object that only rank 0 has."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar, cast

from dsg_mpi.comm.groups.base import Group

R = TypeVar("R")
T = TypeVar("T")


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
