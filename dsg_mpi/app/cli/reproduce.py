"""`dsg-mpi reproduce`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dsg_mpi.app.cli.arguments import Parser, add_console_flags, add_launch_flags, add_output_flags, launch_options
from dsg_mpi.app.studies import claims, paper, rank_check
from dsg_mpi.app.studies.prepared import PreparedInstance, run_on_ranks
from dsg_mpi.app.studies.progress import StudyProgress
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.options import fields
from dsg_mpi.launch.environment import terminal_width
from dsg_mpi.launch.mpiexec import find_launcher
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.results.folder import FORMAT_MARKER, Files, OutputFolder
from dsg_mpi.results.sweeps.files import append_line, columns_of, csv_line, header_marker, write_summary, write_tables
from dsg_mpi.results.sweeps.grid import parse_seeds
from dsg_mpi.results.tables import plain_table
from dsg_mpi.runtime.job.model import Interrupted

FORMAT = 1
FILES: Files = {
    "reproduce.json": FORMAT_MARKER,
    "runs.csv": header_marker(paper.Trial),
    **dict.fromkeys(["claims.md", "claims.tex", "ranks.md", "ranks.tex", "figure.png", "figure.pdf"]),
}
SEEDS, QUICK_SEEDS = "20", "3"
LARGEST_SIZE = 10_000


def main(words: list[str]) -> int:
    arguments = _parser().parse_args(words)
    seeds = parse_seeds((QUICK_SEEDS if arguments.quick else SEEDS) if arguments.seeds is None else arguments.seeds)
    sizes = _parse_sizes(arguments.sizes)
    paper.paper_experiment(sizes[0], seeds[0], arguments.iterations)  # This checks --iterations.
    if not arguments.quick:
        try:
            find_launcher(arguments.launcher)
        except InputError as error:
            raise InputError(str(error).replace("--engine local", "--quick")) from None

    folder = OutputFolder(arguments.out, overwrite=arguments.overwrite, names=FILES, stem="reproduce")
    try:
        folder.clear()
        return _reproduce(arguments, sizes, seeds, folder.path)
    finally:
        folder.release()


def _parser() -> Parser:
    parser = Parser("reproduce", "", "Repeat section 5 of the paper on many instances, and compare with its claims.")
    parser.add_argument("--quick", action="store_true", help=f"use {QUICK_SEEDS} seeds, and no real ranks")
    parser.add_argument("--seeds", metavar="COUNT|RANGE", help=f"{SEEDS}, the default, means 0 to 19; or 100-119")
    parser.add_argument("--sizes", default="30,100", metavar="N,...", help="numbers of nodes (default: 30,100)")
    parser.add_argument("--iterations", default=50_000, metavar="K", help="the most for each run (default: 50000)")
    add_output_flags(parser, "reproduce")
    add_console_flags(parser, bar=True)
    add_launch_flags(parser)
    return parser


def _parse_sizes(text: str) -> list[int]:
    try:
        return list(dict.fromkeys(fields.several(fields.integer(2, LARGEST_SIZE))(text)))
    except ValueError as expected:
        raise InputError(f"each of --sizes must be {expected}, as in 30,100, not {text!r}.") from None


def _reproduce(arguments: argparse.Namespace, sizes: Sequence[int], seeds: Sequence[int], folder: Path) -> int:
    """Run all instances in this process, repeat a typical one of each size on ranks, and return the exit status."""
    request = StopRequest().listen()
    cases: list[paper.Case] = []
    comparisons: list[rank_check.Comparison] = []
    progress = StudyProgress(arguments.progress)
    progress.note(f"Instances: {len(seeds):,} of each size, in this process.")
    progress.start(len(sizes) * len(seeds), "instances")
    append_line(folder / "runs.csv", csv_line(columns_of(paper.Trial)))
    status, stopped = "failed", 0
    try:
        for nodes, seed in ((nodes, seed) for nodes in sizes for seed in seeds):
            cases.append(
                paper.run_case(PreparedInstance(paper.paper_experiment(nodes, seed, arguments.iterations), request))
            )
            for trial in cases[-1].trials.values():
                append_line(folder / "runs.csv", csv_line(vars(trial).values()))
            progress.advance(f"n = {nodes}, seed {seed}")
        for case in () if arguments.quick else paper.typical_cases(cases):
            progress.note(f"Running seed {case.seed} on {case.nodes} real ranks.")
            _run_on_ranks(case, comparisons, request, folder, launch_options(arguments))
        status = "finished"
    except Interrupted as interruption:
        status, stopped = "interrupted", interruption.signal
    finally:
        progress.finish()
        # Minutes of results are worth keeping, even if the ranks then fail to start.
        _conclude(cases, comparisons, status, folder, as_json=arguments.json)
    if not all(comparison.agrees for comparison in comparisons):
        raise RunError(f"real ranks and one process gave different results; see {folder / 'ranks.md'}.")
    return 128 + stopped if stopped else 0


def _run_on_ranks(
    case: paper.Case, comparisons: list[rank_check.Comparison], request: StopRequest, folder: Path, launching: Any
) -> None:
    """Run one instance on real ranks, and append each method's comparison to `comparisons`."""
    if request.signal:
        raise Interrupted(request.signal)
    results, stopped = run_on_ranks(case.experiment, {}, launching)
    for result in results:
        append_line(folder / "runs.csv", csv_line(vars(case.trial(result, engine="mpi")).values()))
        comparisons.append(rank_check.compare(case, result))
    if stopped:
        raise Interrupted(stopped)


def _conclude(
    cases: list[paper.Case], comparisons: list[rank_check.Comparison], status: str, folder: Path, *, as_json: bool
) -> None:
    """Judge the claims, write the tables, the summary and the figure, and print the tables."""
    judged, shown = claims.judge(cases), paper.typical_cases(cases)
    seeds = {case.nodes: [other.seed for other in cases if other.nodes == case.nodes] for case in shown}
    counts = ", ".join(f"{len(used)} at n = {nodes}" for nodes, used in seeds.items()) or "none"
    notes = [f"Instances{'' if status == 'finished' else ' before it was stopped'}: {counts}.", *claims.NOTES]
    table = claims.claims_table(judged)
    write_tables(folder / "claims", table, notes, text_columns=2)
    lines = ["", plain_table(table, width=terminal_width()), "", *notes]
    if comparisons:
        table = rank_check.comparison_table(comparisons)
        write_tables(folder / "ranks", table, [rank_check.NOTE], text_columns=2)
        lines += ["", plain_table(table, width=terminal_width()), "", rank_check.NOTE]
    summary = {
        "status": status,
        "target_error": paper.TARGET,
        "seeds": seeds,
        "figure_seeds": {case.nodes: case.seed for case in shown},
        "claims": [claim.to_json() for claim in judged],
        "ranks": list(map(vars, comparisons)),
    }
    write_summary(folder / "reproduce.json", FORMAT, summary)
    if as_json:
        sys.stdout.write((folder / "reproduce.json").read_text(encoding="utf-8"))
    print("\n".join([*lines, f"Results are in {folder}."]), file=sys.stderr if as_json else sys.stdout, flush=True)
    if shown:
        from dsg_mpi.app.studies.paper_figure import write_paper_figure

        write_paper_figure(folder / "figure", shown)
