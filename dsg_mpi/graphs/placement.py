"""Assign nodes to ranks so that few links cross between hosts."""

import heapq
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.graphs.graph import Graph

MANY_LINKS = 50_000  # With more links only one start is tried, as all ranks would wait seconds for more.


def crossing_share(graph: Graph, host_of_node: Ints) -> float:
    """Return the share of links whose ends are on different hosts."""
    crossing = host_of_node[graph.receivers] != host_of_node[graph.senders]
    return float(crossing.mean()) if crossing.size else 0.0


def place(graph: Graph, host_of_rank: Ints) -> Ints:
    """Return each rank's node. Node 0 stays on rank 0, which has the terminal and the results folder.

    Regions grown from a few starting nodes compete with the ranks' own order, so the result is
    never worse than that order.
    """
    both_ways = Graph.from_edges(graph.labels, np.column_stack([graph.senders, graph.receivers]))
    neighbours = [part.tolist() for part in np.split(both_ways.senders, both_ways.starts[1:-1])]
    sizes = np.bincount(host_of_rank).tolist()
    tries = 8 if len(both_ways.senders) <= MANY_LINKS else 1
    origins = np.unique(np.linspace(0, graph.size - 1, tries).astype(int))
    candidates = [host_of_rank.tolist()]
    for origin in origins:
        candidates.append(_grow(neighbours, sizes, np.argsort(-both_ways.hops_to(origin), kind="stable").tolist()))
    for hosts in candidates:
        _pin_node_zero(hosts, sizes, int(host_of_rank[0]))
        _refine(hosts, neighbours)
    best = min((np.array(hosts) for hosts in candidates), key=lambda hosts: crossing_share(graph, hosts))
    node_of_rank = np.empty(graph.size, dtype=np.int64)
    node_of_rank[np.argsort(host_of_rank, kind="stable")] = np.argsort(best, kind="stable")
    return node_of_rank


def _grow(neighbours: Sequence[list[int]], sizes: list[int], outermost_first: list[int]) -> list[int]:
    """Fill one host after another, always adding the node that leaves the fewest links open."""
    hosts = [-1] * len(neighbours)
    seeds = (node for node in outermost_first if hosts[node] < 0)
    open_links = [len(others) for others in neighbours]
    for host, size in enumerate(sizes):
        inside: Counter[int] = Counter()
        frontier: list[tuple[int, int]] = []
        for _ in range(size):
            while frontier and hosts[frontier[0][1]] >= 0:
                heapq.heappop(frontier)
            node = heapq.heappop(frontier)[1] if frontier else next(seeds)
            hosts[node] = host
            for other in neighbours[node]:
                open_links[other] -= 1
                if hosts[other] < 0:
                    inside[other] += 1
                    heapq.heappush(frontier, (open_links[other] - inside[other], other))
    return hosts


def _pin_node_zero(hosts: list[int], sizes: list[int], home: int) -> None:
    """Move node 0 to the host `home`, keeping the number of nodes on each host."""
    away = hosts[0]
    if sizes[away] == sizes[home]:
        hosts[:] = [{away: home, home: away}.get(host, host) for host in hosts]
    else:
        hosts[hosts.index(home)], hosts[0] = away, home


def _refine(hosts: list[int], neighbours: Sequence[list[int]], passes: int = 8) -> None:
    """Swap pairs of nodes between hosts while that cuts fewer links."""

    def gain(node: int, host: int) -> int:
        return sum((hosts[other] == host) - (hosts[other] == hosts[node]) for other in neighbours[node])

    for _ in range(passes):
        moves: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for node in range(1, len(hosts)):
            links = Counter(hosts[other] for other in neighbours[node])
            kept = links.pop(hosts[node], 0)
            for host, count in links.items():
                moves.setdefault((hosts[node], host), []).append((kept - count, node))
        swapped = False
        for (here, there), leaving in moves.items():
            arriving = heapq.nsmallest(4, moves.get((there, here), []))
            for _, a in heapq.nsmallest(4, leaving):
                for _, b in arriving:
                    unmoved = (hosts[a], hosts[b]) == (here, there)
                    if unmoved and gain(a, there) + gain(b, here) > 2 * (b in neighbours[a]):
                        hosts[a], hosts[b], swapped = there, here, True
        if not swapped:
            return
