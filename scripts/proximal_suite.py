"""Measure `auto` on problems with L1 terms and constraints, and print Markdown tables.

    python scripts/proximal_suite.py                # against the other proximal methods at their best steps
    python scripts/proximal_suite.py --random 100   # random instances, from consecutive seeds

It needs scikit-learn for its bundled data sets.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import suite
from sklearn import datasets
from suite import Case, data_costs, paper_costs, print_header, print_row, standardized

from dsg_mpi import L1, Ball, Box, Cost, GroupL1, Polyhedron, Simplex, regularized

KINDS = ("L1", "group L1", "one box", "a box each", "ball", "simplex", "a polyhedron each", "L1 and a box each")


def shared(costs: Sequence[Cost], *terms: Any) -> list[Cost]:
    return [regularized(cost, *terms) for cost in costs]


def private(costs: Sequence[Cost], terms: Sequence[Any]) -> list[Cost]:
    return [regularized(cost, term) for cost, term in zip(costs, terms, strict=True)]


def boxes(inside: Any, width: float, n: int, rng: np.random.Generator) -> list[Box]:
    return [Box(inside - below, inside + above) for below, above in width * rng.uniform(0.1, 1, (n, 2, len(inside)))]


def polyhedra(inside: Any, width: float, n: int, rows: int, rng: np.random.Generator) -> list[Polyhedron]:
    normals = rng.standard_normal((n, rows, len(inside)))
    return [Polyhedron(G, G @ inside + width * rng.uniform(0.1, 1, rows)) for G in normals]


def fixed_cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    X, y = datasets.load_diabetes(return_X_y=True)
    diabetes = data_costs(standardized(X), y, "ridge", 0, 8, rng.permutation(len(y)))
    yield Case("lasso, diabetes, ring of 8", shared(diabetes, L1(np.r_[np.ones(10), 0] / 8)), "ring")
    yield Case("the same, non-negative least squares", shared(diabetes, Box(0)), "ring")
    groups = GroupL1(5 / 8, [0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 4])
    yield Case("the same, group lasso", shared(diabetes, groups), "ring")

    X, signal = rng.standard_normal((120, 200)), np.r_[rng.standard_normal(10), np.zeros(190)]
    sensing = data_costs(X, X @ signal + 0.01 * rng.standard_normal(120), "ridge", 0, 40, np.arange(120))
    yield Case("compressed sensing, d = 200, 40 nodes of 3 rows", shared(sensing, L1(0.05 / 40)), "geometric")

    X, y = datasets.load_breast_cancer(return_X_y=True)
    for name, l2 in (("L1 logistic, breast cancer, ring of 8", 0), ("the same, elastic net", 0.01)):
        cancer = data_costs(standardized(X), 2.0 * y - 1, "logistic", l2, 8, rng.permutation(len(y)))
        yield Case(name, shared(cancer, L1(np.r_[np.full(30, 0.01), 0] / 8)), "ring")

    costs, inside = paper_costs(30), np.full(10, 12.0)
    yield Case("paper's costs, n = 30, one box", shared(costs, Box(0, 16)), "geometric")
    yield Case("the same, a box each", private(costs, boxes(inside, 20, 30, rng)), "geometric")
    yield Case("the same, a half-space each", private(costs, polyhedra(inside, 10, 30, 1, rng)), "geometric")
    yield Case("the same, ball", shared(costs, Ball(20)), "geometric")
    faces = polyhedra(inside, 10, 9, 4, rng)
    yield Case("paper's costs, 3 x 3 grid, 4 inequalities each", private(paper_costs(9), faces), "grid")
    X = rng.standard_normal((200, 20)) + rng.standard_normal((200, 1))
    mixture = data_costs(X, X[:, :5].mean(axis=1) + rng.standard_normal(200), "ridge", 0, 10, np.arange(200))
    yield Case("least squares on the simplex, ring of 10", shared(mixture, Simplex()), "ring")


def random_case(seed: int) -> Case:
    """One of the smooth suite's, with a kind of regularizer that is sized to matter at its optimum."""
    case, rng, kind = suite.random_case(seed), np.random.default_rng([2, seed]), KINDS[seed % len(KINDS)]
    free = case.run("auto", iterations=0).optimum
    assert free is not None
    costs, n, d, size = case.costs, len(case.costs), len(free), float(abs(free).max())
    # Beyond a share of 1, the L1 term makes the optimum 0.
    weight = rng.uniform(0.02, 0.5) * float(abs(sum(cost.gradient(np.zeros(d)) for cost in costs)).max()) / n
    inside = free * rng.uniform(0, 1, d)
    made = {
        "L1": lambda: shared(costs, L1(weight)),
        "group L1": lambda: shared(costs, GroupL1(weight, np.arange(d) // 2)),
        "one box": lambda: shared(costs, *boxes(inside, size / 2, 1, rng)),
        "a box each": lambda: private(costs, boxes(inside, size, n, rng)),
        "ball": lambda: shared(costs, Ball(rng.uniform(0.2, 0.9) * float(np.linalg.norm(free)))),
        "simplex": lambda: shared(costs, Simplex()),
        "a polyhedron each": lambda: private(costs, polyhedra(inside, size, n, 2, rng)),
        "L1 and a box each": lambda: shared(private(costs, boxes(inside, size, n, rng)), L1(weight)),
    }
    return replace(case, name=kind, costs=made[kind]())


def print_suite(rivals: Sequence[str]) -> None:
    print_header("case", *(f"best `{rival}`" for rival in rivals), "`auto`")
    rows = []
    for case in fixed_cases():
        rows.append([*map(case.best_rounds, rivals), case.rounds("auto")])
        print_row(case.name, *rows[-1])
    print_row("geometric mean", *suite.geometric_means(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rivals", default="nids", metavar="NAME,...", help="among nids, extra and admm")
    parser.add_argument("--random", type=int, metavar="COUNT", help="this many random instances")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="of the random instances")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the search for the best step tries bad ones on purpose
    if arguments.random:
        suite.print_random(range(arguments.first, arguments.first + arguments.random), ["auto"], random_case)
    else:
        print_suite(arguments.rivals.split(","))


if __name__ == "__main__":
    main()
