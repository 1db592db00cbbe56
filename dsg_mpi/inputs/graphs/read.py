"""Users' graph files: finds the format and hands the file to its reader."""

import importlib
import re
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.graph_formats import FORMATS, UNREAD
from dsg_mpi.inputs.files.foreign import refuse_foreign_format
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.stream import within_memory
from dsg_mpi.inputs.files.text import text_blocks
from dsg_mpi.inputs.graphs.graph_file import GraphFile, Source, assemble
from dsg_mpi.inputs.graphs.lines import holds_lines, splits_lines

_SIGNATURE_CHARACTERS = 2**16


def read_graph(
    path: Path,
    *,
    format: str | None = None,
    radius: float | None = None,
    directed: bool = False,
    link_columns: tuple[str, ...] = (),
    separator: str | None = None,
    separator_shared: bool = False,
) -> GraphFile:
    """Read a graph in one of FORMATS, which is found from the contents unless it is given.

    With `separator_shared`, the separator may be meant for a data file, so it is ignored if it does not fit this one.
    """
    if format is not None and format not in FORMATS:
        raise InputError(f"there is no graph format {quoted(format)}. Use one of {', '.join(FORMATS)}.")
    with within_memory(path):
        refuse_foreign_format(path, json=False)
        format_given = format is not None
        format = format or _announced_format(path) or ("coordinates" if radius is not None else None)
        name = format or "edges"
        splits = separator is not None and "separator" in FORMATS[name].options and splits_lines(path, separator)
        separator = separator if splits or not separator_shared else None
        for option, value in {"radius": radius, "link_columns": link_columns or None, "separator": separator}.items():
            if value is not None and option not in FORMATS[name].options:
                flag = "--" + option.replace("_", "-")
                raise InputError(f"{path} is read as {name}, to which {flag} does not apply. Leave out {flag}.")
        if separator and not splits:
            raise InputError(f"--separator {quoted(separator)} does not split lines of {path}. Correct it, or omit it.")

        module, function = FORMATS[name].reader.split(".")
        reader = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        graph = reader(Source(path, format, radius, directed, link_columns, separator, format_given))
        if directed and not graph.directed:
            graph.notes.append(f"{path}: its links go both ways, so --directed changes nothing")
        graph = assemble(path, graph)
        graph.used_separator = splits
        return graph


def _announced_format(path: Path) -> str | None:
    """Return the format that a file's contents, or else its name, announce."""
    if not holds_lines(path):
        return None
    start, known = next(text_blocks(path), "")[:_SIGNATURE_CHARACTERS], FORMATS | UNREAD
    found = [name for name, kind in known.items() if kind.signature and re.match(kind.signature, start, re.I)]
    found += [name for name, kind in known.items() if set(kind.suffixes) & set(map(str.lower, path.suffixes[-2:]))]
    if found and found[0] in UNREAD:
        raise InputError(
            f"{path} is {found[0]}, which is not a format that can be read. Export it as one of: {', '.join(FORMATS)}."
        )
    return found[0] if found else None
