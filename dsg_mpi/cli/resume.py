"""`dsg-mpi resume`."""

from pathlib import Path
from types import SimpleNamespace

from dsg_mpi.cli.job import Job, start_job
from dsg_mpi.errors import InputError

# None of these changes an iterate.
CHANGEABLE = ("nodes", "iterations", "tol", "target_error", "checkpoint_every", "checkpoint_seconds", "timeout")


def main(words: list[str]) -> int:
    return start_job("resume", words, _read)


def _read(words: list[str]) -> Job:
    from dsg_mpi.cli.arguments import Parser, add_experiment_flags, add_job_flags, experiment_overrides
    from dsg_mpi.experiment.stored import read_experiment

    parser = Parser("resume", "DIR", "Continue a run from its last complete checkpoint, or extend a finished one.")
    parser.add_argument("out", type=Path, metavar="DIR", help="the run's results folder")
    add_experiment_flags(parser, only=CHANGEABLE)
    add_job_flags(parser)
    arguments = parser.parse_args(words, SimpleNamespace(overwrite=True))
    path = arguments.out / "experiment.toml"
    if not path.is_file():
        raise InputError(f"{arguments.out} holds no experiment.toml. Give the folder that a run's --out named.")
    stored = read_experiment(path, {})
    experiment = stored.changed(**experiment_overrides(arguments))
    if (nodes := stored.network.nodes) != experiment.network.nodes:
        raise InputError(f"the run in {arguments.out} has {nodes} nodes, and that cannot change. Leave out -n.")
    return arguments, experiment
