"""From the user's choice of graph and weights to a checked topology."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.view import Links, Site, View
from dsg_mpi.graphs import weights as weighting
from dsg_mpi.graphs.components import require_connected
from dsg_mpi.graphs.families import FAMILIES, generate
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.mixing import check_mixing
from dsg_mpi.graphs.spectrum import DENSE_UP_TO, Spectrum, spectrum


@dataclass(frozen=True)
class Topology:
    """A connected graph with its mixing weights."""

    graph: Graph  # for a sequence of graphs, their union; without links of weight 0
    weights: Floats  # (graphs in the sequence, links)
    notes: list[str]
    sites: Sequence[Site] = ()  # one per node, if the data comes divided among the nodes

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self.graph, self.weights.mean(axis=0))

    @property
    def known_gap(self) -> float | None:
        """The spectral gap, or None if it is not defined or would be slow to compute."""
        cheap = self.graph.size <= DENSE_UP_TO or "spectrum" in vars(self)
        return self.spectrum.gap if cheap and not self.graph.directed and len(self.weights) == 1 else None

    @cached_property
    def least_self_weight(self) -> float:
        """The least diagonal entry of W, with negative link weights taken as 0.

        If it is ½ or more, W has no negative eigenvalue.
        """
        return min(float(weighting.self_weights(self.graph, np.maximum(row, 0)).min()) for row in self.weights)

    @cached_property
    def _negative_weights(self) -> bool:
        return bool((self.weights < 0).any())

    @cached_property
    def _outgoing_weights(self) -> Floats:
        if not self.graph.directed:
            return self.weights
        return self.weights[:, np.lexsort((self.graph.receivers, self.graph.senders))]

    def view(self, nodes: range) -> View:
        """Return the links and weights that a process with these nodes needs."""

        def links(graph: Graph, weights: Floats) -> Links:
            part = slice(graph.starts[nodes.start], graph.starts[nodes.stop])
            return Links(graph.receivers[part], graph.senders[part], weights[:, part])

        graph = self.graph
        incoming, outgoing = links(graph, self.weights), links(graph.reversed, self._outgoing_weights)
        facts = graph.size, graph.diameter_bound, graph.directed, self._negative_weights
        return View(nodes, incoming, outgoing, *facts, sites=self.sites[nodes.start : nodes.stop])


def is_family(name: str) -> bool:
    return name.lower().partition(":")[0] in FAMILIES


def graphs_by_name(
    names: Sequence[str], nodes: int, *, seed: int, files: dict[str, Graph], radius: float | None = None
) -> list[Graph]:
    """Return the graph for each name, from `files` or else from its family. All get the same labels."""
    graphs = []
    for index, name in enumerate(names):
        if name.lower() == "geometric" and radius is not None:
            name = f"geometric:{radius!r}"
        graphs.append(files.get(name) or generate(name, nodes, seed=seed, index=index, alone=len(names) == 1))
    labels = next(iter(files.values()), graphs[0]).labels
    return [graph if graph.labels is labels else replace(graph, labels=labels) for graph in graphs]


def union_of(graphs: Sequence[Graph]) -> Graph:
    """Return the graph with the links of all these graphs, which have the same nodes."""
    first = graphs[0]
    if len(graphs) == 1:
        return first
    edges = np.concatenate([np.column_stack([graph.senders, graph.receivers]) for graph in graphs])
    union = Graph.from_edges(first.labels, edges, directed=True, positions=first.positions)
    return replace(union, directed=any(graph.directed for graph in graphs))


def build_topology(graphs: Sequence[Graph], weights: Any, notes: Sequence[str] = ()) -> Topology:
    """Check that the graphs are connected and that W mixes. `weights` is a rule's name or a matrix."""
    union, notes = union_of(graphs), list(notes)
    require_connected(union)
    table = np.zeros((len(graphs), len(union.senders)))
    if isinstance(weights, str):
        for row, graph in zip(table, graphs, strict=True):
            by_rule = weighting.RULES[weights.lower()](graph)
            row[slice(None) if graph is union else np.searchsorted(union.keys, graph.keys)] = by_rule
            if weights.lower() not in weighting.DEGREE_RULES:
                notes += check_mixing(graph, by_rule)
    else:
        given, row_error = weighting.from_matrix(union, weights, notes)
        notes += check_mixing(union, given, row_error)
        for row, graph in zip(table, graphs, strict=True):
            row[:] = given * np.isin(union.keys, graph.keys)
    # A link that never has weight is left out, so that no node waits on it, or counts it among its own.
    used: Any = table.any(axis=0)
    return Topology(union, table, notes) if used.all() else Topology(union.with_links(used), table[:, used], notes)
