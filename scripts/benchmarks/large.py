"""`auto-newton` on large data: Fashion-MNIST against scikit-learn, and wide sparse data against `auto`."""

import csv
import gzip
import json
import os
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import PRODUCT, Rows, duration, medians, megabytes, mpiexec, output_of, program
from benchmarks.scaling import write_libsvm

HEADER = ("problem", "solver", "rounds or iterations", "objective", "time", "remark")
IMAGES = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"), "train-images-idx3-ubyte.gz")
L2 = 1e-4
GOAL = 1.01 * 0.39698702  # the optimum, as the product's reference search finds it
RANKS = 8


def fashion_command(iterations: int, *flags: Any) -> tuple[float, dict[str, Any], list[dict[str, str]]]:
    """The seconds that the whole command takes, its summary and its history."""
    problem = ["--problem", "softmax", "--data", IMAGES, "--l2", L2, "--graph", "ring", "--method", "auto-newton"]
    with tempfile.TemporaryDirectory() as out:
        rest = ["--iterations", iterations, "--tol", 0, "--no-reference", "--out", out, "--json", "--no-plot"]
        began = time.perf_counter()
        text = output_of([*mpiexec(RANKS), *PRODUCT, *problem, *rest, *flags])
        seconds = time.perf_counter() - began
        with open(Path(out, "history.csv"), newline="") as file:
            return seconds, json.loads(text)["runs"][0], list(csv.DictReader(file))


def scikit_fit(X: Any, y: Any, iterations: int) -> tuple[float, float]:
    """The seconds of the fit alone, on all cores, and its objective."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import log_loss
    from threadpoolctl import threadpool_limits

    model = LogisticRegression(C=1 / (L2 * len(y)), fit_intercept=False, tol=0, max_iter=iterations)
    with threadpool_limits(len(os.sched_getaffinity(0))), warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        model.fit(X, y)
        seconds = time.perf_counter() - began
    return seconds, log_loss(y, model.predict_proba(X)) + L2 / 2 * float(np.square(model.coef_).sum())


def scikit_iterations(X: Any, y: Any) -> int:
    """The fewest that meet the goal, to the nearest 10. It cannot be watched as it runs, so this bisects."""
    too_few, enough = 0, 320
    while scikit_fit(X, y, enough)[1] > GOAL:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 10:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if scikit_fit(X, y, middle)[1] > GOAL else (too_few, middle)
    return enough


def fashion(repeats: int) -> Rows:
    """softmax on Fashion-MNIST to 1% above the optimum; set FASHION_MNIST to the folder of its IDX files"""
    if not IMAGES.exists():
        yield ["Fashion-MNIST", "", "", "", "", f"skipped, since {IMAGES} is missing"]
        return
    history = fashion_command(249, "--measure", "objective", "--measure-every", 4)[2]
    ours = next(int(row["iteration"]) for row in history if row["objective"] and float(row["objective"]) <= GOAL)
    X = np.frombuffer(gzip.decompress(IMAGES.read_bytes()), np.uint8, offset=16).reshape(-1, 784) / 255
    y = np.frombuffer(gzip.decompress(IMAGES.with_name("train-labels-idx1-ubyte.gz").read_bytes()), np.uint8, offset=8)
    theirs, seen = scikit_iterations(X, y), {}

    def time_ours() -> float:
        seconds, seen["run"], _ = fashion_command(ours)
        return seconds

    def time_theirs() -> float:
        seconds, seen["objective"] = scikit_fit(X, y, theirs)
        return seconds

    mine, other = medians(min(repeats, 3), time_ours, time_theirs)
    figures = str(seen["run"]["rounds"]), f"{seen['run']['objective']:.4f}", duration(mine)
    yield [f"Fashion-MNIST, ring of {RANKS}", "`auto-newton`", *figures, f"the whole command, {mine / other:.2f} times"]
    yield ["", "scikit-learn's L-BFGS", str(theirs), f"{seen['objective']:.4f}", duration(other), "the fit alone"]


def features(repeats: int) -> Rows:
    """sparse logistic regression, 500,000 x 50,000, to error 1e-6"""

    def solve(path: Path, method: str) -> list[str]:
        with tempfile.TemporaryDirectory() as out:
            flags = ["--problem", "logistic", "--data", path, "--l2", L2, "--method", method, "--target-error", 1e-6]
            ranks = program(mpiexec(4), "peak_memory.py", *flags, "--out", out, "--no-plot")["ranks"]
            (run,) = json.loads(Path(out, "summary.json").read_text())["runs"]
        memory = f"the iterations; {megabytes(max(rank['iterating'] for rank in ranks))} per rank"
        return [
            f"`{method}`",
            str(run["rounds_to_target"]),
            f"{run['objective']:.4f}",
            duration(run["loop_seconds"]),
            memory,
        ]

    with tempfile.TemporaryDirectory() as folder:
        write_libsvm(path := Path(folder, "wide.svm"), 500_000, 50_000)
        for row in map(partial(solve, path), ("auto-newton", "auto")):
            yield ["sparse, 500,000 x 50,000, 4 ranks", *row]


PARTS = (fashion, features)
