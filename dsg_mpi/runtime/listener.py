"""What a job tells its caller while it runs. The job itself prints nothing."""

import math
from typing import TYPE_CHECKING, NamedTuple

from dsg_mpi.core.errors import warn_user
from dsg_mpi.core.notices import Notices
from dsg_mpi.core.options.run import RunOptions

if TYPE_CHECKING:
    from dsg_mpi.results.model import Result


class Progress(NamedTuple):
    iteration: int
    error: float = math.nan
    error_iteration: int = 0  # Errors are reduced in batches, so the latest one belongs to an earlier iteration.


class Listener(Notices):
    """Receive notes, warnings and progress. This base class records the notes and warnings, and shows nothing."""

    def begin(self, method: str, options: RunOptions) -> None:
        """A method is about to make its first iteration."""

    def progress(self, progress: Progress) -> None:
        """The method has reached this iteration."""

    def end(self, result: "Result") -> None:
        """The method has ended."""


class WarningListener(Listener):
    """Turn warnings into Python warnings, and show nothing else."""

    def show(self, text: str, *, warning: bool) -> None:
        if warning:
            warn_user(text)
