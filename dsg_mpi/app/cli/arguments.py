"""Flags, made from the declarations of an experiment's options."""

import argparse
import dataclasses
import os
import re
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import SECTIONS
from dsg_mpi.core.options.fields import closest_name, flag, switch
from dsg_mpi.core.options.problem import REGULARIZER_OPTIONS
from dsg_mpi.core.options.types import ReadingOptions


class _Help(argparse.HelpFormatter):
    """A help formatter that keeps a description's own lines, and never breaks a name at its hyphen."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return "\n".join("\n".join(self._split_lines(line, width)) for line in text.splitlines())


class Parser(argparse.ArgumentParser):
    """A parser that raises InputError instead of printing, so that a mistake is reported once and not by every rank."""

    def __init__(self, command: str, operands: str, description: str) -> None:
        usage = " ".join(filter(None, ["%(prog)s", operands, "[options]"]))
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(
            prog=f"dsg-mpi {command}", usage=usage, description=description, allow_abbrev=False, formatter_class=_Help
        )
        # argparse would mistake the value in --bounds -1:1 for a flag, and has no public setting to prevent that.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, and suggest the nearest flag for one that is unknown."""
        given, unknown = self.parse_known_args(args, namespace)
        flags = {name[2:].replace("-", "_"): name for name in self._option_string_actions if name.startswith("--")}
        for word in unknown:
            if word.startswith("--") and (meant := closest_name(word[2:].partition("=")[0], flags)):
                raise InputError(f"unrecognized arguments: {' '.join(unknown)}. Did you mean {flags[meant]}?")
        if unknown and getattr(given, "data", None) and all(map(os.path.isfile, unknown)):
            raise InputError("--data takes one word. Put a pattern of files in quotes, as in --data 'sites/*.csv'.")
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return given

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


# The help lists an option under the first of these topics that names it, and otherwise under its section.
COMMON = ("nodes", "graph", "problem", "data", "label", "test", "method", "step", "tol", "iterations", "engine", "seed")
TOPICS = {
    "penalties and constraints": ("l2", "free_intercept", *REGULARIZER_OPTIONS, "groups"),
    "batches and PyTorch models": ("batch_size", "epochs", "model", "non_convex"),
    "preparing the data": (
        "split",
        "split_by",
        "positive",
        "dirichlet_alpha",
        "standardize",
        "intercept",
        "drop",
        "categorical",
        "missing",
    ),
    "reading a table, where that is not detected": tuple(ReadingOptions.__annotations__),
    "measuring": ("target_error", "optimum", "reference", "full_reference", "observer", "measure", "measure_every"),
    "costs that change": ("change_every", "prediction"),
    "privacy and auditing": ("private", "audit"),
    "checkpoints": ("checkpoint", "checkpoint_every", "checkpoint_seconds"),
}


def add_experiment_flags(
    parser: Parser, *, only: Collection[str] | None = None, without: Collection[str] = (), common: Any = None
) -> None:
    """Add a flag for each option of an experiment, or for `only` some, grouped by topic.

    If `common` is given, it is the parser's group for the options that most runs use.
    """
    fields = {field.name: field for section in SECTIONS.values() for field in dataclasses.fields(section)}
    sections = {section.title: section.names() for section in SECTIONS.values()}
    topical = {name for names in TOPICS.values() for name in names}
    groups: list[tuple[Any, tuple[str, ...]]] = [(common, COMMON)] if common else []
    for title, names in sections.items():
        groups.append((parser.add_argument_group(title), tuple(name for name in names if name not in topical)))
        for topic in (topic for topic in TOPICS if TOPICS[topic][0] in names):
            groups.append((parser.add_argument_group(topic), TOPICS[topic]))
    for group, members in groups:
        for field in filter(None, (fields.pop(name, None) for name in members)):
            if field.metadata["help"] and field.name not in without and (only is None or field.name in only):
                _add_flag(group, field)


def _add_flag(group: Any, field: "dataclasses.Field[Any]") -> None:
    about = field.metadata
    shown = ",".join(field.default) if isinstance(field.default, tuple) else field.default
    text = about["help"] + (f" (default: {'on' if shown is True else shown})" if shown else "")
    how: dict[str, Any] = {"metavar": about["metavar"], "action": "append" if about["repeats"] else "store"}
    if about["parse"] is switch:
        how = {"action": argparse.BooleanOptionalAction}
    names = ["-n", "--nodes"] if field.name == "nodes" else [flag(field.name)]
    group.add_argument(*names, dest=field.name, default=argparse.SUPPRESS, help=text.replace("%", "%%"), **how)


def experiment_overrides(arguments: Any) -> dict[str, Any]:
    """Return the experiment's options that the command line sets."""
    known = {name for section in SECTIONS.values() for name in section.names()}
    return {name: value for name, value in vars(arguments).items() if name in known}


def add_output_flags(parser: Any, stem: str) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"the results folder (default: a new results/{stem}-NNN)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")


def add_console_flags(parser: Any, *, bar: bool = False) -> None:
    parser.add_argument("--json", action="store_true", help="print the summary, and nothing else, on standard output")
    styles = ("auto", "bar", "lines", "off") if bar else ("auto", "lines", "off")
    parser.add_argument("--progress", choices=styles, default="auto", help="on standard error")


def add_launch_flags(parser: Parser) -> None:
    group = parser.add_argument_group("launching, when not already under mpiexec or srun")
    group.add_argument("--hostfile", type=Path, metavar="FILE", help="hosts, in MPICH's or Open MPI's syntax")
    group.add_argument("--launcher", metavar="PROGRAM", help="the mpiexec to use (default: the one installed with us)")
    group.add_argument(
        "--launcher-args", default="", metavar="TEXT", help='more options for it: --launcher-args="-x A"'
    )


def add_job_flags(parser: Parser) -> None:
    """Add the flags for output and launching that `run` and `resume` share."""
    group = parser.add_argument_group("output")
    add_console_flags(group, bar=True)
    group.add_argument("--no-plot", action="store_true", help="leave out convergence.png")
    group.add_argument(
        "--callback", metavar="FILE.py:NAME", help="a function that sees all nodes, and may stop the run"
    )
    group.add_argument("--callback-every", metavar="K", help="the iterations between its calls (default: 1)")
    add_launch_flags(parser)


def launch_options(arguments: Any) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("hostfile", "launcher", "launcher_args")}
