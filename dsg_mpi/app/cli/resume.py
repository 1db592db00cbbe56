"""`dsg-mpi resume`."""

import os
from pathlib import Path

from dsg_mpi.app.cli.job import Command, start_job
from dsg_mpi.core.errors import InputError
from dsg_mpi.runtime.job.model import Job, Output

# These options may be given again on resuming, since none of them changes an iterate that was already computed.
GOALS = ("iterations", "epochs", "tol", "target_error")
CHANGEABLE = ("nodes", *GOALS, "checkpoint_every", "checkpoint_seconds", "timeout", "survive", "audit")


def main(words: list[str]) -> int:
    # Every rank runs this, so it tells a sweep's folder from a run's without importing the code for sweeps.
    if any(os.path.exists(f"{word}/sweep.json") and not os.path.exists(f"{word}/experiment.toml") for word in words):
        from dsg_mpi.app.cli.sweep import resume

        return resume(words)
    return start_job("resume", words, _read)


def _read(words: list[str]) -> Command:
    from dsg_mpi.app.cli import arguments as flags
    from dsg_mpi.inputs.experiment_file import read_experiment, stored_experiment

    parser = flags.Parser(
        "resume",
        "DIR",
        "Continue a run from its last complete checkpoint, or extend a finished one. "
        "Given a sweep's folder, make the runs that it lacks; `resume DIR --help` then lists the options.",
    )
    parser.add_argument("out", type=Path, metavar="DIR", help="the run's results folder")
    flags.add_experiment_flags(parser, only=CHANGEABLE)
    flags.add_job_flags(parser)
    given = parser.parse_args(words)
    stored = read_experiment(stored_experiment(given.out), {})
    experiment = stored.changed(**flags.experiment_overrides(given))
    if (nodes := stored.network.nodes) != experiment.network.nodes:
        raise InputError(f"the run in {given.out} has {nodes} nodes, and that cannot change. Leave out -n.")
    job = Job(experiment, output=Output(given.out, resume=True, plot=not given.no_plot))
    if given.callback or given.callback_every:
        from dsg_mpi.app.jobs.keywords import with_callback

        job = with_callback(job, given.callback, given.callback_every)
    return Command(job, given.progress, given.json, flags.launch_options(given))
