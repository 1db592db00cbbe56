"""Run dsg through the Python API, and save x, u and σ of every iteration. Arguments: a folder."""

import sys
from pathlib import Path

import networkx as nx
import numpy as np

import dsg_mpi
from dsg_mpi.methods.dsg import Dsg
from dsg_mpi.problems.costs.quadratic import Quadratic

folder, comm, states = Path(sys.argv[1]), dsg_mpi.world(), []


class Recording(Dsg):
    def step(self, node, state):
        super().step(node, state)
        states.append([state.x, state.u, np.full_like(state.x, state.sigma)])


costs = np.load(folder / "costs.npz")
graph = nx.read_edgelist(folder / "graph.edges", nodetype=int)
cost = Quadratic(costs["A"][comm.rank], costs["b"][comm.rank])
dsg_mpi.solve(cost, graph, comm=comm, method=Recording, iterations=200, tol=0)
np.save(folder / f"states-{comm.rank}.npy", states)
