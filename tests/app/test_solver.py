"""The public Solver: stepping by hand, new costs, and a result at any time."""

import json
import signal

import networkx as nx
import numpy as np
import pytest
from launching import PYTHON, ROOT, execute, mpiexec

import dsg_mpi
from dsg_mpi import L1, InputError, Participant, RunError, Solver, paper_cost, quadratic_cost, regularized, simulate
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.methods import built_in

COSTS = [paper_cost(node, dimension=3) for node in range(4)]
OTHERS = [paper_cost(node, dimension=3, seed=1) for node in range(4)]
EXACT = [name for name in METHODS if built_in(name).exact and name != "dsg-printed"]


def optimum(costs):
    return np.linalg.solve(sum(cost.A for cost in costs), sum(cost.A @ cost.b for cost in costs))


def market(demand):
    plants = [Participant(linear=[1.0 + k], quadratic=1.0, lower=0, upper=9, shared_equal=([1], 0)) for k in range(3)]
    return [*plants, Participant(shared_equal=(None, demand))]


@pytest.mark.parametrize("method", METHODS)
def test_four_steps_and_five_give_the_bits_of_nine(method):
    whole = simulate(COSTS, "ring", method=method, iterations=9, tol=0)
    with Solver(COSTS, "ring", method=method) as solver:
        solver.step(4)
        early = solver.result()
        solver.step(5)
        assert solver.x.tobytes() == whole.iterates.tobytes()
        assert (solver.iteration, solver.rounds) == (9, whole.rounds)
        assert solver.result().traffic.bytes == whole.traffic.bytes
    assert early.iterates.tobytes() == simulate(COSTS, "ring", method=method, iterations=4, tol=0).iterates.tobytes()


@pytest.mark.parametrize(
    ("costs", "options"),
    [
        (COSTS, {"impairments": dsg_mpi.Impairments(link_failure=0.3, sleep=0.2, compress="quantize:8")}),
        (COSTS, {"l1": 50.0, "bounds": "-1:12"}),
        (market(6), {}),
        ([dsg_mpi.data_cost("ridge", np.eye(3), [k, 1, 2], rows=12, nodes=4) for k in range(4)], {"batch_size": 1}),
    ],
    ids=["impaired", "regularized", "coupled", "batches"],
)
def test_single_steps_give_the_bits_and_the_history_of_a_run(costs, options):
    whole = simulate(
        costs, "ring", iterations=30, tol=0, **options | {"method": "nids" if "batch_size" in options else "auto"}
    )
    with Solver(costs, "ring", observer=True, method=whole.method, **options) as solver:
        for _ in range(30):
            solver.step()
        result = solver.result()
    assert result.iterates.tobytes() == whole.iterates.tobytes()
    assert (result.relative_error, result.objective) == (whole.relative_error, whole.objective)
    np.testing.assert_array_equal(result.history["bytes"], whole.history["bytes"])


@pytest.mark.parametrize("method", EXACT)
def test_after_an_update_every_exact_method_reaches_the_new_optimum(method):
    with Solver(COSTS, "complete", method=method, tol=1e-9, lipschitz=101, convexity=1) as solver:
        solver.step(20)
        solver.update(OTHERS)
        solver.step(20_000)
        result = solver.result()
    np.testing.assert_allclose(result.solution, optimum(OTHERS), rtol=1e-6)
    np.testing.assert_allclose(result.optimum, optimum(OTHERS), rtol=1e-9)
    assert result.status == "converged"


@pytest.mark.parametrize("method", ["dsg", "auto", "auto-newton", "dsg-balanced", "tracking", "dgm-bb-c", "nids"])
def test_an_update_to_the_same_costs_changes_nothing(method):
    with Solver(COSTS, "ring", method=method) as solver:
        for _ in range(6):
            solver.step(2)
            solver.update(COSTS)
        assert solver.x.tobytes() == simulate(COSTS, "ring", method=method, iterations=12, tol=0).iterates.tobytes()


def test_a_secant_does_not_read_a_change_as_curvature():
    def costs(centre):
        return [quadratic_cost([[2.0]], [centre])]

    with Solver(costs(1.0), nx.empty_graph(1), method="dsg", step=0.1, safeguards=(1e-6, 1e6)) as solver:
        solver.step(1)
        solver.update(costs(500.0))
        solver.step(1)
        # With one node, the rule is σ⁺ = sᵀy/sᵀs, which is the curvature of either cost.
        assert solver.state.sigma.item() == pytest.approx(2.0)


def test_a_solver_that_has_converged_goes_on_after_an_update():
    with Solver(COSTS, "ring", method="auto", tol=1e-6) as solver:
        solver.step(10_000)
        stopped_at = solver.iteration
        solver.step(10)
        assert solver.stopped and solver.iteration == stopped_at < 10_000
        solver.update(OTHERS)
        assert not solver.stopped
        solver.step(10_000)
        np.testing.assert_allclose(solver.x, np.tile(optimum(OTHERS), (4, 1)), rtol=1e-4)


@pytest.mark.parametrize(
    "costs", [lambda t: OTHERS if t % 2 else COSTS, lambda t: market(6 + t % 2)], ids=["x", "price"]
)
def test_solving_each_update_to_a_tolerance_does_not_take_ever_longer(costs):
    counts = []
    with Solver(costs(0), "ring", method="auto", tol=1e-4) as solver:
        for t in range(1, 21):
            before = solver.iteration
            solver.update(costs(t))
            solver.step(2000)
            counts.append(solver.iteration - before)
        assert solver.result().status == "converged"
    assert max(counts[-4:]) <= 2 * max(counts[:4])


