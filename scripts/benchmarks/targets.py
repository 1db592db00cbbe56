"""The product against peers and against floors, each with its target."""

import math
import os
import statistics
import sys
import tempfile
import time
from functools import partial

import numpy as np

from benchmarks.harness import (
    PRODUCT,
    PROGRAMS,
    Rows,
    duration,
    iteration_seconds,
    medians,
    megabytes,
    mpiexec,
    output_of,
    paper_instance,
    product,
    program,
    require_same_iterates,
    saved_instance,
    seconds_until,
)
from dsg_mpi import load, paper_cost, simulate

HEADER = ("measure", "dsg-mpi", "against", "theirs", "ratio", "target")
OUR_ITERATIONS = {2: 50_000, 8: 5000, 30: 2000}
PEER_ITERATIONS = {2: 1000, 8: 200, 30: 50}


def faster(measure: str, ours: float, rival: str, theirs: float, target: float | None) -> list[str]:
    verdict = f"at least {target:g}: {'met' if theirs / ours >= target else 'MISSED'}" if target else ""
    return [measure, duration(ours), rival, duration(theirs), f"{theirs / ours:,.0f} times faster", verdict]


def within(measure: str, ours: float, rival: str, theirs: float, target: float | None, show=duration) -> list[str]:
    verdict = f"at most {target:g}: {'met' if ours / theirs <= target else 'MISSED'}" if target else ""
    return [measure, show(ours), rival, show(theirs), f"{ours / theirs:.2f} times", verdict]


def disropt_seconds(n: int, variant: str, step: float = 1 / 3) -> float:
    """Time an iteration of DISROPT, and check that it reaches the product's iterates."""
    count = PEER_ITERATIONS[n]
    with saved_instance(n) as instance:
        theirs = program(mpiexec(n), "disropt_tracking.py", instance, count, step, variant)
    costs = [paper_cost(node) for node in range(n)]
    ours = simulate(costs, "geometric", method="tracking", step=f"{step!r}/L", iterations=count, tol=0)
    require_same_iterates(ours.solution, theirs["solution"], "DISROPT")
    return theirs["seconds"]


def disropt(repeats: int) -> Rows:
    """tracking against DISROPT's GradientTracking"""
    for n, target in ((2, 70), (8, 50), (30, 50)):
        ours, shipped, lean = medians(
            repeats,
            partial(iteration_seconds, mpiexec(n), OUR_ITERATIONS[n], "--method", "tracking"),
            partial(disropt_seconds, n, "shipped"),
            partial(disropt_seconds, n, "lean"),
        )
        yield faster(f"`tracking`, an iteration, {n} ranks", ours, "DISROPT", shipped, target)
        yield faster("the same", ours, "DISROPT cut to one exchange and one gradient", lean, None)


def minimal(repeats: int) -> Rows:
    """dsg against a minimal mpi4py loop"""
    for n, target in ((2, 1.7), (30, 1.3)):
        with saved_instance(n) as instance:
            theirs = partial(program, mpiexec(n), "minimal_dsg.py", instance)
            short = product(mpiexec(n), "--iterations", 15, "--tol", 0)
            require_same_iterates(short["solution"], theirs(15)["solution"], "the minimal loop")
            ours, plain, floor = medians(
                repeats,
                partial(iteration_seconds, mpiexec(n), OUR_ITERATIONS[n]),
                partial(iteration_seconds, mpiexec(n), OUR_ITERATIONS[n], "--no-fuse"),
                lambda n=n, theirs=theirs: theirs(OUR_ITERATIONS[n])["seconds"],
            )
        yield within(f"`dsg`, an iteration, {n} ranks", ours, "a minimal mpi4py loop", floor, target)
        yield within("the same with `--no-fuse`", plain, "a minimal mpi4py loop", floor, None)


def wide(repeats: int) -> Rows:
    """dsg in a million dimensions against the cost of its bytes"""
    environment = os.environ | {"DIMENSION": str(10**6)}
    flags = ["--problem", f"{PROGRAMS}/cheap_cost.py:Diagonal", "--no-checkpoint"]
    ours, floor = medians(
        repeats,
        lambda: iteration_seconds(mpiexec(2), 200, *flags, env=environment),
        lambda: program(mpiexec(2), "floor.py", 200, "all", env=environment)["seconds"],
    )
    yield within("`dsg`, an iteration, d = 1,000,000, 2 ranks", ours, "exchange + gradient + one pass", floor, 2)


