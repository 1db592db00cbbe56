"""From an experiment's network options, or a caller's own graph and weights, to a Topology."""

import itertools
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.fields import flag
from dsg_mpi.core.options.network import DEFAULT_NODES, NetworkOptions
from dsg_mpi.core.options.problem import DISPATCH
from dsg_mpi.graphs.build import Topology, build_topology, graphs_by_name, is_family, union_of
from dsg_mpi.graphs.components import describe_components, largest_component
from dsg_mpi.graphs.families import FAMILIES
from dsg_mpi.graphs.graph import Graph
from dsg_mpi.graphs.weights import RULES
from dsg_mpi.inputs.files.messages import counted

if TYPE_CHECKING:
    from dsg_mpi.inputs.data.sites import Sites

_IN_MEMORY = "that you passed"  # Messages use this in place of a file's name.


@dataclass
class _Given:
    """The graphs from files or from the caller. Unlike a family, such a graph fixes the number of nodes."""

    names: tuple[str, ...]  # of the whole sequence, families included
    graphs: dict[str, Graph] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    used_separator: bool = False


def count_nodes(experiment: Experiment, world: int | None = None, graph: Any = None, data: Any = None) -> int:
    """Return the number of nodes, which -n, a given graph, the data's sites and the MPI world must agree on."""
    experiment, graph = _with_named_graph(experiment, graph)
    given = _given_graphs(experiment, graph)
    return _count(experiment, world, given, None if given.graphs else _listed_sites(experiment, given, data))


def node_labels(experiment: Experiment) -> list[str]:
    """Return the labels of the nodes of a graph that is read from a file."""
    return next(iter(_given_graphs(experiment, None).graphs.values())).labels


def make_topology(
    experiment: Experiment, world: int | None, graph: Any = None, weights: Any = None, data: Any = None
) -> Topology:
    """Build the experiment's topology. `graph`, `weights` and `data` are the objects for those options, if any.

    The graph is a networkx graph or an adjacency matrix, and the weights are a matrix, dense or sparse. Either may also
    be a name or a path.
    """
    experiment, graph = _with_named_graph(experiment, graph)
    network, problem = experiment.network, experiment.problem
    given = _given_graphs(experiment, graph)
    sites = _listed_sites(experiment, given, data)
    nodes = _count(experiment, world, given, sites)
    graphs = graphs_by_name(given.names, nodes, seed=experiment.run.seed, files=given.graphs, radius=network.radius)
    if sites and sites.names and not given.graphs:  # A family's nodes take the names of the sites.
        graphs = [replace(graph, labels=sites.names) for graph in graphs]
    if network.undirected:
        graphs = [graph.two_way() for graph in graphs]
    if network.directed and not given.graphs and not any(graph.directed for graph in graphs) and nodes > 2:
        raise InputError("--directed applies to an edge list. The directed families are directed-ring and exponential.")

    weights = network.weights if weights is None else weights
    if isinstance(weights, os.PathLike) or (isinstance(weights, str) and weights.lower() not in RULES):
        weights, used_separator = read_weight_file(weights, graphs[0].labels, problem.separator, given.notes)
        given.used_separator |= used_separator
    has_table = problem.data and problem.problem != DISPATCH
    if problem.separator and not (given.used_separator or (has_table and _may_be_text(problem.data_file(0)))):
        raise InputError(
            "--separator splits the lines of a table, a graph or weights in a text file, but this run has none "
            "that it splits. Leave it out."
        )
    topology = build_topology(graphs, weights, given.notes)
    if not (sites or problem.file_per_node):
        return topology
    from dsg_mpi.inputs.data.sites import assign_sites

    notes = [*topology.notes, *(sites.notes if sites else ())]
    assigned = assign_sites(problem, sites, graphs[0].labels, notes, trimmed=network.largest_component)
    return replace(topology, notes=notes, sites=assigned)


def _listed_sites(experiment: Experiment, given: _Given, data: Any) -> "Sites | None":
    """Return the sites that the data lists. {name} lists none if a given graph has the labels to fill it with."""
    problem = experiment.problem
    if not problem.data or (given.graphs and "{name}" in problem.data):
        return None
    from dsg_mpi.inputs.data.sites import find_sites

    return find_sites(problem, data)


