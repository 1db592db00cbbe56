"""The least that a dsg iteration on two ranks could cost. Arguments: iterations, "exchange" or "all".

"all" is the bare exchange of dsg's bytes, the gradient, and one pass in place over the six
vectors of its state: x, u and ∇f, and what it keeps of the previous round.
"""

import json
import sys
import time

import numpy as np
from cheap_cost import Diagonal
from mpi4py import MPI

comm, iterations, everything = MPI.COMM_WORLD, int(sys.argv[1]), sys.argv[2] == "all"
cost = Diagonal(comm.rank, comm.size)
d = cost.dimension
mine, kept, theirs = np.ones((3, 3 * d + 1))
requests = [comm.Recv_init(theirs, 1 - comm.rank), comm.Send_init(mine, 1 - comm.rank)]


def loop(count: int) -> None:
    for _ in range(count):
        MPI.Prequest.Startall(requests)
        MPI.Request.Waitall(requests)
        if everything:
            cost.gradient(mine[:d])
            np.negative(mine, mine)
            np.negative(kept, kept)


loop(3)
comm.Barrier()
start = time.perf_counter()
loop(iterations)
seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
for request in requests:
    request.Free()
if comm.rank == 0:
    print(json.dumps({"seconds": seconds / iterations}))
