"""What `run` and `resume` share: launch ranks if need be, run the experiment, and store and show it."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from dsg_mpi.cli.main import asks_for_help
from dsg_mpi.errors import InputError
from dsg_mpi.experiment.model import DEFAULT_NODES, Experiment
from dsg_mpi.launch.environment import EXPECTED_RANKS, detect_launch
from dsg_mpi.launch.signals import StopRequest

if TYPE_CHECKING:
    from dsg_mpi.results.model import Result
    from dsg_mpi.runtime.group import Group
    from dsg_mpi.runtime.session import Session

MISSED_ACCURACY = 3

Job = tuple[SimpleNamespace, Experiment]  # the command's own flags, and what to run


def start_job(command: str, words: list[str], read: Callable[[list[str]], Job]) -> int:
    """Under a launcher, rank 0 alone reads the words, and the other ranks never load the means to."""
    launch, resume = detect_launch(), command == "resume"
    if launch is None or asks_for_help(words):
        arguments, experiment = read(words)
        if experiment.run.engine == "mpi":
            return _launch_ranks([command, *words], arguments, experiment)
        from dsg_mpi.launch.memory import LOCAL_NODE_BYTES, available_memory, require_room
        from dsg_mpi.runtime.group import Group

        nodes = experiment.network.nodes or 0
        require_room(nodes * LOCAL_NODE_BYTES, available_memory(), f"{nodes:,} nodes in one process")
        return _work(Group(), experiment, arguments, StopRequest(), resume=resume)

    request = StopRequest().listen()
    gc.disable()  # until the imports are done: they make many objects and no garbage, on every rank
    from dsg_mpi.launch.library import world

    comm = world()  # before anything imports mpi4py.MPI, which would choose a library by itself
    from dsg_mpi.runtime.group_mpi import joined

    def read_on_root() -> Job:
        arguments, experiment = read(words)
        if experiment.run.engine == "local" and group.size > 1:
            raise InputError("--engine local runs all nodes in one process. Start it without mpiexec.")
        if arguments.hostfile and EXPECTED_RANKS not in os.environ:
            raise InputError("--hostfile comes too late under a launcher. Give it to mpiexec, or leave mpiexec out.")
        return arguments, experiment

    with joined(comm) as group:
        arguments, experiment = group.from_root(read_on_root)
        if experiment.run.engine == "mpi":
            return _work(group, experiment, arguments, request, resume=resume)
    from dsg_mpi.runtime.group import Group

    return _work(Group(), experiment, arguments, request, resume=resume)


def _launch_ranks(words: list[str], arguments: SimpleNamespace, experiment: Experiment) -> int:
    from dsg_mpi.cli.arguments import launch_options
    from dsg_mpi.launch.mpiexec import launch, rank_command

    nodes = experiment.network.nodes or DEFAULT_NODES
    # Loading NumPy here would delay every launch, and only a file can say otherwise.
    if any(map(os.path.exists, experiment.network.graphs)) or (
        experiment.problem.data and not experiment.network.nodes
    ):
        from dsg_mpi.runtime.network_setup import count_nodes

        nodes = count_nodes(experiment)
    return launch(rank_command(words), nodes, **launch_options(arguments))


def _work(
    group: "Group", experiment: Experiment, arguments: SimpleNamespace, request: StopRequest, *, resume: bool
) -> int:
    from dsg_mpi.runtime.listener import Listener
    from dsg_mpi.runtime.session import Session

    gc.freeze()
    gc.enable()
    listener, folder = Listener(), None

    def claim() -> Path:
        from dsg_mpi.cli.console import Console
        from dsg_mpi.results.folder import OutputFolder

        nonlocal listener, folder
        listener, folder = Console(arguments.progress), OutputFolder(arguments.out, overwrite=arguments.overwrite)
        return folder.path.absolute()

    path = group.from_root(claim)
    try:
        with stdout_kept_clean(arguments.json):
            session = Session(experiment, group, listener)
            if arguments.overwrite and (signal := group.agree(lambda: request.signal, max)):
                return 128 + signal  # Nothing has run, so what is in the folder is worth more.
            if not resume:
                group.each(folder.clear if folder else lambda: None)
            if resume or experiment.run.checkpoint:
                session.use_checkpoints(path, resume=resume)
            group.on_root(lambda: _store_experiment(path, session))
            runs = session.run(request.listen(), after_each=lambda: _unhurried(group, lambda: _store(path, session)))
        _unhurried(group, lambda: _conclude(folder and folder.path, session, arguments))
    finally:
        if folder:
            folder.release()
    return exit_status(runs, asks_accuracy=experiment.run.asks_accuracy)


def _unhurried(group: "Group", work: Callable[[], None]) -> None:
    """Rank 0 may take its time over files and plots without being taken for frozen."""
    with group.without_timeout():
        group.on_root(work)


@contextmanager
def stdout_kept_clean(active: bool) -> Iterator[None]:
    """Send what a user's code prints to standard error, so that --json stays parseable."""
    kept = os.dup(1)
    if active:
        os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def _store_experiment(path: Path, session: "Session") -> None:
    from dsg_mpi.experiment.stored import experiment_toml
    from dsg_mpi.results.atomic import write_text

    write_text(path / "experiment.toml", experiment_toml(session.experiment))


def _store(path: Path, session: "Session") -> None:
    from dsg_mpi.results.atomic import write_text
    from dsg_mpi.results.store import write_results

    write_results(path, session.results())
    if coefficients := session.coefficients_csv():
        write_text(path / "coefficients.csv", coefficients)


def _conclude(path: Any, session: "Session", arguments: SimpleNamespace) -> None:
    from dsg_mpi.cli.console import closing_text

    results = session.results()
    if arguments.json:
        sys.stdout.write((path / "summary.json").read_text(encoding="utf-8"))
    print(closing_text(results, path), file=sys.stderr if arguments.json else sys.stdout, flush=True)
    sys.stdout.flush()
    if not arguments.no_plot and session.experiment.run.observer:
        from dsg_mpi.report.convergence import write_convergence_plot

        write_convergence_plot(path / "convergence.png", results)


def exit_status(runs: "list[Result]", *, asks_accuracy: bool) -> int:
    if runs[-1].signal:
        return 128 + runs[-1].signal
    missed = any(run.status == "diverged" or (asks_accuracy and run.status != "converged") for run in runs)
    return MISSED_ACCURACY if missed else 0
