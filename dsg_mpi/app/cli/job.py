"""What `run` and `resume` share: launch ranks if need be, run the job, and show its results."""

import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dsg_mpi.app.jobs.audit import (
    FAILED_AUDIT,
    announce_results,
    announced_results,
    conclude_audit,
    recording_if_audited,
)
from dsg_mpi.app.jobs.ranks import ONE_PROCESS, join, require_fit, require_recording, unused_launching
from dsg_mpi.app.jobs.site import Site, choose_site
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.network import DEFAULT_NODES
from dsg_mpi.core.options.problem import DISPATCH
from dsg_mpi.launch.environment import EXPECTED_RANKS, is_one_of_many_copies, terminal_width
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.job.model import Client, Interrupted, Job, exit_status

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.base import Group
    from dsg_mpi.launch.pmpi.recording import Recording
    from dsg_mpi.results.model import Results
    from dsg_mpi.runtime.listener import Listener


class Command(NamedTuple):
    """A parsed command line of `run` or `resume`."""

    job: Job
    progress: str
    as_json: bool
    launching: dict[str, Any]


def start_job(name: str, words: list[str], read: Callable[[list[str]], Command]) -> int:
    """Run the command `name`, and return its exit status. `read` parses its words."""
    names_local = "--engine=local" in words or ("--engine", "local") in pairwise(words)
    if names_local and is_one_of_many_copies():
        raise InputError(ONE_PROCESS)
    command = functools.cache(lambda: read(words))
    if asks_for_help(words):
        command()  # This prints the help and exits, before any rank would start MPI.
    match choose_site(lambda: command().job.experiment, names_local=names_local):
        case Site.THIS_PROCESS:
            from dsg_mpi.comm.groups.base import Group

            return _work(Group(), command(), StopRequest())
        case Site.THESE_RANKS:
            return _on_these_ranks(command)
        case Site.NEW_RANKS:
            return _launch_ranks([name, *words], command())


def _on_these_ranks(read: Callable[[], Command]) -> int:
    """Run the job on the ranks that a launcher has started. Only rank 0 parses the command line."""

    def read_on_root() -> Command:
        command = read()
        require_fit(command.job.experiment, group.size, {} if EXPECTED_RANKS in os.environ else command.launching)
        return command

    request = StopRequest().listen()
    # Imports create many objects and no garbage, so collecting would only slow the start. `_work` turns it on again.
    gc.disable()
    with join() as group:
        command = group.broadcast(read_on_root)
        require_recording(group, command.job.experiment)
        return _work(group, command, request)


def asks_for_help(words: list[str]) -> bool:
    return "-h" in words or "--help" in words


def _launch_ranks(words: list[str], command: Command) -> int:
    """Start one rank per node, each with the same command line, and return the job's exit status."""
    from dsg_mpi.launch.mpiexec import launch, rank_command

    experiment = command.job.experiment
    nodes = _count_nodes(experiment)
    with recording_if_audited(command.job, command.launching) as recording:
        status = launch(
            rank_command(words),
            nodes,
            survive=experiment.membership.survive,
            timeout=experiment.run.timeout,
            variables=recording.variables if recording else None,
            **command.launching,
        )
        return _report_audit(recording, command, status) if recording else status


def _report_audit(recording: "Recording", command: Command, status: int) -> int:
    """Judge and print the MPI calls of a job that has ended with `status`. Return the command's exit status."""
    folder = announced_results(recording)
    if folder is None or status in (RunError.exit_status, InputError.exit_status):
        return status
    from dsg_mpi.results.audit_tables import audit_text
    from dsg_mpi.results.model import read_results

    results = read_results(folder, warn=False)
    audit = conclude_audit(recording, command.job, results, folder)
    text = audit_text(audit, results.labels, terminal_width())
    print(f"\n{text}", file=sys.stderr if command.as_json else sys.stdout, flush=True)
    return status if status or audit.passed else FAILED_AUDIT


def _count_nodes(experiment: Experiment) -> int:
    """Return the number of nodes. Importing NumPy would delay the launch, so inputs are read only if they matter."""
    network = experiment.network
    if (
        any(map(os.path.exists, network.graphs))
        or network.largest_component
        or experiment.problem.problem == DISPATCH
        or (experiment.problem.data and not network.nodes)
    ):
        from dsg_mpi.inputs.network import count_nodes

        return count_nodes(experiment)
    return network.nodes or DEFAULT_NODES


def _work(group: "Group", command: Command, request: StopRequest) -> int:
    """Do this process's part of the job, and return the exit status."""
    from dsg_mpi.runtime.job.session import execute

    def make_listener() -> "Listener":
        from dsg_mpi.app.console import Console
        from dsg_mpi.app.jobs.rank_options import warned

        is_local = command.job.experiment.run.engine == "local"
        return warned(Console(command.progress), unused_launching(command.launching) if is_local else [])

    gc.freeze()
    gc.enable()
    try:
        with stdout_kept_clean(command.as_json) as stdout:
            client = Client(make_listener, functools.partial(_print_results, stdout if command.as_json else None))
            results = execute(command.job, group, client, request)
    except Interrupted as interruption:
        return 128 + interruption.signal
    return exit_status(results.runs, asks_accuracy=command.job.experiment.run.asks_accuracy)


def _print_results(json_output: int | None, results: "Results", folder: Path | None) -> None:
    """Print the table of results. `json_output` is the file descriptor that --json writes the summary to."""
    import shlex

    from dsg_mpi.results.tables import plain_table, run_advice, run_table

    assert folder
    announce_results(folder)
    if json_output is not None:
        with open(json_output, "wb", closefd=False) as output:
            output.write((folder / "summary.json").read_bytes())
    lines = ["", plain_table(run_table(results), width=terminal_width()), "", *run_advice(results)]
    lines.append(f"Results are in {folder}.")
    if any(run.signal for run in results.runs) and results.about["experiment"]["checkpoint"]:
        lines.append(f"Continue with: dsg-mpi resume {shlex.quote(str(folder))}")
    print("\n".join(lines), flush=True)


@contextmanager
def stdout_kept_clean(active: bool) -> Iterator[int]:
    """Yield a file descriptor of the real standard output.

    If `active`, whatever a user's code prints meanwhile goes to standard error, so that --json stays parseable.
    """
    kept = os.dup(1)
    if active:
        os.dup2(2, 1)
    try:
        yield kept
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
