"""Data that is already divided among sites: a list of sources, and the node that gets each.

There are two kinds. Each node reads its own file, which a pattern or a list names. Or one process reads everything,
from objects in memory or from one file that says which rows are whose, and sends each node its rows.
"""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.problem import PROBLEMS, WILDCARD, ProblemOptions, split_pattern
from dsg_mpi.core.options.references import is_object
from dsg_mpi.core.options.types import ReadingOptions
from dsg_mpi.core.view import Site
from dsg_mpi.inputs.data import memory
from dsg_mpi.inputs.data.columns import Heading
from dsg_mpi.inputs.data.formats import format_of, open_arrays, open_table
from dsg_mpi.inputs.data.shard import DataOptions, SiteRows, Source
from dsg_mpi.inputs.data.stored_arrays import StoredArrays
from dsg_mpi.inputs.files.leaf import is_leaf
from dsg_mpi.inputs.files.matlab import is_matlab, may_hold_cells
from dsg_mpi.inputs.files.messages import counted, listed, quoted
from dsg_mpi.inputs.files.stream import within_memory
from dsg_mpi.inputs.files.table import MISSING, Table
from dsg_mpi.inputs.files.text import folded
from dsg_mpi.inputs.graphs.graph_file import label_key

_PLACEHOLDER = re.compile(r"\{(name|rank)\}")


@dataclass(frozen=True)
class Sites:
    """The sources of the data, one per site."""

    sources: list[Source]
    names: list[str] | None = None  # None if the sites have only an order
    notes: Sequence[str] = ()


def find_sites(options: ProblemOptions, data: Any = None) -> Sites | None:
    """Return the sites that the data lists, or None if it lists none. `data` is the caller's object, if it is one."""
    if isinstance(options.data, tuple):
        return Sites(list(map(Path, options.data)), list(options.site_names) or None)
    if options.data is None or options.problem not in PROBLEMS or "{rank}" in options.data:
        return None
    if options.file_per_node:
        return _matching_files(options.data)
    source = data if is_object(options.data) else Path(options.data)
    if source is None or options.problem == "quadratic":
        return None
    reading = DataOptions("regression", **{name: getattr(options, name) for name in ReadingOptions.__annotations__})
    if isinstance(source, Mapping | list):
        if options.split_by:
            raise InputError("--split-by divides one table, but this data is divided already. Leave it out.")
        return _listed_objects(source, reading)
    with within_memory(memory.name_of(source)):
        if options.split_by:
            return _split_table(source, options, reading)
        return _stored_sites(source, reading) if _may_hold_sites(source) else None


def assign_sites(
    options: ProblemOptions, sites: Sites | None, labels: list[str], notes: list[str], *, trimmed: bool
) -> list[Site]:
    """Return each node's site, or an empty list if one source is to be split by --split.

    If the graph was `trimmed` to its largest component, some sites may have no node.
    """
    if sites is not None:
        order = _match_sites(sites, labels, notes, trimmed=trimmed)
        names = [str(memory.name_of(sites.sources[index])) for index in order]
    elif options.file_per_node:
        order = list(range(len(labels)))
        names = [_fill_pattern(str(options.data), label, rank) for rank, label in enumerate(labels)]
    else:
        return []
    if "{rank}" not in str(options.data):  # Earlier releases allowed these two with {rank}.
        if options.split != "even":
            raise InputError("--split divides one data set, but this data is divided among sites. Leave it out.")
        if options.file_per_node and options.test in names:
            raise InputError(f"{options.test} is both --test and a node's training data. Move it out of --data.")
    return list(map(Site, labels, names, [None] * len(labels) if options.file_per_node else order))


