"""Locate a source from sensors' bearings, inside your own mpi4py program.

Run it with: mpiexec -n 6 python examples/own_script.py
"""

import networkx as nx
import numpy as np

import dsg_mpi

SOURCE = np.array([2.0, -1.0])


class Bearing:
    """Half the squared distance from x to the line along which one sensor sees the source."""

    dimension = 2

    def __init__(self, rank: int, size: int) -> None:
        angle = np.pi * rank / size
        self.position = 10 * np.array([np.cos(angle), np.sin(angle)])
        seen = SOURCE + np.random.default_rng(rank).normal(scale=0.05, size=2) - self.position
        self.normal = np.array([-seen[1], seen[0]]) / np.linalg.norm(seen)

    def value(self, x: np.ndarray) -> float:
        return self.normal.dot(x - self.position) ** 2 / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.normal.dot(x - self.position) * self.normal


comm = dsg_mpi.world()  # or any communicator of your own
result = dsg_mpi.solve(Bearing(comm.rank, comm.size), nx.cycle_graph(comm.size), comm=comm, method="auto")
if comm.rank == 0:
    print(f"{result.status} after {result.rounds} rounds: the source is at {result.solution.round(2)}")
