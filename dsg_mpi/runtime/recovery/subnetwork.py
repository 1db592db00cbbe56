"""Recast a part of the network as a whole problem of its own, with its nodes numbered from 0."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.options.impairments import Impairments
from dsg_mpi.core.view import Links, View
from dsg_mpi.graphs.components import links_among, subgraph
from dsg_mpi.runtime.recovery.discovery import Part
from dsg_mpi.runtime.recovery.process_group import ProcessGroup
from dsg_mpi.runtime.setup.instance import Instance

if TYPE_CHECKING:
    from dsg_mpi.graphs.build import Topology


def members_here(view: View, members: Ints) -> Ints:
    """Return those of a part's sorted members that this process holds."""
    return members[slice(*np.searchsorted(members, [view.nodes.start, view.nodes.stop]))]


def instance_of(
    part: Part, whole: Instance, processes: ProcessGroup, group: Group, x: Floats, since: tuple[int, int]
) -> Instance:
    """`x` has one row per node of this process, and `since` is the iteration and the round at which the part starts."""
    rows = members_here(whole.view, part.members) - whole.view.nodes.start
    topology, own_measures = None, whole.own_measures
    test = whole.problem.test and whole.problem.test.of_nodes(part.members)
    if group.rank == 0:
        replicated = processes.replicated
        topology, own_measures = _topology_among(replicated.topology, part.members), replicated.own_measures
        test = test and test._replace(rows=replicated.test_rows or test.rows)
    view = _view_within(whole.view, part)
    network = whole.network.part(group, view, _impairments_within(whole.network.impairments, part.members, *since))
    problem = replace(whole.problem, group=group, view=view, costs=[whole.problem.costs[k] for k in rows], test=test)
    return Instance(whole.options, network, problem, x[rows], topology, own_measures)


def _topology_among(topology: "Topology", members: Ints) -> "Topology":
    graph = topology.graph
    kept = links_among(graph.receivers, graph.senders, members)
    return replace(topology, graph=subgraph(graph, members, kept), weights=topology.weights[:, kept])


def _view_within(view: View, part: Part) -> View:
    """A node's own weight is 1 minus the weights of its links, so it absorbs the weight of each dropped link."""
    members, links = part.members, view.incoming
    kept = links_among(links.own, links.far, members)
    own, far = (np.searchsorted(members, ends[kept]) for ends in (links.own, links.far))
    left = Links(own, far, links.weights[:, kept])
    nodes = range(*np.searchsorted(members, [view.nodes.start, view.nodes.stop]).tolist())
    return View(nodes, left, left, len(members), part.diameter_bound, directed=False)


def _impairments_within(impairments: Impairments, members: Ints, iteration: int, round_: int) -> Impairments:
    """Renumber the nodes that impairments name, and shift their times, since the part's clocks start at 0."""
    if not (impairments.link or impairments.node or impairments.partition):
        return impairments
    numbers = {str(node): number for number, node in enumerate(members.tolist())}

    def number(node: str | int) -> int:
        return numbers.get(str(node), len(members) ** 2)  # No node or link has this number.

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
