"""Check that a job can go on without some of its nodes, and make its processes a crew."""

import operator
from typing import Any

from dsg_mpi.errors import InputError
from dsg_mpi.experiment.membership import Membership
from dsg_mpi.loop.listener import Listener
from dsg_mpi.setup.instance import Instance
from dsg_mpi.setup.memory import require_memory
from dsg_mpi.survival.crew import Crew, Papers
from dsg_mpi.survival.schedule import Schedule


def enlist(instance: Instance, options: Membership, neighbours: dict[int, str], listener: Listener) -> Crew:
    group, test, papers = instance.group, instance.test, []
    holders = group.agree(lambda: int(bool(test and test.rows and test.owners is None)), operator.add)

    def prepare() -> tuple[Any, ...]:
        assert instance.topology
        graph = instance.topology.graph
        schedule = Schedule.of(options, graph)
        papers.append(Papers(instance.topology, test.rows if test and holders == 1 else None, instance.own_measures))
        return schedule, graph.labels, len(graph.keys), _packed(papers[0]) if group.size > 1 else b""

    schedule, labels, links, packed = group.from_root(prepare)
    if late := [iteration for iteration in schedule.moments if iteration >= instance.options.iterations]:
        listener.warn(
            f"the run ends at iteration {instance.options.iterations:,}, so nothing that --crash or --join names "
            f"from iteration {late[0]:,} on will happen."
        )
    facts = schedule, labels, links, papers[0] if papers else packed
    if options.survive:
        from dsg_mpi.survival.surviving import SurvivingCrew

        results = instance.start[0].nbytes * instance.view.size * (len(instance.options.method) + 1)
        require_memory(group, results, "--survive, which gives every rank a copy of the results,")
        crew: Crew = SurvivingCrew(group, *facts)
    else:
        crew = Crew(group, *facts)
    crew.listener, crew.neighbours, crew.flag = listener, neighbours, options.flag or "--survive"
    return crew


def _packed(papers: Papers) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(papers)
    except Exception as error:  # A user's object may raise anything here.
        raise InputError(
            f"another rank may have to take your measures, but they cannot be sent to it ({error}). Leave them out."
        ) from None
