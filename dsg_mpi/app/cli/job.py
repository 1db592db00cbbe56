"""What `run` and `resume` share: launch ranks if need be, run the job, and show its results."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from dsg_mpi.app.jobs.ranks import ONE_PROCESS, join, require_fit, unused_launching
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.experiment import DEFAULT_NODES, DISPATCH, Experiment
from dsg_mpi.launch.environment import EXPECTED_RANKS, detect_launch, is_one_of_many_copies
from dsg_mpi.launch.signals import StopRequest
from dsg_mpi.runtime.job.model import Interrupted, Job, exit_status

if TYPE_CHECKING:
    from dsg_mpi.comm.groups.base import Group
    from dsg_mpi.runtime.listener import Listener


class Command(NamedTuple):
    job: Job
    progress: str
    as_json: bool
    launching: dict[str, Any]


def start_job(name: str, words: list[str], read: Callable[[list[str]], Command]) -> int:
    launch = detect_launch()
    local = "--engine=local" in words or ("--engine", "local") in pairwise(words)
    if local and is_one_of_many_copies():
        raise InputError(ONE_PROCESS)
    if launch is None or launch.size == 1 or local or asks_for_help(words):
        command = read(words)
        if command.job.experiment.run.engine == "local":
            from dsg_mpi.comm.groups.base import Group

            return _work(Group(), command, StopRequest())
        if launch is None:
            return _launch_ranks([name, *words], command)

    def read_on_root() -> Command:
        """The other ranks never load the means to read a command."""
        command = read(words)
        require_fit(command.job.experiment, group.size, {} if EXPECTED_RANKS in os.environ else command.launching)
        return command

    request = StopRequest().listen()
    gc.disable()  # until the imports are done: they make many objects and no garbage, on every rank
    with join() as group:
        return _work(group, group.broadcast(read_on_root), request)


def asks_for_help(words: list[str]) -> bool:
    return "-h" in words or "--help" in words


def _launch_ranks(words: list[str], command: Command) -> int:
    from dsg_mpi.launch.mpiexec import launch, rank_command

    experiment = command.job.experiment
    return launch(
        rank_command(words),
        _count_nodes(experiment),
        survive=experiment.membership.survive,
        timeout=experiment.run.timeout,
        **command.launching,
    )


def _count_nodes(experiment: Experiment) -> int:
    """Loading NumPy here would delay every launch, so only what could change the count does that."""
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
    from dsg_mpi.runtime.job.session import execute

    gc.freeze()
    gc.enable()
    try:
        with stdout_kept_clean(command.as_json) as stdout:

            def make_listener() -> "Listener":
                from dsg_mpi.app.cli.closing import CommandConsole

                listener = CommandConsole(command.progress, stdout if command.as_json else None)
                if command.job.experiment.run.engine == "local":
                    for warning in unused_launching(command.launching):
                        listener.warn(warning)
                return listener

            results = execute(command.job, group, make_listener, request)
    except Interrupted as interruption:
        return 128 + interruption.signal
    return exit_status(results.runs, asks_accuracy=command.job.experiment.run.asks_accuracy)


@contextmanager
def stdout_kept_clean(active: bool) -> Iterator[int]:
    """Send what a user's code prints to standard error, so that --json stays parseable. Yield the real output."""
    kept = os.dup(1)
    if active:
        os.dup2(2, 1)
    try:
        yield kept
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
