"""`dsg-mpi run`."""

from pathlib import Path

from dsg_mpi.app.cli.job import Command, start_job
from dsg_mpi.runtime.job.model import Job, Output

DESCRIPTION = """\
Run methods on a problem over a network. Options override the file.

  dsg-mpi run -n 8 --graph ring --method auto,tracking
  dsg-mpi run -n 8 --problem logistic --data FILE --method auto --test 0.2

Most runs need only the common options. The rest follow by topic."""


def main(words: list[str]) -> int:
    return start_job("run", words, _read)


def _read(words: list[str]) -> Command:
    from dsg_mpi.app.cli import arguments as flags
    from dsg_mpi.inputs.experiment_file import read_experiment

    parser = flags.Parser("run", "[EXPERIMENT.toml]", DESCRIPTION)
    parser.add_argument("experiment", nargs="?", type=Path, metavar="EXPERIMENT.toml", help="options, as TOML keys")
    common = parser.add_argument_group("common options")
    flags.add_experiment_flags(parser, common=common)
    flags.add_output_flags(common, "run")
    flags.add_job_flags(parser)
    given = parser.parse_args(words)
    experiment = read_experiment(given.experiment, flags.experiment_overrides(given))
    job = Job(experiment, output=Output(given.out, given.overwrite, plot=not given.no_plot))
    if given.callback or given.callback_every:
        from dsg_mpi.app.jobs.keywords import with_callback

        job = with_callback(job, given.callback, given.callback_every)
    return Command(job, given.progress, given.json, flags.launch_options(given))
