"""Independent random streams from the user's one seed."""

import random
from enum import IntEnum

import numpy as np

from dsg_mpi.core.arrays import Floats


class Stream(IntEnum):
    """The uses of random numbers. A resumed run draws its streams again, so these values must never change."""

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
    """Return NumPy's generator for one stream, and within it for one index, such as a node."""
    return np.random.default_rng([seed, stream, index])


def uniforms(seed: int, stream: Stream, indices: range, count: int) -> Floats:
    """Return a row of `count` numbers in [0, 1) for each index, equal to those of `random.Random.random`.

    Python keeps that sequence the same in every release. It also avoids numpy.random, which takes 6 MB per rank.
    """
    drawn = b"".join([random.Random(f"{seed} {stream.value} {index}").randbytes(8 * count) for index in indices])
    words = np.frombuffer(drawn, "<u4").reshape(len(indices), count, 2)
    return ((words[..., 0] >> 5) * 2.0**26 + (words[..., 1] >> 6)) / 2.0**53
