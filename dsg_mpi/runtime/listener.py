"""What a job tells whoever started it. The job itself prints nothing."""

import math
import os
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dsg_mpi.core.options.experiment import RunOptions

if TYPE_CHECKING:
    from dsg_mpi.results.model import Result, Results


class Progress(NamedTuple):
    iteration: int
    error: float = math.nan
    error_iteration: int = 0  # Errors come back in batches, so the latest is of an earlier iteration.


class Listener:
    """Keeps the notes and warnings, and ignores the rest."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)
        self.show(text, warning=False)

    def warn(self, text: str) -> None:
        self.notes.append(f"Warning: {text}")
        self.show(text, warning=True)

    def show(self, text: str, *, warning: bool) -> None:
        pass

    def waiting(self, text: str) -> None:
        """What set-up is busy with. It is for the moment only, and is not kept."""

    def begin(self, method: str, options: RunOptions) -> None:
        pass

    def progress(self, progress: Progress) -> None:
        pass

    def end(self, result: "Result") -> None:
        pass

    def conclude(self, results: "Results", folder: Path | None) -> None:
        pass


class Warner(Listener):
    """Silent, but for Python's own warnings."""

    def show(self, text: str, *, warning: bool) -> None:
        if warning:
            package, level = os.path.dirname(os.path.dirname(__file__)) + os.sep, 1
            while sys._getframe(level - 1).f_code.co_filename.startswith(package):
                level += 1
            warnings.warn(text, stacklevel=level)
