"""Lists of each node's neighbours, as networkx writes them.

Its own parsers would split the node (0, 1) in two, and could not name a faulty line.
"""

import re
from collections.abc import Iterator

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.grid import SPACES
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.text import text_lines
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, from_labelled_links
from dsg_mpi.inputs.graphs.lines import TUPLE, plain_text


def _lines(source: Source, notes: list[str]) -> Iterator[tuple[int, str]]:
    lines = plain_text(source.path, text_lines(source.path, None, notes), source.separator or SPACES)
    return ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())


def read_adjlist(source: Source) -> GraphFile:
    """Read a file with a node and its neighbours on each line."""
    notes: list[str] = []
    between = (
        r"\s,;" if source.separator is None else r"\s" if source.separator == SPACES else re.escape(source.separator)
    )
    lists: dict[str, list[str]] = {}
    for number, line in _lines(source, notes):
        names = [name.strip(' \t"') for name in re.findall(rf'"[^"]*"|{TUPLE}|[^{between}]+', line)]
        node, *others = [name for name in names if name] or [""]
        if node := node.removesuffix(":"):
            if node in lists:
                raise InputError(
                    f"{source.path}, line {number}: {quoted(node)} starts a second list of neighbours. If names hold "
                    "spaces, write them with another --separator; if this is an edge list, pass --graph-format edges."
                )
            lists[node] = others
    links = [(node, other) for node, others in lists.items() for other in others]
    return from_labelled_links(list(lists), links, source.directed, notes)


def read_multiline_adjlist(source: Source) -> GraphFile:
    """Read a file with a line for a node and its number of neighbours, and then a line for each neighbour."""
    notes: list[str] = []
    nodes, links, lines = [], [], _lines(source, notes)
    for number, line in lines:
        head = re.fullmatch(r"(.*\S)\s+(\d{1,9})", line)
        others = [other for _, (_, other) in zip(range(int(head[2]) if head else 0), lines, strict=False)]
        if not head or len(others) < int(head[2]):
            raise InputError(
                f"{source.path}, line {number}: {quoted(line)} is not a node and the number of lines of neighbours "
                "that follow. Write the file again with networkx.write_multiline_adjlist."
            )
        nodes.append(head[1])
        links += [(head[1], other) for other in others]
    return from_labelled_links(nodes, links, source.directed, notes)
