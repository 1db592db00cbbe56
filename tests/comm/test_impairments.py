"""Bad networks: what each impairment does, and which methods stay exact under it."""

import networkx as nx
import numpy as np
import pytest
from cases import P, costs
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import history, iterates, run
from oracles import Dense, assert_close

from dsg_mpi import Impairments, InputError, LinkFault, NodeFault, Partition, paper_cost, simulate
from dsg_mpi.comm.network.codecs import codec
from dsg_mpi.comm.network.faults import Outages
from dsg_mpi.core.counter_random import CounterGenerator
from dsg_mpi.core.seeds import Stream

EIGHT = [paper_cost(node) for node in range(8)]


def on_eight(method, graph="geometric", **options):
    impairments = Impairments.from_mapping(options)
    options = {name: value for name, value in options.items() if name not in Impairments.names()}
    return simulate(EIGHT, graph, method=method, impairments=impairments, **{"iterations": 20_000} | options)


@pytest.mark.slow
def test_eight_ranks_reach_1e_6_with_30_percent_of_links_down(tmp_path):
    flags = ["-n", 8, "--method", "tracking,dsg-balanced,auto", "--target-error", 1e-6]
    failing = run(tmp_path / "failing", *flags, "--link-failure", 0.3)["runs"]
    clean = run(tmp_path / "clean", *flags, "--engine", "local")["runs"]
    for bad, good in zip(failing, clean, strict=True):
        assert good["rounds_to_target"] < bad["rounds_to_target"] <= 4 * good["rounds_to_target"]
        links = bad["traffic"]["links"]
        assert sum(link["delivered"] for link in links) / bad["traffic"]["messages"] == pytest.approx(0.7, abs=0.04)
        delivered = {(link["from"], link["to"]): link["delivered"] for link in links}
        assert all(count == delivered[j, i] for (i, j), count in delivered.items())


@pytest.mark.slow
def test_under_packet_loss_robust_tracking_stops_at_the_optimum_and_tracking_does_not_stop(tmp_path):
    flags = ["-n", 8, "--method", "robust-tracking,tracking", "--packet-loss", 0.3, "--iterations", 600]
    summary = run(tmp_path, *flags, status=3)
    robust, plain = summary["runs"]
    assert (robust["status"], plain["status"]) == ("converged", "max_iterations")
    assert robust["relative_error"] < 1e-6
    assert plain["consensus_error"] < 1e-6 < 1e-3 < plain["relative_error"]  # agreed, at rest, and wrong
    assert any("tracking is not exact under packet loss" in note for note in summary["notes"])


@pytest.mark.slow
def test_no_side_of_a_partition_stops(tmp_path):
    flags = ["-n", 8, "--graph", "complete", "--method", "nids,auto", "--partition", "0:200", "--tol", 1e-6]
    for result in run(tmp_path, *flags)["runs"]:
        error = history(tmp_path, result["method"])["relative_error"]
        assert error[150] == pytest.approx(error[200], rel=1e-7)  # each side had long been at rest
        assert error[200] > 1e-2
        assert result["iterations"] > 200
        assert result["relative_error"] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--link-failure 0.3 --burst 4 --sleep 0.2 --sleep-length 3 --partition 3:4",
        "--packet-loss 0.3 --compress quantize:8",
        "--graph-sequence ring,star,path --graph-period 2 --compress top-k:5",
    ],
)
def test_both_engines_give_the_same_iterates_and_draw_the_same_faults(tmp_path, flags):
    methods = "dsg,atc-tracking,robust-tracking,dgd-diminishing,auto,dsg-balanced,robust-balanced"
    flags = ["-n", 4, "--method", methods, "--iterations", 15, "--tol", 0, *flags.split()]
    mpi, local = (run(tmp_path / engine, *flags, "--engine", engine)["runs"] for engine in ("mpi", "local"))
    for a, b in zip(mpi, local, strict=True):
        assert_close(iterates(tmp_path / "mpi")[a["method"]], iterates(tmp_path / "local")[a["method"]], 1e-6)
        assert a["traffic"]["links"] == b["traffic"]["links"]


