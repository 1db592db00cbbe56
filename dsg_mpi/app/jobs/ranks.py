"""Join the ranks that a launcher has started, and refuse options that do not fit them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dsg_mpi.app.jobs.guard import Report, print_error
from dsg_mpi.core.errors import InputError, RunError
from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.core.options.fields import flag
from dsg_mpi.launch.ending import abort_job, ranks_are_lost
from dsg_mpi.launch.environment import detect_launch
from dsg_mpi.launch.library import require_one_world, separate_worlds, world
from dsg_mpi.launch.pmpi.loading import require_recorder
from dsg_mpi.launch.ulfm_start import require_ob1

if TYPE_CHECKING:
    from mpi4py import MPI

    from dsg_mpi.comm.groups.base import Group
    from dsg_mpi.comm.groups.mpi import MpiGroup

ONE_PROCESS = "--engine local runs all nodes in one process. Start it without mpiexec."


@contextmanager
def join(comm: "MPI.Intracomm | None" = None, report: Report = print_error) -> Iterator["MpiGroup"]:
    """Yield the group of `comm`, or of all ranks.

    An error that only this rank raises would leave the others waiting. So it is given to `report`, and ends the job.
    """
    comm = comm or world()  # This must come before any import of mpi4py.MPI, which would choose a library by itself.
    from mpi4py import MPI

    from dsg_mpi.comm.groups.mpi import MpiGroup

    if ranks_are_lost():
        raise InputError("ranks were lost in an earlier run, and MPI cannot start another without them. Launch again.")
    require_one_world(MPI.COMM_WORLD.size)
    require_ob1()
    group = MpiGroup(comm)
    try:
        yield group
    except GeneratorExit:
        raise  # A Solver that was never closed is being collected, which is no failure.
    except BaseException as error:
        abort_unless_shared(group, error, report)
        raise
    finally:
        group.close()


def abort_unless_shared(group: "MpiGroup", error: BaseException, report: Report = print_error) -> None:
    """End the job for an error that the other ranks know nothing of, since they would wait for this one for ever."""
    if group.size > 1 and not getattr(error, "shared", False):
        failure = RunError(group.describe_failure(error))
        abort_job(group.rank, lambda: report(failure, True))


def require_recording(group: "Group", experiment: Experiment) -> None:
    """Refuse --audit unless the MPI calls of every rank are being recorded."""
    if experiment.run.audit:
        group.each(require_recorder)


def unused_launching(launching: dict[str, object]) -> list[str]:
    """Return warnings for the local engine. They are not errors, as a script may pass these with either engine."""
    return [
        f"{flag(name)} does nothing with --engine local, which starts no ranks."
        for name in launching
        if launching[name]
    ]


def require_fit(experiment: Experiment, ranks: int, launching: dict[str, object]) -> None:
    """Refuse what cannot run on ranks that exist already."""
    if experiment.run.engine == "local":
        raise InputError(ONE_PROCESS)
    if launching.get("hostfile"):
        raise InputError("--hostfile comes too late under a launcher. Give it to mpiexec, or leave mpiexec out.")
    launch = detect_launch()
    if launch and launch.size is None and ranks == 1 and experiment.network.nodes != 1:
        raise separate_worlds("does not say how many processes it started (if just one, pass -n 1)", 1)
