"""`dsg-mpi resume`."""

from pathlib import Path

from dsg_mpi.cli.arguments import Parser, add_experiment_flags, experiment_overrides
from dsg_mpi.cli.job import add_job_flags, start_job
from dsg_mpi.errors import InputError
from dsg_mpi.experiment.model import Experiment
from dsg_mpi.experiment.stored import read_experiment

# None of these changes an iterate.
CHANGEABLE = ("nodes", "iterations", "tol", "target_error", "checkpoint_every", "checkpoint_seconds", "timeout")


def main(words: list[str]) -> int:
    parser = Parser("resume", "DIR", "Continue a run from its last complete checkpoint, or extend a finished one.")
    parser.add_argument("out", type=Path, metavar="DIR", help="the run's results folder")
    add_experiment_flags(parser, only=CHANGEABLE)
    add_job_flags(parser)
    parser.set_defaults(overwrite=True)
    arguments = parser.parse_args(words)

    def read() -> Experiment:
        path = arguments.out / "experiment.toml"
        if not path.is_file():
            raise InputError(f"{arguments.out} holds no experiment.toml. Give the folder that a run's --out named.")
        stored = read_experiment(path, {})
        experiment = stored.changed(**experiment_overrides(arguments))
        if (nodes := stored.network.nodes) != experiment.network.nodes:
            raise InputError(f"the run in {arguments.out} has {nodes} nodes, and that cannot change. Leave out -n.")
        return experiment

    return start_job(["resume", *words], arguments, read, resume=True)
