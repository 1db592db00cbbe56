"""Rows per second in training a PyTorch model on two ranks, against DistributedDataParallel."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Rows, medians, mpiexec, product, program

HEADER = ("model", "method", "rows per second", "DistributedDataParallel", "ratio")
NETWORKS = Path(__file__).parents[2] / "examples/networks.py"
METHODS = ("momentum-tracking", "dsgd")  # the default, and the one that sends as much as its rival
ROWS, BATCH = 12_800, 32
EPOCHS = {"dense": 8, "convolutional": 3}


def ours(data: Path, name: str, method: str) -> float:
    """The history is recorded, but the measures, which read all rows, are left to the end."""
    flags = ["--problem", "softmax", "--data", data, "--model", f"{NETWORKS}:{name}", "--graph", "complete"]
    flags += ["--method", f"{method}@schedule=cosine", "--epochs", EPOCHS[name], "--batch-size", BATCH]
    run = product(mpiexec(2), *flags, "--measure-every", 10**6, "--no-checkpoint")
    if run["status"] != "max_iterations":
        raise RuntimeError(f"{method} ended as {run['status']}")
    return run["rows"] / run["loop_seconds"]


def theirs(data: Path, name: str) -> float:
    run = program(mpiexec(2), "ddp.py", data, f"{NETWORKS}:{name}", EPOCHS[name], BATCH)
    return run["rows"] / run["loop_seconds"]


def training(repeats: int) -> Rows:
    """rows per second with a PyTorch model, against DistributedDataParallel"""
    random = np.random.default_rng(0)
    y = random.integers(10, size=ROWS)
    X = 0.05 * random.random((10, 784))[y] + 0.5 * random.random((ROWS, 784))  # noisy images, 28 by 28
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "images.npz"), X=X, y=y)
        for name in EPOCHS:
            contenders = [partial(ours, data, name, method) for method in METHODS]
            *rates, rival = medians(repeats, *contenders, partial(theirs, data, name))
            for method, rate in zip(METHODS, rates, strict=True):
                yield [f"`{name}`", f"`{method}`", f"{rate:,.0f}", f"{rival:,.0f}", f"{rate / rival:.2f}"]


PARTS = (training,)
