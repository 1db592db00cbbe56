"""Random streams never replay when nodes crash or join."""

from dataclasses import dataclass

import numpy as np
import pytest

import dsg_mpi

ITERATIONS = 12
pytestmark = pytest.mark.filterwarnings("ignore:recorder")


@dataclass
class Counted(dsg_mpi.State):
    k: int


def recorder(draw):
    """A method that stores the draw of iteration k in x[k]."""

    class Recorder(dsg_mpi.Method):
        name = "recorder"

        def init(self, node, x):
            return Counted(x, 1.0, node.begun)

        def step(self, node, state):
            node.mix(state.x)
            state.x = state.x + (np.arange(node.dimension) == state.k) * draw(node)
            state.k += 1

    return Recorder


def recorded(draw, engine="local", dimension=ITERATIONS, **options):
    options |= {"nodes": 4, "graph": "complete", "iterations": dimension, "reference": False, "progress": "off"}
    return dsg_mpi.run(method=recorder(draw), dimension=dimension, engine=engine, **options).runs[0].iterates


@pytest.mark.slow
def test_own_draws_are_new_after_a_crash_and_the_same_on_both_engines():
    def draw(node):
        return node.random.uniform()

    unbroken, local = recorded(draw), recorded(draw, crash="0:6")
    assert np.array_equal(local[1:, :6], unbroken[1:, :6])
    assert len({*local[1:].flat, *unbroken[0]}) == 4 * ITERATIONS
    assert np.array_equal(recorded(draw, "mpi", crash="0:6"), local, equal_nan=True)
    # A node's draws do not depend on which other node crashed.
    assert np.array_equal(recorded(draw, crash="3:6")[1:3], local[1:3])


def test_shared_draws_are_new_and_reach_a_node_that_joins():
    draws = recorded(lambda node: node.shared_random.uniform(), join="2:6")
    assert len(set(draws[0])) == ITERATIONS
    assert (draws[:, 6:] == draws[0, 6:]).all()


@pytest.mark.parametrize("impairment", ["packet_loss", "link_failure"])
def test_the_pattern_of_faults_does_not_repeat(impairment):
    def arrivals(node):
        return node.total_links(1.0 * (node.weights > 0))

    # Node 3 returns at iteration 40, so the network then is the one that the run began with.
    seen = recorded(arrivals, dimension=70, crash="3:30", join="3:40", **{impairment: 0.5})[:3]
    assert np.mean(seen[:, :30] == seen[:, 40:]) < 0.6  # Independent counts of 3 links agree 31% of the time.
