"""The `dsg-mpi` command: choose a subcommand."""

import importlib
import sys
from collections.abc import Sequence

from dsg_mpi.app.cli.job import asks_for_help
from dsg_mpi.app.jobs.guard import guarded
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.version import __version__
from dsg_mpi.launch.environment import detect_launch, is_one_of_many_copies
from dsg_mpi.launch.threads import limit_threads

# Each command is the function `main(words) -> int` in this package's module of the same name.
COMMANDS = {
    "run": "run methods on a problem over a network",
    "resume": "continue or extend a run, or finish a sweep",
    "report": "turn runs or a sweep into an HTML page and figures",
    "predict": "apply a fitted model to new rows",
    "check": "try your own method, as our tests try ours",
    "sweep": "run a grid of methods, settings and seeds, and find the best",
    "reproduce": "repeat the paper's experiment, and compare with its claims",
    "doctor": "check the MPI set-up of this machine",
}
UNDER_A_LAUNCHER = ("run", "resume", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    limit_threads()
    words = list(sys.argv[1:] if argv is None else argv)
    if (asks_for_help(words) or words[:1] == ["--version"]) and (launch := detect_launch()) and launch.rank:
        return 0
    return guarded(lambda: _dispatch(words), owns_process=argv is None)


def _dispatch(words: list[str]) -> int:
    if words[:1] == ["--version"]:
        print(f"dsg-mpi {__version__}")
        return 0
    if not words or words[0] in ("-h", "--help"):
        print("usage: dsg-mpi COMMAND [options]\n\nDecentralized optimization, one MPI rank per node.\n")
        print("\n".join(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items()))
        print("\n`dsg-mpi COMMAND --help` lists a command's options.")
        return 0 if words else InputError.exit_status
    if words[0] not in COMMANDS:
        raise InputError(f"there is no command '{words[0]}'. Choose from: {', '.join(COMMANDS)}.")
    if words[0] not in UNDER_A_LAUNCHER and not asks_for_help(words) and is_one_of_many_copies():
        raise InputError(f"`dsg-mpi {words[0]}` is one process, which starts any ranks itself. Run it without mpiexec.")
    return importlib.import_module(f"dsg_mpi.app.cli.{words[0]}").main(words[1:])
