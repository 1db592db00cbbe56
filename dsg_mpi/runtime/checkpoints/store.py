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
from dsg_mpi.runtime.solver.solver import NEVER, Monitor, Solver
from dsg_mpi.runtime.solver.voting import Vote

COMPLETE_KEPT = 2
EPOCH_FILE = "era.npz"  # It lies beside the checkpoints of a run whose nodes may change.


def folder_of(out: Path, label: str) -> Path:
    return out / "checkpoints" / file_name(label)


class Place(NamedTuple):
    """Where a solver stands in a run whose nodes may change."""

    node: int  # the first node of this process
    begun: int = 0  # the iteration at which the solver started
    suffix: str = ""  # of the shard's name
    last_change: int = -1  # the iteration of the last scheduled change


def shard_stem(instance: Instance, node: int) -> str:
    """Return how the names of a process's shards begin."""
    return "all-nodes" if instance.network.stacked else f"node-{node:05}"


class Checkpoints(Monitor):
    """Restore a solver from the checkpoint that `find` has loaded, and save it at the intervals in the options."""

    def __init__(
        self, out: Path, label: str, instance: Instance, identity: dict[str, Any], place: Place | None = None
    ) -> None:
        node, self._begun, suffix, last_change = place or Place(instance.group.rank)
        self.add_parts: Callable[[], Parts] = dict  # what to store in each shard beside the solver
        self._folder, self._label = folder_of(out, label), label
        self._group, self._identity = instance.group, identity
        self._enabled, self._every = instance.options.checkpoint, instance.options.checkpoint_every
        self._name = f"{shard_stem(instance, node)}{suffix}.npz"
        self._goal = [instance.options.tol, instance.options.target_error, *([last_change] if last_change >= 0 else [])]
        self._found: Any = None
        self._doubtful: set[int] = set()  # the iterations that an earlier attempt left incomplete
        self._limit = instance.options.iterations
        self.verified = False  # whether any shard showed that the problem is unchanged

    def _path(self, iteration: int) -> Path:
        return self._folder / f"{iteration:09}" / self._name

    def _iterations(self) -> list[int]:
        folders = (path.parent.name for path in self._folder.glob(f"*/{self._name}"))
        return sorted(int(name) for name in folders if name.isdecimal())

    def attach(self, solver: Solver) -> None:
        self._group.each(lambda: self._restore(solver))

    def next_due(self, iteration: int) -> int:
        return iteration - (self._begun + iteration) % self._every + self._every if self._every else NEVER

    def visit(self, solver: Solver) -> None:
        now = self._begun + solver.iteration
        is_due = solver.vote is Vote.CHECKPOINT or (self._every and now % self._every == 0)
        if is_due and solver.status is None and now < self._limit:  # The caller saves the last iteration.
            self.save(solver)

    def save(self, solver: Solver) -> None:
        if not self._enabled:
            return
        now, passed = self._begun + solver.iteration, self._begun + solver.voting.reached_by_all(solver.iteration)
        header = {"place": [now, self._name], "identity": self._identity, "goal": self._goal}
        write_shard(self._path(now), header, solver.snapshot() | self.add_parts())
        # A checkpoint that all nodes have passed is known to be complete, with no need for a message.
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
                path.parent.rmdir()  # This succeeds only for the process that removes the last shard.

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
        """Return this process's newest sound shard, whatever the other processes have."""
        shards = (read_shard(self._path(iteration)) for iteration in reversed(self._iterations()))
        return next((shard[1] for shard in shards if shard), None)

    def _load(self, iteration: int) -> set[Any]:
        self._found = read_shard(self._path(iteration))
        if self._found is None or self._found[0]["place"] != [iteration, self._name]:
            return {None}
        require_same(self._found[0]["identity"], self._identity)
        return {tuple(self._found[0]["goal"])}

    def _restore(self, solver: Solver) -> None:
        """A state that no checkpoint could hold is refused here, so that the user does not learn it after the run."""
        if self._enabled:
            require_storable(vars(solver.state))
        if self._found:
            (header, parts), self._found = self._found, None
            solver.restore(parts, same_goal=header["goal"] == self._goal)
