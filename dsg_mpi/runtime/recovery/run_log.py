"""The record of the segments that are over. Every process has all of it, so that no death loses it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.results.shards import Parts
from dsg_mpi.runtime.recovery.schedule import Schedule


class SegmentKey(NamedTuple):
    """The name of a segment, which also sorts segments by time."""

    begun: int  # the iteration at which it started
    changes: int  # how many processes were lost, and scheduled changes made, before it
    first: int  # its first node

    def __str__(self) -> str:
        return "-".join(map(str, self))


class Clock(NamedTuple):
    rounds: float = 0.0
    gradients: float = 0.0  # per node
    seconds: float = 0.0


@dataclass(frozen=True)
class SegmentRecord:
    """One segment, on its own clocks. `tables` has what each process counted, by the whole network's node numbers:

    - links.N: the two ends, the messages and bytes sent, and the messages delivered the other way;
    - work.N: how many nodes, and their gradients, rows, and calls and bytes for the observer;
    - times.N: on ranks, node N's seconds of computing and of waiting;
    - steps.N: iterations, and node N's step in each.
    """

    members: Ints
    history: dict[str, Floats]
    tables: dict[str, Any]
    iterations: int
    rounds: int
    seconds: float
    opening_rounds: int  # of the topology discovery before it
    opening_bytes: int
    closing_rounds: int  # that its nodes made before they noticed the next change

    def merged(self, other: "SegmentRecord") -> "SegmentRecord":
        """Join two processes' records. After a loss some have got further than others, and the furthest counts."""
        longer = max(self, other, key=lambda record: len(record.history.get("iteration", ())))
        furthest = {name: max(getattr(self, name), getattr(other, name)) for name in MEASURED}
        return replace(longer, tables=self.tables | other.tables, **furthest)

    def _rows(self, kind: str) -> Any:
        return np.vstack([table for name, table in sorted(self.tables.items()) if name.startswith(kind)])

    def links(self) -> Ints:
        """Return the counts per link. A killed rank's are lost, so its links take those of the other direction."""
        rows = self._rows("links")
        unreported = rows[~np.isin(rows[:, 1], rows[:, 0])]
        return np.vstack([rows, unreported[:, [1, 0, 2, 3, 4]]])

    def work(self) -> Floats:
        """Return the totals over its nodes. A killed node is taken to have done as much as the others."""
        count, *totals = self._rows("work").sum(axis=0)
        return np.array(totals) * (len(self.members) / count)

    def duration(self) -> Clock:
        rounds = self.opening_rounds + self.rounds + self.closing_rounds
        return Clock(rounds, self.work()[0] / len(self.members), self.seconds)


MEASURED = ("iterations", "rounds", "seconds", "closing_rounds")


@dataclass(frozen=True)
class RunLog:
    """Which segments have run, and which processes were lost. The names in `snapshot` are a stored format."""

    moment: int = 0  # the last iteration at which the schedule's changes were made
    records: dict[SegmentKey, SegmentRecord] = field(default_factory=dict)
    lost: dict[int, tuple[int, str]] = field(default_factory=dict)  # by node: the iteration, and what happened

    def merged(self, other: "RunLog") -> "RunLog":
        """Join two logs. Merging the same record twice changes nothing, as happens when a loss interrupts a merge."""
        records = self.records | other.records
        for key in self.records.keys() & other.records.keys():
            records[key] = self.records[key].merged(other.records[key])
        return RunLog(max(self.moment, other.moment), records, other.lost | self.lost)

    def with_record(self, key: SegmentKey, record: SegmentRecord) -> "RunLog":
        return self.merged(RunLog(0, {key: record}))

    def with_losses(self, gone: dict[int, str]) -> "RunLog":
        return replace(self, lost={node: (self.reached([node]), what) for node, what in gone.items()} | self.lost)

    def reached(self, nodes: Any = None) -> int:
        """Return the furthest iteration of any of these nodes. Each part of a split network has its own pace."""
        theirs = (
            (key, each) for key, each in self.records.items() if nodes is None or np.isin(nodes, each.members).any()
        )
        return max([self.moment, *(key.begun + record.iterations for key, record in theirs)])

    def running(self, schedule: Schedule) -> Bools:
        alive = schedule.alive(self.moment)
        alive[list(self.lost)] = False
        return alive

    def alive(self, schedule: Schedule, iteration: int) -> Bools:
        alive = schedule.alive(iteration)
        alive[[node for node, (since, _) in self.lost.items() if since <= iteration]] = False
        return alive

    def clocks(self, size: int) -> tuple[dict[SegmentKey, Clock], Floats]:
        """Return when each segment began, and one row per node for when its last segment ended."""
        starts, ends = {}, np.zeros((size, len(Clock._fields)))
        for key, record in sorted(self.records.items()):
            starts[key] = start_of(record.members, ends)
            ends[record.members] = np.add(starts[key], record.duration())
        return starts, ends

    def snapshot(self) -> tuple[dict[str, Any], Parts]:
        header = {"moment": self.moment, "lost": [[node, *how] for node, how in self.lost.items()]}
        parts: Parts = {}
        for key, record in self.records.items():
            figures = dict(vars(record))
            parts |= {f"{name}:{key}": figures.pop(name) for name in ("history", "tables")}
            parts[f"chapter:{key}"] = figures
        return header, parts

    @classmethod
    def restored(cls, header: dict[str, Any], parts: Parts) -> Self:
        records = {}
        for name in (name.removeprefix("chapter:") for name in parts if name.startswith("chapter:")):
            nested: dict[str, Any] = {kind: parts.get(f"{kind}:{name}", {}) for kind in ("history", "tables")}
            records[SegmentKey(*map(int, name.split("-")))] = SegmentRecord(**nested, **parts[f"chapter:{name}"])
        return cls(header["moment"], records, {node: (since, what) for node, since, what in header["lost"]})


def start_of(members: Ints, ends: Floats) -> Clock:
    """A segment starts when its last node is ready. If all its nodes have just joined, it takes the network's time."""
    return Clock(*(ends[members] if ends[members].any() else ends).max(axis=0).tolist())