@pytest.mark.parametrize("method", ["tracking", "nids", "dsg-balanced", "auto", "robust-tracking", "robust-balanced"])
@pytest.mark.parametrize(
    "impairment",
    [
        {"link_failure": 0.3, "burst": 10},
        {"sleep": 0.2, "sleep_length": 10},
        {"compress": "float32"},
        {"compress": "quantize:4"},
        {"compress": "top-k:30%"},
    ],
    ids=str,
)
def test_tolerated_impairments_keep_the_limit_exact(method, impairment):
    result = on_eight(method, tol=1e-9, **impairment)
    assert result.status == "converged"
    assert result.relative_error < 1e-9


@pytest.mark.parametrize(
    ("method", "graph", "impairment"),
    [
        ("push-pull", "exponential", {"link_failure": 0.3}),
        ("robust-tracking", "directed-ring", {"packet_loss": 0.3}),
        ("robust-balanced", "directed-ring", {"packet_loss": 0.3}),
        ("robust-balanced", "star", {"packet_loss": 0.3}),
        ("robust-tracking", "exponential", {"compress": "quantize:4"}),
        ("robust-tracking", "ring", {"packet_loss": 0.2, "compress": "top-k:3", "link_failure": 0.1, "sleep": 0.1}),
    ],
)
def test_impairments_compose(method, graph, impairment):
    result = on_eight(method, graph, **impairment)
    assert result.status == "converged"
    assert result.relative_error < 1e-6


def test_without_difference_coding_compression_leaves_an_error():
    with pytest.warns(UserWarning, match="without difference coding"):
        result = on_eight("tracking", compress="quantize:6", difference_coding=False, iterations=1000)
    assert result.status == "max_iterations"
    assert result.relative_error > 1e-4


@pytest.mark.slow
def test_a_sequence_of_disconnected_graphs_equals_its_dense_form(tmp_path):
    (tmp_path / "a.edges").write_text("0 1\n2 3\n")
    (tmp_path / "b.edges").write_text("1 2\n")
    p = Dense.random(nx.path_graph(4))
    flags = [*p.flags(tmp_path)[:2], "--graph-sequence", f"{tmp_path}/a.edges,{tmp_path}/b.edges", "--graph-period", 2]
    run(tmp_path / "out", *flags, "--method", "tracking", "--iterations", 15, "--tol", 0)
    matrices = [Dense(nx.Graph(edges), p.A, p.b).W for edges in ([(0, 1), (2, 3)], [(1, 2)])]
    x, u = p.zero, p.grad(p.zero)
    for k in range(15):
        W = matrices[k // 2 % 2]
        new = W @ x - u / (3 * p.L)
        x, u = new, W @ u + p.grad(new) - p.grad(x)
    assert_close(iterates(tmp_path / "out")["tracking"], x)


def test_a_sleeping_node_keeps_its_state_and_returns():
    nap = Impairments(node=[NodeFault(name=2, asleep=[(5, 100)])])
    x = {k: simulate(costs(P), P.graph, impairments=nap, iterations=k, tol=0).iterates for k in (5, 105, 106)}
    assert (x[5] == x[105]).all(axis=1).tolist() == [False, False, True, False, False]
    assert (x[105][2] != x[106][2]).all()


def test_single_links_are_set_in_toml(tmp_path):
    (tmp_path / "e.toml").write_text(
        'nodes = 3\ngraph = "path"\nmethod = "robust-tracking"\niterations = 1000\ntol = 0\nengine = "local"\n'
        "[[link]]\nbetween = [1, 0]\npacket_loss = 0.5\none_way = true\n"
        "[[partition]]\nnodes = [2]\nstart = 10\nrounds = 200\n"
    )
    links = run(tmp_path / "out", tmp_path / "e.toml")["runs"][0]["traffic"]["links"]
    delivered = {(link["from"], link["to"]): link["delivered"] for link in links}
    assert delivered == {(0, 1): 1000, (1, 0): pytest.approx(500, abs=60), (1, 2): 800, (2, 1): 800}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Impairments(link=[LinkFault(between=[0, 4], delay=0)]), "no such link"),
        (lambda: Impairments(partition=[Partition(nodes=[9], rounds=5)]), "node '9'"),
        (lambda: Impairments(link_failure=0.9, burst=2), "Raise --burst to 9"),
        (lambda: Impairments(compress="zip"), "quantize:BITS"),
    ],
)
def test_bad_impairments_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        simulate(costs(P), P.graph, impairments=make())


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", ["--delay 10", "--jitter 1 --slow-node 1:10", "--bandwidth 0.1344", "--stall 1 --stall-time 10"]
)
def test_time_impairments_cost_time_and_change_no_bit(tmp_path, flags):
    """Each makes a round take at least 10 ms; a message is 168 bytes. No upper bound is asserted."""
    common = ["-n", 2, "--method", "tracking", "--iterations", 30, "--tol", 0]
    assert run(tmp_path / "slow", *common, *flags.split())["runs"][0]["loop_seconds"] >= 0.3
    run(tmp_path / "quick", *common, "--delay", 0.001)
    assert np.array_equal(iterates(tmp_path / "slow")["tracking"], iterates(tmp_path / "quick")["tracking"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "-n 8 --stall 0.02 --stall-time 5",
        "-n 4 --graph directed-ring --packet-loss 0.2 --target-error 1e-6",
        "-n 3 --delay 1 --compress quantize:8 --link-failure 0.2 --checkpoint-every 20",
    ],
)
def test_the_asynchronous_mode_converges_and_ends_cleanly(tmp_path, flags):
    (result,) = run(tmp_path, "--method", "robust-tracking", "--asynchronous", *flags.split())["runs"]
    assert result["status"] == "converged"
    assert result["relative_error"] < 1e-6


