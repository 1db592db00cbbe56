"""The local engine: a very large network, and a small one beside decent-bench."""

import os
from functools import partial

import numpy as np

from benchmarks import targets
from benchmarks.harness import (
    Rows,
    iteration_seconds,
    medians,
    megabytes,
    program,
    require_same_iterates,
    saved_instance,
)
from benchmarks.scaling import Case, exactly, measure
from benchmarks.targets import faster, within
from dsg_mpi import paper_cost, simulate

HEADER = targets.HEADER
DECENT = "DSG_MPI_DECENT_PYTHON"  # one that has decent-bench, which needs Python 3.13


def crowd(repeats: int) -> Rows:
    """auto against tracking on 100,000 nodes in process, with set-up and memory"""
    cases = [Case([], ["-n", 10**5, "--engine", "local", "--method", m, *exactly(50)]) for m in ("auto", "tracking")]
    turns = [[measure(case) for case in cases] for _ in range(min(repeats, 3))]
    (auto, rest, peak, *_), (tracking, *_) = np.median(turns, axis=0)
    yield within("`auto`, an iteration, 100,000 nodes in process", auto, "`tracking`", tracking, 2)
    yield within("all the rest of that run", rest, "an iteration of `tracking`", tracking, 80)
    yield within("its peak memory", peak, "1 GB", 1e9, 1, megabytes)


def decent(repeats: int) -> Rows:
    """atc-tracking in process against decent-bench's AugDGM"""
    if not (python := os.environ.get(DECENT)):
        yield [f"left out: set {DECENT} to a Python that has decent-bench", *[""] * 5]
        return

    def theirs(n: int, count: int) -> float:
        with saved_instance(n) as instance:
            run = program([], "decent_tracking.py", instance, count, python=python)
        ours = simulate(list(map(paper_cost, range(n))), "geometric", method="atc-tracking", iterations=count, tol=0)
        require_same_iterates(ours.iterates, run["iterates"], "decent-bench")
        return run["seconds"]

    for n, count in ((100, 50), (1000, 5)):
        ours = partial(iteration_seconds, [], 300_000 // n, "-n", n, "--engine", "local", "--method", "atc-tracking")
        mine, rival = medians(min(repeats, 3), ours, partial(theirs, n, count))
        yield faster(f"`atc-tracking`, an iteration, {n:,} nodes in process", mine, "decent-bench", rival, None)


PARTS = (crowd, decent)