def _match_sites(sites: Sites, labels: list[str], notes: list[str], *, trimmed: bool) -> list[int]:
    """Return the index of each node's site: by name if both have names, and otherwise in order."""
    count, names = len(sites.sources), sites.names
    if names is not None:
        for key in (str, label_key):
            index = {key(name): position for position, name in enumerate(names)}
            order = [index[key(label)] for label in labels if key(label) in index]
            complete = len(index) == count and len(set(order)) == len(labels)
            if complete and (count == len(labels) or trimmed):
                if left_out := [names[position] for position in sorted(set(range(count)) - set(order))]:
                    notes.append(f"left out the data of {listed(map(quoted, left_out))}: not in the largest component")
                return order
    only_numbered = any(labels == list(map(str, range(base, base + len(labels)))) for base in (0, 1))
    if names is None or only_numbered:
        if count != len(labels):
            raise InputError(
                f"the data has {counted(count, 'site')}, but the graph has {counted(len(labels), 'node')}. "
                "Give a graph with one node per site."
            )
        return list(range(count))
    node_keys, site_keys = set(map(label_key, labels)), set(map(label_key, names))
    unmatched = {
        "no data is named": [label for label in labels if label_key(label) not in site_keys],
        "no node is named": [name for name in names if label_key(name) not in node_keys],
    }
    faults = [f"{fault} {listed(map(quoted, found))}" for fault, found in unmatched.items() if found]
    raise InputError(
        f"the graph's nodes and the data's sites differ: {'; '.join(faults) or 'some names differ only in spelling'}. "
        "Give both the same names."
    )


def _fill_pattern(pattern: str, label: str, rank: int) -> str:
    """Return the file that a pattern names for one node. Labels come from files, so none may act as a path."""
    path = _PLACEHOLDER.sub(lambda match: label if match[1] == "name" else str(rank), pattern)
    if "{name}" in pattern:
        parts = zip(pattern.split(os.sep), path.split(os.sep), strict=False)
        if re.search(r"[/\\\0]", label) or any(old != new and new in ("", ".", "..") for old, new in parts):
            raise InputError(
                f"the node {quoted(label)} cannot be put into {pattern}, as its label would lead to another folder. "
                "Rename the node, or give `data` as a dictionary from labels to files."
            )
    return path


def _matching_files(pattern: str) -> Sites:
    """Return the files that a glob matches, each named by the part of its path that the wildcards stand for.

    {name} is a wildcard too.
    """
    folder, rest = split_pattern(pattern)
    if "{name}" in rest:
        first, *others = rest.split("{name}")
        wildcards = "*".join(map(glob.escape, [first, *others]))
        shape = re.escape(first) + "(?P<name>.+)" + "(?P=name)".join(map(re.escape, others))
    else:
        literal = WILDCARD.split(rest)
        wildcards, shape = rest, f"{re.escape(literal[0])}(?P<name>.*){re.escape(literal[-1].lstrip('/'))}"
    found = glob.glob(wildcards, root_dir=folder or None, recursive=True)
    matches = [match for file in found if (match := re.fullmatch(shape, file, re.DOTALL))]
    files = {match[0]: match["name"].rstrip("/") for match in matches if not Path(folder, match[0]).is_dir()}
    if not files:
        raise InputError(f"no file matches {pattern}. Check the pattern and the working folder.")
    names = list(files.values())
    if rest.endswith("*"):
        names = [os.path.splitext(name)[0] for name in names]
    if not all(names) or len(set(names)) < len(names):
        names = list(files)
    ordered = sorted(zip(names, files, strict=True), key=lambda pair: _natural_order(pair[0]))
    return Sites([Path(folder, file) for _, file in ordered], [name for name, _ in ordered])


def _natural_order(name: str) -> tuple[list[Any], str]:
    """Return a key by which site2 sorts before site10."""
    pieces = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def _listed_objects(given: Mapping[Any, Any] | list[Any], reading: DataOptions) -> Sites:
    """Return the sites of a dictionary or a list of frames, pairs (X, y) and files."""
    names = list(map(str, given)) if isinstance(given, Mapping) else None
    items = list(given.values()) if isinstance(given, Mapping) else given
    if not items or (names and len(set(names)) < len(names)):
        raise InputError("`data` is empty, or names a site twice. Give one file, frame or pair (X, y) per node.")
    sources: list[Source] = []
    for index, item in enumerate(items):
        name = Path(f"data[{quoted(names[index]) if names else index}]")
        if memory.is_file(item):
            sources.append(Path(item))
        elif memory.is_pair(item) or memory.holds_frame(item):
            format = format_of(item, reading)
            sources.append(SiteRows(name, item, format.name, format.family, partial(_open_as, name, item, reading)))
        else:
            raise InputError(
                f"{name} is of type {type(item).__name__}. A list or a dictionary holds one file, frame or pair (X, y) "
                "per node. For one data set, give a frame or a tuple (X, y)."
            )
    return Sites(sources, names)


