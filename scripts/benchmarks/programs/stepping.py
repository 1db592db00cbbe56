"""Time iterations of a run and calls of `step(1)`, in turns. Arguments: the engine, a method, nodes, and turns.

The times are CPU time per iteration, so that other load counts less. A run's set-up and report are subtracted.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import dsg_mpi

ITERATIONS = 5000
engine, method, nodes, turns = *sys.argv[1:3], *map(int, sys.argv[3:])
comm = dsg_mpi.world() if engine == "mpi" else None
cost: Any = dsg_mpi.paper_cost(comm.rank) if comm else list(map(dsg_mpi.paper_cost, range(nodes)))
solve = partial(dsg_mpi.solve, comm=comm) if comm else dsg_mpi.simulate


def seconds(work: Callable[[], object]) -> float:
    start = time.thread_time()
    work()
    return time.thread_time() - start


def of_run(*, observer: bool) -> float:
    run = partial(solve, cost, "ring", method=method, tol=0, observer=observer)
    return (seconds(partial(run, iterations=ITERATIONS + 1)) - seconds(partial(run, iterations=1))) / ITERATIONS


def of_steps() -> float:
    def loop() -> None:
        for _ in range(ITERATIONS):
            solver.step(1)

    with dsg_mpi.Solver(cost, "ring", comm=comm, method=method) as solver:
        return seconds(loop) / ITERATIONS


rows = [(of_steps(), of_run(observer=True), of_run(observer=False)) for _ in range(turns + 1)][1:]
if not comm or comm.rank == 0:
    print(json.dumps(dict(zip(("step", "run", "bare"), map(statistics.median, zip(*rows, strict=True)), strict=True))))
