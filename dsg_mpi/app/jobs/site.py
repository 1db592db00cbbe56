"""The one decision on where a job runs, for Python and the commands alike."""

from collections.abc import Callable
from enum import Enum, auto

from dsg_mpi.core.options.experiment import Experiment
from dsg_mpi.launch.environment import detect_launch


class Site(Enum):
    THIS_PROCESS = auto()  # the local engine
    THESE_RANKS = auto()  # those that a launcher has started, or those of the caller's communicator
    NEW_RANKS = auto()


def choose_site(experiment: Callable[[], Experiment], *, names_local: bool, has_comm: bool = False) -> Site:
    """Decide where to run. `names_local` says that the caller's own arguments ask for the local engine.

    Among several ranks, only rank 0 should read the options and their files. So `experiment` is not called there.
    """
    launch = detect_launch()
    if has_comm or (launch and launch.size != 1 and not names_local):
        return Site.THESE_RANKS
    if experiment().run.engine == "local":
        return Site.THIS_PROCESS
    return Site.THESE_RANKS if launch else Site.NEW_RANKS
