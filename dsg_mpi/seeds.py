"""Independent random streams from the user's one seed."""

import random
from enum import IntEnum

import numpy as np

from dsg_mpi.arrays import Floats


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
    OWN = 9
    SHARED = 10
    BATCH = 11
    DROPOUT = 12


def generator(seed: int, stream: Stream, index: int = 0) -> "np.random.Generator":
    return np.random.default_rng([seed, stream, index])


def uniforms(seed: int, stream: Stream, index: int, count: int) -> Floats:
    """Numbers in [0, 1). Python keeps this sequence the same in every release, and numpy.random,
    which costs a rank 6 MB, stays unloaded."""
    draw = random.Random(f"{seed} {stream.value} {index}").random
    return np.fromiter((draw() for _ in range(count)), np.float64, count)
