"""A node's local problem: it may buy each resource at a price that starts at an offer, and rises with what it takes.

    p = argmin f(p) + Σ_k (D_k/2) λ_k²,   λ = offer + (Ap − b)/D,   and λ_k ≥ 0 for an inequality.

That is a proximal step on the node's dual function, so it has one price even where the cost is linear.
"""

from bisect import bisect
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import RunError
from dsg_mpi.problems.coupled.program import Program
from dsg_mpi.problems.coupled.units import NO_LIMIT, size_to_matter, smallest_private_terms, variable_sizes

LONGEST_CURVE = 1000  # the most variables for a `DemandCurve`, which stores all of them at each of its corners
# This weighs a proximal term toward the last allocation, relative to each variable's stiffness. That term vanishes at a
# fixed point.
DRAG = 1e-4
VISIBLE = 1e-4  # Each variable's size is scaled to at least this share of the answer's, or DAQP would overlook it.
TOLERANCES = (1e-12, 1e-10, 1e-8)  # A degenerate vertex can look infeasible under the tightest tolerance.
SINGULAR = 1e-14  # DAQP's default takes rows at an angle of 1e-5 for parallel.
# A variable's marginal cost counts as at least these shares of the node's largest, and of the answer's size.
SLIGHT, SLIGHTEST = 1e-6, 1e-8
ROUNDING = 1e-12
UNLIMITED, EQUALITY = 1e30, 5  # as DAQP writes them


class Response(Protocol):
    def __call__(self, offer: Floats, penalty: Floats, last: Floats) -> tuple[Floats, Floats, float]:
        """Return the prices, the allocation, and the share of the marginal costs that is left unbalanced."""


def response_of(program: Program) -> Response:
    if not len(program.c):
        return NoChoice(program)
    separable = not len(program.private.b) and np.array_equal(program.Q, np.diag(program.Q.diagonal()))
    bounded = np.abs([program.lower, program.upper]).max() < NO_LIMIT
    if separable and bounded and len(program.shared.b) == 1 and len(program.c) <= LONGEST_CURVE:
        return DemandCurve(program)
    return ActiveSet(program)


class NoChoice:
    """The response of a node that has no variables."""

    def __init__(self, program: Program) -> None:
        self._supply, self._least = program.shared.b, np.where(program.shared.equal, -np.inf, 0.0)

    def __call__(self, offer: Floats, penalty: Floats, last: Floats) -> tuple[Floats, Floats, float]:
        return np.maximum(offer - self._supply / penalty, self._least), last, 0.0


class DemandCurve:
    """With one resource and separate variables, the best allocation is piecewise linear in the price.

    A linear cost makes a step in that curve, along which tied variables move in proportion.
    """

    def __init__(self, program: Program) -> None:
        (a,), q, c, lower, upper = program.shared.A, program.Q.diagonal(), program.c, program.lower, program.upper
        self._least = -np.inf if program.shared.equal[0] else 0.0
        most, fewest = np.where(a > 0, upper, lower), np.where(a > 0, lower, upper)
        with np.errstate(all="ignore"):
            leaves, arrives = -(c + q * most) / a, -(c + q * fewest) / a
            corners = np.unique(np.concatenate([leaves[a != 0], arrives[a != 0], [0.0]]))
            prices = np.repeat(corners[corners >= self._least], 2)
            share = (prices[:, None] - leaves) / (arrives - leaves)
            # 0/0 marks a jump. Each corner is listed twice, for the points before and after its jump.
            share = np.where(np.isnan(share), np.arange(len(prices))[:, None] % 2, share.clip(0, 1))
            unshared = np.nan_to_num(-c / q).clip(lower, upper)
        self._points = np.where(a != 0, (1 - share) * most + share * fewest, unshared)
        self._prices, self._excess = prices.tolist(), program.excess(self._points)[:, 0].tolist()
        self._bounds = lower, upper

    def __call__(self, offer: Floats, penalty: Floats, last: Floats) -> tuple[Floats, Floats, float]:
        prices, excess, points, v, D = self._prices, self._excess, self._points, offer.item(), penalty.item()

        def overshoot(k: int) -> float:
            return D * (prices[k] - v) - excess[k]

        k = bisect(range(len(prices)), 0.0, key=overshoot)
        if k in (0, len(prices)):
            end = max(k - 1, 0)
            return np.array([max(v + excess[end] / D, self._least)]), points[end], 0.0
        # An entry of 1e-17 puts a corner at a price of 1e17, and interpolating from there would lose every digit.
        near, far = sorted((k - 1, k), key=lambda corner: abs(overshoot(corner)))
        share = overshoot(near) / (overshoot(near) - overshoot(far))
        price = prices[near] + share * (prices[far] - prices[near])
        return np.array([price]), points[near] + share * (points[far] - points[near]), 0.0


