"""Write, prune and find one method's checkpoints. Each process touches only its own shards."""

import operator
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.shards import Parts, read_shard, require_storable, write_shard
from dsg_mpi.runtime.checkpoints.fingerprint import require_same
from dsg_mpi.runtime.setup.instance import Instance
from dsg_mpi.runtime.solver.solver import Loop

COMPLETE_KEPT = 2
EPOCH_FILE = "era.npz"  # beside the checkpoints of a run whose nodes may change


def folder_of(out: Path, label: str) -> Path:
    return out / "checkpoints" / file_name(label)


class Place(NamedTuple):
    """Of a loop in a run whose nodes change."""

    node: int  # this process's first
    begun: int = 0  # the iteration
    suffix: str = ""  # of the shard's name
    last_change: int = -1  # the iteration of the last one to come


class Checkpoints:
    def __init__(
        self, out: Path, label: str, instance: Instance, identity: dict[str, Any], place: Place | None = None
    ) -> None:
        node, self._begun, suffix, last_change = place or Place(instance.group.rank)
        self.add_parts: Callable[[], Parts] = dict  # to each shard
        self._folder, self._label = folder_of(out, label), label
        self._group, self._identity = instance.group, identity
        self._enabled = instance.options.checkpoint
        self._name = ("all-nodes" if instance.options.engine == "local" else f"node-{node:05}") + f"{suffix}.npz"
        self._goal = [instance.options.tol, instance.options.target_error, *[last_change] * (last_change >= 0)]
        self._found: Any = None
        self._doubtful: set[int] = set()  # left incomplete by an earlier attempt
        self._limit = instance.options.iterations
        self.verified = False  # whether any shard showed that the problem is unchanged

    def _path(self, iteration: int) -> Path:
        return self._folder / f"{iteration:09}" / self._name

    def _iterations(self) -> list[int]:
        folders = (path.parent.name for path in self._folder.glob(f"*/{self._name}"))
        return sorted(int(name) for name in folders if name.isdecimal())

    def save(self, loop: Loop) -> None:
        if not self._enabled:
            return
        now, passed = self._begun + loop.iteration, self._begun + loop.agreement.reached_by_all(loop.iteration)
        header = {"place": [now, self._name], "identity": self._identity, "goal": self._goal}
        write_shard(self._path(now), header, loop.snapshot() | self.add_parts())
        # Checkpoints that all nodes have passed are complete without asking.
        self._doubtful.discard(now)
        stored = self._iterations()
        settled = [k for k in stored if k <= passed and k not in self._doubtful]
        if len(settled) >= COMPLETE_KEPT:
            self._remove([k for k in stored if k < settled[-COMPLETE_KEPT]])

    def remove_all(self) -> None:
        self._remove(self._iterations())

    def _remove(self, iterations: list[int]) -> None:
        for path in map(self._path, iterations):
            path.unlink(missing_ok=True)
            with suppress(OSError):
                path.parent.rmdir()  # The last node to leave takes the folder with it.

    def find(self, note: Callable[[str], None]) -> None:
        """Load the newest checkpoint of which every process has a sound shard."""
        method = self._label
        for iteration in sorted(self._group.allreduce(lambda: set(self._iterations()), operator.or_), reverse=True):
            goals = self._group.allreduce(lambda: self._load(iteration), operator.or_)  # noqa: B023
            self.verified |= goals != {None}
            if len(goals) == 1 and None not in goals:
                if iteration > self._limit:
                    self._group.refuse(f"{method} has already run {iteration:,} iterations. Give --iterations more.")
                return note(f"{method} resumes from iteration {iteration:,}.")
            self._doubtful.add(iteration)
            note(f"{method}: the checkpoint of iteration {iteration:,} has a torn or missing shard, and is skipped.")
        self._found = None
        start = f"iteration {self._begun:,}, where its nodes last changed" if self._begun else "the beginning"
        return note(f"{method} has no complete checkpoint, and starts from {start}.")

    def newest(self) -> Parts | None:
        """This process's newest sound shard, whatever the others have."""
        shards = (read_shard(self._path(iteration)) for iteration in reversed(self._iterations()))
        return next((shard[1] for shard in shards if shard), None)

    def _load(self, iteration: int) -> set[Any]:
        self._found = read_shard(self._path(iteration))
        if self._found is None or self._found[0]["place"] != [iteration, self._name]:
            return {None}
        require_same(self._found[0]["identity"], self._identity)
        return {tuple(self._found[0]["goal"])}

    def restore(self, loop: Loop) -> None:
        """Also refuse now, and not after the run, a state that no checkpoint could hold."""
        if self._enabled:
            require_storable(vars(loop.state))
        if self._found:
            (header, parts), self._found = self._found, None
            loop.restore(parts, same_goal=header["goal"] == self._goal)
