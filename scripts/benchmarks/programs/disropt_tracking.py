"""Time DISROPT's GradientTracking. Arguments: instance.npz, iterations, step times L, variant.

The variant "shipped" is DISROPT as it comes. "lean" is the same update through the same library
with one exchange and one gradient per iteration, in place of two of each.
"""

import json
import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

comm, instance = MPI.COMM_WORLD, np.load(sys.argv[1])
iterations, step, i = int(sys.argv[2]), float(sys.argv[3]) / float(instance["L"]), comm.rank
row, A, b = instance["W"][i], instance["A"][i], instance["b"][i][:, None]
neighbours = [j for j in np.flatnonzero(row).tolist() if j != i]
agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours, in_weights=row.tolist())
cost = QuadraticForm(Variable(len(b)), A / 2, -A @ b)
agent.set_problem(Problem(cost))
x = np.zeros_like(b)
shipped = GradientTracking(agent, x)
u = g = cost.subgradient(x)

comm.Barrier()
start = time.perf_counter()
if sys.argv[4] == "shipped":
    shipped.run(iterations=iterations, stepsize=step)
    x = shipped.get_result()
else:
    for _ in range(iterations):
        own = np.hstack([x, u])
        mixed = row[i] * own + sum(row[j] * theirs for j, theirs in agent.neighbors_exchange(own).items())
        x, last_g = mixed[:, :1] - step * u, g
        g = cost.subgradient(x)
        u = mixed[:, 1:] + g - last_g
seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
mean = comm.allreduce(x.ravel()) / comm.size
if i == 0:
    print(json.dumps({"seconds": seconds / iterations, "solution": mean.tolist()}))
