"""Nodes with variables of their own, which share resources."""

import csv
import json
import runpy
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from auditing import PATH, PATH_LINKS, audited, check, sent_bytes
from coupled_cases import by_cvxpy, random_problem
from launching import PYTHON, ROOT, execute, mpiexec

import dsg_mpi
from dsg_mpi import Impairments, InputError, Participant, simulate
from dsg_mpi.problems.coupled import method
from dsg_mpi.problems.coupled import problem as coupling
from dsg_mpi.problems.coupled.program import checked
from dsg_mpi.problems.coupled.response import ActiveSet, DemandCurve
from dsg_mpi.results.report.page import report_page

EXAMPLE = ROOT / "examples/charging.py"
vehicle = runpy.run_path(str(EXAMPLE))["vehicle"]


def plant(cost, most=4.0, curve=0.0, load=0.0):
    return Participant(linear=[cost], quadratic=curve, lower=0, upper=most, shared_equal=([-1], -load))


def town(load):
    return Participant(shared_equal=(None, -load))


def local(costs, **options):
    return dsg_mpi.run(costs=costs, engine="local", progress="off", plot=False, **{"graph": "ring"} | options)


def joined(result):
    return np.concatenate(list(result.allocation.values()))


@pytest.mark.slow
@pytest.mark.parametrize("wear", [0.0, 0.01])
def test_a_fleet_on_real_ranks_equals_cvxpy_and_the_local_engine(wear):
    fleet = [vehicle(node, 5, wear) for node in range(5)]
    result = dsg_mpi.run(costs=fleet, graph="ring", progress="off")["auto"]
    cost, powers, prices = by_cvxpy(fleet)
    assert result.status == "converged"
    assert result.objective == pytest.approx(cost, rel=1e-6)
    assert result.violation < 1e-5
    assert sum(result.allocation.values()) == pytest.approx(sum(powers), abs=1e-4)
    assert result.prices == pytest.approx(prices, abs=1e-6)
    if wear:
        assert joined(result) == pytest.approx(np.concatenate(powers), abs=1e-4)
        assert joined(result) == pytest.approx(joined(simulate(fleet, "ring")), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_problems_equal_cvxpy(seed):
    participants, graph = random_problem(seed)
    results, cost = local(participants, graph=graph, iterations=5000), by_cvxpy(participants)[0]
    assert results["auto"].status == "converged"
    assert results["auto"].objective == pytest.approx(cost, rel=2e-6)
    assert results["auto"].relative_error < 1e-6
    assert results.about["optimal_objective"] == pytest.approx(cost, rel=1e-8)


def test_the_method_equals_its_dense_form():
    """On unbounded quadratics ½qp² + cp with Σp = Σb, whose responses are linear."""
    n, rng, graph = 5, np.random.default_rng(0), nx.lollipop_graph(3, 2)
    q, c, b = rng.uniform(1, 9, (3, n))
    given = [
        Participant(linear=[c[i]], quadratic=q[i], lower=-1e3, upper=1e3, shared_equal=([1], b[i])) for i in range(n)
    ]
    linked = nx.to_numpy_array(graph)
    W = linked / 4 + np.diag(1 - linked.sum(axis=1) / 4)
    money, waiting = 1e3 * (c + 1e3 * q), nx.diameter(graph)
    for _ in range(waiting):
        larger = linked * money * (money > (1 + 1e-9) * money[:, None])
        money = np.divide(larger @ money, larger.sum(axis=1), out=money.copy(), where=larger.any(axis=1))
    penalty, restarts = 1e6 / money, (waiting + 1, 8, 16, 24, 32)
    x, moves, (C, M, Y, M0, Y0) = np.zeros(n), np.zeros((n, 2)), np.zeros((5, n, n))
    for k in range(waiting + 1, 31):
        if k > waiting + 1:
            x = ((C * M - Y).sum(axis=1) - c / q - b) / (C.sum(axis=1) + 1 / q)
        mean, flow, moves = (x[:, None] + x) / 2, Y + C * (x[:, None] - x) / 2, W @ moves
        if k in restarts:
            flows = np.divide((flow - Y0) ** 2, C, out=0 * C, where=C > 0)
            moves = np.column_stack([flows.sum(axis=1), (C * (mean - M0) ** 2).sum(axis=1)])
            M, Y, M0, Y0, C, age = mean, flow, mean, flow, linked * np.sqrt(np.outer(penalty, penalty)), 0
        else:
            age += 1
            M, Y = (M0 + age * (2 * mean - M)) / (age + 1), (Y0 + age * (2 * flow - Y)) / (age + 1)
        penalty = np.exp(W @ np.log(penalty))
        if k in (12, 20, 28):
            penalty *= np.exp(np.clip(np.log(moves[:, 0] / moves[:, 1]) / 4, -2.3, 2.3))
    result = simulate(given, graph, weights=W, iterations=30, tol=0)
    assert result.iterates[:, 0] == pytest.approx(x, rel=1e-9)
    assert joined(result) == pytest.approx(-(c + x) / q, rel=1e-9)
    assert result.relative_error > 1e-6, "the comparison must be of the way, not of the optimum"


@pytest.mark.parametrize("kind", ["shared_equal", "shared_at_most"])
def test_the_closed_form_equals_the_solver(kind):
    rng = np.random.default_rng(1)
    for _ in range(60):
        c, q, a, lower = rng.integers(-2, 3, (4, 4))
        given = Participant(linear=c, quadratic=abs(q), lower=lower, upper=lower + abs(c + q), **{kind: (a, 1)})
        program, offer, penalty = checked(given, 0), 3 * rng.normal(size=1), rng.uniform(0.1, 5, 1)
        price, p, _ = DemandCurve(program)(offer, penalty, np.zeros(4))
        again, same, _ = ActiveSet(program)(offer, penalty, p)  # Its drag toward p vanishes only if p is best.
        assert (*again, *same) == pytest.approx((*price, *p), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("costs", "least"),
    [
        ([plant(1), plant(1), town(5)], 5),
        ([plant(1), plant(3), town(4)], 4),
        ([plant(1), plant(3), town(8)], 16),
        ([plant(0), plant(3), town(2), Participant()], 0),
        ([plant(0), plant(0), town(2)], 0),
        ([plant(1, curve=2, load=3)], 12),
        ([plant(1, 1e20, curve=1), plant(3, np.inf), town(4)], 10),
        ([plant(-1, curve=1, load=1), plant(-2, curve=1, load=2), Participant()], -2.5),
        ([plant(10, 100), plant(30, 100), town(100.001)], 1000.03),
    ],
    ids=["tie", "many prices", "full", "price 0", "no costs", "one node", "no limit", "at the start", "by a hair"],
)
def test_degenerate_problems_end_feasible_and_cheapest(costs, least):
    result = simulate(costs, "path", iterations=3000)
    assert result.status == "converged"
    assert result.objective == pytest.approx(least, rel=1e-6, abs=1e-9)
    assert joined(result).sum() == pytest.approx(-sum(c.shared_equal[1] for c in costs if c.shared_equal), rel=1e-6)
    assert simulate(costs, "path", iterations=3000, target_error=1e-6).status == "converged"


def test_units_change_nothing():
    def in_units(mw, dollar):
        plants = [plant(c * dollar / mw, 4 * mw, q * dollar / mw**2) for c, q in [(1, 0), (2, 1), (3, 0), (0, 0)]]
        return simulate([*plants, town(11 * mw), Participant()], "path", iterations=40, tol=0)

    plain, other = in_units(1, 1), in_units(1e-4, 1e3)
    assert joined(other) == pytest.approx(1e-4 * joined(plain), rel=1e-8)
    assert other.prices == pytest.approx(1e7 * plain.prices, rel=1e-8)
    assert other.relative_error == pytest.approx(plain.relative_error, rel=1e-4)


def test_prices_that_stand_still_do_not_pass_for_a_feasible_allocation(monkeypatch):
    monkeypatch.setattr(method, "first_penalty", lambda quantity, money: np.full_like(quantity, 1e15))
    monkeypatch.setattr(method, "LARGEST_CHANGE", 0.0)
    monkeypatch.setattr(method, "ROUNDING", 0.0)
    costs, options = [plant(1), plant(3), town(6)], {"start": [2.0], "iterations": 200, "reference": False}
    result = simulate(costs, "path", **options)
    assert (result.status, result.violation) == ("max_iterations", pytest.approx(2))
    monkeypatch.setattr(coupling.PriceAdmm, "is_settled", lambda *_: True)
    assert simulate(costs, "path", **options).status == "stalled"


FREE = Participant(linear=[1], shared_equal=([1], 0))


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ([plant(1), plant(3), town(8.0001)], "infeasible.*row 0 of `shared_equal`"),
        ([plant(1), replace(plant(3), shared_at_most=([1], 1)), town(6)], "`shared_equal` together with row 0"),
        ([plant(1), replace(plant(3), equal=([1], 5))], "private constraints of node 1 cannot all hold"),
        ([FREE, plant(1), replace(FREE, linear=[2])], "unbounded.* nodes 0, 2"),
        ([plant(1), Participant(linear=[-1], lower=0)], "unbounded.* node 1"),
    ],
)
def test_a_problem_with_no_solution_says_so(costs, message, reference):
    with pytest.raises(InputError, match=message):
        simulate(costs, "path", reference=reference)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (town(1), {"method": "dsg"}, "dsg cannot solve .* Use --method auto"),
        (town(1), {"step": 0.1}, "--step does not apply"),
        (town(1), {"optimum": [1]}, "--optimum does not apply"),
        (town(1), {"impairments": Impairments(packet_loss=0.1)}, "packet loss"),
        (dsg_mpi.paper_cost(0), {}, "node 1 has not"),
        (Participant(shared_equal=(None, [1, 2])), {}, "node 0 has 1 but node 1 has 2"),
        (plant(1, curve=-1), {}, "node 1, the cost is not convex"),
        (plant(1, most=-1), {}, "cannot both hold"),
        (plant(np.nan), {}, "NaN"),
        (Participant(quadratic=[1.0]), {}, "`linear` has length 0"),
        (Participant(linear=[1], shared_equal=([1, 1], 0)), {}, "`shared_equal` has shape"),
    ],
)
def test_what_cannot_serve_is_refused(other, options, message):
    with pytest.raises(InputError, match=message):
        simulate([plant(1), other], "path", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [{"link_failure": 0.4, "sleep": 0.2}, {"partition": ["20:150"]}, {"graph_sequence": ["path", "star"]}],
    ids=str,
)
def test_links_may_come_and_go(network):
    participants = [plant(1), plant(2, curve=1), town(9), Participant(), plant(5)]
    result = local(participants, iterations=5000, **network)["auto"]
    assert result.status == "converged"
    assert joined(result) == pytest.approx([4, 3, 2], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_a_resumed_run_repeats_every_bit(tmp_path, engine):
    options = {"costs": vehicle, "nodes": 3, "graph": "ring", "link_failure": 0.2, "tol": 0, "engine": engine}
    options |= {"progress": "off", "plot": False}
    whole = dsg_mpi.run(iterations=50, **options)["auto"]
    dsg_mpi.run(iterations=19, out=tmp_path, **options)
    resumed = dsg_mpi.run(iterations=50, out=tmp_path, resume=True, **options)
    assert "auto resumes from iteration 19." in resumed.notes
    assert np.array_equal(joined(resumed["auto"]), joined(whole))
    assert np.array_equal(resumed["auto"].iterates, whole.iterates)
    assert resumed["auto"].history["relative_error"] == pytest.approx(whole.history["relative_error"], rel=1e-9)


def test_a_changed_participant_is_not_resumed(tmp_path):
    local([plant(1), plant(3), town(5)], out=tmp_path, iterations=10, tol=0)
    with pytest.raises(InputError, match="has changed"):
        local([plant(1), plant(3.5), town(5)], out=tmp_path, resume=True, iterations=20, tol=0)


def test_results_are_saved_loaded_reported_and_swept(tmp_path):
    costs, graph = [plant(1), town(5), plant(3)], nx.path_graph(["=A1", "<b>", "c"])
    results = local(costs, graph=graph)
    results.save(tmp_path)
    loaded = dsg_mpi.load(tmp_path)
    assert [p.tolist() for p in loaded["auto"].allocation.values()] == [
        p.tolist() for p in results["auto"].allocation.values()
    ]
    assert (loaded["auto"].prices, loaded["auto"].violation) == (results["auto"].prices, results["auto"].violation)
    rows = list(csv.DictReader((tmp_path / "allocation.csv").read_text().splitlines()))
    assert [(row["node"], round(float(row["value"]), 5)) for row in rows] == [("'=A1", 4), ("c", 1)]
    page = report_page(loaded, [])
    assert "The least total cost is 7" in page
    assert "relative violation" in page
    swept = dsg_mpi.sweep(costs=costs, methods="auto", graphs=["path", "ring"], jobs=1, progress="off")
    assert [row.status for row in swept.runs] == ["converged"] * 2


@pytest.mark.slow
def test_each_rank_of_solve_gets_its_own_allocation():
    script = (
        "import dsg_mpi, json; comm = dsg_mpi.world()\n"
        "own = dsg_mpi.Participant(linear=[comm.rank + 1], lower=0, upper=4, shared_equal=([1], 2))\n"
        "result = dsg_mpi.solve(own, 'path', comm=comm)\n"
        "found = comm.gather([len(result.allocation), result.allocation[comm.rank][0], result.objective])\n"
        "comm.rank or print(json.dumps(found))"
    )
    done = execute([*mpiexec(3), PYTHON, "-c", script])
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(np.array([[3, 4, 8], [1, 2, 8], [1, 0, 8]]), abs=1e-5)


@pytest.mark.slow
def test_only_neighbours_talk_and_no_private_number_travels(tmp_path):
    flags = [*PATH, "--problem", f"{EXAMPLE}:vehicle", "--link-failure", 0.2]
    check(*audited(tmp_path, *flags, payloads=True), PATH_LINKS)
    wire = sent_bytes(tmp_path)
    prices = dsg_mpi.load(tmp_path / "out")["auto"].iterates
    assert prices[1].tobytes() in wire
    for node in range(4):
        for secret in np.float64(vehicle(node, 4).equal[1]), vehicle(node, 4).linear:
            assert secret.tobytes() not in wire


@pytest.mark.parametrize("iterations", [2, 4, 6])
def test_news_travels_one_hop_a_round(iterations):
    """Seven rounds spread the largest sizes, which are the same in both runs, and the eighth opens the links."""
    others = [plant(node, 40, curve=1, load=9) for node in range(1, 8)]
    before, after = (
        simulate([first, *others], "path", iterations=8 + iterations, tol=0).iterates
        for first in (plant(1, 40, 1, 9), plant(2, 30, 1.5, 5))
    )
    assert (before == after).all(axis=1).tolist() == [hops >= iterations for hops in range(8)]
