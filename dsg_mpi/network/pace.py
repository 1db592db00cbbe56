"""When ranks far outnumber cores, tell a waiting rank how long to sleep.

Linux gives each such rank an equal share of a core, and a rank that polls and yields uses its share up.
One that sleeps leaves it to those that have work. But waking is slow, so that pays only in long rounds.
"""

import math
import os

CROWD = 8  # ranks to a core
LONG_ROUND, LONGEST_NAP = 0.0015, 0.002  # seconds
NAPS_A_ROUND = 5


class Pace:
    def __init__(self, ranks_on_host: int) -> None:
        # All of the host's cores count, as a launcher may bind each rank to one of its own.
        self._crowded = ranks_on_host >= CROWD * (os.cpu_count() or 1)
        self._last: tuple[int, float] | None = None
        self._length = math.inf

    def nap(self, rounds: int, now: float) -> float:
        """Seconds, from the length of the rounds since the last call; 0 to yield instead."""
        last, self._last = self._last, (rounds, now)
        if not self._crowded or last is None or rounds == last[0]:
            return 0.0
        earlier, self._length = self._length, (now - last[1]) / (rounds - last[0])
        length = min(earlier, self._length)  # One pause, as for a checkpoint, does not make the rounds long.
        return min(length / NAPS_A_ROUND, LONGEST_NAP) if length > LONG_ROUND else 0.0
