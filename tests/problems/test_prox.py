"""Each prox against CVXPY, and what set-up makes of users' own regularizers."""

import pickle
from itertools import chain

import cvxpy as cp
import numpy as np
import pyproximal
import pytest

from dsg_mpi import L1, Ball, Box, GroupL1, InputError, Polyhedron, Simplex, paper_cost, regularized, simulate
from dsg_mpi.problems.costs.combining import combined

RNG = np.random.default_rng(0)
G, WEIGHTS = RNG.standard_normal((4, 6)), np.array([0, 0.5, 1, 1, 2, 3])
V = cp.Variable(6)
# Each regularizer, with its penalty and its constraints in CVXPY's words.
REGULARIZERS = {
    "l1": (L1(WEIGHTS), WEIGHTS @ cp.abs(V), []),
    "group": (GroupL1(1.5, list("aabbba")), 1.5 * (cp.norm(V[[0, 1, 5]]) + cp.norm(V[2:5])), []),
    "box": (Box([-1, -1, 0.1, -np.inf, -1, -2], 0.4), 0, [V <= 0.4, V[[0, 1, 2, 4, 5]] >= [-1, -1, 0.1, -1, -2]]),
    "positive": (Box(0), 0, [V >= 0]),
    "ball": (Ball(1.2), 0, [cp.norm(V) <= 1.2]),
    "simplex": (Simplex(), 0, [V >= 0, cp.sum(V) == 1]),
    "faces": (Polyhedron(G, 0.3), 0, [G @ V <= 0.3]),
}
SUMS = ["l1 box", "l1 group positive ball", "l1 simplex", "box simplex", "l1 box faces", "l1 faces", "simplex faces"]
COSTS = [paper_cost(node, dimension=3) for node in range(3)]


@pytest.mark.parametrize("names", [*REGULARIZERS, *SUMS])
def test_prox_penalty_and_violation_equal_cvxpy(names):
    parts, penalties, sets = zip(*(REGULARIZERS[name] for name in names.split()), strict=True)
    term, penalty, constraints = combined(parts, 6, ""), sum(penalties, cp.Constant(0)), [*chain(*sets)]
    for x in 2 * np.random.default_rng(1).standard_normal((3, 6)):
        near = term.prox(x, 0.7)
        objective = penalty + cp.sum_squares(V - x) / 1.4
        least = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
        np.testing.assert_allclose(near, V.value, atol=1e-3)
        V.value = near
        assert objective.value <= least + 1e-7 * max(least, 1)
        assert term.violation(near) <= 1e-14
        assert not ((near != 0) & (abs(near) < 1e-9)).any()
        V.value = x
        assert term.penalty(x) == pytest.approx(penalty.value)
        assert term.violation(x) == pytest.approx(max((np.max(each.violation()) for each in constraints), default=0))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_projection_does_not_depend_on_units(scale):
    x = 5 * G.sum(axis=0)
    plain, scaled = (combined([Polyhedron(G, 0.3 * c)], 6, "").prox(c * x, 1.0) / c for c in (1, scale))
    np.testing.assert_allclose(scaled, plain, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Ball(1), Box(-1, 1)], "no exact prox"),
        ([GroupL1(1, [0, 0, 1]), Simplex()], "no exact prox"),
        ([pyproximal.L1(), Box(0)], "cannot be combined"),
        ([Box(2), Box(upper=1)], "cannot all hold"),
        ([Simplex(), Box(upper=0.2)], "cannot all hold"),
        ([Polyhedron([[1, 1, 0], [-1, -1, 0]], [0, -1])], "cannot all hold"),
        ([Polyhedron([0, 0, 0], -1)], "cannot all hold"),
        ([L1(-1)], "of at least 0"),
        ([Box([0, 0])], r"shape \(2,\)"),
        ([Box(np.nan)], "holds nan"),
        ([Polyhedron(G, 1)], "row of 3 numbers"),
        ([GroupL1(1, [0, 1])], "each of 3 coordinates"),
        ([Simplex], "not a term"),
    ],
)
def test_bad_regularizers_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        simulate([*COSTS[:2], regularized(COSTS[2], *terms)], "ring")


class Own:
    def __init__(self, cost, **functions):
        vars(self).update(dimension=cost.dimension, value=cost.value, gradient=cost.gradient, **functions)


def shrink(x, step):
    return np.sign(x) * np.maximum(abs(x) - 700 * step, 0)


def in_ball(x, step):
    return x * min(1, 3 / (np.linalg.norm(x) or 1))


@pytest.mark.parametrize(
    ("attach", "built_in"),
    [
        (lambda cost: Own(cost, prox=shrink, penalty=lambda x: 700 * abs(x).sum()), L1(700)),
        (lambda cost: Own(cost, prox=in_ball, penalty=lambda x: 0 if x @ x <= 9 else np.inf), Ball(3)),
        (lambda cost: Own(cost, prox=in_ball), Ball(3)),
        (lambda cost: Own(cost, prox=pyproximal.Box(0, 9).prox, penalty=pyproximal.Box(0, 9)), Box(0, 9)),
        (lambda cost: regularized(cost, pyproximal.L1(700.0)), L1(700)),
        (lambda cost: regularized(cost, pyproximal.EuclideanBall(0, 3)), Ball(3)),
        (lambda cost: regularized(cost, pyproximal.Simplex(3, 1)), Simplex()),
        (lambda cost: pickle.loads(pickle.dumps(regularized(regularized(Own(cost), Box(0)), Ball(3)))), Ball(3)),
    ],
)
def test_a_users_prox_gives_what_the_built_in_regularizer_does(attach, built_in):
    own, ours = simulate([*map(attach, COSTS)], "ring"), simulate([regularized(c, built_in) for c in COSTS], "ring")
    assert (own.method, own.status) == ("auto", "converged")
    assert own.relative_error < 1e-6
    np.testing.assert_allclose(own.solution, ours.solution, rtol=1e-6, atol=1e-7)
    assert own.objective == pytest.approx(ours.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"prox": lambda x, step: shrink(x, 1e-3), "penalty": lambda x: 700 * abs(x).sum()}, "check failed"),
        ({"prox": shrink, "penalty": lambda x: 70 * abs(x).sum()}, "check failed"),
        ({"prox": lambda x, step: x / (1 + step)}, "Add `penalty"),
        ({"prox": lambda x, step: x[:1]}, r"shape \(1,\)"),
        ({"prox": lambda x: x}, "two arguments"),
        ({"prox": shrink, "penalty": abs}, "one real number"),
    ],
)
def test_a_faulty_prox_is_caught_at_the_start(functions, message):
    with pytest.raises(InputError, match=message):
        simulate([Own(cost, **functions) for cost in COSTS], "ring")


def test_a_penalty_without_a_prox_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="no `prox"):
        simulate([Own(cost, penalty=np.linalg.norm) for cost in COSTS], "ring", method="auto")


def test_terms_leave_the_users_costs_as_they_were():
    regularized(COSTS[0], Box(0, 1))
    simulate(COSTS, "ring", l1=5, iterations=1)
    plain = simulate(COSTS, "ring", iterations=1)
    assert (plain.method, plain.violation) == ("dsg", None)
