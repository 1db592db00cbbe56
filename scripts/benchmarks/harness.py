"""Launch the product and its rivals on the same MPI, and take medians of interleaved runs."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi import paper_cost
from dsg_mpi.graphs.build import build_topology
from dsg_mpi.graphs.families import generate
from dsg_mpi.launch.mpiexec import find_launcher

PROGRAMS = Path(__file__).with_name("programs")
PRODUCT = [sys.executable, "-m", "dsg_mpi", "run"]
TIMEOUT = 1800

Rows = Iterator[Sequence[str]]


def mpiexec(ranks: int) -> list[str]:
    return [find_launcher().program, "-n", str(ranks)]


def output_of(command: Sequence[Any], **options: Any) -> str:
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=TIMEOUT, **options)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def product(launcher: Sequence[str], *flags: Any, **options: Any) -> dict[str, Any]:
    """One run of `dsg-mpi run`, with error reporting on. Return its summary."""
    with tempfile.TemporaryDirectory() as out:
        text = output_of([*launcher, *PRODUCT, *flags, "--out", out, "--json", "--no-plot"], **options)
    return json.loads(text)["runs"][0]


def program(
    launcher: Sequence[str], name: str, *arguments: Any, python: str = sys.executable, **options: Any
) -> dict[str, Any]:
    """Run one of the programs, whose last line of output is JSON."""
    text = output_of([*launcher, python, PROGRAMS / name, *arguments], **options)
    return json.loads(text.splitlines()[-1])


def iteration_seconds(launcher: Sequence[str], iterations: int, *flags: Any, **options: Any) -> float:
    run = product(launcher, *flags, "--iterations", iterations, "--tol", 0, **options)
    return run["loop_seconds"] / run["iterations"]


def medians(repeats: int, *contenders: Callable[[], float]) -> list[float]:
    """The contenders take turns, so that a slow spell of the machine hits them all."""
    turns = [[contender() for contender in contenders] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*turns, strict=True)]


def seconds_until(phrase: str, command: Sequence[Any]) -> float:
    """From the launch until the phrase is printed."""
    start, seen = time.perf_counter(), None
    with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        for line in process.stdout or ():
            if seen is None and phrase in line:
                seen = time.perf_counter() - start
    if process.returncode or seen is None:
        raise RuntimeError(f"{command} failed")
    return seen


def paper_instance(n: int) -> dict[str, Any]:
    """What `dsg-mpi run -n N` solves, as dense arrays for the rivals."""
    topology, costs = build_topology([generate("geometric", n, seed=0)], "paper"), [paper_cost(i) for i in range(n)]
    W = np.zeros((n, n))
    W[topology.graph.receivers, topology.graph.senders] = topology.weights[0]
    A, b = np.array([cost.A for cost in costs]), np.array([cost.b for cost in costs])
    return {"W": W + np.diag(1 - W.sum(axis=1)), "A": A, "b": b, "L": max(cost.lipschitz for cost in costs)}


@contextmanager
def saved_instance(n: int) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "instance.npz"), **paper_instance(n))
        yield path


def require_same_iterates(ours: Any, theirs: Any, what: str) -> None:
    difference = np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max()
    if not difference < 1e-9:
        raise RuntimeError(f"{what} does not reach the product's iterates: they differ by {difference:.1e}")


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:,.0f} {unit}" if seconds >= 100 * size else f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"
