"""--change-every, against a dense form of the same schedule and the closed form of the moving optimum."""

import runpy
import sys

import cloudpickle
import numpy as np
import pytest
from launching import ROOT

import dsg_mpi
from dsg_mpi import InputError

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # so that ranks need not import pytest
W = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
CURVATURE = np.array([[1.0, 2], [3, 1], [2, 2]])
OPTIONS = {"graph": "path", "weights": W, "engine": "local", "progress": "off", "plot": False}


def centres(t):
    return 5 + np.sin(0.1 * t + np.arange(6).reshape(3, 2))


class Drifting:
    def __init__(self, node, size=3):
        self.node = node

    def at(self, t):
        return dsg_mpi.quadratic_cost(np.diag(CURVATURE[self.node]), centres(t)[self.node])


class Plant:
    def __init__(self, node, size):
        self.node = node

    def at(self, t):
        return dsg_mpi.Participant(linear=[1.0 + self.node], quadratic=1.0, shared_equal=([1], 2 + 0.01 * t))


def total(x, t):
    return (CURVATURE * (x - centres(t)) ** 2).sum() / 2


def dense_dgd(samples, every, prediction):
    x, errors, regrets = np.zeros((3, 2)), [], []
    for t in range(samples):
        for k in range(every):
            predicts = t and k < prediction
            centre = 2 * centres(t - 1) - centres(max(t - 2, 0)) if predicts else centres(t)
            x = W @ x - 0.2 * CURVATURE * (x - centre)
        best = (CURVATURE * centres(t)).sum(axis=0) / CURVATURE.sum(axis=0)
        errors.append(np.linalg.norm(x - best, axis=1).mean() / np.linalg.norm(best))
        regrets.append(total(x.mean(axis=0), t) - total(best, t))
    return x, best, np.array(errors), np.cumsum(regrets)


@pytest.mark.parametrize(
    ("every", "prediction", "engine"), [(1, 0, "local"), (5, 0, "local"), (9, 4, "local"), (3, 1, "mpi")]
)
@pytest.mark.slow
def test_iterates_errors_and_regret_equal_the_dense_form(every, prediction, engine):
    options = OPTIONS | {"engine": engine, "method": f"dgd@step=0.2@prediction={prediction}"}
    results = dsg_mpi.run(costs=Drifting, nodes=3, change_every=every, iterations=12 * every, **options)
    (run,), (x, best, errors, regret) = results.runs, dense_dgd(12, every, prediction)
    np.testing.assert_allclose(run.iterates, x, rtol=1e-12)
    np.testing.assert_allclose(results.optimum, best, rtol=1e-12)
    np.testing.assert_allclose(run.history["relative_error"][every::every], errors, rtol=1e-9)
    np.testing.assert_allclose(run.history["regret"][every::every], regret, rtol=1e-9)
    assert run.relative_error == pytest.approx(errors[-1])
    assert run.tracking == pytest.approx({"samples": 12, "error": errors[6:].mean(), "regret": regret[-1]})


@pytest.mark.parametrize("stop", [3, 10, 11, 12, 14])
@pytest.mark.parametrize("method", ["auto", "dsg@prediction=2"])
def test_a_resumed_run_has_the_same_bits_wherever_it_stopped(stop, method, tmp_path):
    options = OPTIONS | {"costs": Drifting, "nodes": 3, "change_every": 5, "method": method, "measure": "objective"}
    dsg_mpi.run(**options, iterations=stop, out=tmp_path)
    (resumed,) = dsg_mpi.run(**options, iterations=25, out=tmp_path, resume=True).runs
    (whole,) = dsg_mpi.run(**options, iterations=25).runs
    assert resumed.iterates.tobytes() == whole.iterates.tobytes()
    assert (resumed.tracking, resumed.gradients) == (whole.tracking, whole.gradients)
    assert dsg_mpi.load(tmp_path).runs[0].tracking == whole.tracking


def test_prediction_lowers_the_error_after_four_iterations_on_the_true_cost():
    options = OPTIONS | {"costs": Drifting, "nodes": 3, "method": "nids"}
    (plain,) = dsg_mpi.run(**options, change_every=4).runs
    (predicting,) = dsg_mpi.run(**options, change_every=24, prediction=20).runs
    assert predicting.tracking["error"] < plain.tracking["error"] / 3


def test_a_regularizer_on_the_changing_cost_holds_for_every_sample():
    costs = [dsg_mpi.regularized(Drifting(node), dsg_mpi.Box(upper=1.0)) for node in range(3)]
    (run,) = dsg_mpi.run(costs=costs, change_every=30, iterations=90, **OPTIONS).runs
    np.testing.assert_allclose(run.solution, [1, 1], atol=1e-6)


def test_shared_resources_follow_a_changing_demand():
    (run,) = dsg_mpi.run(costs=Plant, nodes=3, change_every=60, iterations=600, **OPTIONS).runs
    assert abs(run.prices[0]) == pytest.approx(2 + 2.09, rel=1e-3)
    assert run.tracking["error"] < 1e-3


def test_a_sample_with_no_solution_is_named():
    class Overloaded(Plant):
        def at(self, t):
            return dsg_mpi.Participant(linear=[1.0], lower=0, upper=2, shared_equal=([1], 9 if t == 3 else 1))

    (run,) = dsg_mpi.run(costs=Overloaded, nodes=3, change_every=5, iterations=30, **OPTIONS).runs
    assert "first for t = 3" in run.advice and run.tracking["regret"] is None


def test_without_an_observer_no_stale_error_is_reported():
    (run,) = dsg_mpi.run(costs=Drifting, nodes=3, change_every=5, iterations=20, observer=False, **OPTIONS).runs
    assert run.method == "auto"
    assert run.relative_error is None and run.tracking is None
    assert run.objective == pytest.approx(total(run.solution, 3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"costs": None}, "costs of your own"),
        ({"costs": lambda rank, size: dsg_mpi.paper_cost(rank)}, r"no `at\(t\)`"),
        ({"change_every": None}, "add --change-every"),
        ({"tol": 1e-3}, "optimum moves"),
        ({"prediction": 5}, "less than"),
        ({"method": "auto@prediction=7"}, "less than"),
        ({"crash": "1:4"}, "fixed costs"),
        ({"costs": Plant, "prediction": 1}, "shared resources"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        dsg_mpi.run(**OPTIONS | {"costs": Drifting, "nodes": 3, "change_every": 5} | options)


@pytest.mark.slow
@pytest.mark.parametrize("every", [5, 20])
def test_auto_tracks_within_half_again_the_error_of_best_tuned_nids(every):
    drift = runpy.run_path(str(ROOT / "scripts/drift.py"))["Drift"](seed=200, samples=60)
    assert drift.error("auto", every) <= 1.5 * drift.best_nids(every)[0]
