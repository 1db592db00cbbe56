"""PyTorch's DistributedDataParallel on gloo, over loopback. Usage, under mpiexec: ddp.py DATA MODEL EPOCHS BATCH

It is given every advantage: no DataLoader, no measuring, a warm start, and gradients that are views of its buckets.
"""

import json
import os
import runpy
import sys
import time

import numpy as np
import torch
from torch import distributed

data, model, epochs, batch = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
rank = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"])
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_num_threads(1)
distributed.init_process_group("gloo", init_method=f"file://{data}.{os.getppid()}", rank=rank, world_size=2)

with np.load(data) as file:
    X, y = torch.tensor(file["X"][rank::2], dtype=torch.float32), torch.tensor(file["y"][rank::2])
source, _, name = model.rpartition(":")
module = runpy.run_path(source)[name](X.shape[1], 10)
network = torch.nn.parallel.DistributedDataParallel(module, gradient_as_bucket_view=True, static_graph=True)
optimizer = torch.optim.SGD(network.parameters(), lr=0.05, momentum=0.9, fused=True)


def train(batches):
    for rows in batches:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(X[rows]), y[rows]).backward()
        optimizer.step()


train(torch.randperm(len(y)).split(batch)[:5])
distributed.barrier()
start = time.perf_counter()
for _ in range(epochs):
    train(torch.randperm(len(y)).split(batch))
seconds = time.perf_counter() - start
distributed.destroy_process_group()
if rank == 0:
    print(json.dumps({"rows": 2 * epochs * len(y), "loop_seconds": seconds}))
