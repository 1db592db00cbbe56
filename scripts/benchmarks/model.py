"""A latency and bandwidth model of an iteration: fitted, checked, and carried to sizes not run.

    seconds = compute(d) + degree · (latency + bytes / bandwidth)

compute(d) comes from a single rank. Latency and bandwidth come from bare exchanges, so the
product's two-rank runs, which the model is checked against, have no part in the fit.
"""

import math
import os
from collections.abc import Sequence
from functools import partial

import numpy as np
from namespace_hosts import missing_programs, missing_rights, namespace_hosts

from benchmarks.harness import PROGRAMS, Rows, duration, iteration_seconds, medians, mpiexec, program
from dsg_mpi import paper_cost, simulate
from dsg_mpi.graphs.families import generate

HEADER = ("model", "case", "predicted", "measured", "measured / predicted")
FITTED_AT, CHECKED_AT = (10, 300, 3000, 30_000, 300_000), (10, 1000, 10_000, 100_000)


def message_bytes(d: int) -> int:
    return 8 * (3 * d + 1)


def _count(d: int) -> int:
    return min(10_000, 10**8 // (3 * d))


def _exchange(launcher: Sequence[str], d: int) -> float:
    return program(launcher, "floor.py", _count(d), "exchange", env=os.environ | {"DIMENSION": str(d)})["seconds"]


def _dsg(launcher: Sequence[str], d: int) -> float:
    flags = ["--problem", f"{PROGRAMS}/cheap_cost.py:Diagonal", "--no-checkpoint"]
    return iteration_seconds(launcher, _count(d), *flags, env=os.environ | {"DIMENSION": str(d)})


def fit(launcher: Sequence[str], repeats: int) -> tuple[float, float]:
    """Latency, and seconds a byte, by least squares on relative errors."""
    seconds = np.array(medians(repeats, *(partial(_exchange, launcher, d) for d in FITTED_AT)))
    per_byte, latency = np.polyfit([message_bytes(d) for d in FITTED_AT], seconds, 1, w=1 / seconds)
    return latency, per_byte


def check(name: str, launcher: Sequence[str], latency: float, per_byte: float, repeats: int) -> Rows:
    yield [name, f"fit: latency {duration(latency)}, bandwidth {1e-9 / per_byte:.1f} GB/s", "", "", ""]
    for d in CHECKED_AT:
        compute, measured = medians(repeats, partial(_dsg, mpiexec(1), d), partial(_dsg, launcher, d))
        predicted = compute + latency + message_bytes(d) * per_byte
        yield [
            name,
            f"`dsg`, 2 ranks, d = {d:,}",
            duration(predicted),
            duration(measured),
            f"{measured / predicted:.2f}",
        ]


def predict(latency: float, per_byte: float, repeats: int) -> Rows:
    """The paper's problem, a core for each rank, and every link over the network that was fitted."""
    compute = medians(repeats, partial(iteration_seconds, mpiexec(1), 20_000, "--method", "auto"))[0]
    for n in (1000, 10_000):
        run = simulate([paper_cost(node) for node in range(n)], "geometric", method="auto", target_error=1e-6)
        degree = np.diff(generate("geometric", n, seed=0).starts).max()
        message = latency + run.traffic.bytes / run.traffic.messages * per_byte
        # The observer makes a reduction for each batch of errors and three for the history, of log₂ n steps each.
        reductions, k = 3, 0
        while k < run.iterations:
            reductions, k = reductions + 1, k + min(max(k // 16, 8), 256)
        total = run.iterations * (compute + degree * message) + reductions * math.log2(n) * latency
        case = f"`auto` to 1e-6, {n:,} ranks: {run.iterations:,} iterations, largest degree {degree}"
        yield ["prediction, TCP", case, f"{duration(total / run.iterations)} each, {duration(total)} in all", "-", "-"]


def model(repeats: int) -> Rows:
    """the latency and bandwidth model; its TCP half needs root, for network namespaces"""
    yield from check("shared memory", mpiexec(2), *fit(mpiexec(2), repeats), repeats)
    if obstacle := ", ".join(missing_programs()) or missing_rights():
        yield ["TCP", f"skipped: {obstacle}", "", "", ""]
        return
    with namespace_hosts(2) as hosts:
        network = fit(hosts.mpiexec(2), repeats)
        yield from check("TCP, namespace hosts", hosts.mpiexec(2), *network, repeats)
    yield from predict(*network, repeats)


PARTS = (model,)
