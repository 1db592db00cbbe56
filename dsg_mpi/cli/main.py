"""The `dsg-mpi` command: choose a subcommand, and turn errors into one message and an exit status."""

import importlib
import math
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

from dsg_mpi import __version__
from dsg_mpi.errors import DsgError, InputError, describe
from dsg_mpi.launch.environment import detect_launch, limit_threads

# Each is the `main(arguments) -> int` of the module of that name in this package.
COMMANDS = {
    "run": "run methods on a problem over a network",
    "resume": "continue or extend a run from its checkpoints",
    "report": "turn a results folder into an HTML page and figures",
    "sweep": "run a grid of methods, steps, graphs and seeds",
    "reproduce": "repeat the paper's experiment, and compare with its claims",
    "doctor": "check the MPI set-up of this machine",
}
UNDER_A_LAUNCHER = ("run", "resume", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    limit_threads()
    launch = detect_launch()
    words = list(sys.argv[1:] if argv is None else argv)
    if launch and (asks_for_help(words) or words[:1] == ["--version"]):
        if launch.rank:
            return 0
        launch = None  # The others have left, so an error must not wait for them.
    try:
        return _dispatch(words, (launch.size or 1) if launch else 1)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except Exception as error:
        if launch and not isinstance(error, DsgError):
            # Perhaps only this rank failed, before it could join the others. Leaving MPI unfinished ends the job.
            time.sleep(math.log2(1 + launch.rank))
            print(f"dsg-mpi: error: rank {launch.rank}: {describe(error)}", file=sys.stderr, flush=True)
            os._exit(1)
        if launch is None or launch.rank == 0:
            print(f"dsg-mpi: error: {describe(error)}", file=sys.stderr, flush=True)
        if launch:
            _wait_for_rank_zero(launch.rank)
        return error.exit_status if isinstance(error, DsgError) else 1


def asks_for_help(words: Sequence[str]) -> bool:
    return "-h" in words or "--help" in words


def _dispatch(words: list[str], processes: int) -> int:
    if words[:1] == ["--version"]:
        print(f"dsg-mpi {__version__}")
        return 0
    if not words or words[0] in ("-h", "--help"):
        print("usage: dsg-mpi COMMAND [options]\n\nDecentralized optimization, one MPI rank a node.\n")
        print("\n".join(f"  {name:<11}{purpose}" for name, purpose in COMMANDS.items()))
        print("\n`dsg-mpi COMMAND --help` lists a command's options.")
        return 0 if words else InputError.exit_status
    if words[0] not in COMMANDS:
        raise InputError(f"there is no command '{words[0]}'. Choose from: {', '.join(COMMANDS)}.")
    if processes > 1 and words[0] not in UNDER_A_LAUNCHER:
        raise InputError(f"`dsg-mpi {words[0]}` is one process, which starts any ranks itself. Run it without mpiexec.")
    return importlib.import_module(f"dsg_mpi.cli.{words[0]}").main(words[1:])


def _wait_for_rank_zero(rank: int) -> None:
    """A launcher may kill all ranks when one fails, so none leaves before the message is out."""
    from dsg_mpi.launch.library import world

    with suppress(DsgError):
        return world().Barrier()
    time.sleep(2.0 if rank else 0.0)
