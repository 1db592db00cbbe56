"""What the user sees of a run: notes, progress and the closing table."""

import math
import shlex
import sys
import time
from pathlib import Path

from dsg_mpi.experiment.model import RunOptions
from dsg_mpi.launch.environment import terminal_width
from dsg_mpi.results.model import Result, Results
from dsg_mpi.runtime.listener import Listener
from dsg_mpi.runtime.loop import Loop

BAR_SECONDS, LINE_SECONDS = 0.1, 5.0


class Console(Listener):
    """A bar on a terminal, and plain lines in a log, on standard error."""

    def __init__(self, style: str) -> None:
        super().__init__()
        width = terminal_width() if style in ("auto", "bar") else None
        self._style = style if style != "auto" else "bar" if width else "lines"
        self._width = (width or 80) - 1
        self._interval = {"bar": BAR_SECONDS, "lines": LINE_SECONDS, "off": math.inf}[self._style]

    def note(self, text: str) -> None:
        super().note(text)
        _write(f"{text}\n")

    def begin(self, method: str, options: RunOptions) -> None:
        self._method, self._options, self._began = method, options, time.monotonic()
        self._due = self._began + (self._interval if self._style != "bar" else 0)
        if self._style == "lines":
            _write(f"{method}: started\n")

    def progress(self, loop: Loop) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + self._interval
        error = loop.observer.errors.latest if loop.observer else math.nan
        facts = f"iteration {loop.iteration:,}" + (f", error {error:.1e}" if math.isfinite(error) else "")
        facts += f", {now - self._began:.0f} s"
        if self._style == "lines":
            return _write(f"{self._method}: {facts}\n")
        # The run ends at the limit or at the accuracy, whichever comes first; error falls by decades.
        done, goal = loop.iteration / self._options.iterations, self._options.target_error or self._options.tol
        if 0 < goal < 1 and error > 0:
            done = min(max(done, math.log(error) / math.log(goal)), 1.0)
        filled = round(20 * done)
        line = f"{self._method} [{'#' * filled}{'.' * (20 - filled)}] {done:4.0%} {facts}"
        return _write("\r" + line[: self._width].ljust(self._width))

    def end(self, result: Result) -> None:
        if self._style == "bar":
            _write("\r" + " " * self._width + "\r")
        if self._style != "off":
            _write(f"{result.method}: {result.status} after {result.iterations:,} iterations\n")


def _write(text: str) -> None:
    sys.stderr.write(text)
    sys.stderr.flush()


def closing_text(results: Results, folder: Path) -> str:
    from dsg_mpi.report.tables import plain_table, run_table

    lines = ["", plain_table(run_table(results)), ""]
    lines += [f"{run.method}: {run.advice}" for run in results.runs if run.advice]
    lines.append(f"Results are in {folder}.")
    if any(run.signal for run in results.runs) and results.about["experiment"]["checkpoint"]:
        lines.append(f"Continue with: dsg-mpi resume {shlex.quote(str(folder))}")
    return "\n".join(lines)
