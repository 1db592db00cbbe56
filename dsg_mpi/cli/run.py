"""`dsg-mpi run`."""

from pathlib import Path
from types import SimpleNamespace

from dsg_mpi.cli.job import Job, start_job


def main(words: list[str]) -> int:
    return start_job("run", words, _read)


def _read(words: list[str]) -> Job:
    from dsg_mpi.cli.arguments import (
        Parser,
        add_experiment_flags,
        add_job_flags,
        add_output_flags,
        experiment_overrides,
    )
    from dsg_mpi.experiment.stored import read_experiment

    parser = Parser("run", "[EXPERIMENT.toml]", "Run methods on a problem over a network. Options override the file.")
    parser.add_argument("experiment", nargs="?", type=Path, metavar="EXPERIMENT.toml", help="options, as TOML keys")
    add_output_flags(parser, "run")
    add_experiment_flags(parser)
    add_job_flags(parser)
    arguments = parser.parse_args(words, SimpleNamespace())
    return arguments, read_experiment(arguments.experiment, experiment_overrides(arguments))
