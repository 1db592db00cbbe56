"""dsg as a minimal mpi4py loop: no reporting, stopping or counting. Arguments: instance.npz, iterations."""

import json
import sys
import time

import numpy as np
from mpi4py import MPI

comm, instance, iterations = MPI.COMM_WORLD, np.load(sys.argv[1]), int(sys.argv[2])
i, L = comm.rank, float(instance["L"])
row, A, b = instance["W"][i], instance["A"][i], instance["b"][i]
neighbours, d = [j for j in np.flatnonzero(row).tolist() if j != i], len(b)
weights, buffer, mixed = row[[i, *neighbours]], np.zeros((1 + len(neighbours), 3 * d)), np.zeros(3 * d)
requests = [comm.Recv_init(buffer[k + 1], j) for k, j in enumerate(neighbours)]
requests += [comm.Send_init(buffer[0], j) for j in neighbours]
(x, u, g), (Wx, Wu, Wg) = buffer[0].reshape(3, d), mixed.reshape(3, d)


def loop() -> None:
    sigma, s, last_Wx, last_g = 3 * L, np.zeros(d), np.zeros(d), np.zeros(d)
    start_all, wait_all = MPI.Prequest.Startall, MPI.Request.Waitall
    for _ in range(iterations):
        A.dot(x - b, g)
        start_all(requests)
        wait_all(requests)
        weights.dot(buffer, mixed)
        if ss := s.dot(s):
            sigma = min(max((s.dot(g - last_g) + sigma * (ss - s.dot(Wx - last_Wx))) / ss, 0.3 * L), 1e8)
        last_Wx, last_g = Wx.copy(), g.copy()
        new = Wx - (g + u) / sigma
        s = new - x
        x[:] = new
        np.subtract(Wu + Wg, g, u)


comm.Barrier()
start = time.perf_counter()
loop()
seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
mean = comm.allreduce(x) / comm.size
for request in requests:
    request.Free()
if i == 0:
    print(json.dumps({"seconds": seconds / iterations, "solution": mean.tolist()}))
