"""GML, GraphML, GEXF, SNDlib's XML, node-link JSON and graph6, each read into a networkx graph."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx
import numpy as np

from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.numbers import parse_integer
from dsg_mpi.inputs.files.text import plain_spaces, text_blocks
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, distinct_labels

_GML_START = re.compile(r'"[^"]*"|#.*|(\bgraph\s*\[)')
_AXES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
_IDS_OR_POSITIONS = "Pass --graph-format json for ids, or --graph-format json-positions for positions from 0."


def read_gml(source: Source) -> GraphFile:
    def parse(text: str) -> Any:
        # Real files have parallel links without declaring them, and labels that repeat.
        start = next((match.end() for match in _GML_START.finditer(text) if match[1]), 0)
        text = f"{text[:start]} multigraph 1 {text[start:]}"
        return networkx.parse_gml(plain_spaces(text).split("\n"), label=None)

    return _read(source.path, "GML", parse)


def read_graphml(source: Source) -> GraphFile:
    def parse(text: str) -> Any:
        root = _checked_xml(source.path, text)
        # networkx passes over a graph within a node, so its nodes and links are moved up.
        for top in root.findall("{*}graph"):
            for inner in top.findall(".//{*}graph"):
                for edge in inner.findall("{*}edge") if inner.get("edgedefault") else ():
                    edge.attrib.setdefault("directed", str(inner.get("edgedefault") == "directed").lower())
                top.extend(member for member in inner if member.tag.endswith(("node", "edge")))
                inner.clear()
        return networkx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)

    return _read(source.path, "GraphML", parse)


def read_gexf(source: Source) -> GraphFile:
    """Read GEXF. networkx's own reader fails on valid colours, types and times, none of which matter here."""

    def nodes_within(parent: ElementTree.Element) -> Iterator[ElementTree.Element]:
        for node in parent.iterfind("{*}nodes/{*}node"):
            yield from nodes_within(node)
            yield node

    def parse(text: str) -> Any:
        top = _checked_xml(source.path, text).find("{*}graph")
        if top is None:
            raise ValueError("it has no <graph> element")
        declared = top.iterfind("{*}attributes[@class='node']/{*}attribute")
        titles = {attribute.get("id"): attribute.get("title") for attribute in declared}
        graph = networkx.MultiDiGraph()
        for node in nodes_within(top):
            own: dict[Any, Any] = {
                titles.get(value.get("for")): value.get("value") for value in node.iterfind("{*}attvalues/{*}attvalue")
            }
            if (position := node.find("{*}position")) is not None:
                own["viz"] = {"position": position.attrib}
            graph.add_nodes_from([(node.attrib["id"], own | {"label": node.get("label")})])
        default = top.get("defaultedgetype", "undirected")
        edges = [(edge.attrib, edge.get("type", default) == "directed") for edge in top.iterfind(".//{*}edge")]
        if not any(one_way for _, one_way in edges):
            graph = networkx.MultiGraph(graph)
        for edge, one_way in edges:
            graph.add_edge(edge["source"], edge["target"])
            if graph.is_directed() and not one_way:
                graph.add_edge(edge["target"], edge["source"])
        return graph

    return _read(source.path, "GEXF", parse)


def read_sndlib_xml(source: Source) -> GraphFile:
    def parse(text: str) -> Any:
        root = _checked_xml(source.path, text)
        graph = networkx.MultiGraph()
        for node in root.iterfind("{*}networkStructure/{*}nodes/{*}node"):
            graph.add_node(node.attrib["id"], **{axis: node.findtext("{*}coordinates/{*}" + axis) for axis in "xy"})
        links = [
            (link.findtext("{*}source", "").strip(), link.findtext("{*}target", "").strip())
            for link in root.iterfind("{*}networkStructure/{*}links/{*}link")
        ]
        _check_ids(source.path, map(repr, graph), (repr(end) for link in links for end in link))
        graph.add_edges_from(links)
        return graph

    return _read(source.path, "SNDlib XML", parse)


def read_node_link(source: Source) -> GraphFile:
    """Read networkx's node-link JSON, whose links name nodes by id or, in old files, by position."""
    notes: list[str] = []

    def parse(text: str) -> Any:
        data = json.loads(text)
        links = data.get("edges", data.get("links"))
        if not (isinstance(data.get("nodes"), list) and isinstance(links, list)):
            raise InputError(
                f"{source.path} is JSON without lists of `nodes` and of `links` or `edges`, which is not a format "
                "that can be read. Write it with networkx.node_link_data."
            )
        ids = [node.get("id", index) for index, node in enumerate(data["nodes"])]
        ends = [link[end] for link in links for end in ("source", "target")]
        could_be_positions = all(type(end) is int and 0 <= end < len(ids) for end in ends)
        if source.format == "json-positions":
            if not could_be_positions:
                raise InputError(f"{source.path}: some link's end is not a position in `nodes`. {_IDS_OR_POSITIONS}")
            links = [link | {"source": ids[link["source"]], "target": ids[link["target"]]} for link in links]
            ends = [ids[end] for end in ends]
        elif could_be_positions and not source.format_given and _readings_differ(ids, ends, data.get("directed")):
            # networkx has written ids since its release 2.0, and its files are known by this key.
            if "multigraph" not in data or not set(map(repr, ends)) <= set(map(repr, ids)):
                raise InputError(f"{source.path}: do its links name nodes by id or by position? {_IDS_OR_POSITIONS}")
            if "edges" not in data:
                notes.append(f"{source.path}: links are read as ids; networkx 1 needs --graph-format json-positions")
        _check_ids(source.path, map(repr, ids), map(repr, ends))
        # The list's name depends on the release of networkx.
        return networkx.node_link_graph(data | {"links": links, "edges": links})

    graph = _read(source.path, "node-link JSON", parse)
    graph.notes += notes
    return graph


