"""A job: an experiment, the objects that it refers to, and where its results go."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.references import Objects
from dsg_mpi.runtime.listener import Listener

if TYPE_CHECKING:
    from dsg_mpi.results.model import Result, Results

MISSED_ACCURACY = 3


class Output(NamedTuple):
    folder: Path | None  # None for a new one under results/
    overwrite: bool = False
    resume: bool = False
    plot: bool = True


class Callback(NamedTuple):
    """It is no part of the experiment, so a run can be resumed without it."""

    function: str  # FILE.py:NAME, or a reference to one of the job's objects
    every: int


class Job(NamedTuple):
    experiment: Experiment
    objects: Objects = {}  # noqa: RUF012 (it is only read)
    output: Output | None = None
    callback: Callback | None = None


class Client(NamedTuple):
    """Whoever asked for the job. Only the coordinator calls these, which is rank 0 or its successor."""

    make_listener: Callable[[], Listener]
    receive: "Callable[[Results, Path | None], object]" = lambda results, folder: None  # the results, and their folder


class Interrupted(Exception):
    """A signal has ended the work, with these results if there are any yet."""

    shared = True  # All ranks raise it together, as they do a shared DsgError.

    def __init__(self, signal: int, results: "Results | None" = None) -> None:
        super().__init__(signal)
        self.signal, self.results = signal, results


def exit_status(runs: "Sequence[Result]", *, asks_accuracy: bool) -> int:
    if signal := next((run.signal for run in runs if run.signal), None):
        return 128 + signal
    missed = any(
        run.status == "diverged" or (asks_accuracy and run.status != "stopped" and not _has_converged(run))
        for run in runs
    )
    return MISSED_ACCURACY if missed else 0


def _has_converged(run: "Result") -> bool:
    return all(part["status"] == "converged" for part in run.parts) if run.parts else run.status == "converged"