def _may_be_text(data: Path) -> bool:
    from dsg_mpi.inputs.graphs.lines import holds_lines

    try:
        return holds_lines(data)
    except InputError:
        return True  # The data's own reader will report the fault.


def _with_named_graph(experiment: Experiment, graph: Any) -> tuple[Experiment, Any]:
    """If the caller's graph is a name or a path, move it into the experiment's options."""
    if graph is not None and experiment.network.graph_sequence:
        raise InputError("a graph was given beside a sequence of graphs. Leave one of them out.")
    if isinstance(graph, str | os.PathLike):
        return replace(experiment, network=replace(experiment.network, graph=os.fspath(graph))), None
    return experiment, graph


def _given_graphs(experiment: Experiment, graph: Any) -> _Given:
    """Read the graphs that are not families, and apply --undirected and --largest-component to them."""
    network = experiment.network
    if experiment.problem.problem == DISPATCH:
        given = _from_case(experiment)
    else:
        given = _read_files(experiment) if graph is None else _from_memory(graph)
    if graph is not None or not given.graphs:
        _report_unused_options(network, given)
    if network.undirected and any(graph.directed for graph in given.graphs.values()):
        given.graphs = {name: graph.two_way() for name, graph in given.graphs.items()}
        given.notes.append("--undirected made the one-way links two-way")
    if network.largest_component:
        _keep_largest_component(given)
    return given


def _report_unused_options(network: NetworkOptions, given: _Given) -> None:
    if network.link_columns:
        raise InputError("--link-columns picks columns of an edge list, but the graph is not a file. Leave it out.")
    # These are notes and not errors, because stored experiments and sweeps over graphs hold such options.
    unused = {
        "--graph-format": network.graph_format,
        "--radius": network.radius and "geometric" not in map(str.lower, given.names),
        "--directed": network.directed and any(not graph.directed for graph in given.graphs.values()),
    }
    given.notes += [f"{flag} does not apply to the graph {given.names[0]}" for flag, is_set in unused.items() if is_set]


def _from_memory(graph: Any) -> _Given:
    given = _Given((_IN_MEMORY,))
    if hasattr(graph, "is_directed"):
        if not len(graph):
            raise InputError("the graph has no nodes. Give one node for each cost.")
        given.graphs[_IN_MEMORY] = Graph.from_networkx(graph)
    elif len(getattr(graph, "shape", ())) == 2:
        from dsg_mpi.inputs.graphs.matrix import graph_from_array

        read = graph_from_array(graph)
        given.graphs[_IN_MEMORY] = Graph.from_edges(read.labels, read.edges, directed=read.directed)
        given.notes = read.notes
    else:
        raise InputError(
            f"the graph is a {type(graph).__name__}. "
            "Give a networkx graph, an adjacency matrix, a family's name or a file."
        )
    return given


def _from_case(experiment: Experiment) -> _Given:
    """Return the graph of a power grid, whose buses are the nodes and whose branches are the links."""
    from dsg_mpi.inputs.matpower.case import read_case

    for name in NetworkOptions.names():
        unchanged = getattr(experiment.network, name) == getattr(NetworkOptions, name)
        if not unchanged and name not in ("nodes", "largest_component", "undirected", "weights"):
            raise InputError(f"the network of --problem dispatch is the case's own. Leave out {flag(name)}.")
    path = experiment.problem.data_file(0)
    case = read_case(path, experiment.problem.encoding)
    return _Given((path.name,), {path.name: Graph.from_edges(case.buses, case.branches)}, case.notes)


