"""Checkpoints of a run whose nodes change.

Rank 0 stores how each membership epoch began: the run log, and where each segment started. From there on, each
segment has checkpoints of its own, as any run has.
"""

import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.results.shards import read_shard, write_shard
from dsg_mpi.runtime.checkpoints.fingerprint import require_same
from dsg_mpi.runtime.checkpoints.store import EPOCH_FILE, Checkpoints, Place, folder_of, shard_stem
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.process_group import ProcessGroup
from dsg_mpi.runtime.recovery.run_log import RunLog, SegmentKey
from dsg_mpi.runtime.recovery.segment import Segment, SegmentStart
from dsg_mpi.runtime.setup.instance import Instance

EPOCH_COPY = "era-copy.npz"  # No later checkpoint can be resumed without this file, so it is stored twice.


class MembershipEpoch(NamedTuple):
    log: RunLog
    starts: list[SegmentStart]
    x: Floats  # one row per node of this process


class EpochCheckpoints:
    """One method's checkpoints. `found` is the epoch that `find` has loaded."""

    def __init__(
        self, out: Path, label: str, instance: Instance, identity: dict[str, Any], processes: ProcessGroup
    ) -> None:
        self._out, self._label, self._instance, self._identity = out, label, instance, identity
        self._processes, self._path = processes, folder_of(out, label) / EPOCH_FILE
        self.found: MembershipEpoch | None = None
        self.verified = False

    def of_segment(self, segment: Segment, note: Callable[[str], None] | None) -> Checkpoints:
        """Return a segment's checkpoints. With `note` the newest is loaded, and without it all are removed."""
        checkpoints = self._checkpoints(segment.instance, int(segment.nodes[0]), segment.key, flooded=segment.flooded)
        checkpoints.add_parts = lambda: RunLog(0, {segment.key: segment.record()}).snapshot()[1]
        if note:
            checkpoints.find(note)
        else:
            checkpoints.remove_all()
        return checkpoints

    def _checkpoints(self, instance: Instance, node: int, key: SegmentKey, *, flooded: bool) -> Checkpoints:
        place = Place(
            node,
            key.begun,
            f".{key}" if flooded else "",
            self._processes.schedule.last_before(instance.options.iterations),
        )
        return Checkpoints(self._out, self._label, instance, self._identity, place)

    def fall_back(self, epoch: MembershipEpoch) -> tuple[RunLog, Floats]:
        """Return what this rank's newest checkpoint holds, for when another rank is lost before the epoch resumes."""
        node = self._instance.view.nodes.start
        for key, part, flooded in epoch.starts:
            saved = node in part.members and self._checkpoints(self._instance, node, key, flooded=flooded).newest()
            if saved:
                log = epoch.log.merged(RunLog.restored({"moment": 0, "lost": []}, saved))
                return log, np.array(saved["state"]["x"], ndmin=2)
        return epoch.log, epoch.x

    def save(self, log: RunLog, segments: Sequence[Segment]) -> None:
        """Store the start of an epoch. Every process that is left must call it."""
        if not self._instance.options.checkpoint:
            return
        group, x = self._processes.group, self._instance.start.copy()
        for segment in segments:
            x[segment.rows] = segment.instance.start
        own = {segment.key: SegmentStart(segment.key, segment.part, segment.flooded) for segment in segments}
        starts = self._processes.allreduce(lambda: own, operator.or_)
        identities = group.gather(np.array([(self._instance.view.nodes, self._identity, None)], dtype=object))
        rows = group.gather(x)

        def write() -> None:
            header, parts = log.snapshot()
            header["identities"] = {nodes.start: identity for nodes, identity, _ in identities}
            header["stages"] = [[key, *part[1:], flooded] for key, part, flooded in starts.values()]
            parts["members"] = {str(key): start.part.members for key, start in starts.items()}
            parts["start"] = {"nodes": np.concatenate([nodes for nodes, *_ in identities]), "x": rows}
            for path in (self._path.with_name(EPOCH_COPY), self._path):
                write_shard(path, header, parts)

        with group.without_timeout():
            group.broadcast(write)

    def _find_plain(self, note: Callable[[str], None]) -> None:
        """A run that began without --survive has the checkpoints of a first segment, and no epoch's file."""
        instance = self._instance
        plain = Checkpoints(self._out, self._label, instance, self._identity)
        plain.find(lambda text: None)
        self.verified = plain.verified
        if plain.verified:
            self.found = MembershipEpoch(RunLog(), [SegmentStart.first(instance.view)], instance.start.copy())
        else:
            self.verified = instance.group.allreduce(self._has_sound_shard, operator.or_)
            note(f"{self._label} has no complete checkpoint, and starts from the beginning.")

    def _has_sound_shard(self) -> bool:
        """Without its epoch's file a shard cannot be resumed, but it still shows whether the problem has changed."""
        name = shard_stem(self._instance, self._instance.group.rank)
        shard = next(filter(None, map(read_shard, self._path.parent.glob(f"*/{name}.*npz"))), None)
        if shard:
            require_same(shard[0]["identity"], self._identity)
        return bool(shard)

    def find(self, note: Callable[[str], None]) -> None:
        group, instance = self._instance.group, self._instance
        read = group.on_root(lambda: read_shard(self._path) or read_shard(self._path.with_name(EPOCH_COPY)))
        if not group.broadcast(lambda: bool(read)):
            return self._find_plain(note)
        header, parts = read or ({}, {})

        def shared() -> tuple[RunLog, list[SegmentStart]]:
            starts = []
            for numbers, *sizes, flooded in header["stages"]:
                key = SegmentKey(*numbers)
                starts.append(SegmentStart(key, Part(parts["members"][str(key)], *sizes), flooded))
            return RunLog.restored(header, parts), starts

        def shares() -> Any:
            rows = dict(zip(parts["start"]["nodes"].tolist(), parts["start"]["x"], strict=True))
            return ((header["identities"].get(str(node)), rows.get(node)) for node in range(instance.view.size))

        (log, starts), own = group.broadcast(shared), group.scatter(shares)
        group.each(lambda: require_same(own[0][0] or self._identity, self._identity))
        if log.reached() > instance.options.iterations:
            group.refuse(f"{self._label} has already run {log.reached():,} iterations. Give --iterations more.")
        x = np.array([start if row is None else row for (_, row), start in zip(own, instance.start, strict=True)])
        self.found, self.verified = MembershipEpoch(log, starts, x), True
        return None
