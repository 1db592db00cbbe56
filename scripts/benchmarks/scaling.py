"""Time and memory at the usual size and at ten times that."""

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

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
EARLIER = "DSG_MPI_EARLIER"  # a clone of another version, with its .venv, to run in turns with this one


class Case(NamedTuple):
    launcher: Sequence[str]
    flags: list[Any]
    dimension: int = 0  # for cheap_cost


def measure(case: Case, clone: str | None = None) -> list[float]:
    """The figures that HEADER names."""
    python = f"{clone}/.venv/bin/python" if clone else sys.executable
    script = f"{clone}/scripts/benchmarks/programs/peak_memory.py" if clone else "peak_memory.py"
    with tempfile.TemporaryDirectory() as out:
        flags, variables = [*case.flags, "--out", out, "--no-plot"], os.environ | {"DIMENSION": str(case.dimension)}
        began = time.perf_counter()
        root, *others = program(case.launcher, script, *flags, python=python, env=variables)["ranks"]
        wall = time.perf_counter() - began
        (run,) = json.loads(Path(out, "summary.json").read_text())["runs"]
    other = statistics.median([rank["peak"] for rank in others] or [0])
    loop = run["loop_seconds"]
    return [loop / run["iterations"], wall - loop, root["peak"], root["iterating"], other]


def compare(name: str, repeats: int, cases: dict[str, Case]) -> Rows:
    """With another version, each figure is followed by its ratio to that one's."""
    clones = [None, os.path.abspath(os.environ[EARLIER])] if os.environ.get(EARLIER) else [None]
    for size, case in cases.items():
        # A size has all its turns together, or one version would always follow the clean-up after a larger run.
        figures = np.median([[measure(case, clone) for clone in clones] for _ in range(repeats)], axis=0)
        cells = []
        for show, (ours, *theirs) in zip([duration] * 2 + [megabytes] * 3, figures.T, strict=True):
            cells.append(show(ours) + "".join(f" ({ours / each:.2f})" for each in theirs) if ours else "-")
        yield [name, size, *cells]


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
            cases[f"{count:,} ({megabytes(X.nbytes)})"] = Case(mpiexec(4), flags)
        yield from compare("rows of 50 features, 4 ranks", min(repeats, 3), cases)


def sparse(repeats: int) -> Rows:
    """sparse logistic regression from a LIBSVM file, to --tol 1e-6"""
    with tempfile.TemporaryDirectory() as folder:
        cases = {}
        for count in (50_000, 500_000):
            write_libsvm(path := Path(folder, f"{count}.svm"), count, count // 10)
            flags = ["--problem", "logistic", "--data", path, "--l2", 1e-4, "--method", "auto"]
            cases[f"{count:,} x {count // 10:,} ({megabytes(path.stat().st_size)})"] = Case(mpiexec(4), flags)
        yield from compare("sparse logistic, `auto`, 4 ranks", min(repeats, 3), cases)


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
        "dimension, 2 ranks", min(repeats, 3), {f"{d:,}": Case(mpiexec(2), flags, d) for d in (10**5, 10**6)}
    )


def iterations(repeats: int) -> Rows:
    """more iterations"""
    yield from compare(
        "iterations, 2 ranks", min(repeats, 3), {f"{k:,}": Case(mpiexec(2), exactly(k)) for k in (10**5, 10**6)}
    )


def ranks(repeats: int) -> Rows:
    """the paper's problem on up to 200 ranks"""
    yield from compare("ranks", min(repeats, 3), {str(n): Case(mpiexec(n), exactly(200)) for n in (20, 200)})


def nodes(repeats: int) -> Rows:
    """the paper's problem on up to 100,000 nodes in process"""
    cases = {f"{n:,}": Case([], ["-n", n, "--engine", "local", *exactly(50)]) for n in (10**4, 10**5)}
    yield from compare("nodes in process", min(repeats, 3), cases)


def million(repeats: int) -> Rows:
    """auto on a million nodes in process, once. It needs 9 GB"""
    flags = ["-n", 10**6, "--engine", "local", "--method", "auto", *exactly(10)]
    yield from compare("nodes in process, `auto`", 1, {"1,000,000": Case([], flags)})


def methods(repeats: int) -> Rows:
    """our side of the comparisons with other programs, to set beside another version"""
    for method, n, count in ("tracking", 2, 200_000), ("tracking", 8, 5000), ("tracking", 30, 1000), ("auto", 30, 500):
        case = Case(mpiexec(n), ["--method", method, *exactly(count)])
        yield from compare(f"ranks, `{method}`", repeats, {str(n): case})
    case = Case([], ["-n", 100, "--engine", "local", "--method", "nids", *exactly(10_000)])
    yield from compare("nodes in process, `nids`", repeats, {"100": case})


PARTS = (rows, sparse, dimension, iterations, ranks, nodes, million, methods)
