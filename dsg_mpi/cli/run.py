"""`dsg-mpi run`."""

from pathlib import Path

from dsg_mpi.cli.arguments import Parser, add_experiment_flags, add_output_flags, experiment_overrides
from dsg_mpi.cli.job import add_job_flags, start_job
from dsg_mpi.experiment.stored import read_experiment


def main(words: list[str]) -> int:
    parser = Parser("run", "[EXPERIMENT.toml]", "Run methods on a problem over a network. Options override the file.")
    parser.add_argument("experiment", nargs="?", type=Path, metavar="EXPERIMENT.toml", help="options, as TOML keys")
    add_output_flags(parser, "run")
    add_experiment_flags(parser)
    add_job_flags(parser)
    arguments = parser.parse_args(words)
    overrides = experiment_overrides(arguments)
    return start_job(["run", *words], arguments, lambda: read_experiment(arguments.experiment, overrides), resume=False)
