"""Topology discovery: after a change, nodes find out from their neighbours who is left, and how far apart they are.

Each node floods a record of its own and its neighbours' numbers. A node whose record never comes is down or cut off.
Once a round brings nothing new, a node has its part's whole graph, and so its diameter D. All stop after
round D + 1.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Bools, Ints
from dsg_mpi.graphs.components import links_among, subgraph
from dsg_mpi.graphs.graph import Graph

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.subgroup import TaggedComm
    from dsg_mpi.comm.watchdog import Watchdog

NUMBER = np.dtype(np.int32)
HEADER = 2  # numbers: how many follow, and the rounds that the sender posted after the change


class Part(NamedTuple):
    """Nodes that can reach each other."""

    members: Ints
    diameter_bound: int
    record_bytes: int  # the size of all its members' records, which cross each link once
    links: int  # one-way

    @classmethod
    def of(cls, members: Ints, graph: Graph, degrees: Ints) -> "Part":
        """`graph` is that of the members alone, and `degrees` count their links to nodes that are down too."""
        return cls(members, graph.diameter_bound, NUMBER.itemsize * int((2 + degrees).sum()), len(graph.keys))

    @property
    def rounds(self) -> int:
        return self.diameter_bound + 1 if len(self.members) > 1 else 0

    @property
    def bytes_per_link(self) -> int:
        return self.record_bytes + self.rounds * HEADER * NUMBER.itemsize


def parts_of(graph: Graph, alive: Bools) -> Iterator[Part]:
    """Yield the parts that the flood would find. The local engine calls this in place of flooding."""
    from dsg_mpi.graphs.components import component_of_each_node

    nodes, degrees = np.flatnonzero(alive), np.diff(graph.starts)
    if not len(nodes):
        return
    part_of = component_of_each_node(graph.with_nodes(nodes))
    order = np.argsort(part_of, kind="stable")
    for members in np.split(nodes[order], np.flatnonzero(np.diff(part_of[order])) + 1):
        links = links_among(graph.receivers, graph.senders, members)
        yield Part.of(members, subgraph(graph, members, links), degrees[members])


class Flood:
    """One rank's part in the flood. Building it posts receives from the `contacts`, the neighbours that may answer."""

    def __init__(self, comm: "TaggedComm", watch: "Watchdog", contacts: Sequence[int], most_numbers: int) -> None:
        self._comm, self._watch = comm, watch
        self._inboxes = {rank: np.empty(HEADER + most_numbers, NUMBER) for rank in contacts}
        self._listen()

    def _listen(self) -> None:
        self._requests = {rank: self._comm.Irecv(inbox, rank) for rank, inbox in self._inboxes.items()}

    def stopped_short_of(self, posted: int) -> bool:
        """Whether a neighbour has said that it posted fewer rounds than that."""
        return any(request.Test() and self._inboxes[rank][1] < posted for rank, request in self._requests.items())

    def _round(self, records: Sequence[Ints], posted: int = 0) -> Iterator[tuple[int, Any]]:
        message = np.concatenate([[sum(map(len, records)), posted], *records], dtype=NUMBER, casting="unsafe")
        self._watch.wait([*(self._comm.Isend(message, rank) for rank in self._inboxes), *self._requests.values()])
        return ((rank, inbox[HEADER : HEADER + inbox[0]].copy()) for rank, inbox in self._inboxes.items())

    def leave_quietly(self) -> None:
        """A node that only acts as if dead sends an empty message, where a real one's connections would break."""
        self._round([])

    def run(self, neighbours: Ints, posted: int) -> Part:
        me, known = self._comm.rank, {self._comm.rank: neighbours}
        heard = dict(self._round([_record(me, neighbours)], posted))
        self._inboxes = {rank: inbox for rank, inbox in self._inboxes.items() if len(heard[rank])}
        rounds, part = 1, None
        while True:
            new = {node: links for numbers in heard.values() for node, links in _records(numbers) if node not in known}
            known |= new
            part = part or (None if new else _part(known))
            if part and rounds >= part.rounds:
                return part
            self._listen()
            heard, rounds = dict(self._round([_record(*each) for each in new.items()])), rounds + 1


def _record(node: int, neighbours: Ints) -> Ints:
    return np.concatenate([[node, len(neighbours)], neighbours])


def _records(numbers: Ints) -> Iterator[tuple[int, Ints]]:
    at = 0
    while at < len(numbers):
        node, degree = numbers[at : at + 2].tolist()
        yield node, numbers[at + 2 : (at := at + 2 + degree)]


def _part(known: dict[int, Ints]) -> Part:
    members = np.array(sorted(known))
    degrees = np.array([len(known[node]) for node in members.tolist()])
    ends = np.column_stack([np.repeat(members, degrees), np.concatenate([known[node] for node in members.tolist()])])
    edges = np.searchsorted(members, ends[np.isin(ends[:, 1], members)])
    return Part.of(members, Graph.from_edges([""] * len(members), edges), degrees)
