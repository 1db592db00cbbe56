"""When --crash and --join take nodes out and put them in. The methods never see this."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dsg_mpi.core.arrays import Bools
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.membership import Membership, split_event
from dsg_mpi.graphs.graph import Graph


class Change(NamedTuple):
    iteration: int  # The change comes after this many iterations.
    node: int
    joins: bool


class Schedule(NamedTuple):
    size: int
    changes: Sequence[Change]  # in order of time
    moments: Sequence[int]  # the iterations after 0 at which anything changes

    @classmethod
    def of(cls, options: Membership, graph: Graph) -> Self:
        nodes, changes = {label: node for node, label in enumerate(graph.labels)}, []
        for flag, texts in (("--crash", options.crash), ("--join", options.join)):
            for label, iteration in map(split_event, texts):
                if label not in nodes:
                    known = graph.name_nodes(range(graph.size))
                    raise InputError(f"{flag} names node '{label}', but the graph has only {known}.")
                changes.append(Change(iteration, nodes[label], flag == "--join"))
        changes.sort()
        _require_turns(changes, graph.labels)
        schedule = cls(graph.size, changes, sorted({change.iteration for change in changes} - {0}))
        for iteration in (0, *schedule.moments):
            if not schedule.alive(iteration).any():
                raise InputError(f"--crash and --join leave no node alive at iteration {iteration:,}. Spare one.")
        return schedule

    def alive(self, iteration: int) -> Bools:
        """Mark the nodes that run after this iteration's changes. A node whose first change is to join starts down."""
        alive = np.ones(self.size, dtype=bool)
        for change in reversed(self.changes):
            alive[change.node] = not change.joins
        for change in self.changes:
            if change.iteration <= iteration:
                alive[change.node] = change.joins
        return alive

    def passed(self, iteration: int) -> int:
        """Return how many of the `moments` are at or before this iteration."""
        return bisect_right(self.moments, iteration)

    def last_before(self, limit: int) -> int:
        """Return the last of the `moments` that a run of so many iterations reaches, or −1."""
        return max((moment for moment in self.moments if moment < limit), default=-1)

    def next_moment(self, iteration: int, limit: int) -> int:
        return min([limit, *self.moments[self.passed(iteration) :]])


def _require_turns(changes: Sequence[Change], labels: Sequence[str]) -> None:
    last: dict[int, Change] = {}
    for change in changes:
        name, earlier = labels[change.node], last.get(change.node)
        if earlier and earlier.iteration == change.iteration:
            raise InputError(f"node {name} is named twice for iteration {change.iteration:,}. Leave one out.")
        if earlier and earlier.joins == change.joins:
            does, other = ("joins", "--crash") if change.joins else ("crashes", "--join")
            raise InputError(
                f"node {name} {does} at iteration {earlier.iteration:,}, and again at {change.iteration:,}. "
                f"Leave one out, or put a {other} between them."
            )
        if change.joins and not change.iteration:
            raise InputError(f"node {name} would join at iteration 0, as all nodes do. Leave that out of --join.")
        last[change.node] = change
