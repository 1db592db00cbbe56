"""Messages of unusual shapes are mixed by W alike on every kind of node."""

import numpy as np
import pytest

import dsg_mpi
from dsg_mpi.comm.network import networks

N, D = 3, 5
W = np.array([[0.7, 0.3, 0.0], [0.3, 0.5, 0.2], [0.0, 0.2, 0.8]])
START = np.random.default_rng(0).normal(size=(N, D))
OPTIONS = {"nodes": N, "dimension": D, "graph": "path", "weights": W, "start": START, "iterations": 2}
OPTIONS |= {"reference": False, "progress": "off", "tol": 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*pieces")


def method_of(update, *, server=False):
    class Pieces(dsg_mpi.Method):
        name, centralized = "pieces", server

        def init(self, node, x):
            return dsg_mpi.State(x, 1.0)

        def step(self, node, state):
            state.x = update(node, state.x)

    return Pieces


def run(update, engine, *, server=False, **options):
    return dsg_mpi.run(method=method_of(update, server=server), engine=engine, **OPTIONS | options).runs[0]


def in_pieces():
    """The update is made in a function so that it travels to the ranks by value."""

    def update(node, x, through=None):
        """Mix x twice: whole, and then as an entry, a slice of one and a slice of three."""
        mix = through or (lambda value: node.mix(value)[0])
        x = mix(x)
        pieces = [np.expand_dims(mix(x[..., 0]), -1), mix(x[..., 1:2]), mix(x[..., 2:])]
        return np.concatenate(pieces, axis=-1) * mix(np.ones(2))[..., :1]

    return update


@pytest.mark.parametrize("impairments", [{}, {"partition": [{"start": 100, "rounds": 1}]}], ids=["clean", "impaired"])
@pytest.mark.slow
def test_mix_and_exchange(impairments):
    update = in_pieces()

    def then_together(node, x):
        x = update(node, x)
        head, number, tail = node.exchange(x[..., :3], x[..., 3], x[..., 4:])
        return x + np.concatenate([node.pull(each, node.weights) for each in (head, number, tail)], axis=-1)

    here, on_ranks = (run(then_together, engine, **impairments) for engine in ("local", "mpi"))
    for result in (here, on_ranks):
        np.testing.assert_allclose(result.iterates, np.linalg.matrix_power(W, 6) @ START, atol=1e-14)
        assert result.traffic.bytes == 2 * 4 * 8 * (5 + 1 + 1 + 3 + 2 + 5 + 6)  # with a control flag per message


def test_on_a_large_network(monkeypatch):
    monkeypatch.setattr(networks, "LARGE", 0)
    monkeypatch.setattr(networks, "LEAST_DEGREE", 0)
    np.testing.assert_allclose(run(in_pieces(), "local").iterates, np.linalg.matrix_power(W, 4) @ START)


@pytest.mark.parametrize("engine", ["local", "mpi"])
@pytest.mark.slow
def test_through_a_server(engine):
    update = in_pieces()
    result = run(lambda node, x: update(node, x + node.index, node.average), engine, server=True, start=START[0])
    np.testing.assert_allclose(result.iterates, [START[0] + 2] * N)  # Each iteration adds the mean index, 1.


def test_a_short_vector_is_not_compressed():
    def update(node, x):
        return np.concatenate(node.mix(x[..., :3], x[..., 3:]), axis=-1)

    np.testing.assert_allclose(run(update, "local", compress="float32").iterates, W @ W @ START, atol=1e-14, rtol=0)


@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_a_matrix_is_refused(engine):
    with pytest.raises(dsg_mpi.RunError, match=r"shape \(5, 5\) per node"):
        run(lambda node, x: node.mix(x[..., None] * x[..., None, :]), engine)


def test_a_shape_with_two_readings_is_refused():
    with pytest.raises(dsg_mpi.RunError, match="a number per node or one vector"):
        run(lambda node, x: node.mix(x[..., 0]), "local", dimension=N, start=None)
