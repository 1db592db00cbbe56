"""The problem of tvopt's example "distributed, online linear regression", against a dense form and tvopt itself.

Fifteen nodes each see a cosine through a gain of their own, and make five iterations of step 0.2 per sample.
"""

import networkx as nx
import numpy as np
import pytest

import dsg_mpi

NODES, SAMPLES, EVERY, STEP = 15, 100, 5, 0.2
RNG = np.random.default_rng(0)
GRAPH = nx.connected_watts_strogatz_graph(NODES, 4, 0.5, seed=0)
GAINS, START = RNG.uniform(0, 2, NODES), RNG.normal(scale=100, size=NODES)
READINGS = np.outer(np.cos(0.2 * np.arange(SAMPLES)), GAINS) + RNG.normal(scale=1e-5, size=(SAMPLES, NODES))


class Sensor:
    def __init__(self, node, size=NODES):
        self.node = node

    def at(self, t):
        gain = GAINS[self.node]
        return dsg_mpi.quadratic_cost([[gain**2]], [READINGS[t, self.node] / gain])


def by_change_every():
    """Return DGD's iterates at the end of each sample."""
    seen, costs = [], list(map(Sensor, range(NODES)))
    options = {"method": "dgd", "step": STEP, "weights": "metropolis", "start": START[:, None], "observer": False}
    schedule = {"change_every": EVERY, "callback": lambda view: seen.append(view.iterates[:, 0])}
    dsg_mpi.simulate(costs, GRAPH, **options, **schedule, callback_every=EVERY)
    return np.array(seen[1:])


def test_the_iterates_equal_the_dense_form():
    W = np.zeros((NODES, NODES))
    for i, j in GRAPH.edges:
        W[i, j] = W[j, i] = 1 / (1 + max(GRAPH.degree[i], GRAPH.degree[j]))
    W += np.diag(1 - W.sum(axis=1))
    x = START
    for readings, ours in zip(READINGS, by_change_every(), strict=True):
        for _ in range(EVERY):
            x = W @ x - STEP * GAINS * (GAINS * x - readings)
        np.testing.assert_allclose(ours, x, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_the_iterates_equal_tvopts():
    pytest.importorskip("tvopt", reason="tvopt is under the GPL, and is not installed with the tests")
    from tvopt import costs, distributed_solvers, networks

    network, x = networks.Network(nx.to_numpy_array(GRAPH, range(NODES))), START
    for readings, ours in zip(READINGS, by_change_every(), strict=True):
        cost = costs.SeparableCost(list(map(costs.LinearRegression, GAINS, readings)))
        x = distributed_solvers.dpgm({"f": cost, "network": network}, STEP, x_0=x, num_iter=EVERY)
        np.testing.assert_allclose(ours, np.ravel(x), rtol=0, atol=1e-12)
