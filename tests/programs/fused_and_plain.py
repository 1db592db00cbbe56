"""On four ranks, run steps in both forms. Print for each case how many ranks fused it, and how far the forms differ."""

import json
import random
from dataclasses import dataclass

import networkx as nx
import numpy as np

import dsg_mpi

comm = dsg_mpi.world()

from dsg_mpi.core.options.method_names import METHODS  # noqa: E402
from dsg_mpi.runtime.fusion import choose  # noqa: E402
from dsg_mpi.runtime.solver import solver  # noqa: E402

chosen, fused_step = [], choose.fused_step
solver.fused_step = lambda *arguments: chosen.append(fused_step(*arguments)) or chosen[-1]


@dataclass
class Registers(dsg_mpi.State):
    a: np.ndarray
    b: np.ndarray


class Random(dsg_mpi.Method):
    """A seeded sequence of the things that a step may do. Each keeps its vectors bounded."""

    name = "random"

    def __init__(self, seed):
        self.seed = seed

    def init(self, node, x):
        g = node.gradient(x) / 1000
        return Registers(g, 1.0, x + 1, g)

    def step(self, node, state):
        rng, vectors, c = random.Random(self.seed), [state.x, state.a, state.b], state.sigma
        for kind in ["mix", *rng.choices(["sum", "sum", "scale", "dot", "gradient", "mix", "links", "overlap"], k=12)]:
            u, v = rng.choice(vectors), rng.choice(vectors)
            if kind == "sum":
                vectors.append(rng.choice([(u + v) / 2, 0.5 * u - v * 0.5, -u]))
            elif kind == "scale":
                vectors.append(c * u - (1 - c) * v)
            elif kind == "dot":
                c = node.clip(1 / (1 + abs(node.dot(u, v)) + node.norm(u)), 0.1, 0.9)
            elif kind == "gradient":
                vectors.append(node.gradient(u) / 1000)
            elif kind == "mix":
                *mixed, c = node.mix(u, v, c)
                vectors += mixed
            elif kind == "links":
                far, number = node.exchange(u, c)
                vectors.append(v / 2 + node.sum_links(node.weights * np.maximum(number.theirs, 0.3) * far.theirs))
                c = node.where(node.total_links(number.theirs - number.mine) > 1e-3, c, 1 - c / 2)
            else:
                node.send(u)
                vectors += [node.gradient(v + v) / 2000, node.disagreement()]
        state.x, state.a, state.b, state.sigma = (state.x + vectors[-1] + state.a) / 3, rng.choice(vectors), state.x, c


def compare(method, graph, d):
    cost, results = dsg_mpi.paper_cost(comm.rank, dimension=d), []
    chosen.clear()
    for fuse in (True, False):
        results.append(dsg_mpi.solve(cost, graph, comm=comm, method=method, iterations=12, tol=0, fuse=fuse))
    ranks = comm.allreduce(sum(step is not None for step in chosen))
    if comm.rank:
        return None
    counts = [(each.rounds, each.traffic.messages, each.traffic.bytes) for each in results]
    pairs = [[each.iterates for each in results], [each.node_steps for each in results]]
    apart = max(np.abs(ours - plain).max() / np.abs(plain).max() for ours, plain in pairs)
    return {"ranks": ranks, "apart": apart, "same_traffic": counts[0] == counts[1]}


star, kite = nx.star_graph(3), nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
cases = {f"{name}, d = {d}": compare(name, kite, d) for name in METHODS if "centralized" not in name for d in (1, 3)}
cases["one-way"] = compare("robust-tracking", nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]), 3)
cases["a user's"] = compare(Random(0), kite, 3)
choose.MOST_LINKS = 2
cases["hub left out"] = compare("auto", star, 3)
choose.MOST_LINKS, Random.fusible = 64, True
cases |= {f"random {seed}": compare(Random(seed), kite, 1 + seed % 4) for seed in range(40)}
if comm.rank == 0:
    print(json.dumps(cases))