def accuracy(repeats: int) -> Rows:
    """auto's time to error 1e-6 against DISROPT's"""
    costs = [paper_cost(node) for node in range(30)]

    def iterations(step: float) -> float:
        run = simulate(costs, "geometric", method="tracking", step=f"{step!r}/L", target_error=1e-6, iterations=30_000)
        return run.iterations_to_target or math.inf

    best = min(iterations(2 ** (k / 2)) for k in range(-16, 1))
    ours, each = medians(
        repeats,
        lambda: product(mpiexec(30), "--method", "auto", "--target-error", 1e-6)["loop_seconds"],
        partial(disropt_seconds, 30, "shipped"),
    )
    # DISROPT's iterates are tracking's, so its count is known without sitting through it.
    for name, count, target in (("the paper's step", iterations(1 / 3), 1000), ("its best step", best, 200)):
        rival = f"DISROPT at {name}: {count:,} iterations, extrapolated from {PEER_ITERATIONS[30]}"
        yield faster("`auto`, loop time to 1e-6, 30 ranks", ours, rival, count * each, target)


def start(repeats: int) -> Rows:
    """start-up time and memory against a bare launch"""
    bare = "import numpy; from mpi4py import MPI; MPI.COMM_WORLD.Barrier(); print('started', flush=True)"
    with tempfile.TemporaryDirectory() as out:
        flags = ["--tol", 0, "--out", out, "--overwrite", "--no-plot"]
        ours, floor = medians(
            repeats,
            lambda: seconds_until("dsg: started", [*PRODUCT, "-n", 30, "--iterations", 1, *flags]),
            lambda: seconds_until("started", [*mpiexec(30), sys.executable, "-c", bare]),
        )
        yield within("start to first iteration, 30 ranks", ours, "importing NumPy and mpi4py", floor, 1.5)

        def peaks(*arguments: object) -> list[float]:
            others = [rank["peak"] for rank in program(mpiexec(30), "peak_memory.py", *arguments)["ranks"][1:]]
            return [statistics.median(others), max(others)]

        turns = [[peaks("--iterations", 500, *flags), peaks()] for _ in range(repeats)]
        (ours, largest), (floor, their_largest) = np.median(turns, axis=0)
        yield within("peak memory of a rank other than 0, median", ours, "the same bare launch", floor, 1.3, megabytes)
        yield within("the same, the largest of them", largest, "the same bare launch", their_largest, 1.3, megabytes)


def demo(repeats: int) -> Rows:
    """scripts/demo.sh's run, from start to end but for its loops, against a bare launch"""

    def wall(command: list[object]) -> float:
        began = time.perf_counter()
        output_of(command)
        return time.perf_counter() - began

    def ours(*flags: str) -> float:
        methods = ["--method", "tracking,dsg,dsg-balanced,auto", "--target-error", 0.01]
        with tempfile.TemporaryDirectory() as out:
            whole = wall([*PRODUCT, "-n", 30, *methods, "--out", out, *flags])
            return whole - sum(run.loop_seconds for run in load(out).runs)

    bare = [*mpiexec(30), sys.executable, "-c", "import numpy; from mpi4py import MPI"]
    whole, plotless, floor = medians(min(repeats, 3), ours, partial(ours, "--no-plot"), partial(wall, bare))
    yield within("the demo's run outside its loops, 30 ranks", whole, "importing NumPy and mpi4py", floor, 1.3)
    yield within("the same with `--no-plot`", plotless, "importing NumPy and mpi4py", floor, None)


def tvopt(repeats: int) -> Rows:
    """nids in process against tvopt's"""
    from tvopt import costs, distributed_solvers, networks

    p, n = paper_instance(100), 100
    cost = costs.SeparableCost([costs.Quadratic(A, -A @ b) for A, b in zip(p["A"], p["b"], strict=True)])
    # tvopt averages its W with I, so 2W − I gives it the matrix that the product's nids uses.
    network = networks.Network((p["W"] > 0) - np.eye(n), weights=2 * p["W"] - np.eye(n))
    optimum = np.linalg.solve(p["A"].sum(axis=0), np.einsum("nij,nj->i", p["A"], p["b"]))

    def theirs() -> float:
        began = time.perf_counter()
        x = distributed_solvers.nids({"f": cost, "network": network}, 1 / p["L"], num_iter=1500)
        seconds = time.perf_counter() - began
        # Its first step does not mix, so only the limits can be compared.
        require_same_iterates(optimum, x[:, 0].T, "tvopt")
        return seconds / 1500

    ours = partial(iteration_seconds, [], 10_000, "-n", n, "--engine", "local", "--method", "nids")
    mine, rival = medians(repeats, ours, theirs)
    yield faster("`nids`, an iteration, 100 nodes in process", mine, "tvopt", rival, 10)


PARTS = (disropt, minimal, wide, accuracy, start, demo, tvopt)
