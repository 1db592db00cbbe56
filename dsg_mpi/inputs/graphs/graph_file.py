"""A graph as read from a file, and the steps that every format shares."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from dsg_mpi.core import limits
from dsg_mpi.core.arrays import Floats, Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.inputs.files.numbers import parse_integer
from dsg_mpi.inputs.files.text import folded


@dataclass(frozen=True)
class Source:
    """A graph file, and what the user said about it."""

    path: Path
    format: str | None  # None for rows of cells that may be links or a matrix
    radius: float | None
    directed: bool
    link_columns: tuple[str, ...]
    separator: str | None
    format_given: bool  # by the user, and not found from the file


@dataclass
class GraphFile:
    """The nodes and links that were read from a file."""

    labels: list[str]  # one for each node, in rank order
    edges: Ints  # (m, 2) ranks, without repeats or self-loops; if directed, (sender, receiver)
    directed: bool = False
    positions: Floats | None = None  # (n, 2), for drawing
    notes: list[str] = field(default_factory=list)
    used_separator: bool = False  # whether --separator split its lines


def from_labelled_links(nodes: list[str], links: list[tuple[str, str]], directed: bool, notes: list[str]) -> GraphFile:
    """Return the graph of links between labels. Nodes are numbered in order of first appearance."""
    labels = list(dict.fromkeys(chain(nodes, *links)))
    rank = {label: i for i, label in enumerate(labels)}
    edges = np.array([(rank[a], rank[b]) for a, b in links], dtype=np.int64).reshape(-1, 2)
    return GraphFile(labels, edges, directed, None, notes)


def distinct_labels(path: Path, labels: list[str], ids: Iterable[object], notes: list[str]) -> list[str]:
    """Return the labels, with its node's id added to each one that is repeated."""
    repeated = {label: count for label, count in Counter(labels).items() if count > 1}
    if repeated:
        notes.append(f"{path}: several nodes are labelled {listed(map(quoted, repeated))}; added their ids")
    return [f"{label} ({own})" if label in repeated else label for label, own in zip(labels, ids, strict=True)]


def label_key(label: str) -> int | str:
    """Return a key that is equal for labels of the same node, such as 7, 07 and 7.0, or Oslo and OSLO."""
    number = parse_integer(label)
    return folded(label) if number is None else number


def common_labels(lists: list[list[str]]) -> tuple[list[str], list[Sequence[int]]]:
    """Return the nodes of several files in rank order, and the rank of each file's nodes."""
    if len(lists) == 1:
        return lists[0], [range(len(lists[0]))]
    # GML and GraphML can tell apart nodes whose names differ only in case.
    key: Callable[[str], int | str] = label_key
    if any(len(set(map(label_key, labels))) < len(labels) for labels in lists):
        key = str
    spellings: dict[int | str, str] = {}
    for label in chain.from_iterable(lists):
        spellings.setdefault(key(label), label)
    merged = list(spellings.values())
    if all(label.removeprefix("-").isdecimal() for label in merged):
        merged.sort(key=int)
    rank = {key(label): index for index, label in enumerate(merged)}
    return merged, [[rank[key(label)] for label in labels] for labels in lists]


def check_counts(path: Path, nodes: int, links: int) -> None:
    for count, limit, noun in ((nodes, limits.MAX_NODES, "nodes"), (links, limits.MAX_LINKS, "links")):
        if count > limit:
            raise InputError(f"{path} has more than the limit of {limit:,} {noun}. Use a smaller graph.")


def assemble(path: Path, graph: GraphFile) -> GraphFile:
    """Put the nodes in rank order, and drop self-loops and repeated links, with a note on each change."""
    labels, edges, positions, notes = graph.labels, graph.edges, graph.positions, graph.notes
    count = len(labels)
    if not count:
        raise InputError(f"{path} holds no nodes. Check that it was saved or copied in full.")
    check_counts(path, count, len(edges))
    numbers = [number for number in map(parse_integer, labels) if number is not None]
    if len(set(numbers)) == count:
        order = sorted(range(count), key=numbers.__getitem__)
        labels, edges = [str(numbers[i]) for i in order], np.argsort(order)[edges]
        positions = None if positions is None else positions[order]
        if int(labels[-1]) - int(labels[0]) >= count:
            notes.append(f"{path}: the labels skip numbers; {labels[0]} to {labels[-1]} are {count:,} nodes")

    loops = edges[:, 0] == edges[:, 1]
    if loops.any():
        nodes = listed(quoted(labels[i]) for i in np.unique(edges[loops, 0]))
        notes.append(f"{path}: dropped {counted(int(loops.sum()), 'self-loop')}, at {nodes}")
    edges = edges[~loops] if graph.directed else np.sort(edges[~loops], axis=1)
    codes = np.unique(edges[:, 0] * count + edges[:, 1])
    if len(codes) < len(edges):
        notes.append(f"{path}: merged {counted(len(edges) - len(codes), 'parallel or repeated link')}")
    return GraphFile(labels, np.column_stack(np.divmod(codes, count)), graph.directed, positions, notes)


def column_named(names: Sequence[str], pattern: str) -> int | None:
    """Return the first column whose name, without case, spaces and punctuation, matches the pattern."""
    plain = (re.sub(r"\(.*\)|\[.*\]|[\W_]", "", folded(name)) for name in names)
    return next((j for j, name in enumerate(plain) if re.fullmatch(pattern, name)), None)


def match_labels(path: Path, own: list[str], wanted: list[str], what: str) -> Ints:
    """Return where each wanted label is among a file's own, which must be the same ones in any order."""
    for key in (str, label_key):
        position = {key(label): i for i, label in enumerate(own)}
        keys = [key(label) for label in wanted]
        if len(position) == len(own) == len(keys) and set(position) == set(keys):
            return np.array([position[label] for label in keys], dtype=np.int64)
    absent = [label for label in wanted if label_key(label) not in position]
    fault = f"lack {listed(map(quoted, absent))}" if absent else "repeat a node or add one"
    raise InputError(
        f"{path}: the labels of the {what} ({listed(map(quoted, own))}) {fault}. "
        "Name each node once, or remove the labels."
    )
