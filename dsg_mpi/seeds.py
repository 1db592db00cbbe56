"""Independent random streams from the user's one seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """Stored runs are resumed by drawing these again, so the numbers never change."""

    GRAPH = 1
    COST = 2
    PROBE = 3
    FAILURE = 4
    LOSS = 5
    SLEEP = 6
    STALL = 7
    JITTER = 8


def generator(seed: int, stream: Stream, index: int = 0) -> "np.random.Generator":
    return np.random.default_rng([seed, stream, index])