def test_prices_carry_over_to_the_next_demand():
    price = 2 + 6.03 / 3  # Three plants with marginal costs 1 + k + p share the demand at one price.
    with Solver(market(6), "path", tol=1e-6) as solver, Solver(market(6.03), "path") as cold:
        solver.step(10_000)
        before = solver.x
        solver.update(market(6.03))
        np.testing.assert_array_equal(solver.x, before)
        solver.step(10)
        cold.step(10)
        assert abs(abs(solver.x) - price).max() < abs(abs(cold.x) - price).max() / 20
        solver.step(10_000)
        result = solver.result()
    assert result.status == "converged" and abs(result.prices[0]) == pytest.approx(price, rel=1e-5)


def test_a_new_cost_brings_its_own_regularizer_beside_those_of_the_options():
    def costs(weight):
        return [regularized(quadratic_cost(np.eye(2), [3.0, -9.0]), L1(weight)) for _ in range(3)]

    with Solver(costs(0.0), "path", bounds="-5:5") as solver:
        solver.step(50)
        solver.update(costs(1.0))
        solver.step(500)
        np.testing.assert_allclose(solver.x, [[2, -5]] * 3, atol=1e-8)


class NotFinite:
    dimension = 3

    def value(self, x):
        return 0.0

    def gradient(self, x):
        return x * np.nan


@pytest.mark.parametrize(
    ("costs", "cause"),
    [
        (COSTS[:3], "list of 4"),
        (COSTS[0], "list of 4"),
        ([paper_cost(0)] * 4, "dimension 10"),
        ([regularized(cost, L1(1.0)) for cost in COSTS], "began with none"),
        ([*COSTS[:3], NotFinite()], "not finite"),
        (market(1), "no `dimension`"),
    ],
)
def test_a_refused_update_leaves_the_solver_as_it_was(costs, cause):
    with Solver(COSTS, "ring") as solver:
        solver.step(4)
        with pytest.raises(InputError, match=cause):
            solver.update(costs)
        solver.step(5)
        assert solver.x.tobytes() == simulate(COSTS, "ring", iterations=9, tol=0).iterates.tobytes()


@pytest.mark.parametrize(
    "options", [{"iterations": 5}, {"crash": "1:2"}, {"target_error": 0.1}, {"method": "nids@schedule=cosine"}]
)
def test_options_that_assume_a_fixed_run_are_refused(options):
    with pytest.raises(InputError, match=r"takes no|run's length"):
        Solver(COSTS, "ring", **options)


def test_misuse_is_named():
    with Solver(COSTS, "ring", method="nids", step=10.0) as solver:
        for count in (-1, 2.5, "3"):
            with pytest.raises(InputError, match="whole number"):
                solver.step(count)
        solver.step(np.int64(500))
        assert solver.result().status == "diverged"
        with pytest.raises(RunError, match="diverged"):
            solver.step()
    with pytest.raises(InputError, match="closed"):
        solver.step()


@pytest.mark.slow
def test_on_ranks_it_gives_the_bits_of_a_run_and_follows_updates_as_one_process_does():
    done = execute([*mpiexec(3), PYTHON, ROOT / "tests/programs/stepping.py"])
    assert done.returncode == 0, done.stderr
    cases = json.loads(done.stdout)
    assert len(cases) > 20
    for name, (same_bits, apart, observer_calls) in cases.items():
        assert same_bits and apart < 1e-7 and observer_calls == 0, (name, apart)


@pytest.mark.slow
def test_ranks_survive_a_refusal_on_one_a_caught_divergence_and_a_solver_left_open():
    done = execute([*mpiexec(3), PYTHON, ROOT / "tests/programs/stepping_faults.py"])
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["converged", "diverged", "collected", "converged", "converged"]


class Interrupting:
    """A cost during whose tenth gradient in `step` something happens."""

    dimension, lipschitz, left = 3, COSTS[0].lipschitz, -1

    def __init__(self, event):
        self.value, self.event = COSTS[0].value, event

    def gradient(self, x):
        self.left -= 1
        if self.left == 0:
            self.event()
        return COSTS[0].gradient(x)


def test_ctrl_c_ends_a_long_step_between_iterations():
    costs = [Interrupting(lambda: signal.raise_signal(signal.SIGINT)), *COSTS[1:]]
    with Solver(costs, "ring", method="tracking") as solver:
        costs[0].left = 10
        with pytest.raises(KeyboardInterrupt):
            solver.step(10**6)
        assert 10 <= solver.iteration < 30
        solver.step(30 - solver.iteration)
        assert solver.x.tobytes() == simulate(costs, "ring", method="tracking", iterations=30, tol=0).iterates.tobytes()


def test_a_solver_does_not_go_on_from_half_an_iteration():
    costs = [Interrupting(lambda: 1 / 0), *COSTS[1:]]
    with Solver(costs, "ring", method="tracking") as solver:
        costs[0].left = 10
        with pytest.raises(ZeroDivisionError):
            solver.step(30)
        for call in (solver.step, lambda: solver.update(COSTS)):
            with pytest.raises(RunError, match="cut an iteration short"):
                call()
        with Solver(COSTS, "ring", start=solver.x) as again:
            np.testing.assert_array_equal(again.x, solver.x)


def test_a_demand_that_cannot_be_met_is_named_and_the_solver_recovers():
    with Solver(market(6), "path", tol=1e-6) as solver:
        solver.update(market(99))
        solver.step(100)
        with pytest.warns(UserWarning, match="infeasible"):
            assert solver.result().relative_error is None
        solver.update(market(9))
        solver.step(10_000)
        assert abs(solver.result().prices[0]) == pytest.approx(5, rel=1e-4)