@pytest.mark.slow
def test_an_asynchronous_node_runs_ahead_of_a_slow_neighbour_without_flooding_it(tmp_path):
    flags = [
        "-n",
        2,
        "--method",
        "robust-tracking",
        "--asynchronous",
        "--slow-node",
        "1:50",
        "--iterations",
        10,
        "--tol",
        0,
    ]
    (result,) = run(tmp_path, *flags)["runs"]
    sent = {link["from"]: link["messages"] for link in result["traffic"]["links"]}
    assert result["rounds"] > 3 * sent[1]
    assert sent[0] <= 3 * sent[1] + 3


@pytest.mark.parametrize("length", [0, 8])
def test_outages_have_the_share_and_length_asked_for(length):
    chains = Outages(CounterGenerator(1, Stream.FAILURE, np.arange(200)), np.full(200, 0.3), np.full(200, length))
    down = np.array([chains.at(clock) for clock in range(2000)])
    assert down.mean() == pytest.approx(0.3, abs=0.01)
    assert down.sum() / (down[1:] & ~down[:-1]).sum() == pytest.approx(length or 1 / 0.7, rel=0.03)
    assert abs(np.corrcoef(down[:, :-1].ravel(), down[:, 1:].ravel())[0, 1]) < 0.02


@settings(derandomize=True, deadline=None, max_examples=60)
@given(width=st.integers(2, 300), bits=st.integers(2, 16), k=st.integers(1, 300), exponent=st.integers(-20, 20))
def test_codecs_keep_their_size_and_their_accuracy(width, bits, k, exponent):
    rows = np.random.default_rng(width).normal(size=(3, width)) * 10.0**exponent * [[0], [1], [1]]
    largest, k = abs(rows).max(axis=1, keepdims=True), min(k, width)
    top = np.where(abs(rows) >= np.sort(abs(rows), axis=1)[:, [-k]], rows, 0)
    for name, size, expected, error in (
        ("float32", 4 * width, rows, 1e-7),
        (f"quantize:{bits}", 8 + -(-width * bits // 8), rows, 1.000001 / (2**bits - 2)),
        (f"top-k:{k}", k * (5 if width <= 256 else 6), top, 1e-7),
    ):
        coder = codec(name, width)
        data = coder.encode(rows)
        assert data.shape == (3, size) == (3, coder.size)
        assert (abs(coder.decode(data) - expected) <= error * largest).all()
