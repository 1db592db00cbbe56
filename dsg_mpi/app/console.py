"""What the user sees of a run as it goes: notes and progress, on standard error."""

import io
import math
import sys
import time
from collections.abc import Callable

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.launch.environment import terminal_width
from dsg_mpi.results.model import Result
from dsg_mpi.runtime.listener import Listener, Progress

STYLES = ("auto", "bar", "lines", "off")
BAR_SECONDS, LINE_SECONDS = 0.1, 5.0  # between two updates


class Console(Listener):
    """Shows progress as a bar on a terminal or in a notebook, and as plain lines in a log."""

    def __init__(self, style: str) -> None:
        super().__init__()
        if style not in STYLES:
            raise InputError(f"`progress` must be one of {', '.join(STYLES)}, not {style!r}.")
        self.width = terminal_width()
        if style == "auto":
            style = "bar" if self.width or "ipykernel" in sys.modules else "lines"
        self._style = style
        self._interval = {"bar": BAR_SECONDS, "lines": LINE_SECONDS, "off": math.inf}[self._style]
        self._drawn = False  # whether a bar is on the screen
        self._due = time.monotonic() + max(self._interval, 1.0)  # the time of the next update

    def show(self, text: str, *, warning: bool) -> None:
        self._write(f"Warning: {text}\n" if warning else f"{text}\n")

    def waiting(self, text: str) -> None:
        if time.monotonic() >= self._due:
            self._update(text, lambda width: bar_line("", None, text, width))

    def _update(self, line: str, bar: Callable[[int], str]) -> None:
        """Write `line`, or in the style "bar" the text that `bar` returns for a given width."""
        self._due = time.monotonic() + self._interval
        if self._style == "lines":
            self._write(f"{line}\n")
        else:
            self._drawn = False  # The new bar covers the old one, which needs no erasing.
            self._write("\r" + bar((self.width or 80) - 1))
            self._drawn = True

    def begin(self, method: str, options: RunOptions) -> None:
        self._method, self._began = method, time.monotonic()
        self._estimate = Estimate(options.iterations, options.target_error or options.tol)
        self._due = self._began + (self._interval if self._style != "bar" else 0)
        if self._style == "lines":
            self._write(f"{method}: started\n")

    def progress(self, progress: Progress) -> None:
        now, done = time.monotonic(), self._estimate.share_done(progress)
        if now < self._due:
            return
        facts = f"iteration {progress.iteration:,}, {now - self._began:.0f} s"
        if math.isfinite(progress.error):
            # The error's own iteration comes first, so that a narrow terminal never shows the error without it.
            earlier = f" at {progress.error_iteration:,}:" if progress.error_iteration != progress.iteration else ""
            facts += f", error{earlier} {progress.error:.1e}"
        self._update(f"{self._method}: {facts}", lambda width: bar_line(self._method, done, facts, width))

    def end(self, result: Result) -> None:
        if self._style != "off":
            self._write(f"{result.method}: {result.status} after {result.iterations:,} iterations\n")

    def _write(self, text: str) -> None:
        """Erase the bar if there is one, and write the text."""
        erase = f"\r{' ' * ((self.width or 80) - 1)}\r" if self._drawn else ""
        self._drawn = False
        sys.stderr.write(erase + text)
        sys.stderr.flush()


class Estimate:
    """Estimates how much of a run is done, assuming that its error falls geometrically towards its goal."""

    def __init__(self, limit: int, goal: float) -> None:
        self._limit, self._goal = limit, goal
        self._known = [(0, 1.0)]  # iterations and their errors

    def share_done(self, progress: Progress) -> float | None:
        """Return the share of the run that is done, or None while the error is not falling."""
        if progress.error > 0 and progress.error_iteration > self._known[-1][0]:
            self._known.append((progress.error_iteration, progress.error))
        end, (latest, error) = float(self._limit), self._known[-1]
        if self._goal:
            # The rate is taken over the later half of the run so far, since the first iterations are often quicker.
            earlier, was = next(point for point in reversed(self._known) if point[0] <= latest // 2)
            if not error < was:
                return None
            end = min(end, latest + (latest - earlier) * math.log(error / self._goal) / math.log(was / error))
        return min(progress.iteration / max(end, 1), 0.99)


def bar_line(name: str, done: float | None, facts: str, width: int) -> str:
    """Return one line of exactly `width` columns, with the name, a bar and the facts."""
    from rich.console import Console as Screen
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    line = Table.grid(padding=(0, 1))
    facts = facts if done is None else f"{done:4.0%} {facts}"
    spare = max(width - len(name[:24]) - len(facts) - 2, 5)  # The bar shrinks to leave room for the facts.
    bar = ProgressBar(total=None if done is None else 1.0, completed=done or 0.0, width=min(20, width // 4, spare))
    line.add_row(Text(name[:24], no_wrap=True), bar, Text(facts, no_wrap=True, overflow="crop"))
    text = io.StringIO()
    screen = Screen(file=text, width=width, force_terminal=True, force_jupyter=False, color_system="standard")
    screen.print(line, end="")
    shown = text.getvalue().partition("\n")[0]
    return shown + " " * (width - Text.from_ansi(shown).cell_len)
