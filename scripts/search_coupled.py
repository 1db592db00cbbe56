"""Search small, awkward coupled problems for wrong answers. HiGHS judges the LPs, and CVXPY the QPs.

Every problem is feasible and bounded. The oracle solves it in plain units, before round-off entries are added, so its
answer does not suffer from what the search is about. The exit status is 1 if any run is wrong or refused.
"""

import argparse
import sys
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

import dsg_mpi

ITERATIONS = 10_000
TOLERANCE = 1e-4  # of the cost and of each constraint, relative to the sizes of their terms
SMALLEST_SIZE = 0.1  # stands in for a size of 0. In plain units, the data are small whole numbers
OUTCOMES = RIGHT, FAILED, WRONG, REFUSED = "right", "honestly failed", "wrong but converged", "feasible but refused"
SHARED = -1
CHANCES = {
    "quadratic": 0.25,
    "scaled": 0.5,
    "round-off": 0.4,
    "offsets": 0.2,
    "zero demand": 0.2,
    "zero optimum": 0.15,
    "ties": 0.25,
    "degenerate": 0.3,
    "wide bounds": 0.2,
    "one dear variable": 0.1,
}


@dataclass(frozen=True)
class Problem:
    """Minimize ½ pᵀQp + cᵀp within bounds, where each row of Ap is equal to b or at most b."""

    Q: Any
    c: Any
    lower: Any
    upper: Any
    A: Any
    b: Any
    equal: Any
    owner: Any  # the node of each variable
    holder: Any  # the node of each row, or SHARED

    def cost(self, p: Any) -> float:
        return p @ self.Q @ p / 2 + self.c @ p


class Instance(NamedTuple):
    plain: Problem
    participants: list[dsg_mpi.Participant]
    unit: Any  # a plain variable is the participant's times this
    price_unit: Any  # and so is a plain price
    options: dict[str, Any]
    traits: list[str]


def shared_rows(problem: Problem) -> Any:
    """In the order of the prices, which has the equalities first."""
    shared = problem.holder == SHARED
    return np.r_[np.flatnonzero(shared & problem.equal), np.flatnonzero(shared & ~problem.equal)]


def plain_problem(rng: np.random.Generator, nodes: int, traits: list[str]) -> Problem:
    """Its right sides are made from a point, so it is feasible."""
    owner = np.repeat(np.arange(nodes), [rng.integers(node < 2, 4) for node in range(nodes)])
    d, private = len(owner), [node for node in np.unique(owner) for _ in range(rng.choice([0, 0, 1, 2]))]
    holder = np.array([SHARED] * rng.integers(1, 4) + private)
    allowed = (holder[:, None] == SHARED) | (holder[:, None] == owner)
    A = rng.choice([-2.0, -1, 0, 0, 0, 1, 1, 2, 3], allowed.shape) * allowed
    for row in np.flatnonzero(~A.any(axis=1)):
        A[row, rng.choice(np.flatnonzero(allowed[row]))] = 1
    equal = rng.random(len(holder)) < np.where(holder == SHARED, 0.5, 0.2)
    lower, upper = np.zeros(d), rng.integers(1, 10, d).astype(float)
    c = rng.choice([-1.0, 0, 1, 1, 2], d) if "ties" in traits else rng.integers(-9, 30, d).astype(float)
    point, slack = rng.integers(0, 2 * upper + 1) / 2, rng.integers(0, 4, len(holder)) * ~equal
    if "zero demand" in traits:
        point, slack = 0 * point, slack * (holder != SHARED)
    if "zero optimum" in traits:
        c = abs(c) * (point == 0)
    if "degenerate" in traits:  # All rows meet in one point, one row is repeated, and some variables are fixed.
        rows = [*range(len(holder)), rng.integers(len(holder))]
        A, equal, holder, slack = A[rows], equal[rows], holder[rows], np.zeros(len(rows))
        fixed = rng.random(d) < 0.15
        lower, upper = np.where(fixed, point, lower), np.where(fixed, point, upper)
    root = rng.integers(-1, 3, (d, d)) * (owner[:, None] == owner) * (rng.random((d, 1)) < 0.6)
    Q = 1.0 * root.T @ root * ("quadratic" in traits)
    if "wide bounds" in traits:
        upper = np.where((c > 0) & (rng.random(d) < 0.7), rng.choice([1e4, 1e7, 1e10, np.inf]), upper)
    if "one dear variable" in traits:
        dear = rng.integers(d)
        c[dear] = 10.0 ** rng.integers(3, 7)
    shift = rng.integers(-9, 10, d) * 10.0 ** rng.integers(4) * ("offsets" in traits)
    return Problem(Q, c - Q @ shift, lower + shift, upper + shift, A, A @ (point + shift) + slack, equal, owner, holder)