def _open_as(name: Path, item: Source, reading: DataOptions) -> Table | StoredArrays:
    """Read an object in memory, and let messages call it by this name."""
    try:
        if not memory.holds_frame(item):
            return replace(open_arrays(item, reading), path=name)
        table = open_table(item, reading)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    table.grid.path = name
    return table


def _may_hold_sites(source: Source) -> bool:
    try:
        return memory.is_file(source) and (is_leaf(source) or (is_matlab(source) and may_hold_cells(source)))
    except InputError:
        return False  # The data's own reader will report the fault.


def _stored_sites(path: Path, reading: DataOptions) -> Sites | None:
    """Return the sites of a file whose format keeps each site's rows apart."""
    stored = open_arrays(path, reading)
    if not stored.site_rows:
        return None
    names = stored.site_names or [str(number) for number in range(1, len(stored.site_rows) + 1)]
    if 0 in stored.site_rows:
        empty = quoted(names[stored.site_rows.index(0)])
        raise InputError(f"{path}: the site {empty} has no rows, and each node needs one. Remove it.")

    def take(name: Path, rows: Ints) -> StoredArrays:
        labels = None if stored.labels is None else stored.labels[rows]
        return replace(stored, path=name, features=stored.features[rows], labels=labels, site_rows=[])

    groups = np.split(np.arange(sum(stored.site_rows)), np.cumsum(stored.site_rows)[:-1])
    return Sites(_row_groups(path, reading, names, groups, take), stored.site_names)


def _split_table(source: Source, options: ProblemOptions, reading: DataOptions) -> Sites:
    """Return a site for each value in the column that --split-by names. Values match as the labels of nodes do."""
    format, path = format_of(source, reading), memory.name_of(source)
    if format.family != "table":
        raise InputError(f"{path} is {format.name}, and --split-by is for tables only. Leave it out.")
    table = open_table(source, reading)
    heading = Heading.of(table)
    j = heading.find(options.split_by or "", "--split-by")
    column, texts = table.columns[j], table.columns[j].texts()
    key = str if j in {heading.find(name, "--categorical") for name in options.categorical} else label_key

    spellings: dict[int | str, list[str]] = {}  # the commonest first
    for text, _ in Counter(dict(zip(texts.values, texts.counts().tolist(), strict=True))).most_common():
        if folded(text) not in MISSING or text in column.literal:
            spellings.setdefault(key(text), []).append(text)
    if not spellings:
        raise InputError(f"{path}: the column {quoted(heading.names[j])} is empty. Give --split-by another.")
    sites = sorted(spellings.values(), key=lambda own: _natural_order(own[0]))
    site_of_text = {text: index for index, own in enumerate(sites) for text in own}
    site_of_row = texts.spread([site_of_text.get(text, len(sites)) for text in texts.values], np.int64)
    ends = np.cumsum(np.bincount(site_of_row, minlength=len(sites)))[: len(sites)]
    *groups, unassigned = np.split(np.argsort(site_of_row, kind="stable"), ends)

    notes = []
    if merged := [f"{quoted(other)} as {quoted(own[0])}" for own in sites for other in own[1:]]:
        notes.append(f"--split-by: read {listed(merged)} (--categorical keeps spellings apart)")
    if len(unassigned):
        notes.append(f"dropped {counted(len(unassigned), 'row')} with no {quoted(heading.names[j])}")
    names = [own[0] for own in sites]
    return Sites(_row_groups(source, reading, names, groups, table.take), names, notes)


def _row_groups(
    source: Source, reading: DataOptions, names: list[str], groups: list[Ints], take: Callable[[Path, Ints], Any]
) -> list[Source]:
    """Return a source for each group of the rows of one source. `take` cuts the rows out, once they are needed."""
    format = format_of(source, reading)
    paths = [Path(f"{memory.name_of(source)} (site {quoted(name)})") for name in names]
    return [
        SiteRows(path, source, format.name, format.family, partial(take, path, rows))
        for path, rows in zip(paths, groups, strict=True)
    ]
