"""Projections onto polyhedra whose rows have entries of very different sizes."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from dsg_mpi import L1, Box, InputError, Polyhedron, RunError, quadratic_cost, regularized, simulate
from dsg_mpi.problems.costs.combining import combined


def exact_projection(x, G, h):
    """In rational numbers: try each set of faces until the optimality conditions hold."""
    x, G, h = (np.vectorize(Fraction, [object])(array) for array in (x, G, h))
    for count in range(len(x) + 1):
        for faces in map(list, combinations(range(len(h)), count)):
            table = np.column_stack([G[faces] @ G[faces].T, G[faces] @ x - h[faces]])
            for k in range(count):
                if not table[k, k]:
                    break
                row = table[k] / table[k, k]
                table -= np.outer(table[:, k], row)
                table[k] = row
            else:
                point = x - table[:, -1] @ G[faces]
                if (table[:, -1] >= 0).all() and (G @ point <= h).all():
                    return point.astype(float)
    return None


@pytest.mark.parametrize("scale", [1e3, 1e6, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("penalties", [[], [L1(0.5)]], ids=["plain", "L1"])
@pytest.mark.parametrize("floor", [Box(lower=[0, -np.inf]), Polyhedron([[-1, 0]], [0])], ids=["box", "row"])
def test_a_narrow_wedge_is_not_called_empty(scale, penalties, floor):
    term = combined([floor, Polyhedron([[scale, 1]], [-1]), *penalties], 2, "")
    for x in [0.0, 0.0], [3.0, 2.0], [-5.0, -0.5]:
        assert term.prox(np.array(x), 1.0) == pytest.approx([0, -1], abs=1e-9)


@pytest.mark.parametrize("scale", [1, 1e6, 1e10])
def test_an_empty_wedge_is_refused(scale):
    with pytest.raises(InputError, match="cannot all hold"):
        combined([Box(lower=[0, -0.999]), Polyhedron([[scale, 1]], [-1])], 2, "")


@pytest.mark.parametrize("seed", range(40))
def test_scaled_columns_give_the_exact_projection(seed):
    rng = np.random.default_rng(seed)
    d, m = rng.integers(2, 4), rng.integers(1, 4)
    unit = 2.0 ** rng.integers(-16, 17, d)  # Powers of 2 keep the data exact, and these span ten decades.
    G, lower = rng.integers(-3, 4, (m, d)) / unit, np.where(rng.random(d) < 0.6, 0.0, -np.inf)
    h, x = G @ (rng.integers(0, 3, d) * unit) + rng.integers(0, 2, m), 3 * rng.normal(size=d) * unit
    bounded = lower == 0
    expected = exact_projection(x, np.r_[G, -np.eye(d)[bounded]], np.r_[h, lower[bounded]])
    found = combined([Box(lower=lower), Polyhedron(G, h)], d, "").prox(x, 1.0)
    assert np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(abs(x) + abs(expected))
    assert (G @ found - h <= 1e-8 * (abs(G) @ (abs(found) + abs(x)) + abs(h))).all()


def test_a_projection_that_rounding_defeats_names_a_cure_that_works():
    G, h = np.array([[-3.0, -1, -3], [1, 3, 1], [-2, 0, 2]]), np.array([0.0, 0, 2])
    far, lower = np.array([-3e8, 2e8, 2e8]), np.array([-np.inf, 0, 0])

    def solve(rows):
        cost = regularized(quadratic_cost(np.eye(3), far), Box(lower), Polyhedron(rows, h))
        return simulate([cost, cost], "path", method="nids", step=1.0, reference=False, iterations=3, tol=0).solution

    with pytest.raises(RunError, match="Rescale the variables"):
        solve(G * 10.0 ** np.array([-5, 5, -1]))
    expected = exact_projection(far, np.r_[G, -np.eye(3)[1:]], np.r_[h, 0, 0])
    assert solve(G) == pytest.approx(expected, abs=1e-5)
