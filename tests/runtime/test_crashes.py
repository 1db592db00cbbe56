"""--crash and --join: against dense forms and closed forms, on both engines."""

import json
import sys

import networkx as nx
import numpy as np
import pytest
from cases import costs
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import ROOT, assert_refused, dsg, history, iterates, run
from oracles import Dense, assert_close
from resuming import resume
from sklearn.linear_model import Lasso

import dsg_mpi
from dsg_mpi import InputError
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.methods import built_in

sys.path.append(str(ROOT / "scripts"))
import recovery

OWN = ROOT / "tests/programs/methods.py"
# A triangle with a tail of two at each of two corners.
P = Dense.random(nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (1, 5), (5, 6)]))
EXACT = [name for name in METHODS if built_in(name).exact and not built_in(name).centralized]
EXACT.remove("dsg-printed")  # which diverges here without any death


def local(p=P, **options):
    return dsg_mpi.run(costs=costs(p), graph=p.graph, engine="local", progress="off", **options)


def optimum(p, nodes):
    nodes = [int(node) for node in nodes]
    return np.linalg.solve(p.A[nodes].sum(0), np.einsum("nij,nj->i", p.A[nodes], p.b[nodes]))


def assert_at(found, wanted, tolerance=1e-5):
    assert np.linalg.norm(found - wanted, axis=-1).max() <= tolerance * np.linalg.norm(wanted)


def tracking(p, nodes, x, alpha):
    """The iterates on these nodes, each of which has taken over its weights for the others."""
    W = p.W[np.ix_(nodes, nodes)]
    W = W + np.diag(1 - W.sum(1))

    def grad(x):
        return np.einsum("nij,nj->ni", p.A[nodes], x - p.b[nodes])

    u = grad(x)
    while True:
        yield x
        new = W @ x - alpha * u
        x, u = new, W @ u + grad(new) - grad(x)


@pytest.mark.parametrize("engine", ["local", "mpi"])
@pytest.mark.slow
def test_a_node_goes_on_until_it_learns_of_the_failure_and_then_starts_afresh(engine, tmp_path):
    flags = ["--method", "tracking", "--step", 0.002, "--crash", "4:10", "--iterations", 25, "--tol", 0]
    (result,) = run(tmp_path / "out", *P.flags(tmp_path), *flags, "--engine", engine)["runs"]

    steps = tracking(P, list(range(7)), P.zero, 0.002)
    unbroken, hops, left = [next(steps) for _ in range(20)], nx.shortest_path_length(P.graph, 4), [0, 1, 2, 3, 5, 6]
    steps = tracking(P, left, np.array([unbroken[10 + hops[node] - 1][node] for node in left]), 0.002)
    expected = np.array([next(steps) for _ in range(16)])
    found, curves, best = (
        iterates(tmp_path / "out")["tracking"],
        history(tmp_path / "out", "tracking"),
        optimum(P, left),
    )
    assert_close(found[left], expected[-1])
    assert np.isnan(found[4]).all()
    assert_close(np.array(result["solution"]), expected[-1].mean(0))
    assert result["survivors"] == [*map(str, left)]
    errors = np.linalg.norm(expected[1:] - best, axis=2).mean(1) / np.linalg.norm(best)
    assert_close(curves["relative_error"], np.r_[P.error(np.array(unbroken[:11])), errors])
    # Node 6 makes four more rounds before it hears. The flood takes one more than the new diameter.
    assert curves["rounds"].tolist() == [*range(11), *range(11 + 4 + 5, 26 + 4 + 5)]
    assert (result["rounds"], curves["bytes"][-1]) == (34, result["traffic"]["bytes"])
    sent = {(link["from"], link["to"]): link["messages"] for link in result["traffic"]["links"]}
    assert (sent[4, 3], sent[3, 4], sent[6, 5]) == (10, 11, 10 + 5 + 5 + 15)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*EXACT, f"{OWN}:Every@period=3"])
