"""What it costs to advance a Solver one iteration at a time."""

from benchmarks import targets
from benchmarks.harness import Rows, mpiexec, program
from benchmarks.targets import within

HEADER = targets.HEADER


def stepping(repeats: int) -> Rows:
    """step(1) in a Python loop against an iteration of a run, on both engines"""
    for engine, nodes, where in (("local", 8, "8 nodes in process"), ("mpi", 2, "2 ranks")):
        for method in ("dsg", "nids", "auto"):
            times = program(mpiexec(nodes) if engine == "mpi" else [], "stepping.py", engine, method, nodes, repeats)
            yield within(f"`step(1)` of `{method}`, {where}", times["step"], "an iteration of a run", times["run"], 1.5)
            yield within("the same", times["step"], "one with no observer", times["bare"], None)


PARTS = (stepping,)
