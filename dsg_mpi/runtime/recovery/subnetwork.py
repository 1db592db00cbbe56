"""Recast a part of the network as a whole problem of its own, with its nodes numbered from 0."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.view import Links, View
from dsg_mpi.graphs.subgraphs import links_among, subgraph
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.process_group import ProcessGroup
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.graphs.build import Topology


def members_here(view: View, members: Ints) -> Ints:
    return members[slice(*np.searchsorted(members, [view.nodes.start, view.nodes.stop]))]


def instance_of(
    part: Part, whole: Instance, processes: ProcessGroup, group: Group, x: Floats, since: tuple[int, int]
) -> Instance:
    """`x` has a row for each node of this process, and `since` the iteration and the round that the part starts at."""
    rows = members_here(whole.view, part.members) - whole.view.nodes.start
    topology, test, own_measures = None, whole.test and whole.test.of_nodes(part.members), whole.own_measures
    if group.rank == 0:
        topology, own_measures = (
            _topology_among(processes.replicated.topology, part.members),
            processes.replicated.own_measures,
        )
        test = test and test._replace(rows=processes.replicated.test_rows or test.rows)
    return replace(
        whole,
        group=group,
        view=_view_within(whole.view, part),
        impairments=_impairments_within(whole.impairments, part.members, *since),
        costs=[whole.costs[row] for row in rows.tolist()],
        start=x[rows],
        topology=topology,
        test=test,
        own_measures=own_measures,
        reference=None,
        search=None,
        optimal_objective=None,
        processes=None,
        _constants={},
    )


def _topology_among(topology: "Topology", members: Ints) -> "Topology":
    graph = topology.graph
    kept = links_among(graph.receivers, graph.senders, members)
    return replace(topology, graph=subgraph(graph, members, kept), weights=topology.weights[:, kept])


def _view_within(view: View, part: Part) -> View:
    """A node's own weight is what its links leave of 1. So it takes over that of each link that it drops."""
    members, links = part.members, view.incoming
    kept = links_among(links.own, links.far, members)
    own, far = (np.searchsorted(members, ends[kept]) for ends in (links.own, links.far))
    left = Links(own, far, links.weights[:, kept])
    nodes = range(*np.searchsorted(members, [view.nodes.start, view.nodes.stop]).tolist())
    return View(nodes, left, left, len(members), part.diameter_bound, directed=False)


def _impairments_within(impairments: Impairments, members: Ints, iteration: int, round_: int) -> Impairments:
    """The part's clocks start at 0."""
    if not (impairments.link or impairments.node or impairments.partition):
        return impairments
    numbers = {str(node): number for number, node in enumerate(members.tolist())}

    def number(node: str | int) -> int:
        return numbers.get(str(node), len(members) ** 2)  # which no node and no link has

    def rest_of(start: int, length: int, now: int) -> tuple[int, int]:
        return max(start - now, 0), length - max(now - start, 0)

    cuts = [(cut, *rest_of(cut.start, cut.rounds, round_)) for cut in impairments.partition]
    return replace(
        impairments,
        link=[replace(fault, between=[*map(number, fault.between)]) for fault in impairments.link],
        node=[
            replace(
                fault,
                name=number(fault.name),
                asleep=[rest_of(*span, iteration) for span in fault.asleep if sum(span) > iteration],
            )
            for fault in impairments.node
        ],
        partition=[
            replace(cut, start=start, rounds=rounds, nodes=[*map(number, cut.nodes)])
            for cut, start, rounds in cuts
            if rounds > 0
        ],
    )
