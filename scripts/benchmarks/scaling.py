"""Time and memory at the usual size and at ten times that."""

import json
import os
import statistics
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import PROGRAMS, Rows, duration, megabytes, mpiexec, program

HEADER = (
    "what grows",
    "size",
    "an iteration",
    "all the rest",
    "rank 0, peak",
    "rank 0, iterating",
    "other ranks, peak",
)
ENTRIES_A_ROW = 20


def compare(name: str, repeats: int, cases: dict[str, tuple[Sequence[str], list[Any], dict[str, str]]]) -> Rows:
    """Each case is a launcher, flags and environment variables."""

    def measure(launcher: Sequence[str], flags: list[Any], variables: dict[str, str]) -> list[float]:
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            flags = [*flags, "--out", out, "--no-plot"]
            root, *others = program(launcher, "peak_memory.py", *flags, env=os.environ | variables)["ranks"]
            wall = time.perf_counter() - began
            (run,) = json.loads(Path(out, "summary.json").read_text())["runs"]
        other = statistics.median([rank["peak"] for rank in others] or [0])
        loop = run["loop_seconds"]
        return [loop / run["iterations"], wall - loop, root["peak"], root["iterating"], other]

    turns = [[measure(*case) for case in cases.values()] for _ in range(min(repeats, 3))]
    for size, (each, rest, *memory) in zip(cases, np.median(turns, axis=0), strict=True):
        yield [name, size, duration(each), duration(rest), *(megabytes(value) if value else "-" for value in memory)]


def exactly(iterations: int) -> list[Any]:
    return ["--iterations", iterations, "--tol", 0]


def rows(repeats: int) -> Rows:
    """dense ridge regression on more rows"""
    with tempfile.TemporaryDirectory() as folder:
        cases = {}
        for count in (50_000, 500_000):
            X = np.random.default_rng(0).normal(size=(count, 50))
            np.savez(path := Path(folder, f"{count}.npz"), X=X, y=X.sum(axis=1))
            flags = ["--problem", "ridge", "--data", path, *exactly(200)]
            cases[f"{count:,} ({megabytes(X.nbytes)})"] = (mpiexec(4), flags, {})
        yield from compare("rows of 50 features, 4 ranks", repeats, cases)


def sparse(repeats: int) -> Rows:
    """sparse logistic regression from a LIBSVM file, to --tol 1e-6"""
    with tempfile.TemporaryDirectory() as folder:
        cases = {}
        for count in (50_000, 500_000):
            write_libsvm(path := Path(folder, f"{count}.svm"), count, count // 10)
            flags = ["--problem", "logistic", "--data", path, "--l2", 1e-4, "--method", "auto"]
            cases[f"{count:,} x {count // 10:,} ({megabytes(path.stat().st_size)})"] = (mpiexec(4), flags, {})
        yield from compare("sparse logistic, `auto`, 4 ranks", repeats, cases)


def write_libsvm(path: Path, count: int, width: int) -> None:
    rng, band = np.random.default_rng(0), width // ENTRIES_A_ROW
    columns = band * np.arange(ENTRIES_A_ROW) + rng.integers(band, size=(count, ENTRIES_A_ROW))
    values = rng.normal(size=columns.shape)
    labels = np.sign((rng.normal(size=width)[columns] * values).sum(axis=1) + rng.logistic(size=count))
    table = np.column_stack([labels, np.stack([columns + 1, values], axis=2).reshape(count, -1)])
    np.savetxt(path, table, fmt="%d" + " %d:%.3f" * ENTRIES_A_ROW)


def dimension(repeats: int) -> Rows:
    """a cheap gradient in more dimensions"""
    flags = ["--problem", f"{PROGRAMS}/cheap_cost.py:Diagonal", *exactly(200)]
    yield from compare(
        "dimension, 2 ranks", repeats, {f"{d:,}": (mpiexec(2), flags, {"DIMENSION": str(d)}) for d in (10**5, 10**6)}
    )


def iterations(repeats: int) -> Rows:
    """more iterations"""
    yield from compare("iterations, 2 ranks", repeats, {f"{k:,}": (mpiexec(2), exactly(k), {}) for k in (10**5, 10**6)})


def ranks(repeats: int) -> Rows:
    """the paper's problem on up to 200 ranks"""
    yield from compare("ranks", repeats, {str(n): (mpiexec(n), exactly(200), {}) for n in (20, 200)})


def nodes(repeats: int) -> Rows:
    """the paper's problem on up to 100,000 nodes in process"""
    cases = {f"{n:,}": ([], ["-n", n, "--engine", "local", *exactly(50)], {}) for n in (10**4, 10**5)}
    yield from compare("nodes in process", repeats, cases)


PARTS = (rows, sparse, dimension, iterations, ranks, nodes)
