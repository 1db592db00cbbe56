"""Costs from plain functions, against closed forms and SciPy; and the default method for a cost with no L."""

import sys

import numpy as np
import pytest
from scipy.optimize import minimize

import dsg_mpi
from dsg_mpi import InputError, function_cost, simulate

CENTRES = np.array([[1.0, -2.0], [3.0, 0.5], [-1.0, 4.0]])
QUIET = {"graph": "path", "engine": "local", "progress": "off", "plot": False}


def value(x, b, xp=np):
    return xp.sum((x - b) ** 2) / 2 + xp.sum(xp.exp(x))


def gradient(x, b):
    return x - b + np.exp(x)


def cost(b, jac):
    if jac == "callable":
        return function_cost(lambda x: value(x, b), 2, lambda x: gradient(x, b))
    if jac is True:
        return function_cost(lambda x: (value(x, b), gradient(x, b)), 2, True)
    if jac == "torch":
        torch = pytest.importorskip("torch")
        return function_cost(lambda x: value(x, torch.tensor(b), torch), 2, jac)
    if jac == "jax":
        jax = pytest.importorskip("jax", reason="JAX is optional, and not installed")
        return function_cost(jax.jit(lambda x: value(x, b, jax.numpy)), 2, jac)
    return function_cost(lambda x: value(x, b), 2, jac)


@pytest.mark.parametrize(
    ("jac", "accuracy"),
    [
        *[(jac, 1e-14) for jac in ("callable", True, "cs")],
        *[pytest.param(jac, 1e-14, marks=pytest.mark.slow) for jac in ("torch", "jax")],
        ("2-point", 1e-6),
        ("3-point", 1e-9),
        (None, 1e-9),
    ],
)
def test_each_kind_of_gradient_is_right_and_leads_to_scipys_optimum(jac, accuracy):
    costs, x = [cost(b, jac) for b in CENTRES], np.array([0.3, -1.7])
    np.testing.assert_allclose(costs[0].gradient(x), gradient(x, CENTRES[0]), rtol=accuracy)
    assert costs[0].value(x) == pytest.approx(value(x, CENTRES[0]), rel=1e-14)
    mean = CENTRES.mean(axis=0)
    best = minimize(
        value, x, args=(mean,), jac=gradient, hess=lambda x, b: np.diag(1 + np.exp(x)), method="trust-exact"
    )
    result = simulate(costs, "path")
    assert (result.method, result.status) == ("auto", "converged")
    np.testing.assert_allclose(result.solution, best.x, atol=1e-5)


@pytest.mark.slow
def test_jax_keeps_the_users_setting_and_refuses_float32():
    jax = pytest.importorskip("jax", reason="JAX is optional, and not installed")
    cost(CENTRES[0], "jax").gradient(np.ones(2))
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(InputError, match="float64"):
        function_cost(lambda x: x.astype("float32").sum(), 2, "jax").gradient(np.ones(2))


@pytest.mark.parametrize(("jac", "tol"), [("2-point", 1e-6), (None, 1e-8), ("cs", 1e-12)])
def test_differences_get_a_note_and_a_tolerance_that_they_meet(jac, tol):
    results = dsg_mpi.run(costs=[cost(CENTRES[0], jac), *(cost(b, True) for b in CENTRES[1:])], tol=1e-12, **QUIET)
    assert results.about["experiment"]["tol"] == tol
    assert any("differences" in note for note in results.notes) == (jac != "cs")
    assert results.runs[0].status == "converged"
    assert abs(gradient(results.runs[0].solution, CENTRES.mean(axis=0))).max() < 10 * tol


@pytest.mark.parametrize(("constant", "unit"), [(1e9, 1.0), (1e14, 1.0), (0.0, 1e-5)])
def test_a_point_that_differences_misplace_is_not_called_converged(constant, unit):
    costs = [function_cost(lambda x, b=b: constant + value(x / unit, b), 2) for b in CENTRES]
    result = simulate(costs, "path", check_gradient=False, iterations=300)
    assert result.status != "converged" and "Differences" in result.advice


@pytest.mark.slow
def test_functions_travel_to_ranks():
    costs = [function_cost(lambda x, b=b: np.sum((x - b) ** 2), 2) for b in CENTRES]
    (run,) = dsg_mpi.run(costs=costs, **QUIET | {"engine": "mpi"}).runs
    assert (run.method, run.status) == ("auto", "converged")
    np.testing.assert_allclose(run.solution, CENTRES.mean(axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((3, 2), "must be a function"),
        ((sum, 0), "whole number"),
        ((sum, 2, "central"), "one of 2-point"),
        ((sum, 2, np.ones(2)), "one of 2-point"),
        ((sum, 2, True), r"return \(value, gradient\)"),
        ((lambda x: (x @ x, 2 * x), 2), "pass jac=True"),
        ((lambda x: x, 2), "one real number"),
        ((lambda x: None, 2), "one real number"),
        ((lambda x: np.float32(x @ x), 2), "too coarse"),
        ((np.linalg.norm, 2, "cs"), "complex"),
        ((lambda x: x @ x, 2, lambda x: x), "gradient check"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate([function_cost(*arguments)] * 2, "path")


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(InputError, match="pip install jax"):
        function_cost(sum, 2, "jax")


@pytest.mark.parametrize(
    ("bounds", "options", "method"),
    [
        ([9, 9, None], {}, "auto"),
        ([9, 9, 9], {}, "dsg"),
        ([None] * 3, {"lipschitz": 9}, "dsg"),
        ([None] * 3, {"step": 0.05}, "dsg"),
        ([None] * 3, {"safeguards": (5, 50)}, "dsg"),
    ],
)
def test_auto_is_the_default_only_where_dsg_cannot_run(bounds, options, method):
    costs = [cost(b, True) for b in CENTRES]
    for each, bound in zip(costs, bounds, strict=True):
        each.lipschitz = bound
    assert simulate(costs, "path", iterations=3, tol=0, **options).method == method