def test_every_exact_method_reaches_the_survivors_optimum(method):
    (result,) = local(method=method, crash={0: 15, 6: 30}, target_error=1e-7).runs
    assert (result.status, result.survivors) == ("converged", [*"12345"])
    assert_at(result.iterates[1:6], optimum(P, range(1, 6)), 1e-6)
    assert_at(result.optimum, optimum(P, range(1, 6)), 1e-12)
    assert result.iterations_to_target > 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--method", f"auto,atc-tracking,proxskip,auto-newton,opapc,{OWN}:Every@period=3"],
        [*("--method", "tracking,auto-newton", "--link-failure", 0.2, "--sleep", 0.1), "--partition", "30:10:5,6"],
        ["--method", "robust-tracking", "--packet-loss", 0.2, "--compress", "top-k:3", "--measure", "objective"],
    ],
    ids=["clean", "failing", "lossy"],
)
def test_both_engines_agree_on_iterates_and_traffic(flags, tmp_path):
    flags = [*P.flags(tmp_path), *flags, "--iterations", 40, "--tol", 0]
    flags += ["--crash", "2:6,0:6", "--crash", "3:12", "--join", "2:20,4:9"]  # splits, a lone node, and a merger
    ranks, here = (run(tmp_path / engine, *flags, "--engine", engine)["runs"] for engine in ("mpi", "local"))
    for a, b in zip(ranks, here, strict=True):
        name = a["method"]
        np.testing.assert_allclose(*(iterates(tmp_path / e)[name] for e in ("mpi", "local")), rtol=1e-6, atol=1e-9)
        assert (a["rounds"], a["traffic"]["links"]) == (b["rounds"], b["traffic"]["links"])
        assert [part["nodes"] for part in a["parts"]] == [[*"1256"], ["4"]]
        for column in ("iteration", "rounds", "bytes"):
            assert np.array_equal(*(history(tmp_path / e, name)[column] for e in ("mpi", "local")))


def test_a_node_keeps_its_number():
    flags = {"dimension": 3, "nodes": 4, "graph": "ring", "iterations": 9, "tol": 0, "progress": "off"}
    (result,) = dsg_mpi.run(method=f"{OWN}:Drawing", crash="0:0", engine="local", **flags).runs
    assert result.iterates[1:, 2].tolist() == [9, 18, 27]


@pytest.mark.slow
def test_long_messages_that_nobody_receives_hold_no_rank_up(tmp_path):
    flags = ["-n", 4, "--graph", "ring", "--problem", f"{ROOT}/tests/programs/costs.py:RemembersWide"]
    (result,) = run(tmp_path, *flags, "--method", "dsg", "--crash", "0:5", "--no-checkpoint")["runs"]
    assert result["solution"] == pytest.approx([20 / 9] * 50_000, rel=1e-5)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.lists(st.tuples(st.integers(1, 7), st.integers(0, 30)), max_size=6, unique=True))
def test_each_part_finds_its_own_optimum_whatever_the_changes(seed, changes):
    p = Dense.random(nx.connected_watts_strogatz_graph(8, 2 + 2 * (seed % 2), 0.4, seed=seed), seed=seed)
    alive, crash, join = set(range(8)), [], []
    for node, iteration in sorted(changes):
        (crash if node in alive else join).append((node, iteration))
        alive ^= {node}
    (result,) = local(p, method="auto", crash=crash, join=join, tol=1e-8).runs
    parts = sorted(map(sorted, nx.connected_components(p.graph.subgraph(alive))))
    assert result.status == ("converged" if len(parts) == 1 else "split")
    assert_close(result.solution, result.iterates[sorted(alive)].mean(0))
    for nodes in parts:
        assert_at(result.iterates[nodes], optimum(p, nodes))
    assert result.history["iteration"].tolist() == list(range(result.iterations + 1))
    assert all((np.diff(result.history[name]) >= 0).all() for name in ("rounds", "bytes", "gradients", "seconds"))
    assert result.history["bytes"][-1] == result.traffic.bytes == result.traffic.links[:, 3].sum()


