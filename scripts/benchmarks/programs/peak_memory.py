"""Run `dsg-mpi` with the arguments given, or with none only import NumPy and mpi4py. Print each rank's memory.

"peak" is the most that was resident; "iterating" is what was resident as the loop ended.
"""

import sys
from pathlib import Path


def resident(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


iterating = 0
if sys.argv[1:]:
    from dsg_mpi.app.cli.main import main
    from dsg_mpi.launch.threads import limit_threads

    limit_threads()  # before NumPy loads, as in the command; afterwards it takes a search of every library
    from dsg_mpi.runtime.solver.solver import Solver

    def run_and_look(self: Solver, *arguments: object, run=Solver.advance, **options: object) -> None:
        global iterating
        run(self, *arguments, **options)
        iterating = resident("VmRSS")

    Solver.advance = run_and_look
    if status := main(["run", *sys.argv[1:]]):
        sys.exit(status)
else:
    import numpy  # noqa: F401
    from mpi4py import MPI

sizes = [{"peak": resident("VmHWM"), "iterating": iterating}]
if "mpi4py.MPI" in sys.modules:
    from mpi4py import MPI

    sizes = MPI.COMM_WORLD.gather(sizes[0])
if sizes:
    print(str({"ranks": sizes}).replace("'", '"'))