def _read_files(experiment: Experiment) -> _Given:
    """Read the graphs that are files, and number their nodes alike."""
    network, problem = experiment.network, experiment.problem
    given = _Given(network.graphs)
    names = [name for name in dict.fromkeys(network.graphs) if not is_family(name)]
    if not names:
        return given
    from dsg_mpi.inputs.graphs.graph_file import common_labels
    from dsg_mpi.inputs.graphs.read import read_graph

    files = {}
    for name in names:
        if not Path(name).exists():
            raise InputError(
                f"the graph '{name}' is neither an existing file nor a family. "
                f"Check the path, or choose from: {', '.join(FAMILIES)}."
            )
        files[name] = read_graph(
            Path(name),
            format=network.graph_format,
            radius=network.radius,
            directed=network.directed,
            link_columns=network.link_columns,
            separator=problem.separator,
            separator_shared=bool(problem.data),
        )
    labels, ranks = common_labels([file.labels for file in files.values()])
    for (name, file), rank in zip(files.items(), ranks, strict=True):
        same = file.labels == labels
        edges = file.edges if same else np.array(rank)[file.edges]
        positions = file.positions if same else None
        given.graphs[name] = Graph.from_edges(labels, edges, directed=file.directed, positions=positions)
        given.notes += file.notes
        given.used_separator |= file.used_separator
    return given


def _keep_largest_component(given: _Given) -> None:
    """Keep only the largest connected component. For a sequence, that is the largest of the graphs' union."""
    for name in given.names:
        if name not in given.graphs:
            raise InputError(
                f"--largest-component trims a graph that comes with its own nodes, but the family '{name}' is built "
                "to the number of ranks, and drawn again until it is connected. Leave it out."
            )
    whole = union_of(list(given.graphs.values()))
    if whole.connected:
        given.notes.append("the graph is connected, so --largest-component drops nothing")
        return
    kept = largest_component(whole)
    if len(kept) == 1:
        raise InputError(
            "no two nodes of the graph can reach each other, so --largest-component would leave one node. "
            "Add links, or read one-way links as two-way."
        )
    each = 1 if whole.directed else 2  # An undirected edge is stored as two links.
    links = (len(whole.keys) - int(np.isin([whole.senders, whole.receivers], kept).all(axis=0).sum())) // each
    given.notes.append(
        f"--largest-component kept {len(kept):,} of {whole.size:,} nodes, and dropped {links:,} "
        f"{'link' if links == 1 else 'links'}: the graph has {describe_components(whole)}"
    )
    given.graphs = {name: graph.with_nodes(kept) for name, graph in given.graphs.items()}


def _count(experiment: Experiment, world: int | None, given: _Given, sites: "Sites | None") -> int:
    """Return the number of nodes that the graph, -n and the launcher agree on, or else the number in the data."""
    trimmed = " in its largest part" if experiment.network.largest_component else ""
    claims = [(graph.size, f"the graph {name} has {graph.size} nodes{trimmed}") for name, graph in given.graphs.items()]
    claims = claims[:1]
    if sites and not claims:
        claims.append((len(sites.sources), f"the data has {counted(len(sites.sources), 'site')}"))
    if experiment.network.nodes:
        claims.append((experiment.network.nodes, f"the experiment asks for {experiment.network.nodes} nodes"))
    if world:
        claims.append((world, f"the launcher started {world} {'rank' if world == 1 else 'ranks'}"))
    for count, claim in claims[1:]:
        if count != claims[0][0]:
            raise InputError(f"{claims[0][1]}, but {claim}. One rank is one node: use -n {claims[0][0]}.")
    if claims:
        return claims[0][0]
    problem = experiment.problem
    if problem.file_per_node:
        return max(1, next(node for node in itertools.count() if not problem.data_file(node).exists()))
    if problem.data and problem.problem == "quadratic":
        from dsg_mpi.inputs.data.quadratics import read_quadratics

        return len(read_quadratics(problem.data_file(0))[1])
    return DEFAULT_NODES


def read_weight_file(
    name: str | os.PathLike[str], labels: list[str], separator: str | None, notes: list[str]
) -> tuple[Any, bool]:
    """Return W in rank order, and whether the separator split the file's lines."""
    path = Path(name)
    if not path.exists():
        raise InputError(
            f"the weights '{path}' are neither an existing file nor a rule. "
            f"Check the path, or choose from: {', '.join(RULES)}."
        )
    from dsg_mpi.inputs.graphs.lines import splits_lines
    from dsg_mpi.inputs.graphs.matrix import read_weights

    fits = separator is not None and splits_lines(path, separator)
    return read_weights(path, labels, separator=separator if fits else None, notes=notes), fits
