"""Search for wrong verdicts on small, awkward problems in which all nodes seek one x.

    python scripts/search_consensus.py --count 1200 --first-seed 100000

Each seed gives one feasible, bounded problem, which is run through the public API. Its true minimum comes from a
closed form, from HiGHS or from CVXPY, in variables in which the problem is well scaled. The exit code is 1 if a wrong
answer was called converged or a problem was refused.
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import dsg_mpi
from dsg_mpi import L1, Ball, Box, GroupL1, Polyhedron, regularized

KINDS = ("plain", "scaled", "offset", "zero", "ties", "round-off", "degenerate", "linear")
OUTCOMES = ("right", "honestly failed", "right but called failed", "wrong but converged", "refused", "no oracle")
RIGHT, WRONG = 1e-5, 1e-3  # errors. A run between the two is right if it says converged, and else has failed


@dataclass
class Problem:
    """In the variables u, which are all of size 1. The run is given x = (u + shift) / scales."""

    loss: str
    shards: list[tuple[Any, Any]]  # each node's (X, y); for a linear cost, y holds its slopes
    scales: Any
    shift: Any
    l2: float = 0.0  # on x
    l1: Any = 0.0  # on x
    lower: Any = None  # a row for each node
    upper: Any = None
    planes: list[tuple[Any, Any]] = field(default_factory=list)  # each node's (G, h)
    radius: float | None = None  # on x
    group_l1: float = 0.0  # on x, in which each pair of coordinates is a group
    own_code: bool = False  # whether the run gets only values and gradients, and an L1 term alone as a prox
    options: dict[str, Any] = field(default_factory=dict)


class Linear:
    def __init__(self, slopes: Any) -> None:
        self.slopes, self.dimension = slopes, len(slopes)

    def value(self, x: Any) -> float:
        return float(self.slopes @ x)

    def gradient(self, x: Any) -> Any:
        return self.slopes.copy()


class Opaque:
    """A cost that shows no Hessian and no constants."""

    def __init__(self, cost: Any) -> None:
        self.dimension, self.value, self.gradient = cost.dimension, cost.value, cost.gradient


class SoftThreshold:
    def __init__(self, weight: Any) -> None:
        self.weight = weight

    def __call__(self, x: Any) -> float:
        return float(np.sum(self.weight * abs(x)))

    def prox(self, x: Any, step: float) -> Any:
        return np.sign(x) * np.maximum(abs(x) - step * self.weight, 0)


def draw(seed: int) -> tuple[str, Problem]:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n, d = int(rng.integers(2, 6)), int(rng.integers(2, 6))
    X, truth = rng.standard_normal((n, 12, d)), rng.uniform(0.5, 3, d) * rng.choice([-1, 1], d)
    loss = str(rng.choice(["ridge", "ridge", "huber", "logistic"]))
    scales, shift, noise = np.ones(d), np.zeros(d), rng.choice([0, 0.1, 1]) * rng.standard_normal((n, 12))
    if kind == "scaled" or (kind not in ("plain", "offset") and rng.random() < 0.25):
        scales[rng.integers(d)] = 10.0 ** (rng.integers(2, 11) * rng.choice([1, 1, -1]))
    if kind == "offset" and rng.random() < 0.5:
        loss, shift[0] = "ridge", 10.0 ** rng.integers(2, 11)
    elif kind == "offset":  # A raw column, such as a date, beside an intercept.
        X[..., 1] = 1
    if kind == "zero":
        loss, truth[rng.random(d) < rng.choice([0.5, 1])] = "ridge", 0
        noise *= rng.integers(2)
    if kind == "ties":
        X[..., 1] = X[..., 0]
    y = X @ truth + noise
    if kind == "offset" and not shift.any():
        X[..., 0] += 10.0 ** rng.integers(1, 6)
    if loss == "logistic":
        y = np.sign(y + 3 * rng.standard_normal(y.shape))
    if kind == "linear":
        loss, y = "linear", rng.integers(-3, 4, (n, d)) * 1.0
    problem = Problem(loss, list(zip(X, y, strict=True)), scales, shift, own_code=bool(rng.random() < 0.25))
    if loss == "logistic" or (kind in ("plain", "scaled") and rng.random() < 0.5):
        problem.l2 = 0.0 if loss == "linear" else 0.01
    _add_terms(problem, kind, rng)
    smooth = not (np.any(problem.l1) or problem.lower is not None or problem.planes or problem.radius)
    smooth &= not problem.group_l1
    methods = ["auto", "auto", "auto-newton", "auto-newton", "dsg"] if smooth else ["auto", "auto", "auto", "nids"]
    method = "auto" if problem.own_code or loss == "linear" else str(rng.choice(methods))
    problem.options = {"graph": str(rng.choice(["path", "star"])), "method": method, "reference": rng.random() < 0.5}
    if kind == "zero" and rng.random() < 0.5:
        problem.options["start"] = rng.standard_normal(d) / scales
    return kind, problem


def _add_terms(problem: Problem, kind: str, rng: np.random.Generator) -> None:
    n, d = len(problem.shards), len(problem.scales)
    terms = str(rng.choice(["none", "none", "l1", "box", "l1 box", "planes", "ball", "groups"]))
    if kind in ("round-off", "degenerate", "linear"):
        terms = str(rng.choice(["planes", "planes box", "box", "l1 planes"])) + " box" * (kind == "linear")
    inside = rng.integers(-1, 2, d) * 1.0
    room = (lambda shape: rng.integers(0, 2, shape)) if kind == "degenerate" else lambda shape: rng.uniform(0, 2, shape)
    if "l1" in terms and not problem.shift.any():
        problem.l1 = rng.choice([0.01, 0.3, 10 if kind == "zero" else 1]) * problem.scales ** rng.integers(2)
    if "box" in terms:
        problem.lower, problem.upper = inside - room((n, d)), inside + room((n, d))
        free = (rng.random((n, d)) < 0.5) | (problem.shift != 0)
        free[0] &= kind != "linear"
        problem.lower[free], problem.upper[free] = -np.inf, np.inf
    if "planes" in terms:
        G = rng.integers(-3, 4, (n, 2, d)) * (problem.shift == 0) * 1.0
        if kind == "degenerate":  # Two nodes make an equality between them, and one repeats a row.
            G[1, 0], G[0, 1] = -G[0, 0], G[0, 0]
        h = G @ inside + room((n, 2))
        if kind == "round-off":
            G += (G == 0) * G.any(axis=2, keepdims=True) * 1e-17 * rng.standard_normal(G.shape)
        problem.planes = list(zip(G, h, strict=True))
    if terms == "ball" and not problem.shift.any() and problem.scales.min() == 1:
        problem.radius = rng.uniform(0.5, 3)
    if terms == "groups" and not problem.shift.any() and problem.scales.min() == 1:
        problem.group_l1 = rng.choice([0.01, 0.3])


def costs_of(problem: Problem) -> list[Any]:
    p, costs, n = problem, [], len(problem.shards)
    for node, (X, y) in enumerate(p.shards):
        if p.loss == "linear":
            cost: Any = Linear(y * p.scales)
        elif p.shift.any():
            cost = dsg_mpi.quadratic_cost(X.T @ X / (12 * n), np.linalg.lstsq(X, y)[0] + p.shift)
        else:
            cost = dsg_mpi.data_cost(p.loss, X * p.scales, y, rows=12 * n, nodes=n, l2=p.l2)
        terms: list[Any] = [L1(p.l1 / n)] if np.any(p.l1) else []
        if p.lower is not None:
            terms.append(Box((p.lower[node] + p.shift) / p.scales, (p.upper[node] + p.shift) / p.scales))
        if p.planes:
            terms.append(Polyhedron(p.planes[node][0] * p.scales, p.planes[node][1]))
        if p.radius and node == 0:
            terms.append(Ball(p.radius))
        if p.group_l1:
            terms.append(GroupL1(p.group_l1 / n, np.arange(len(p.scales)) // 2))
        if p.own_code and np.any(p.l1) and len(terms) == 1:
            terms = [SoftThreshold(p.l1 / n)]
        cost = Opaque(cost) if p.own_code else cost
        costs.append(regularized(cost, *terms) if terms else cost)
    return costs


def model_of(problem: Problem, u: Any) -> tuple[Any, list[Any]]:
    """The objective and the constraints, for a CVXPY expression u."""
    p = problem
    X, y = (np.concatenate(parts) for parts in zip(*p.shards, strict=True))
    if p.loss == "linear":
        objective = sum(slopes for _, slopes in p.shards) @ u
    elif p.loss == "logistic":
        objective = cp.sum(cp.logistic(-cp.multiply(y, X @ u))) / len(y)
    else:
        objective = (cp.sum(cp.huber(X @ u - y)) if p.loss == "huber" else cp.sum_squares(X @ u - y)) / (2 * len(y))
    x = cp.multiply(u, 1 / p.scales)
    if p.l2:
        objective += p.l2 / 2 * cp.sum_squares(x)
    if np.any(p.l1):
        objective += (p.l1 / p.scales) @ cp.abs(u)
    if p.group_l1:
        objective += p.group_l1 * sum(cp.norm(x[k : k + 2]) for k in range(0, len(p.scales), 2))
    constraints = [G @ u <= h for G, h in p.planes]
    if p.lower is not None:
        lower, upper = p.lower.max(axis=0), p.upper.min(axis=0)
        for k in np.flatnonzero(np.isfinite(lower)):
            constraints += [u[k] >= lower[k], u[k] <= upper[k]]
    return objective, constraints + ([cp.norm(x) <= p.radius] if p.radius else [])


def minimizer(problem: Problem) -> Any:
    """None if the solver is not sure."""
    p, d = problem, len(problem.scales)
    X, y = (np.concatenate(parts) for parts in zip(*p.shards, strict=True))
    if p.loss == "linear" and not np.any(p.l1):
        G, h = (np.concatenate(parts) for parts in zip(*p.planes, strict=True)) if p.planes else (None, None)
        return linprog(y.reshape(-1, d).sum(axis=0), G, h, bounds=np.c_[p.lower.max(axis=0), p.upper.min(axis=0)]).x
    # Columns of size 1 in the matrix that the penalty extends keep the solvers accurate.
    units = 1 / np.sqrt(1 + p.l2 / p.scales**2) / np.maximum(1, p.l1 / p.scales)
    v = cp.Variable(d)
    objective, constraints = model_of(p, cp.multiply(units, v))
    if p.loss == "ridge" and not (constraints or np.any(p.l1) or p.group_l1):
        stacked = np.r_[X, np.diag(np.sqrt(p.l2 * len(y)) / p.scales)]
        return units * np.linalg.lstsq(stacked * units, np.r_[y, np.zeros(d)])[0]
    model = cp.Problem(cp.Minimize(objective), constraints)
    for accuracy in (1e-11, 1e-8):
        try:
            model.solve(cp.CLARABEL, tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy)
        except cp.SolverError:
            continue
        if model.status == cp.OPTIMAL:
            return units * v.value
    return None


def error_of(problem: Problem, x: Any, best: Any) -> float:
    """The largest of the objective's excess, the violation, and any distance from the only minimizer, all in u."""
    u = x * problem.scales - problem.shift
    if not np.isfinite(u).all():
        return np.inf
    objective, constraints = model_of(problem, cp.Constant(u))
    least = model_of(problem, cp.Constant(best))[0].value
    errors = [(objective.value - least) / max(1, abs(least)), *(np.max(each.violation()) for each in constraints)]
    X = np.concatenate([X for X, _ in problem.shards])
    if problem.loss == "ridge" and np.linalg.matrix_rank(X) == len(u):
        # A shifted coordinate is right if it is so beside its own size.
        sizes = np.maximum(1 + np.linalg.norm(best), problem.shift)
        if problem.shift.any():
            return max(float((abs(u - best) / sizes).max()), *errors[1:], 0)
        errors.append((abs(u - best) / sizes).max())
    return float(max(errors))


