"""From the stages before a change to the parts after it. Ranks find these out by messages between neighbours.

The local engine works out what those messages would bring, and what they would cost.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from dsg_mpi.arrays import Bools
from dsg_mpi.loop.runner import marked_for_profilers
from dsg_mpi.setup.instance import Instance
from dsg_mpi.survival.crew import NEWS, Crew
from dsg_mpi.survival.news import Flood, Part, parts_of
from dsg_mpi.survival.stage import Stage
from dsg_mpi.survival.wave import Stranded, Wave, hops_from

if TYPE_CHECKING:
    from dsg_mpi.group.mpi import MpiGroup
    from dsg_mpi.group.subgroup import Subgroup

WAVE_STEPS = 100  # at most, for each node. A method that hardly ever talks must hear of a change all the same
Waves = Sequence[tuple[Stage, Bools]]  # each stage that the change touches, with those of its nodes that stop first


def spread_news(
    whole: Instance, crew: Crew, waves: Waves, before: Bools, after: Bools, iteration: int, spared: Bools | None = None
) -> list[Part]:
    """Return the new parts of this process's nodes. `spared` marks those of them that go on as they were."""
    taking_part = (before | after)[whole.view.nodes] & (True if spared is None else ~spared)
    most_steps = WAVE_STEPS * whole.view.size
    if whole.options.engine == "local":
        for stage, stopped in waves:
            assert stage.wave and stage.instance.topology
            stage.wave.run(stage.plan.method, most_steps, hops_from(stage.instance.topology.graph, stopped))
        return list(parts_of(crew.papers.topology.graph, after & taking_part))
    if not taking_part[0]:
        return []
    with marked_for_profilers(whole):
        return _on_a_rank(whole, crew, waves, before | after, crew.tag(iteration, NEWS), most_steps, after)


def _on_a_rank(
    whole: Instance, crew: Crew, waves: Waves, present: Bools, tag: int, most_steps: int, after: Bools
) -> list[Part]:
    from dsg_mpi.group.subgroup import Plane

    group, neighbours = cast("MpiGroup", whole.group), whole.view.incoming.far
    plane, watch = Plane(group.algorithm, range(group.size), tag), group.watch
    try:
        flood = Flood(plane, watch, neighbours[present[neighbours]].tolist(), 2 * group.size + crew.links)
        posted = 0
        for stage, stopped in waves:
            wave = cast(Wave, stage.wave)

            def give_up_if_stranded() -> None:
                if flood.stopped_short_of(wave.posted):  # noqa: B023
                    raise Stranded

            watch.while_waiting = give_up_if_stranded
            wave.run(stage.plan.method, most_steps, np.where(stopped, 0, np.inf))
            watch.while_waiting, posted = None, wave.posted
        parts = [flood.run(neighbours, posted)] if after[group.rank] else []
        if not parts:
            flood.fall_silent()
    except BaseException:
        watch.while_waiting = None
        plane.abandon()
        raise
    for stage, _ in waves:
        cast("Subgroup", stage.instance.group).planes[1].clear(stage.instance.view.incoming.far.tolist(), watch)
        stage.loop.node.close()
    return parts
