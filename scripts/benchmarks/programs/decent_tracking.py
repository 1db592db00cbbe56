"""decent-bench's AugDGM, which is `atc-tracking`. Arguments: an instance's .npz, and the iterations."""

import json
import sys
import time

import networkx as nx
import numpy as np
from decent_array import interoperability as arrays
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import AugDGM
from decent_bench.costs import QuadraticCost
from decent_bench.networks import P2PNetwork

arrays.set_backend("numpy")
p, iterations = dict(np.load(sys.argv[1])), int(sys.argv[2])
costs = [QuadraticCost(arrays.from_numpy(A), arrays.from_numpy(-A @ b)) for A, b in zip(p["A"], p["b"], strict=True)]
agents = [Agent(cost) for cost in costs]
network = P2PNetwork(nx.from_numpy_array(p["W"] - np.diag(p["W"].diagonal())), agents)
network.weights = arrays.from_numpy(p["W"])
start = time.perf_counter()
AugDGM(step_size=1 / 3 / float(p["L"])).run(network, iterations)
seconds = (time.perf_counter() - start) / iterations
print(json.dumps({"seconds": seconds, "iterates": [arrays.to_numpy(agent.x).tolist() for agent in agents]}))
