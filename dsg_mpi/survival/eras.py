"""Checkpoints of a run whose nodes change. An era lasts from one change to the next.

Rank 0 stores how each era began: the past, and where each stage started. From there on, each stage has
checkpoints of its own, as any run has.
"""

import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from dsg_mpi.arrays import Floats
from dsg_mpi.loop.checkpoints import ERA_FILE, Checkpoints, Place, folder_of
from dsg_mpi.loop.fingerprint import require_same
from dsg_mpi.results.shards import read_shard, write_shard
from dsg_mpi.setup.instance import Instance
from dsg_mpi.survival.crew import Crew
from dsg_mpi.survival.news import Part
from dsg_mpi.survival.past import Key, Past
from dsg_mpi.survival.stage import Stage
from dsg_mpi.topology.view import View

ERA_COPY = "era-copy.npz"  # No later checkpoint can be resumed without its era, so that is stored twice.


class Opening(NamedTuple):
    key: Key
    part: Part
    flooded: bool

    @classmethod
    def first(cls, view: View) -> "Opening":
        """Of the whole network, whose nodes know of each other from set-up."""
        return cls(Key(0, 0, 0), Part(np.arange(view.size), view.diameter_bound, 0, 0), flooded=False)


class Era(NamedTuple):
    past: Past
    openings: list[Opening]
    x: Floats  # a row for each node of this process


class Eras:
    def __init__(self, out: Path, label: str, instance: Instance, identity: dict[str, Any]) -> None:
        self._out, self._label, self._instance, self._identity = out, label, instance, identity
        self._crew, self._path = cast(Crew, instance.crew), folder_of(out, label) / ERA_FILE
        self.found: Era | None = None
        self.verified = False

    def of_stage(self, stage: Stage, note: Callable[[str], None] | None) -> Checkpoints:
        checkpoints = self._checkpoints(stage.instance, int(stage.nodes[0]), stage.key, flooded=stage.flooded)
        checkpoints.add_parts = lambda: Past(0, {stage.key: stage.chapter()}).snapshot()[1]
        if note:
            checkpoints.find(note)
        else:
            checkpoints.remove_all()
        return checkpoints

    def _checkpoints(self, instance: Instance, node: int, key: Key, *, flooded: bool) -> Checkpoints:
        place = Place(
            node, key.begun, f".{key}" * flooded, self._crew.schedule.last_before(instance.options.iterations)
        )
        return Checkpoints(self._out, self._label, instance, self._identity, place)

    def salvage(self, era: Era) -> tuple[Past, Floats]:
        """Where a rank is lost before the era could be resumed: what this one's newest checkpoint holds."""
        node = self._instance.view.nodes.start
        for key, part, flooded in era.openings:
            if node in part.members and (
                saved := self._checkpoints(self._instance, node, key, flooded=flooded).newest()
            ):
                return era.past.merged(Past.restored({"moment": 0, "lost": []}, saved)), np.array(
                    saved["state"]["x"], ndmin=2
                )
        return era.past, era.x

    def save(self, past: Past, stages: Sequence[Stage]) -> None:
        """Every running process calls it."""
        if not self._instance.options.checkpoint:
            return
        group, x = self._crew.group, self._instance.start.copy()
        for stage in stages:
            x[stage.rows] = stage.instance.start
        own = {stage.key: Opening(stage.key, stage.part, stage.flooded) for stage in stages}
        openings = self._crew.agree(lambda: own, operator.or_)
        identities = group.gather(np.array([(self._instance.view.nodes, self._identity, None)], dtype=object))
        rows = group.gather(x)

        def write() -> None:
            header, parts = past.snapshot()
            header["identities"] = {nodes.start: identity for nodes, identity, _ in identities}
            header["stages"] = [[key, *part[1:], flooded] for key, part, flooded in openings.values()]
            parts["members"] = {str(key): opening.part.members for key, opening in openings.items()}
            parts["start"] = {"nodes": np.concatenate([nodes for nodes, *_ in identities]), "x": rows}
            for path in (self._path.with_name(ERA_COPY), self._path):
                write_shard(path, header, parts)

        with group.without_timeout():
            group.from_root(write)

    def remove_all(self) -> None:
        """Each stage clears its own, when it starts."""

    def _find_plain(self, note: Callable[[str], None]) -> None:
        """A run that began without --survive has the checkpoints of a first stage, and no era."""
        instance = self._instance
        plain = Checkpoints(self._out, self._label, instance, self._identity)
        plain.find(lambda text: None)
        self.verified = plain.verified
        if plain.verified:
            self.found = Era(Past(), [Opening.first(instance.view)], instance.start.copy())
        else:
            self.verified = instance.group.agree(self._has_sound_shard, operator.or_)
            note(f"{self._label} has no complete checkpoint, and starts from the beginning.")

    def _has_sound_shard(self) -> bool:
        """Without its era a shard cannot be resumed, but it still shows whether the problem has changed."""
        name = "all-nodes" if self._instance.options.engine == "local" else f"node-{self._instance.group.rank:05}"
        shard = next(filter(None, map(read_shard, self._path.parent.glob(f"*/{name}.*npz"))), None)
        if shard:
            require_same(shard[0]["identity"], self._identity)
        return bool(shard)

    def find(self, note: Callable[[str], None]) -> None:
        group, instance = self._instance.group, self._instance
        read = group.on_root(lambda: read_shard(self._path) or read_shard(self._path.with_name(ERA_COPY)))
        if not group.from_root(lambda: bool(read)):
            return self._find_plain(note)
        header, parts = read or ({}, {})

        def shared() -> tuple[Past, list[Opening]]:
            openings = []
            for numbers, *sizes, flooded in header["stages"]:
                key = Key(*numbers)
                openings.append(Opening(key, Part(parts["members"][str(key)], *sizes), flooded))
            return Past.restored(header, parts), openings

        def shares() -> Any:
            rows = dict(zip(parts["start"]["nodes"].tolist(), parts["start"]["x"], strict=True))
            return ((header["identities"].get(str(node)), rows.get(node)) for node in range(instance.view.size))

        (past, openings), own = group.from_root(shared), group.deal(shares)
        group.each(lambda: require_same(own[0][0] or self._identity, self._identity))
        if past.reached() > instance.options.iterations:
            group.refuse(f"{self._label} has already run {past.reached():,} iterations. Give --iterations more.")
        x = np.array([start if row is None else row for (_, row), start in zip(own, instance.start, strict=True)])
        self.found, self.verified = Era(past, openings, x), True
        return None