def _readings_differ(ids: list[Any], ends: list[int], directed: bool | None) -> bool:
    """Return whether the ends make another graph as positions in the list of nodes than as ids."""

    def links(names: list[str]) -> set[Any]:
        return set(map(tuple if directed else frozenset, zip(names[::2], names[1::2], strict=True)))

    return links(list(map(repr, ends))) != links([repr(ids[end]) for end in ends])


def read_graph6(source: Source) -> GraphFile:
    def parse(text: str) -> Any:
        line, *others = text.split()
        _require_one_graph(source.path, 1 + len(others))
        code = re.sub(r"^>>\w+<<", "", line).encode()
        if code.lstrip(b":").startswith(b"~~"):  # With this prefix, a few bytes could ask for billions of nodes.
            raise InputError(f"{source.path} has more than the limit of 258,047 nodes for graph6. Use an edge list.")
        return (networkx.from_sparse6_bytes if code.startswith(b":") else networkx.from_graph6_bytes)(code)

    return _read(source.path, "graph6", parse)


def _read(path: Path, title: str, parse: Callable[[str], Any]) -> GraphFile:
    """Parse a file's text into a networkx graph, and report any failure as a fault of the file."""
    notes: list[str] = []
    text = "".join(text_blocks(path, None, notes))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # networkx warns about ports and attribute types, which are not used.
            graph = parse(text)
    except (MemoryError, InputError):
        raise
    except Exception as error:  # networkx passes on whatever error a malformed file causes.
        cause = re.sub(r"at \((\d+), (\d+)\)", r"at line \1", str(error))
        raise InputError(
            f"{path} is not valid {title}: {quoted(cause, 160)}. "
            "Correct it or export it again; if it is in another format, pass --graph-format."
        ) from None
    return from_networkx(path, graph, notes)


def _checked_xml(path: Path, text: str) -> ElementTree.Element:
    """Parse XML that holds one graph, refusing entities and faulty ids."""
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which are not expanded. Save it without them.")
    root = ElementTree.fromstring(text.lstrip())
    _require_one_graph(path, len(root.findall("{*}graph")))
    ends = (repr(edge.get(end)) for edge in root.iterfind(".//{*}edge") for end in ("source", "target"))
    _check_ids(path, (repr(node.get("id")) for node in root.iterfind(".//{*}node")), ends)
    return root


def _require_one_graph(path: Path, count: int) -> None:
    if count > 1:
        raise InputError(f"{path} holds {count:,} graphs. Save the one that you want in a file of its own.")


def _check_ids(path: Path, ids: Iterable[str], ends: Iterable[str]) -> None:
    """Refuse repeated ids, which networkx would merge, and unknown ends, of which it would make new nodes."""
    declared = Counter(ids)
    if repeated := [name[:40] for name, count in declared.items() if count > 1]:
        raise InputError(f"{path}: several nodes have the id {listed(repeated)}. Give each node its own.")
    if declared and (unknown := [end[:40] for end in dict.fromkeys(ends) if end not in declared]):
        raise InputError(f"{path}: a link ends at {listed(unknown)}, which is not a node's id. Correct or declare it.")


def from_networkx(path: Path, graph: Any, notes: list[str]) -> GraphFile:
    """Convert a parsed graph, taking the nodes' labels and positions from their attributes."""
    nodes = list(graph)
    if all(parse_integer(str(node)) is not None for node in nodes):
        nodes.sort(key=lambda node: parse_integer(str(node)) or 0)
    index = {node: i for i, node in enumerate(nodes)}
    edges = np.array([(index[u], index[v]) for u, v in graph.edges()], dtype=np.int64).reshape(-1, 2)
    attributes = [{str(key).lower(): value for key, value in graph.nodes[node].items()} for node in nodes]

    names = [own.get("label", own.get("name")) for own in attributes]
    labels = [("" if name is None else str(name).strip()) or str(node) for name, node in zip(names, nodes, strict=True)]
    labels = distinct_labels(path, labels, nodes, notes)
    if graph.is_directed():
        notes.append(
            f"{path}: the file declares a directed graph, so links are one-way (--undirected makes them two-way)"
        )
    return GraphFile(labels, edges, graph.is_directed(), _positions(attributes, edges), notes)


def _position(attributes: dict[str, Any]) -> tuple[float, float]:
    gexf = attributes["viz"].get("position") if isinstance(attributes.get("viz"), dict) else None
    for source in (attributes, attributes.get("graphics"), gexf):
        for x, y in _AXES:
            try:
                return float(source[x]), float(source[y])  # type: ignore[index]
            except (KeyError, TypeError, ValueError, OverflowError):
                continue
    return np.nan, np.nan


def _positions(attributes: list[dict[str, Any]], edges: Ints) -> Floats | None:
    """Return the nodes' positions if most have one, or else None. The others are put amid their neighbours."""
    points = np.array([_position(own) for own in attributes]).reshape(-1, 2)
    known = np.isfinite(points).all(axis=1)
    if 2 * known.sum() <= len(points):
        return None
    centre = points[known].mean(axis=0)
    # Counting the centre as one more neighbour keeps a leaf from lying on top of its only one.
    sums, counts = np.tile(centre / 4, (len(points), 1)), np.full(len(points), 1 / 4)
    for near, far in (edges.T, edges.T[::-1]):
        np.add.at(sums, near[known[far]], points[far[known[far]]])
        np.add.at(counts, near[known[far]], 1)
    points[~known] = (sums / counts[:, np.newaxis])[~known]
    return points
