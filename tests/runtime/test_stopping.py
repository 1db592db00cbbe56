"""The nodes' own decisions: to stop, and that they have diverged."""

import networkx as nx
import numpy as np
import pytest
from cases import P, costs
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import history, iterates, run
from oracles import Dense

from dsg_mpi import Impairments, Method, State, simulate


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    graph=st.sampled_from([nx.path_graph(7), nx.star_graph(5), nx.petersen_graph(), nx.complete_graph(3)]),
    method=st.sampled_from(["dsg", "tracking", "extra", "nids", "opapc"]),
    digits=st.integers(2, 11),
    seed=st.integers(0, 1000),
)
def test_the_true_error_is_within_the_tolerance(graph, method, digits, seed):
    p = Dense.random(graph, seed=seed)
    result = simulate(costs(p), graph, method=method, tol=10.0**-digits, reference=False, observer=False)
    assert result.status == "converged"
    assert p.error(result.iterates) < 10.0**-digits


@pytest.mark.slow
@pytest.mark.parametrize(("cost_scale", "x_scale"), [(2.0**-40, 1), (2.0**40, 1), (1, 2.0**-40), (1, 2.0**40)])
def test_the_test_does_not_depend_on_scale(cost_scale, x_scale):
    scaled = Dense(P.graph, cost_scale * P.A, x_scale * P.b)
    stops = [simulate(costs(p), p.graph, method="tracking").iterations for p in (P, scaled)]
    assert stops[0] == stops[1] < 2000


def test_a_tiny_step_is_not_taken_for_convergence():
    assert simulate(costs(P), P.graph, method="tracking", step=1e-14, iterations=3000).status == "max_iterations"


def test_a_slow_direction_behind_a_fast_one_is_not_taken_for_convergence():
    p = Dense(nx.path_graph(2), np.tile(np.diag([1, 1e-8]), (2, 1, 1)), np.ones((2, 2)))
    assert simulate(costs(p), p.graph, method="tracking", iterations=3000).status == "max_iterations"


def test_a_direction_too_slow_to_see_is_reported_as_a_stall():
    p = Dense(nx.path_graph(2), np.tile(np.diag([1, 1e-14]), (2, 1, 1)), np.ones((2, 2)))
    assert simulate(costs(p), p.graph, method="tracking", iterations=3000).status == "stalled"


def test_a_cycle_is_not_taken_for_convergence():
    class Flip(Method):
        name, exact = "flip", True

        def init(self, node, x):
            return State(x + 1, 1.0)

        def step(self, node, state):
            state.x = 3 - node.mix(state.x)[0]

    assert simulate(costs(P), P.graph, method=Flip, iterations=500).status == "max_iterations"


def test_a_biased_method_never_reports_convergence():
    with pytest.warns(UserWarning, match="does not declare itself exact"):
        result = simulate(costs(P), P.graph, method="dgd", iterations=3000)
    assert result.status == "max_iterations"
    assert result.relative_error > 1e-3


@pytest.mark.slow
def test_both_engines_stop_on_the_same_iteration(tmp_path):
    flags = [*P.flags(tmp_path), "--method", "tracking,nids", "--tol", 1e-7]
    mpi, local = (run(tmp_path / engine, *flags, "--engine", engine)["runs"] for engine in ("mpi", "local"))
    assert [result["iterations"] for result in mpi] == [result["iterations"] for result in local]
    assert P.error(iterates(tmp_path / "mpi")["tracking"]) < 1e-7


@pytest.mark.slow
def test_target_error_reports_the_first_crossing(tmp_path):
    (result,) = run(tmp_path / "out", *P.flags(tmp_path), "--method", "atc-tracking", "--target-error", 1e-4)["runs"]
    crossing = np.argmax(history(tmp_path / "out", "atc-tracking")["relative_error"] <= 1e-4)
    assert (result["iterations_to_target"], result["rounds_to_target"]) == (crossing, 2 * crossing)
    assert result["status"] == "converged"
    assert result["relative_error"] <= 1e-4
    assert result["iterations"] < 1.2 * crossing + 16


@pytest.mark.slow
@pytest.mark.parametrize("step", ["10/(3L)", 1e100])
def test_divergence_is_named_and_its_history_kept(tmp_path, step):
    flags = [*P.flags(tmp_path), "--method", "tracking", "--step", step, "--tol", 0]
    (result,) = run(tmp_path / "out", *flags, status=3)["runs"]
    assert result["status"] == "diverged"
    assert result["iterations"] < 200
    assert "--step" in result["advice"]
    assert np.nanmax(history(tmp_path / "out", "tracking")["relative_error"]) > 1e9


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 5.0])
def test_an_optimum_of_zero_gives_absolute_errors(tmp_path, start):
    b = P.b - P.optimum
    np.savetxt(tmp_path / "start.csv", np.full((1, P.d), start), delimiter=",")
    flags = [*Dense(P.graph, P.A, b).flags(tmp_path), "--start", tmp_path / "start.csv", "--engine", "local"]
    summary = run(tmp_path / "out", *flags, "--method", "dsg,nids")
    assert summary["error_kind"] == "absolute"
    assert all(result["relative_error"] < 1e-8 for result in summary["runs"])


def test_a_tiny_optimum_is_not_taken_for_zero():
    result = simulate(costs(Dense(P.graph, P.A, 1e-30 * P.b)), P.graph, iterations=1, tol=0)
    assert result.history["relative_error"][0] == pytest.approx(1)


@pytest.mark.slow
def test_a_single_rank_runs(tmp_path):
    (result,) = run(tmp_path, ranks=1)["runs"]
    assert result["relative_error"] < 1e-6
    assert result["traffic"]["messages"] == 0


def test_a_long_history_is_thinned_but_keeps_its_ends(monkeypatch):
    monkeypatch.setattr("dsg_mpi.runtime.monitors.history.EVERY_ITERATION_UP_TO", 100)
    result = simulate(costs(P), P.graph, method="nids", iterations=6401, tol=0)
    kept = result.history["iteration"]
    assert kept[:101].tolist() == list(range(101))
    assert kept[-1] == 6401
    assert len(kept) < 700
    assert result.node_steps.shape == (P.n, 6401 // result.node_steps_stride + 1)


def test_nodes_at_rest_but_apart_are_not_converged_even_with_no_reference():
    result = simulate(costs(P), P.graph, method="nids", impairments=Impairments(damping=1e-15), reference=False)
    assert result.status == "stalled"
