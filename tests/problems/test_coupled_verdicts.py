"""Awkward coupled problems end right, and a verdict on one needs evidence."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from launching import ROOT

import dsg_mpi
from dsg_mpi import InputError, Participant, simulate
from dsg_mpi.problems.coupled import problem as coupling
from dsg_mpi.problems.coupled.cost import PriceCost
from dsg_mpi.runtime.checkpoints import fingerprint

search = runpy.run_path(str(ROOT / "scripts/search_coupled.py"))


def plant(cost, most=4.0, **more):
    return Participant(**{"linear": [cost], "lower": 0, "upper": most, "shared_equal": ([1], 0)} | more)


def town(load):
    return Participant(shared_equal=(None, load))


@pytest.mark.slow
def test_the_first_seeds_of_the_search_are_right():
    counts = search["search"](range(40))
    assert counts["LPs"] + counts["QPs"] == {"right": 40}


@pytest.mark.parametrize("reference", [True, False])
def test_zero_demand_is_met_by_supplying_nothing(reference):
    suppliers = [(28, 40, [[-1], [-2]]), (30, 80, [[0], [-2]]), (41, 50, [[0], [-2]])]
    costs = [Participant(linear=[c], lower=0, upper=most, shared_at_most=(A, 0)) for c, most, A in suppliers]
    result = simulate(costs, "path", reference=reference)
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-9))


def test_a_degenerate_problem_does_not_diverge():
    costs = [
        Participant(linear=[-9], lower=0, upper=7, at_most=([2], 0), shared_equal=([2], 0)),
        Participant(
            linear=[-6, -3, -2], lower=0, upper=[5, 2, 5], at_most=([1, 2, 1], 11), shared_equal=([0, 0, 2], 10)
        ),
        Participant(linear=[-3, -1, -4], lower=0, upper=[5, 2, 6], shared_equal=([1, 0, 2], 17)),
    ]
    result = simulate(costs, "path")
    assert (result.status, result.objective) == ("converged", pytest.approx(-82.5, rel=1e-6))


@pytest.mark.parametrize(
    ("small", "options"),
    [(1e-300, {}), (1e-17, {}), (-1e-17, {"reference": False}), (1e-9, {}), (1e-17, {"link_failure": 0.5})],
)
def test_tiny_entries_change_nothing(small, options):
    """The cheapest plant runs at its limit of 90, and the second makes up the rest."""
    G = np.array([[1, small, 0, small], [small, 1, 0, 0]])
    costs = [
        plant(c, 100, lower=least, shared_equal=([1], 150 * (i == 1)), shared_at_most=(G[:, [i]], limits))
        for i, (c, least, limits) in enumerate([(1, 25, [90, 100]), (2, 25, 0), (3, 25, 0), (3, 0, 0)])
    ]
    result = dsg_mpi.run(costs=costs, graph="path", engine="local", progress="off", iterations=5000, **options)["auto"]
    assert (result.status, result.objective) == ("converged", pytest.approx(90 + 2 * 35 + 3 * 25, rel=1e-6))


def with_one_more(seed, **fields):
    """A problem of the search, whose last node gets a neighbour that shares nothing."""
    return [*search["draw"](seed).participants, Participant(**fields)]


@pytest.mark.parametrize("seed", range(10))
def test_infeasible_and_unbounded_problems_are_still_refused(seed):
    with pytest.raises(InputError, match=r"infeasible.*private constraints of node"):
        simulate(with_one_more(seed, linear=[1, 1], lower=0, equal=([1e-5, 1e5], -1e-3)), "path")
    money = max(abs(each.linear).max(initial=0) for each in search["draw"](seed).participants)
    with pytest.raises(InputError, match="unbounded"):
        simulate(with_one_more(seed, linear=[-money, 0], lower=0, at_most=([1, -1], 2)), "path")


def test_a_falling_cost_is_not_called_unbounded_without_a_feasible_point():
    with pytest.raises(InputError, match="infeasible"):
        simulate([plant(1), town(4.01), Participant(linear=[-1e3], lower=0)], "path")


@pytest.mark.parametrize("most", [1e8, 1e12])
def test_a_far_bound_is_still_a_bound(most):
    result = simulate([plant(-1, most), plant(0.5, np.inf, shared_equal=([-1], 0))], "path", iterations=3000)
    assert (result.status, result.objective) == ("converged", pytest.approx(-most / 2, rel=1e-6))


@pytest.mark.parametrize("load", [1e-10, 1e10, 1e12])
@pytest.mark.parametrize("curve", [0, 1])
def test_plants_with_no_limit_meet_a_load_of_any_size(load, curve):
    costs = [plant(1, np.inf, quadratic=curve / load), plant(1.5, np.inf), town(load)]
    result = simulate(costs, "path", iterations=3000)
    assert (result.status, result.objective / load) == ("converged", pytest.approx(1 + 0.375 * curve, rel=1e-6))


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize("first", [plant(1), plant(1, constant=1e12), plant(1, 1e8)], ids=["plain", "constant", "wide"])
def test_a_feasible_but_dear_allocation_is_not_converged(monkeypatch, first, reference):
    def respond(self, node, state):
        state.allocation, state.unrest = np.array([[2.0], [3.0], [0.0]]), 0 * state.unrest
        return np.ones_like(state.x)

    monkeypatch.setattr(coupling.PriceAdmm, "respond", respond)
    result = simulate([first, plant(1.1), town(5)], "path", reference=reference)
    assert (result.status, result.violation) == ("stalled", 0)


@pytest.mark.parametrize(
    ("price", "status"), [(-1.0, "converged"), (-2.5, "converged"), (0.0, "stalled"), (-3.1, "stalled")]
)
def test_the_prices_must_support_the_allocation(monkeypatch, price, status):
    """The cheap plant is full and the dear one idle, so every price between their costs is optimal."""

    def respond(self, node, state):
        state.allocation, state.unrest = np.array([[4.0], [0.0], [0.0]]), 0 * state.unrest
        state.x = np.full_like(state.x, price)
        return np.ones_like(state.x)

    monkeypatch.setattr(coupling.PriceAdmm, "respond", respond)
    assert simulate([plant(1), plant(3), town(4)], "path").status == status


def test_prices_may_start_far_below_the_optimal_ones(monkeypatch):
    monkeypatch.setattr(
        "dsg_mpi.problems.coupled.method.first_penalty", lambda quantity, _: np.full_like(quantity, 1e14)
    )
    result = simulate([plant(1), plant(3), town(5)], "path")
    assert (result.status, result.objective) == ("converged", pytest.approx(7))


def test_a_run_that_nothing_confirms_is_not_converged(monkeypatch):
    monkeypatch.setattr("dsg_mpi.problems.coupled.reference.solve_centrally", lambda *_: None)
    with pytest.warns(match="rounding hid"):
        result = simulate([plant(1), plant(3), town(5)], "path")
    assert (result.status, result.advice) == ("stalled", coupling.UNCONFIRMED)


def test_a_checkpoint_that_probed_another_gradient_resumes_only_for_the_same_data(monkeypatch, tmp_path):
    costs = [plant(1), plant(3), town(5)]
    options = {"graph": "path", "engine": "local", "progress": "off", "plot": False, "out": tmp_path}
    real = fingerprint.fingerprint
    with monkeypatch.context() as earlier:
        earlier.setattr(PriceCost, "gradient", lambda self, x: 7 * x)
        earlier.setattr(
            "dsg_mpi.runtime.job.session.fingerprint",
            lambda *a: {k: v for k, v in real(*a).items() if k != "participants"},
        )
        dsg_mpi.run(costs=costs, iterations=10, **options)
    with pytest.raises(InputError, match="has changed"):
        dsg_mpi.run(costs=[replace(costs[0], upper=3), *costs[1:]], resume=True, iterations=1000, **options)
    assert dsg_mpi.run(costs=costs, resume=True, iterations=1000, **options)["auto"].objective == pytest.approx(7)
