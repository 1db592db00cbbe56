"""The search for the reference optimum, and the advice that comes from the summed curvature."""

import numpy as np
import pytest
from cases import Own, scikit, split_costs
from launching import PYTHON, execute, mpiexec
from scipy import special
from sklearn import datasets

from dsg_mpi import data_cost, quadratic_cost
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.methods.auto import Auto
from dsg_mpi.methods.newton import AutoNewton
from dsg_mpi.problems.costs.user import UserCost
from dsg_mpi.problems.reference.smooth_search import ReferenceSearch, find_reference
from dsg_mpi.problems.verdict.advice import why_it_crawls
from dsg_mpi.problems.verdict.conditioning import measure_conditioning


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def badly_scaled(features, classes):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(1500, features)) + 1) * np.geomspace(0.01, 100, features)
    return X, rng.integers(classes, size=1500)


@pytest.fixture(scope="module")
def wide():
    X, y = badly_scaled(420, 2)
    return split_costs("logistic", X, y, 3), scikit(X, y)


@pytest.mark.slow
def test_a_wide_badly_scaled_problem_takes_few_gradients(wide):
    search = ReferenceSearch(Group(), wide[0], np.zeros(420))
    assert distance(search.advance(400).x, wide[1]) < 1e-9


@pytest.mark.slow
def test_so_does_one_with_many_classes():
    X, y = badly_scaled(110, 10)
    assert (
        distance(find_reference(Group(), split_costs("softmax", X, y, 2), np.zeros(1100), budget=400).x, scikit(X, y))
        < 1e-7
    )


def test_a_search_keeps_to_its_budget_reports_and_goes_on(wide):
    search, seen = ReferenceSearch(Group(), wide[0], np.zeros(420)), []
    assert search.advance(30, seen.append) is None
    assert not search.ended and 30 <= search.progress.spent < 40 and seen[-1] == search.progress
    assert len(seen) > 5
    rough = search.advance(accuracy=1e-3)
    assert not search.ended and 1e-12 < distance(rough.x, wide[1]) <= rough.uncertainty / rough.scale < 1e-3
    assert distance(search.advance().x, wide[1]) < 1e-9 and search.ended


def test_a_good_hint_saves_the_search_and_a_bad_one_does_no_harm(wide):
    assert ReferenceSearch(Group(), wide[0], np.zeros(420)).advance(3, hint=wide[1], accuracy=1e-6)
    for hint in (np.full(420, np.nan), np.full(420, 1e30)):
        assert distance(ReferenceSearch(Group(), wide[0], np.zeros(420)).advance(400, hint=hint).x, wide[1]) < 1e-9


@pytest.mark.parametrize("width", [30, 450])
def test_of_many_minimizers_it_is_the_shortest(width):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, width)) * np.geomspace(1, 10, width), rng.normal(size=20)
    shortest = np.linalg.lstsq(X, y)[0]
    another = shortest + np.linalg.svd(X)[2][-1]
    found = ReferenceSearch(Group(), split_costs("ridge", X, y, 2, l2=0), np.zeros(width)).advance(hint=another)
    assert distance(found.x, shortest) < 1e-9


def test_softmax_with_no_penalty_has_the_same_reference_in_any_units():
    X, y = datasets.load_wine(return_X_y=True)
    X, units = X[:, :4], np.array([1e3, 1e-3, 30, 0.1])
    plain, scaled = (
        find_reference(Group(), split_costs("softmax", Z, y, 2, l2=0), np.zeros(12)).x for Z in (X, X * units)
    )
    assert distance(scaled, plain / np.tile(units, 3)) < 1e-10


@pytest.mark.parametrize("seed", range(4))
def test_the_singular_hessians_on_hubers_flat_parts_do_not_end_the_search(seed):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X = np.column_stack([X, np.ones(len(X))]) * np.random.default_rng(seed).permutation(np.logspace(-seed, seed, 11))
    x = find_reference(Group(), split_costs("huber", X, y, 8, l2=0), np.zeros(11)).x
    assert (abs(X.T @ np.clip(X @ x - y, -1, 1)) < 1e-9 * abs(X).sum(axis=0)).all()


def test_a_badly_scaled_cost_with_no_hessian_gets_a_reference():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    shares = [UserCost(Own(cost), 0) for cost in split_costs("logistic", X, y, 2)]
    assert distance(find_reference(Group(), shares, np.zeros(30), budget=1000).x, scikit(X, y)) < 1e-8


@pytest.mark.slow
def test_all_ranks_follow_a_search_that_stops_and_goes_on():
    program = (
        "import numpy as np, dsg_mpi\n"
        "comm = dsg_mpi.world()\n"
        "from dsg_mpi.app.jobs.ranks import join\n"
        "from dsg_mpi.problems.reference.smooth_search import ReferenceSearch\n"
        "cost = dsg_mpi.quadratic_cost(np.diag(np.geomspace(1, 1e8, 410)), np.full(410, comm.rank + 1.0))\n"
        "with join(comm) as group:\n"
        "    search = ReferenceSearch(group, [cost], np.zeros(410))\n"
        "    assert search.advance(10) is None and search.progress.spent >= 10\n"
        "    assert np.allclose(search.advance(200).x, 1.5, rtol=1e-12, atol=0)\n"
    )
    done = execute([*mpiexec(2), PYTHON, "-c", program])
    assert done.returncode == 0, done.stderr


def test_the_gradient_of_many_classes_on_large_data_is_the_plain_one():
    rng = np.random.default_rng(0)
    X, y, x = rng.normal(size=(3001, 400)), rng.integers(3, size=3001), rng.normal(size=(3, 400)) / 20
    cost = data_cost("softmax", X, y, rows=3001, nodes=1, l2=0.1, classes=3)
    expected = (special.softmax(X @ x.T, axis=1) - np.eye(3)[y]).T @ X / 3001 + 0.1 * x
    assert distance(cost.gradient(x.ravel()), expected.ravel()) < 1e-13
    loss = -special.log_softmax(X @ x.T, axis=1)[np.arange(3001), y].mean()
    assert cost.value(x.ravel()) == pytest.approx(loss + 0.05 * (x**2).sum(), rel=1e-13)


def test_the_advice_gives_the_measured_conditioning_and_names_the_cure():
    X, y = datasets.load_wine(return_X_y=True)
    hessian = X.T @ X / len(y) + np.eye(13) / len(y)
    found = measure_conditioning(Group(), split_costs("ridge", X, y, 3), np.zeros(13))
    assert found == pytest.approx((hessian.diagonal().max() / hessian.diagonal().min(), np.linalg.cond(hessian)))
    advice = why_it_crawls(Auto(), found)
    assert f"{np.linalg.cond(hessian):.0e}" in advice and "scales differ" in advice and "auto-newton" in advice
    assert why_it_crawls(AutoNewton(), found) is None


def test_a_flat_direction_is_no_reason_to_crawl():
    found = measure_conditioning(Group(), [quadratic_cost(np.diag([1.0, 5, 0]), np.ones(3))], np.zeros(3))
    assert why_it_crawls(Auto(), found) is None
