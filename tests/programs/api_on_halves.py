"""Solve two problems at once, on two halves of the world, amid the user's own messages."""

import networkx as nx
import numpy as np
from costs import Bounded

import dsg_mpi

world = dsg_mpi.world()
comm = world.Split(world.rank % 2)
pending = comm.irecv(source=1 - comm.rank)
cost = Bounded(world.rank, world.size)

try:
    dsg_mpi.solve(cost, nx.path_graph(3), comm=comm)
    raise SystemExit("a graph of the wrong size was accepted")
except dsg_mpi.InputError as error:
    assert "3 nodes" in str(error)

result = dsg_mpi.solve(cost, nx.path_graph(2) if comm.rank == 0 else None, comm=comm, tol=1e-9, start=[9, 9, 9])
np.testing.assert_allclose(result.solution, [6 / 4, 14 / 6][world.rank % 2], rtol=1e-9)
assert (result.iterates is not None) == bool(result.history) == (comm.rank == 0)
comm.send("mine", 1 - comm.rank)
assert pending.wait() == "mine"
print("solved")
