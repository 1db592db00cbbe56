"""Tell the user how far a study has come, on standard error."""

import sys
import time

SECONDS_BETWEEN_LINES = 5.0


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Progress:
    """A plain line every few seconds, which suits a terminal and a log alike."""

    def __init__(self, total: int, unit: str, *, quiet: bool) -> None:
        self._total, self._unit, self._quiet = total, unit, quiet
        self._done = 0
        self._began = self._said = time.monotonic()

    def advance(self, latest: str) -> None:
        self._done += 1
        now = time.monotonic()
        if not self._quiet and now - self._said >= SECONDS_BETWEEN_LINES:
            self._said = now
            say(f"{self._done:,} of {self._total:,} {self._unit} in {now - self._began:.0f} s; {latest}")