@pytest.mark.slow
def test_a_split_network_reports_each_part_and_no_one_answer(tmp_path):
    done = dsg("run", *P.flags(tmp_path), "--method", "auto", "--crash", "2:10", "--engine", "local", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "split into 2 parts" in done.stdout
    assert "Part 2, nodes 3, 4: converged" in done.stdout
    results = dsg_mpi.load(tmp_path)
    (result,) = results.runs
    assert (result.status, result.objective, result.optimum, results.optimum) == ("split", None, None, None)
    for part in result.parts:
        assert_at(np.array([part["solution"], part["optimum"]]), optimum(P, part["nodes"]))


def test_a_part_knows_nothing_of_a_death_in_another():
    options = {"method": "auto", "iterations": 40, "tol": 0}
    one, two = (local(crash=crash, **options)["auto"] for crash in ("2:5", "2:5,6:20"))
    assert one.iterates[3:5].tobytes() == two.iterates[3:5].tobytes()


@pytest.mark.slow
def test_a_run_waits_for_a_late_node_and_then_finds_the_whole_optimum():
    (result,) = local(method="auto", join="4:2000", crash="6:10", tol=1e-8).runs
    assert [(each["node"], each["event"], each["iteration"]) for each in result.changes] == [
        ("6", "crashed", 10),
        ("4", "joined", 2000),
    ]
    assert result.history["relative_error"][2000] < 1e-10 < result.history["relative_error"][2001]
    assert_at(result.solution, optimum(P, range(6)))
    assert_at(local(method="auto", crash="3:10", join="3:50")["auto"].solution, P.optimum)


def test_the_lasso_goes_on_with_the_survivors_rows_and_shares_of_the_penalty():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4, 20, 6))
    y = X @ [3, 0, 0, -2, 0, 1] + rng.normal(size=(4, 20))
    A = X.transpose(0, 2, 1) @ X
    b = np.linalg.solve(A, X.transpose(0, 2, 1) @ y[..., None])[..., 0]
    (result,) = local(Dense(nx.cycle_graph(4), A, b), l1=40, crash="0:7", tol=1e-9).runs
    wanted = Lasso(alpha=30 / 60, fit_intercept=False, tol=1e-14).fit(np.vstack(X[1:]), y[1:].ravel()).coef_
    assert_at(result.solution, wanted, 1e-7)
    assert (result.solution == 0).tolist() == (wanted == 0).tolist() != [False] * 6


@pytest.mark.slow
def test_test_rows_and_measures_outlive_rank_0(tmp_path):
    options = {"problem": "logistic", "data": ROOT / "examples/data/breast_cancer.csv", "label": "diagnosis"}
    options |= {"nodes": 3, "graph": "ring", "test": 0.2, "method": "auto", "measure": lambda x: x[0], "crash": "0:9"}
    ranks, here = (dsg_mpi.run(engine=engine, progress="off", **options)["auto"] for engine in ("mpi", "local"))
    assert ranks.test == here.test
    assert ranks.history["lambda"][-1] == pytest.approx(ranks.solution[0])
    split = dsg_mpi.run(engine="local", progress="off", out=tmp_path, **options | {"graph": "path", "crash": "1:9"})
    assert "auto, part 2" in (tmp_path / "coefficients.csv").read_text()
    assert split.report(tmp_path).exists()
    with pytest.raises(InputError, match="split network"):
        split["auto"].predict(options["data"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"target_error": 1e-3}, {"bounds": "0:"}])
def test_survivors_without_a_minimum_are_told_so(options):
    class Slope:
        dimension, lipschitz = 2, 0.0

        def value(self, x):
            return -x.sum()

        def gradient(self, x):
            return -np.ones(2)

    bowl = dsg_mpi.quadratic_cost(np.eye(2), np.zeros(2))
    options = options | {"graph": "complete", "method": "nids", "crash": "0:5", "iterations": 300}
    (result,) = dsg_mpi.run(costs=[bowl, Slope(), Slope()], engine="local", progress="off", **options).runs
    assert (result.status, result.relative_error) == ("max_iterations", None)
    assert "no minimum" in result.advice


@pytest.mark.slow
def test_recovery_costs_auto_no_more_than_a_cold_start_and_twice_the_diameter():
    rounds, cold, diameters = np.array(recovery.trials({"nodes": 30}, 3, seeds=range(4), moments=[50])).T
    assert (rounds <= cold + 2 * diameters).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_a_run_resumes_bit_for_bit_before_at_and_after_its_changes(engine, tmp_path):
    flags = [*P.flags(tmp_path), "--method", "dsg", "--tol", 0, "--engine", engine, "--measure", "objective"]
    flags += ["--crash", "2:10,0:20", "--join", "2:30"]
    (whole,) = run(tmp_path / "whole", *flags, "--iterations", 45)["runs"]
    stops = [8, 10, 11, 25, 45] if engine == "local" else [25, 45]
    run(tmp_path / "out", *flags, "--iterations", stops[0])
    for stop in stops[1:]:
        (resumed,) = resume(tmp_path / "out", "--iterations", stop)["runs"]
    assert iterates(tmp_path / "out")["dsg"].tobytes() == iterates(tmp_path / "whole")["dsg"].tobytes()
    assert resumed["traffic"]["links"] == whole["traffic"]["links"]
    for column in ("rounds", "bytes", "gradients", "relative_error"):
        assert np.array_equal(*(history(tmp_path / name, "dsg")[column] for name in ("out", "whole")))
    if engine == "local":
        experiment = tmp_path / "out/experiment.toml"
        experiment.write_text(experiment.read_text().replace("0:20", "0:21"))
        assert_refused(dsg("resume", tmp_path / "out"), "--crash has changed")


