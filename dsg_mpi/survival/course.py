"""One method's run, through every change in the nodes.

Exact methods conserve a sum over the nodes, which any change breaks. So after one, the nodes learn who is left,
and call the method's `init` again where they stand. That serves any method.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsg_mpi.arrays import Bools
from dsg_mpi.errors import RunError
from dsg_mpi.group.base import Group
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.loop.listener import Listener
from dsg_mpi.results.changes import describe_changes
from dsg_mpi.results.model import NodeChange, Result, Traffic
from dsg_mpi.setup.instance import Instance
from dsg_mpi.setup.plan import Plan
from dsg_mpi.survival.crew import STAGE, Crew
from dsg_mpi.survival.eras import Eras, Opening
from dsg_mpi.survival.news import Part
from dsg_mpi.survival.past import Key, Past, start_of
from dsg_mpi.survival.repair import instance_of, members_here
from dsg_mpi.survival.stage import Stage
from dsg_mpi.survival.story import Ending, changes_in, tell
from dsg_mpi.survival.turning import spread_news

if TYPE_CHECKING:
    from dsg_mpi.group.subgroup import Subgroup


class Course:
    """A rank has one stage, or none while its node is down. The local engine has one for each part."""

    def __init__(self, instance: Instance, plan: Plan, request: StopRequest, eras: Eras | None) -> None:
        self._whole, self._plan, self._request, self._eras = instance, plan, request, eras
        self._crew = cast(Crew, instance.crew)
        self._stages: list[Stage] = []
        self._unstarted: list[Subgroup] = []
        self._resumed = eras.found if eras else None  # until it has been opened
        self._past, self._x = Past(), instance.start.copy()
        self._attempts = 0
        self._listener: Listener | None = None
        self._announced: set[tuple[str, int]] = set()

    def run(self) -> Result:
        with np.errstate(all="ignore"):
            result = self._crew.persist(self._attempt)
        self._crew.buried |= {node: what for node, (_, what) in self._past.lost.items()}
        self._greet_listener()
        self._crew.listener.end(result)
        return result

    def _attempt(self) -> Result:
        """It runs again after each loss."""
        crew, limit = self._crew, self._whole.options.iterations
        self._greet_listener()
        self._begin()
        while True:
            until = crew.schedule.next_moment(self._past.moment, limit)
            if crew.in_parts(lambda: self._advance(until), operator.or_) or until == limit:  # noqa: B023
                return self._finish()
            self._change(until)

    def _greet_listener(self) -> None:
        if self._listener is not self._crew.listener:
            self._listener = self._crew.listener
            self._listener.begin(self._plan.label, self._whole.options)

    def _begin(self) -> None:
        crew, resumed, lost = self._crew, self._resumed, self._crew.buried | self._crew.gone
        self._attempts += 1
        is_first = crew.agree(lambda: self._attempts, max) == 1
        if resumed and is_first and lost.keys() <= resumed.past.lost.keys():
            self._past, self._x = resumed.past, resumed.x
            self._open(resumed.openings, resuming=True)
            self._resumed = None
            return
        if resumed and self._eras:
            (self._past, self._x), self._resumed = self._eras.salvage(resumed), None
        for group in self._unstarted:
            group.abandon()
        for stage in self._stages:
            stage.abandon()
        self._close(self._stages)
        self._past = self._past.with_losses(lost)
        alive = self._past.running(crew.schedule)
        if alive.all() and not self._past.chapters:
            self._open([Opening.first(self._whole.view)])
        else:
            self._open(self._openings(spread_news(self._whole, crew, [], alive, alive, self._past.moment)))

    def _advance(self, until: int) -> bool:
        """Return whether the run must end here."""
        for stage in self._stages:
            stage.advance(until)
        return any(stage.loop.status in ("diverged", "interrupted") for stage in self._stages)

    def _change(self, iteration: int) -> None:
        """A part that the change does not touch knows nothing of it, and goes on."""
        crew = self._crew
        before, self._past = self._past.running(crew.schedule), replace(self._past, moment=iteration)
        after = self._past.running(crew.schedule)
        touched: list[Stage] = []
        spared = np.zeros(len(self._x), dtype=bool)

        def notice() -> None:
            for stage in self._stages:
                if stage.instance.group.agree(lambda: self._stop_first(stage, before, after).any(), max):  # noqa: B023
                    stage.close_books()
                    touched.append(stage)
                else:
                    stage.save()
                    spared[stage.rows] = True

        crew.in_parts(notice, lambda a, b: None)
        waves = [(stage, self._stop_first(stage, before, after)) for stage in touched]
        parts = spread_news(self._whole, crew, waves, before, after, iteration, spared)
        self._close(touched)
        self._open(self._openings(parts))
        for stage in touched:
            if stage.checkpoints:
                stage.checkpoints.remove_all()

    def _stop_first(self, stage: Stage, before: Bools, after: Bools) -> Bools:
        """Those of its nodes here that crash, or that a newcomer calls on."""
        links = self._whole.view.incoming
        return ~after[stage.nodes] | np.isin(stage.nodes, links.own[(after & ~before)[links.far]])

    def _close(self, stages: Sequence[Stage]) -> None:
        for stage in list(stages):
            self._past, self._x[stage.rows] = self._past.with_chapter(stage.key, stage.chapter()), stage.x
            self._stages.remove(stage)
        self._past = self._crew.agree(lambda: self._past, Past.merged)

    def _openings(self, parts: Sequence[Part]) -> list[Opening]:
        past = self._past
        changes = len(past.lost) + self._crew.schedule.passed(past.moment)
        return [
            Opening(Key(past.reached(part.members), changes, int(part.members[0])), part, flooded=True)
            for part in parts
        ]

    def _open(self, openings: Sequence[Opening], *, resuming: bool = False) -> None:
        crew, whole, past = self._crew, self._whole, self._past
        alive = past.running(crew.schedule)
        if not alive.any():
            raise RunError(
                "the last node that was running has died. `dsg-mpi resume` goes on from the last checkpoint."
            )
        self._announce(changes_in(past, crew))
        down = ~alive[whole.view.nodes]
        self._x[down] = whole.start[down]  # A node that comes back remembers nothing.
        whole.group.guard({j: name for j, name in crew.neighbours.items() if alive[j]}, whole.options.timeout)
        ends = past.clocks(whole.view.size)[1]

        def start() -> list[str]:
            notes: list[str] = []
            for opening in openings:
                if len(members_here(whole.view, opening.part.members)):
                    self._start(
                        opening, int(start_of(opening.part.members, ends).rounds), notes.append if resuming else None
                    )
            return notes

        for note in crew.in_parts(start, lambda a, b: list(dict.fromkeys(a + b))):
            crew.listener.note(note)
        if self._eras and not resuming:
            self._eras.save(past, self._stages)

    def _announce(self, changes: Sequence[NodeChange]) -> None:
        new = [change for change in changes if (change["node"], change["iteration"]) not in self._announced]
        self._announced |= {(change["node"], change["iteration"]) for change in new}
        for text in describe_changes(new):
            self._crew.listener.show(f"{self._plan.label}: {text}.", warning=bool(self._past.lost))

    def _start(self, opening: Opening, rounds: int, note: Callable[[str], None] | None) -> None:
        """With `note`, the stage is being resumed."""
        (key, part, flooded), crew, group = opening, self._crew, Group()
        if self._whole.options.engine != "local":
            group = crew.subgroup(part.members.tolist(), crew.tag(self._past.moment, STAGE))
            self._unstarted = [group]
        instance = instance_of(part, self._whole, crew, group, self._x, (key.begun, rounds + part.rounds * flooded))
        stage = Stage(key, part, instance, self._whole, crew, flooded=flooded)
        stage.start(self._plan, self._request, self._eras.of_stage(stage, note) if self._eras else None)
        self._stages.append(stage)
        self._unstarted = []

    def _finish(self) -> Result:
        """The stages stay open, since a loss may still break in."""
        crew, whole = self._crew, self._whole
        x = np.full_like(self._x, np.nan)

        def end() -> tuple[Past, dict[Key, Ending]]:
            chapters, endings = {}, {}
            for stage in self._stages:
                stage.save()
                result = stage.result()
                chapters[stage.key], x[stage.rows] = stage.chapter(), stage.x
                bare = replace(result, iterates=None, history={}, node_steps=None, traffic=Traffic(0, 0, 0, 0))
                endings[stage.key] = Ending(bare, stage.instance.reference, stage.instance.optimal_objective)
            return self._past.merged(Past(0, chapters)), endings

        past, endings = crew.in_parts(end, lambda a, b: (a[0].merged(b[0]), b[1] | a[1]))
        nodes, rows = crew.group.gather(np.array(whole.view.nodes)), crew.group.gather(x)

        def placed() -> Any:
            iterates = np.full((whole.view.size, x.shape[1]), np.nan, x.dtype)
            iterates[nodes] = rows
            return iterates

        # Any rank may have to write the results, if processes can be lost.
        iterates = crew.group.from_root(placed) if crew.poll else crew.group.on_root(placed)
        for stage in self._stages:
            stage.loop.node.close()
        return tell(past, endings, iterates, whole, crew)
