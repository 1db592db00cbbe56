"""Text formats that declare their nodes and then list their links: Pajek, DIMACS, TNTP and SNDlib.

networkx reads only Pajek, and takes the edges of a file that also has arcs for arcs.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.numbers import parse_integer, parse_number
from dsg_mpi.inputs.files.text import plain_spaces, text_lines
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, check_counts, distinct_labels
from dsg_mpi.inputs.graphs.markup import from_networkx

_PAJEK_LINKS = ("*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")


def _words(path: Path, comments: str, notes: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield the place and the words of each line that is not a comment."""
    for number, line in enumerate(text_lines(path, None, notes), 1):
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', plain_spaces(line))]
        if words and not line.lstrip().startswith(tuple(comments)):
            yield f"{path}, line {number}", words


def _node(place: str, word: str, count: int) -> int:
    number = parse_integer(word)
    if number is None or not 1 <= number <= count:
        raise InputError(f"{place}: {quoted(word)} is not one of the nodes 1 to {count:,} declared above. Correct it.")
    return number - 1


def _ends(place: str, words: list[str], count: int) -> tuple[int, int]:
    first, second, *_ = [*words, "", ""]
    return _node(place, first, count), _node(place, second, count)


def _count(place: str, words: list[str]) -> int:
    count = parse_integer(words[0]) if words else None
    if count is None or count < 0:
        raise InputError(f"{place}: a number of nodes or links is missing. Correct it.")
    return count


def _numbered_graph(
    labels: list[str], two_way: list[tuple[int, int]], one_way: list[tuple[int, int]], path: Path, notes: list[str]
) -> GraphFile:
    """Return a graph that is directed if any link is one-way. Two-way links are then listed both ways."""
    if one_way:
        notes.append(f"{path}: the file lists arcs, which are one-way links")
    links = [*two_way, *one_way, *((b, a) for a, b in two_way if one_way)]
    return GraphFile(labels, np.array(links, dtype=np.int64).reshape(-1, 2), bool(one_way), None, notes)


def read_dimacs(source: Source) -> GraphFile:
    path = source.path
    notes: list[str] = []
    links: dict[str, list[tuple[int, int]]] = {"e": [], "a": []}
    nodes = declared = 0
    for place, (first, *words) in _words(path, "cC#%", notes):
        kind = first.lower()
        if kind == "p" and not nodes:
            nodes, declared = _count(place, words[1:]), _count(place, words[2:])
            check_counts(path, nodes, declared)
        elif kind in links:
            links[kind].append(_ends(place, words, nodes))
        elif kind not in ("n", "v", "d", "x"):  # Lines of these kinds describe nodes.
            raise InputError(f"{place}: a DIMACS graph has no line that starts with {quoted(first)}. Write e 1 2.")
    listed = len(links["e"]) + len(links["a"])
    if declared not in (listed, 2 * listed, listed / 2):  # Published files count an edge once, or once each way.
        raise InputError(f"{path} declares {declared:,} links but holds {listed:,}. Correct it, or copy it again.")
    return _numbered_graph([str(i + 1) for i in range(nodes)], links["e"], links["a"], path, notes)


def read_tntp(source: Source) -> GraphFile:
    """Read a road network of the Transportation Networks collection. A two-way road is listed once each way."""
    path = source.path
    notes: list[str] = []
    counts: dict[str, int] = {}
    links = []
    for place, words in _words(path, "~", notes):
        if declared := re.fullmatch(r"<NUMBER OF (NODES|LINKS)>(.*)", " ".join(words).upper()):
            counts[declared[1]] = _count(place, declared[2].split())
        elif len(counts) == 2 and not words[0].startswith("<"):
            links.append(_ends(place, [word.rstrip(";") for word in words], counts["NODES"]))
    if len(counts) < 2:
        raise InputError(f"{path} lacks <NUMBER OF NODES> or <NUMBER OF LINKS>. Give the file that ends in _net.tntp.")
    check_counts(path, counts["NODES"], len(links))
    if counts["LINKS"] != len(links):
        raise InputError(f"{path} declares {counts['LINKS']:,} links but holds {len(links):,}. Correct it.")
    labels = [str(i + 1) for i in range(counts["NODES"])]
    if set(links) == {(b, a) for a, b in links}:
        return _numbered_graph(labels, [(a, b) for a, b in links if a <= b], [], path, notes)
    return _numbered_graph(labels, [], links, path, notes)


def read_pajek(source: Source) -> GraphFile:
    path = source.path
    notes: list[str] = []
    labels: list[str] = []
    two_way: list[tuple[int, int]] = []
    one_way: list[tuple[int, int]] = []
    section, row = "", 0
    for place, words in _words(path, "%#", notes):
        links = two_way if section.startswith("*edges") else one_way
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section == "*vertices" and not labels:
                check_counts(path, count := _count(place, words[1:]), 0)
                labels = [str(i + 1) for i in range(count)]
            elif section not in ("*network", *_PAJEK_LINKS):
                raise InputError(f"{place}: only one Pajek network can be read. Save it alone, as a .net file.")
        elif section == "*vertices":
            labels[_node(place, words[0], len(labels))] = (words[1:] and words[1].strip()) or words[0]
        elif section == "*matrix":
            entries = list(map(parse_number, words))
            if None in entries or len(entries) != len(labels) or row == len(labels):
                raise InputError(f"{place}: this is not a row of a matrix for {len(labels):,} nodes. Correct it.")
            links += [(row, column) for column, entry in enumerate(entries) if entry]
            row += 1
        elif section.endswith("list"):
            links += [_ends(place, [words[0], word], len(labels)) for word in words[1:]]
        else:
            links.append(_ends(place, words, len(labels)))
    labels = distinct_labels(path, labels, range(1, len(labels) + 1), notes)
    return _numbered_graph(labels, two_way, one_way, path, notes)


def read_sndlib(source: Source) -> GraphFile:
    """Read SNDlib's native format. Its demands are written like links, but are skipped."""
    import networkx

    notes: list[str] = []
    graph, section, declared = networkx.MultiGraph(), "", set()
    for place, words in _words(source.path, "#?", notes):
        if words[1:] == ["("]:
            section = words[0].upper()
        elif words == [")"]:
            section = ""
        elif section == "NODES":
            declared.add(words[0])
            graph.add_node(words[0], **dict(zip(("lon", "lat"), words[2:4], strict=False)))
        elif section == "LINKS":
            if words[1:5:3] != ["(", ")"] or (declared and not declared.issuperset(words[2:4])):
                raise InputError(f"{place}: this is not a link of two declared nodes. Write it as L1 ( a b ).")
            graph.add_edge(*words[2:4])
    if section:
        raise InputError(f"{source.path} ends within its {section} section. Copy it again.")
    return from_networkx(source.path, graph, notes)
