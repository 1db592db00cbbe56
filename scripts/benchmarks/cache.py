"""Whether the cache is why ten times the size can cost more than ten times as much."""

import os
from functools import partial

from benchmarks.harness import Rows, duration, medians, mpiexec, program

HEADER = ("what grows, 2 ranks", "one small", "ten small in turn", "one large", "large / small", "large / ten small")


def seconds(count: int, rows: int, dimension: int) -> float:
    environment = os.environ | {"DIMENSION": str(dimension)}
    return count * program(mpiexec(2), "in_turn.py", count, rows, env=environment)["seconds"]


def cache(repeats: int) -> Rows:
    """a large problem against ten small ones, which fill the cache as much"""
    for name, rows, dimension in (("rows, from 50,000", 25_000, 0), ("dimension, from 100,000", 0, 10**5)):
        cases = (1, rows, dimension), (10, rows, dimension), (1, 10 * rows, 10 * dimension)
        small, ten, large = medians(repeats, *(partial(seconds, *case) for case in cases))
        yield [name, *map(duration, (small, ten, large)), f"{large / small:.1f}", f"{large / ten:.2f}"]


PARTS = (cache,)