def with_round_off(rng: np.random.Generator, problem: Problem) -> Problem:
    def noisy(values: Any) -> Any:
        noise = rng.normal(size=values.shape) * 10 ** rng.uniform(-18, -16) * (rng.random(values.shape) < 0.7)
        return np.where(values == 0, noise, values)

    # Costs that are all round-off would be an ordinary problem in other units.
    c = noisy(problem.c) if problem.c.any() and rng.random() < 0.3 else problem.c
    return replace(problem, A=noisy(problem.A), b=noisy(problem.b) if rng.random() < 0.3 else problem.b, c=c)


def draw(seed: int) -> Instance:
    rng = np.random.default_rng(seed)
    nodes, traits = int(rng.integers(2, 7)), [trait for trait, chance in CHANCES.items() if rng.random() < chance]
    plain = plain_problem(rng, nodes, traits)
    given = with_round_off(rng, plain) if "round-off" in traits else plain
    decades = rng.choice([2, 5]) * ("scaled" in traits)
    unit, row_unit, (money,) = (10 ** rng.uniform(-decades, decades, n) for n in (len(plain.c), len(plain.b), 1))
    A, b = given.A * unit * row_unit[:, None], given.b * row_unit
    supplier, participants = rng.integers(nodes, size=len(b)), []
    for node in range(nodes):
        own, pairs = given.owner == node, {}
        for prefix, holder, side in ("", node, b), ("shared_", SHARED, b * (supplier == node)):
            for name, kind in ("equal", given.equal), ("at_most", ~given.equal):
                if (rows := kind & (given.holder == holder)).any():
                    pairs[prefix + name] = A[rows][:, own], side[rows]
        participants.append(
            dsg_mpi.Participant(
                linear=(money * given.c * unit)[own],
                quadratic=(money * given.Q * np.outer(unit, unit))[own][:, own],
                constant=money * 10.0 ** rng.integers(11) * ("offsets" in traits),
                lower=(given.lower / unit)[own],
                upper=(given.upper / unit)[own],
                **pairs,
            )
        )
    options = {"graph": str(rng.choice(["path", "star", "ring"])), "reference": bool(rng.integers(2))}
    return Instance(plain, participants, unit, row_unit[shared_rows(plain)] / money, options, traits)


