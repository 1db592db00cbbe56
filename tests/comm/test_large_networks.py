"""The local engine's way with large networks, forced on small ones, against its plain way and dense forms."""

import random
import threading
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from coupled_cases import random_problem
from oracles import FORMS, Dense, assert_close, first

import dsg_mpi
from dsg_mpi import paper_cost, simulate
from dsg_mpi.comm.network import local_chunked as pieces
from dsg_mpi.comm.network import networks
from dsg_mpi.core import parallel
from dsg_mpi.core.seeds import Stream
from dsg_mpi.graphs.build import build_topology
from dsg_mpi.graphs.families import generate
from dsg_mpi.methods.auto import Auto
from dsg_mpi.problems.costs import quadratic
from dsg_mpi.problems.costs.quadratic import Quadratic, paper_costs
from dsg_mpi.problems.oracle import CostOracle

P = Dense.random(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=0))


@pytest.fixture(params=[0, 1000], ids=["reordered", "in order"])
def cut_up(monkeypatch, request):
    """Call it, and from then on any network goes in pieces of a few links."""

    def begin():
        for name in ("LARGE", "LEAST_DEGREE", "LEAST_DIMENSION"):
            monkeypatch.setattr(networks, name, 1)
        monkeypatch.setattr(pieces, "CACHED", 0)
        monkeypatch.setattr(pieces, "MANY_CHUNKS", 6)
        monkeypatch.setattr(pieces, "CLOSER", request.param)
        monkeypatch.setattr(pieces, "CHUNK_LINKS", 7)

    return begin


def node_on(graph, n, dimension=3):
    topology = build_topology([generate(graph, n, seed=0)], "paper")
    oracle = CostOracle(paper_costs(range(n), dimension=dimension, seed=0), stacked=True)
    return networks.local_node(topology.view(range(n)), oracle)


def test_pieces_reach_the_dense_forms(cut_up):
    cut_up()
    options = {"graph": P.graph, "weights": P.W, "engine": "local", "iterations": 12, "tol": 0, "progress": "off"}
    results = dsg_mpi.run(costs=list(map(Quadratic, P.A, P.b)), method=list(FORMS), **options)
    for method, form in FORMS.items():
        assert_close(results[method].iterates, first(12, form(P))[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": ["auto", "auto-newton", "dsg-balanced", "robust-balanced"]},
        {"method": ["auto", "nids", "admm"], "l1": 50.0},
        {"method": ["push-pull", "robust-tracking", "robust-balanced"], "graph": "exponential"},
        {"method": ["auto", "tracking"], "graph": "star", "dimension": 1},
        {"costs": random_problem(0)[0], "graph": "ring", "nodes": None},
    ],
)
def test_pieces_change_only_the_rounding(cut_up, options):
    options = {"nodes": 20, "engine": "local", "iterations": 25, "tol": 0, "progress": "off"} | options
    plain = dsg_mpi.run(**options)
    cut_up()
    for ours, theirs in zip(dsg_mpi.run(**options).runs, plain.runs, strict=True):
        np.testing.assert_allclose(ours.iterates, theirs.iterates, rtol=1e-9, atol=1e-9)
        assert np.array_equal(ours.traffic.links, theirs.traffic.links)


@pytest.mark.parametrize("graph", ["geometric", "exponential"])
def test_sums_over_links_equal_their_definitions(cut_up, graph):
    cut_up()
    node, rng = node_on(graph, 30), np.random.default_rng(0)
    links = node.view.incoming
    v, t, c = rng.normal(size=(30, 3)), rng.random((30, 1)), rng.random((len(links), 3))
    sent, trust = node.exchange(v, t)
    apart, least = v[links.far] - v[links.own], node.weights * np.minimum(t[links.far], t[links.own])

    def total(terms):
        return np.array([terms[links.own == i].sum(axis=0) for i in range(30)])

    def rule(w, pair):
        return w * np.minimum(pair.mine, pair.theirs)

    assert isinstance(node, pieces.ChunkedNode)
    assert_close(node.pull(sent, rule, node.weights, trust), total(least * apart))
    assert_close(node.pull(sent, c), total(c * apart))
    assert_close(node.pull(sent, c[:, :1]), total(c[:, :1] * apart))
    assert_close(node.total_links(rule, node.weights, trust), total(least))
    assert_close(node.sum_links(lambda a, c, v: a * c * v.theirs, 2.0, c, sent), total(2 * c * v[links.far]))
    assert_close(node.sum_links(sent.theirs - sent.mine), total(apart))
    (agreed,) = node.exchange(np.tile(v[0], (30, 1)))
    assert not node.pull(agreed, c[:, :1]).any()


@pytest.mark.slow
def test_auto_stays_at_the_optimum_for_any_number_of_threads(cut_up, monkeypatch):
    cut_up()
    costs, found = [paper_cost(node) for node in range(10)], []
    for cores in (1, 3):
        monkeypatch.setattr(parallel, "usable_cores", lambda cores=cores: range(cores))
        found.append(simulate(costs, "ring", method="auto", iterations=450, tol=0))
    assert np.array_equal(found[0].iterates, found[1].iterates)
    assert found[0].history["relative_error"][350:].max() < 1e-13


def test_auto_makes_no_array_of_links_by_d():
    node = node_on("complete", 600, dimension=20)
    method = Auto()
    with np.errstate(all="ignore"):
        state = method.init(node, np.zeros((600, 20)))
        tracemalloc.start()
        method.step(node, state)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(node.weights) * 20 * 8 / 4


def test_an_error_in_another_thread_is_raised(monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: range(2))
    both = threading.Barrier(2, timeout=60)

    def work(piece):
        both.wait()
        if threading.current_thread() is not threading.main_thread():
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        parallel.for_each(work, [0, 1])


def test_costs_drawn_together_are_those_drawn_alone(monkeypatch):
    monkeypatch.setattr(quadratic, "PIECE", 40)
    costs, x = paper_costs(range(3, 33), dimension=4, seed=5), np.random.default_rng(0).normal(size=(30, 4))
    for node, cost in enumerate(costs, 3):
        alone, draw = paper_cost(node, dimension=4, seed=5), random.Random(f"5 {Stream.COST.value} {node}").random
        assert np.array_equal(cost.A, alone.A) and cost.b.tolist() == [1 + 30 * draw() for _ in range(4)]
        assert_close(np.array([cost.convexity, cost.lipschitz]), np.linalg.eigvalsh(cost.A)[[0, -1]])
    for some in (costs, costs[:20], costs[5:], costs[::-1]):
        expected = np.array([cost.gradient(row) for cost, row in zip(some, x, strict=False)])
        assert_close(Quadratic.stacked_gradient(some)(x[: len(some)]), expected)
        assert Quadratic.summed_value(some, x[0]) == pytest.approx(sum(cost.value(x[0]) for cost in some), rel=1e-13)
