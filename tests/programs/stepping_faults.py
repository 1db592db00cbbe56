"""On three ranks, things go wrong around a Solver, and the program goes on. Rank 0 prints a word for each."""

import gc
from contextlib import suppress

import dsg_mpi

comm = dsg_mpi.world()
first, second = (dsg_mpi.paper_cost(comm.rank, dimension=3, seed=seed) for seed in (0, 1))
words = []

with dsg_mpi.Solver(first, "path", comm=comm, method="auto", tol=1e-6, timeout=20) as solver:
    solver.step(5000)
    with suppress(dsg_mpi.InputError):
        solver.update(dsg_mpi.paper_cost(0, dimension=9) if comm.rank == 1 else second)
    solver.step(5000)
    words.append(solver.result().status)

try:
    with dsg_mpi.Solver(first, "path", comm=comm, method="nids", step=10.0) as solver:
        while True:
            solver.step()
except dsg_mpi.RunError:
    words.append("diverged")

dsg_mpi.Solver(first, "path", comm=comm).step(5)
gc.collect()
words.append("collected")

for options in ({"impairments": dsg_mpi.Impairments(asynchronous=True)}, {"private": True}):
    with dsg_mpi.Solver(first, "path", comm=comm, method="robust-tracking", tol=1e-6, **options) as solver:
        solver.step(7)
        solver.result()
        solver.update(second)
        solver.step(5000)
        words.append(solver.result().status)

if comm.rank == 0:
    print(*words)