def by_oracle(problem: Problem) -> Any:
    A, b, equal = problem.A, problem.b, problem.equal
    if not problem.Q.any():
        # HiGHS can give up on very large costs, which large prices make.
        for c in problem.c, problem.c / max(1, abs(problem.c).max()):
            found = linprog(c, A[~equal], b[~equal], A[equal], b[equal], np.c_[problem.lower, problem.upper])
            if found.success:
                return found.x
    import cvxpy as cp

    # Clarabel is more accurate without offsets and wide bounds. No variable with a wide bound can reach 1e4.
    step, start = cp.Variable(len(problem.c), nonneg=True), problem.lower
    width, left = problem.upper - start, b - A @ start
    limits = [step[j] <= width[j] for j in np.flatnonzero(width < 1e4)]
    limits += [A[k] @ step == left[k] if equal[k] else A[k] @ step <= left[k] for k in range(len(b))]
    cost = cp.quad_form(step, cp.psd_wrap(problem.Q)) / 2 + (problem.c + problem.Q @ start) @ step
    program, tight = (
        cp.Problem(cp.Minimize(cost), limits),
        dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),
    )
    for solver, settings in ("CLARABEL", tight), ("HIGHS", {"time_limit": 10}), ("SCS", {"eps": 1e-10}):
        with suppress(cp.SolverError):
            program.solve(solver, **settings)
        if program.status == cp.OPTIMAL:
            return start + step.value
    raise AssertionError("No oracle could solve the problem.")


def dual_value(problem: Problem, prices: Any, best: Any) -> float:
    """The least cost where the shared rows are paid for and not enforced. Optimal prices make it the optimum's."""
    rows, own = shared_rows(problem), problem.holder != SHARED
    relaxed = replace(problem, c=problem.c + prices @ problem.A[rows], upper=np.minimum(problem.upper, best + 1))
    relaxed = replace(relaxed, A=problem.A[own], b=problem.b[own], equal=problem.equal[own])
    return relaxed.cost(by_oracle(relaxed)) - prices @ problem.b[rows]


def error_of(problem: Problem, p: Any, prices: Any) -> float:
    """The largest relative error, in the cost, in any constraint or bound, or in the dual value of the prices."""
    best, excess = by_oracle(problem), problem.A @ p - problem.b
    spent = abs(problem.c) @ abs(best) + abs(best) @ abs(problem.Q) @ abs(best) / 2
    errors = np.r_[problem.cost(p) - problem.cost(best), np.where(problem.equal, excess, excess.clip(0))]
    errors = np.r_[errors, p - p.clip(problem.lower, problem.upper)]
    sizes = np.r_[spent, abs(problem.A) @ abs(p) + abs(problem.b), abs(p)]
    errors = np.r_[errors, problem.cost(best) - dual_value(problem, prices, best)]
    sizes = np.r_[sizes, spent + abs(prices) @ np.maximum(sizes[1 + shared_rows(problem)], SMALLEST_SIZE)]
    return float((abs(errors) / np.maximum(sizes, SMALLEST_SIZE)).max())


def judge(instance: Instance) -> tuple[str, str]:
    """The outcome, and a few words about it."""
    with warnings.catch_warnings(action="ignore"):
        try:
            result = dsg_mpi.simulate(instance.participants, iterations=ITERATIONS, **instance.options)
        except dsg_mpi.InputError as error:
            return REFUSED, str(error)
        except dsg_mpi.RunError as error:
            return FAILED, str(error)
        words = f"{result.status} after {result.iterations} iterations"
        if result.status != "converged":
            return FAILED, words
        p = np.concatenate(list(result.allocation.values())) * instance.unit
        error = error_of(instance.plain, p, result.prices * instance.price_unit)
    return RIGHT if error <= TOLERANCE else WRONG, f"{words}, with error {error:.1e}"


def search(seeds: range) -> dict[str, Counter[str]]:
    counts = {"LPs": Counter[str](), "QPs": Counter[str]()}
    for seed in seeds:
        instance = draw(seed)
        outcome, words = judge(instance)
        counts["QPs" if instance.plain.Q.any() else "LPs"][outcome] += 1
        if outcome != RIGHT:
            print(f"seed {seed} ({', '.join(instance.traits)}): {outcome}: {words}", flush=True)
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="how many problems to solve")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    counts = search(range(arguments.first_seed, arguments.first_seed + arguments.count))
    for kind, count in counts.items():
        print(f"{count.total()} {kind}: " + ", ".join(f"{count[outcome]} {outcome}" for outcome in OUTCOMES))
    return int(any(count[WRONG] or count[REFUSED] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