def outcome(seed: int, iterations: int = 3000) -> tuple[str, str]:
    """One of OUTCOMES, and a line that describes the run."""
    kind, problem = draw(seed)
    about = f"seed {seed}: {kind}, {problem.loss}, {problem.options['method']}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = dsg_mpi.simulate(costs_of(problem), iterations=iterations, **problem.options)
        except (dsg_mpi.InputError, dsg_mpi.RunError) as error:
            return "refused", f"{about}: {error}"
        if (best := minimizer(problem)) is None:
            return "no oracle", about
        error = error_of(problem, result.solution, best)
    about = f"{about}: {result.status} with error {error:.1e}. {result.advice or ''}"
    if result.status == "converged":
        return "right" if error <= WRONG else "wrong but converged", about
    return "right but called failed" if error <= RIGHT else "honestly failed", about


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=3000, help="the most that a run may take")
    arguments = parser.parse_args()
    counts: Counter[tuple[str, str]] = Counter()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        found, about = outcome(seed, arguments.iterations)
        counts.update([(KINDS[seed % len(KINDS)], found), ("all", found)])
        if found not in OUTCOMES[:2]:
            print(f"{found}: {about}", file=sys.stderr, flush=True)
    print(f"| kind | {' | '.join(OUTCOMES)} |\n|---{'|--:' * len(OUTCOMES)}|")
    for kind in (*KINDS, "all"):
        print(f"| {kind} | {' | '.join(str(counts[kind, each]) for each in OUTCOMES)} |")
    return int(bool(counts["all", "wrong but converged"] or counts["all", "refused"]))


if __name__ == "__main__":
    sys.exit(main())
