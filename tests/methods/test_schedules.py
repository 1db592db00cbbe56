"""A change of step leaves every exact method at the optimum."""

import numpy as np
import pytest

import dsg_mpi
from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.methods import built_in

EXACT = [name for name in METHODS if built_in(name).takes_schedule and built_in(name).exact and name != "gt-saga"]
CENTRES = np.array([[3.0, 0.5], [1.0, -0.7], [-1.0, 0.4], [5.0, 0.0]])
COSTS = [dsg_mpi.quadratic_cost(np.eye(2), centre) for centre in CENTRES]


def assert_stays(result, optimum):
    assert result.history["relative_error"][len(result.history["iteration"]) // 2 :].max() < 1e-10
    np.testing.assert_allclose(result.iterates, [optimum] * len(COSTS), atol=1e-10)


@pytest.mark.parametrize("method", EXACT)
def test_on_a_smooth_problem(method):
    method += "@p=0.8" * (method == "proxskip")  # With fewer rounds it has not converged by the first change.
    result = dsg_mpi.simulate(
        COSTS, "complete", method=f"{method}@schedule=steps", iterations=1400, weights="metropolis", tol=0
    )
    assert_stays(result, CENTRES.mean(axis=0))


@pytest.mark.parametrize("schedule", ["steps", "cosine", "linear"])
@pytest.mark.parametrize("method", [name for name in EXACT if built_in(name).proximal])
def test_with_an_l1_term(method, schedule):
    costs = [dsg_mpi.regularized(cost, dsg_mpi.L1(0.25 * node)) for node, cost in enumerate(COSTS)]
    result = dsg_mpi.simulate(costs, "complete", method=f"{method}@schedule={schedule}", iterations=800, tol=0)
    assert_stays(result, [2 - 0.375, 0])  # the mean centre, shrunk by the mean weight


def test_when_nodes_sleep_through_a_change():
    naps = dsg_mpi.Impairments(sleep=0.2)
    result = dsg_mpi.simulate(COSTS, "complete", method="nids@schedule=cosine", iterations=800, tol=0, impairments=naps)
    assert_stays(result, CENTRES.mean(axis=0))