@pytest.mark.slow
def test_reports_mark_each_change(tmp_path):
    from dsg_mpi.results.report.network import network_figure, node_positions

    results = local(method=["auto", "nids"], crash="6:10,0:20", join="6:30")
    axes = results.plot(x="iterations")
    assert sorted(line.get_xdata()[0] for line in axes.lines if line.get_gid() == "change") == [10, 20, 30]
    points = node_positions(results)
    (crosses,) = (each for each in network_figure(results, points).axes[0].collections if each.get_gid() == "down")
    assert np.array_equal(crosses.get_offsets(), points[[0]])
    page = results.report(tmp_path).read_text()
    assert "node 0 crashed at iteration 20" in page
    assert "the survivors&#x27; optimum" in page


@pytest.mark.slow
def test_a_sweep_runs_with_crashes(tmp_path):
    flags = ["-n", 6, "--graph", "ring", "--methods", "nids,auto", "--seeds", 1, "--crash", "0:5,3:5", "--json"]
    done = dsg("sweep", *flags, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    (best,) = (each for each in json.loads(done.stdout)["best"] if each["method"] == "auto")
    alone = dsg_mpi.run(nodes=6, graph="ring", method="auto", crash="0:5,3:5", engine="local", target_error=1e-6)
    assert best["score"]["median"] == alone["auto"].rounds_to_target


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"crash": "9:5"}, "names node '9'"),
        ({"crash": "3"}, "NODE:ITERATION"),
        ({"crash": "3:-1"}, "NODE:ITERATION"),
        ({"crash": 3}, "NODE:ITERATION"),
        ({"crash": "0:5,1:5,2:6,3:7"}, "no node alive at iteration 7"),
        ({"crash": "0:5,0:9"}, "put a --join between"),
        ({"crash": "0:5", "join": "0:5"}, "named twice"),
        ({"join": "0:0"}, "as all nodes do"),
        ({"crash": "0:5", "graph": "directed-ring", "method": "push-pull"}, "directed graph"),
        ({"join": "0:5", "method": "centralized"}, "--join cannot be used with centralized"),
        ({"crash": "0:5", "engine": "mpi", "asynchronous": True, "method": "robust-tracking"}, "--asynchronous"),
        ({"survive": True}, "--survive needs ranks"),
        ({"survive": True, "engine": "mpi"}, "pip install --prefix"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_served_is_refused(options, phrase):
    with pytest.raises(InputError, match=phrase):
        dsg_mpi.run(**{"nodes": 4, "graph": "ring", "engine": "local", "progress": "off"} | options)


def test_a_label_may_hold_commas_and_colons():
    graph = nx.relabel_nodes(nx.grid_2d_graph(2, 2), {(1, 1): "a:b"})
    results = dsg_mpi.run(graph=graph, crash="(0, 1):3,a:b:4", method="auto", engine="local", progress="off")
    assert results["auto"].survivors == ["(0, 0)", "(1, 0)"]


def test_a_change_beyond_the_end_is_warned_of_and_met_on_resuming(tmp_path):
    options = {"method": "auto", "crash": "0:600", "out": tmp_path, "plot": False}
    with pytest.warns(UserWarning, match="from iteration 600 on"):
        early = local(iterations=500, **options)["auto"]
    assert (early.status, early.changes) == ("converged", [])
    later = local(iterations=2000, resume=True, **options)["auto"]
    assert later.history["iteration"].tolist() == list(range(later.iterations + 1))
    assert_at(later.solution, optimum(P, range(1, 7)))


@pytest.mark.slow
def test_a_node_takes_the_test_rows_of_its_own_file_with_it(tmp_path):
    header, *rows = (ROOT / "examples/data/breast_cancer.csv").read_text().splitlines()
    for node in range(3):
        (tmp_path / f"{node}.csv").write_text("\n".join([header, *rows[node:300:3]]))
    options = {"problem": "logistic", "data": tmp_path / "{rank}.csv", "test": 0.2, "method": "auto", "crash": "0:9"}
    ranks, here = (dsg_mpi.run(engine=e, graph="ring", progress="off", **options)["auto"] for e in ("mpi", "local"))
    assert ranks.test == here.test
    assert here.test["rows"] == 40
