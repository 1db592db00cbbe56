"""Time `dsg` on several problems, which take an iteration each in turn. Arguments: their number, and a size.

The size is the rows of 50 features on each rank, or with 0, the problem is cheap_cost's. One problem may stay in the
cache from one iteration to the next. Ten of them crowd each other out, as one of ten times the size does itself.
"""

import json
import sys
import time

import numpy as np
from cheap_cost import Diagonal
from mpi4py import MPI

from dsg_mpi.comm.network.mpi import MpiNode
from dsg_mpi.comm.watchdog import Watchdog
from dsg_mpi.graphs.build import build_topology
from dsg_mpi.graphs.families import generate
from dsg_mpi.methods.dsg import Dsg
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import LOSSES
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.oracle import CostOracle
from dsg_mpi.runtime.fusion.choose import fused_step
from dsg_mpi.runtime.solver.allocator import reuse_freed_arrays

TURNS = 30
comm, count, rows = MPI.COMM_WORLD, int(sys.argv[1]), int(sys.argv[2])
view = build_topology([generate("ring", comm.size, seed=0)], "paper").view(range(comm.rank, comm.rank + 1))
method, rng, problems = Dsg(sigma_min=10.0, sigma_max=20.0, sigma_0=10.0), np.random.default_rng(comm.rank), []
for _ in range(count):
    X = rng.random((rows, 50)) - 0.5
    ridge = LinearModel(X, X.sum(axis=1), LOSSES["ridge"](), all_rows=rows, l2_share=0.1)
    cost = ridge if rows else UserCost(Diagonal(comm.rank, comm.size), comm.rank)
    node = MpiNode(view, CostOracle([cost], stacked=False), comm, Watchdog(comm))
    reuse_freed_arrays(node.dimension)
    state = method.init(node, np.zeros(node.dimension))
    problems.append((fused_step(method, node, state) or method.step, node, state))

times = []
for _ in range(TURNS):
    start = time.perf_counter()
    for step, node, state in problems:
        step(node, state)
    times.append((time.perf_counter() - start) / count)
for _, node, _ in problems:
    node.close()
if comm.rank == 0:
    print(json.dumps({"seconds": float(np.median(times))}))