class ActiveSet:
    """Solves a general program with DAQP, in the variables (p, λ), scaled so that its tolerances are relative.

    Each solve starts afresh, so that a resumed run repeats bit for bit.
    """

    def __init__(self, program: Program) -> None:
        import daqp

        self._solve, self._program, self._sizes = daqp.solve, program, variable_sizes(program)
        self._equal = np.concatenate([program.private.equal, program.shared.equal])
        self._least = np.where(program.shared.equal, -np.inf, 0.0)
        self._sense = EQUALITY * np.concatenate([np.zeros(len(program.c)), self._equal]).astype(np.intc)
        self._private_sizes = size_to_matter(program.private.A, smallest_private_terms(program, self._sizes))
        d, m = len(program.c), len(program.shared.b)
        self._rows = np.block(
            [[program.private.A, np.zeros((len(program.private.b), m))], [program.shared.A, np.eye(m)]]
        )
        self._Q, self._identity = np.pad(program.Q, (0, m)), np.diag(np.repeat([DRAG, 1.0], [d, m]))

    def __call__(self, offer: Floats, penalty: Floats, last: Floats) -> tuple[Floats, Floats, float]:
        program, sizes = self._program, np.maximum(self._sizes, abs(last))
        stiffness = program.Q.diagonal() + (1 / penalty) @ program.shared.A**2 + abs(program.c) / sizes
        # This is the size of the answer, in units of cost.
        squares = (
            (stiffness * last**2).max(),
            (program.c**2 / np.maximum(stiffness, 1e-300)).max(),
            (np.maximum(offer - program.shared.b / penalty, self._least) ** 2 * penalty).max(),
            1e-40 * (stiffness * sizes**2).max(),  # This prevents underflow where the answer is 0.
        )
        for unit, money, tolerance in self._attempts(stiffness, sizes, max(squares) or 1.0):
            if found := self._solve_in(unit, money, offer, penalty, last, tolerance):
                break
        else:
            raise RunError(
                "DAQP could not solve a node's own problem. "
                "Remove private constraints that repeat or nearly contradict each other."
            )
        prices, p = found
        marginal = abs(program.c) + abs(program.Q) @ abs(p) + abs(prices) @ abs(program.shared.A)
        # Each variable's drag is compared with its own marginal costs, unless those are round-off beside the others'.
        visible = np.minimum(sizes, unit)
        marginal = np.maximum(marginal, max(SLIGHT * (marginal * visible).max(), SLIGHTEST * money) / sizes)
        moved = (abs(p - last) - ROUNDING * (abs(p) + visible)).clip(0)
        return prices, p, (DRAG * money * moved / unit**2 / marginal).max()

    def _attempts(self, stiffness: Floats, sizes: Floats, money: float) -> Iterator[tuple[Floats, float, float]]:
        """Yield units of the variables and of the cost, with a tolerance, in the order in which to try them.

        Later units suit the private rows better, but make the proximal term stronger.
        """
        unit = 1 / np.sqrt(np.maximum(stiffness / money, (VISIBLE / sizes) ** 2))
        for tolerance in TOLERANCES:
            yield unit, money, tolerance
            private = np.minimum(sizes, self._private_sizes)
            yield np.minimum(unit, private), money, tolerance
            yield private, max(money, (stiffness * private**2).max()), tolerance

    def _solve_in(
        self, unit: Floats, money: float, offer: Floats, penalty: Floats, last: Floats, tolerance: float
    ) -> tuple[Floats, Floats] | None:
        """Return the prices and the allocation, found in these units, or None if DAQP fails."""
        program, d = self._program, len(last)
        units = np.concatenate([unit, -np.sqrt(money * penalty)])
        rows = self._rows * units
        lengths = np.sqrt(np.vecdot(rows, rows))
        lengths[lengths == 0] = 1
        sides = np.concatenate([program.private.b, program.shared.b - penalty * offer]) / lengths
        upper = np.concatenate([program.upper / unit, sides])
        lower = np.concatenate([program.lower / unit, np.where(self._equal, sides, -np.inf)])
        slope = np.concatenate([program.c * unit / money - DRAG * last / unit, np.zeros(len(offer))])
        size = max(1.0, lower.max(), -upper.min())  # Limits that exclude 0 can make the answer larger.
        found, _, flag, _ = self._solve(
            self._Q * (units[:, None] * units / money) + self._identity,
            slope / size,
            rows / lengths[:, None],
            np.minimum(upper / size, UNLIMITED),
            np.maximum(lower / size, -UNLIMITED),
            self._sense.copy(),
            primal_tol=tolerance,
            sing_tol=SINGULAR,
        )
        if flag <= 0:
            return None
        prices = np.maximum(found[d:] * size * np.sqrt(money / penalty), self._least)
        return prices, (found[:d] * size * unit).clip(program.lower, program.upper)
