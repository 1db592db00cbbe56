"""Tell the user how far a study has come, on standard error."""

import time

from dsg_mpi.app.console import Console, bar_line
from dsg_mpi.runtime.listener import WarningListener


class StudyProgress(Console):
    """Shows progress in finished runs, where `Console` counts iterations.

    If `silent`, it only issues Python warnings.
    """

    def __init__(self, style: str, *, silent: bool = False) -> None:
        super().__init__(style)
        self._silent = silent

    def show(self, text: str, *, warning: bool) -> None:
        if self._silent:
            WarningListener().show(text, warning=warning)
        else:
            super().show(text, warning=warning)

    def start(self, total: int, unit: str, done: int = 0) -> None:
        self._total, self._unit, self._done, self._began = total, unit, done, time.monotonic()
        self._due = self._began + self._interval
        if self._style == "bar":
            self._draw("")

    def advance(self, latest: str) -> None:
        """Count one more finished run, which `latest` describes."""
        self._done += 1
        if time.monotonic() >= self._due:
            self._draw(latest)

    def finish(self) -> None:
        """Erase the bar."""
        self._write("")

    def _draw(self, latest: str) -> None:
        facts = f"{self._done:,} of {self._total:,} in {time.monotonic() - self._began:.0f} s"
        line = f"{self._unit.capitalize()}: {facts}; {latest}"
        self._update(line, lambda width: bar_line(self._unit, self._done / self._total, facts, width))
