"""Write the options into the docstrings of the Python functions, from the same declarations that make the flags."""

import dataclasses
import re
import textwrap
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from dsg_mpi.core.options.experiment import SECTIONS

F = TypeVar("F", bound=Callable[..., Any])
PLACEHOLDER = "{options}"
# These keywords are not options of an experiment, so no declaration describes them.
UNDECLARED = {
    "costs": (
        "list or callable",
        "your own costs in place of `problem`: one per node, or a function of (rank, size) that returns a node's",
    ),
    "impairments": ("Impairments", "several of the options of a bad network in one object"),
    "link": ("list of LinkFault", "impairments of single links"),
    "node": ("list of NodeFault", "impairments of single nodes"),
    "slow_node": ("NAME:MS", "slow one node down"),
    "hostfile": ("FILE", "the hosts to start ranks on, in MPICH's or Open MPI's syntax"),
    "launcher": ("PROGRAM", "the mpiexec to use (default: the one installed with dsg-mpi)"),
    "launcher_args": ("TEXT", "more options for the launcher"),
}


def lists_options(keywords: Collection[str]) -> Callable[[F], F]:
    """Return a decorator that puts a numpydoc entry for each of these keywords in place of {options}."""

    def decorate(function: F) -> F:
        if function.__doc__:  # `python -OO` removes docstrings.
            indent = function.__doc__.partition(PLACEHOLDER)[0].rpartition("\n")[2]
            function.__doc__ = function.__doc__.replace(PLACEHOLDER, f"\n{indent}".join(_lines(keywords)))
        return function

    return decorate


def _lines(keywords: Collection[str]) -> list[str]:
    fields = (field for section in SECTIONS.values() for field in dataclasses.fields(section))
    lines = []
    for name, (kind, text) in ({field.name: _entry(field) for field in fields} | UNDECLARED).items():
        if name in keywords:
            lines += [f"{name} : {kind}", *_wrapped(text)]
    return lines


def _entry(field: "dataclasses.Field[Any]") -> tuple[str, str]:
    kind = field.metadata["metavar"] or "bool"
    if field.default not in (None, ()):
        kind += f", default {field.default!r}"
    return kind, re.sub(r"--(no-)?([a-z][a-z\d-]*)", _as_keyword, field.metadata["help"])


def _as_keyword(flag: re.Match[str]) -> str:
    return f"`{flag[2].replace('-', '_')}{'=False' if flag[1] else ''}`"


def _wrapped(text: str) -> list[str]:
    return [f"    {line}" for line in textwrap.wrap(text, 100, break_on_hyphens=False)]
