"""`dsg-mpi sweep`, and `dsg-mpi resume` on a sweep's folder."""

import argparse
import shlex
import sys
from pathlib import Path
from typing import Any

from dsg_mpi.app.cli.arguments import (
    Parser,
    add_console_flags,
    add_experiment_flags,
    add_launch_flags,
    add_output_flags,
    experiment_overrides,
    launch_options,
)
from dsg_mpi.app.cli.job import stdout_kept_clean
from dsg_mpi.app.studies.design import DEFAULT_TARGET, DEFAULTS, NO_CHECKPOINTS
from dsg_mpi.app.studies.execution import run_sweep
from dsg_mpi.app.studies.progress import StudyProgress
from dsg_mpi.core.errors import InputError
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.sweeps import grid
from dsg_mpi.results.sweeps.record import sweep_text
from dsg_mpi.runtime.job.model import MISSED_ACCURACY, Interrupted, Output

OWN_FLAGS = ("method", "step", "graph", "seed", "engine", "iterations", "target_error")
BEST_BY = (
    "what chooses the best setting: rounds (the default), iterations, gradients, epochs, bytes or time to the target; "
    "or a last value, such as error, worst-error, worst-test-accuracy, tracking-error, or a measure's NAME or max:NAME"
)


def main(words: list[str]) -> int:
    given = _parser().parse_args(words)
    axes = {"steps": given.steps, "graphs": given.graphs, "seeds": given.seeds, "vary": _varied(given.vary)}
    axes["best_by"] = given.best_by
    if given.seed_list is not None:
        axes["seeds"] = grid.parse_seeds(given.seed_list, lone_number_counts=False)
    return _sweep(given, given.experiment, experiment_overrides(given) | axes, Output(given.out, given.overwrite))


def resume(words: list[str]) -> int:
    """Make the runs that a stored sweep lacks, and return the exit status."""
    parser = Parser("resume", "DIR", "Make the runs that a sweep lacks.")
    parser.add_argument("out", type=Path, metavar="DIR", help="the sweep's folder")
    _add_running_flags(parser)
    given, others = parser.parse_known_args(words)
    if others:
        raise InputError(f"a sweep is resumed with the options that it began with. Leave out {others[0]}.")
    return _sweep(given, None, {}, Output(given.out, resume=True))


def _sweep(given: argparse.Namespace, file: Path | None, keywords: dict[str, Any], output: Output) -> int:
    """Run the sweep, print its table, and return the exit status."""
    display, launching = (
        StudyProgress(given.progress),
        {key: value for key, value in launch_options(given).items() if value},
    )
    try:
        with stdout_kept_clean(given.json):
            results, folder, stopped = run_sweep(file, keywords | launching, output, given.jobs, display, StopRequest())
    except Interrupted as interruption:
        return 128 + interruption.signal
    assert folder
    if given.json:
        sys.stdout.write((folder / "sweep.json").read_text(encoding="utf-8"))
    advice = "Continue with: dsg-mpi resume" if stopped else "Draw them with: dsg-mpi report"
    lines = [
        "",
        sweep_text(results, display.width),
        f"Results are in {folder}.",
        f"{advice} {shlex.quote(str(folder))}",
    ]
    print("\n".join(lines), file=sys.stderr if given.json else sys.stdout, flush=True)
    if stopped:
        return 128 + stopped
    return 0 if all(best.score for best in results.best) else MISSED_ACCURACY


def _varied(texts: list[str]) -> dict[str, str]:
    """Return the values of each --vary KEY=VALUES by key, still as text."""
    varied = {}
    for text in texts:
        name, _, values = text.partition("=")
        if not ((key := name.strip().replace("-", "_")) and values):
            raise InputError(f"cannot read --vary '{text}'. Give KEY=VALUE,VALUE, as in packet_loss=0,0.1.")
        if key in varied:
            raise InputError(f"--vary names {key} twice. Give all its values at once, with commas between.")
        varied[key] = values
    return varied


def _add_running_flags(parser: Parser) -> None:
    parser.add_argument("--jobs", metavar="N", help="processes for the local engine (default: one for each core)")
    add_console_flags(parser, bar=True)
    add_launch_flags(parser)


def _parser() -> Parser:
    parser = Parser(
        "sweep", "[EXPERIMENT.toml]", "Run a grid of methods, settings, options and seeds; find the best settings."
    )
    parser.add_argument("experiment", nargs="?", type=Path, metavar="EXPERIMENT.toml", help="options, as for run")
    add_output_flags(parser, "sweep")
    _add_running_flags(parser)
    group = parser.add_argument_group("the grid", argument_default=argparse.SUPPRESS)
    group.add_argument(
        "--methods", "--method", dest="method", metavar="NAME[@KEY=VALUE],...", help=f"default: {DEFAULTS['method']}"
    )
    group.add_argument(
        "--steps",
        "--step",
        default=None,
        metavar="STEP,...",
        help="numbers, multiples of 1/L such as 0.5/L, `default`, or LOW..HIGH in factors of sqrt(2) "
        f"(default: {grid.DEFAULT_STEPS})",
    )
    group.add_argument("--graphs", "--graph", default=None, metavar="GRAPH,...", help="families or files, as for run")
    group.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=VALUE,...",
        help="values, or LOW..HIGH, of an option, each making a case of its own; or of a method's setting "
        "(KEY or METHOD.KEY), which is tuned like the step. May be repeated",
    )
    group.add_argument("--best-by", default=None, metavar="FIGURE", help=BEST_BY)
    seeds = group.add_mutually_exclusive_group()
    seeds.add_argument("--seeds", default=None, metavar="COUNT|LIST", help="10 means 0 to 9; or 3,5,8; or 10-19")
    seeds.add_argument("--seed", dest="seed_list", default=None, metavar="LIST", help="the same, but 10 means seed 10")
    group.add_argument("--target-error", metavar="E", help=f"compare the rounds to it (default: {DEFAULT_TARGET:g})")
    group.add_argument("--iterations", metavar="K", help=f"the most for each run (default: {DEFAULTS['iterations']})")
    group.add_argument("--engine", metavar="local|mpi", help="no ranks (the default), or a rank for each node")
    add_experiment_flags(parser, without=(*OWN_FLAGS, *NO_CHECKPOINTS))
    return parser
