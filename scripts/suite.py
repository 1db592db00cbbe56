"""Measure the self-tuning methods against tuned ones, and print Markdown tables.

    python scripts/suite.py                # the fixed suite
    python scripts/suite.py --links        # failing links
    python scripts/suite.py --random 210   # random instances, from consecutive seeds

It needs scikit-learn for its bundled data sets. Every run goes through `dsg_mpi.simulate`.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from sklearn import datasets

from dsg_mpi import Cost, Impairments, Result, paper_cost, simulate
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.costs.losses import LOSSES
from dsg_mpi.problems.costs.quadratic import Quadratic

TARGET = 1e-6
LIMIT = 25_000
RANDOM_LIMIT = 10_000
SELF_TUNING = ("dsg-balanced", "auto")


@dataclass(frozen=True)
class Case:
    name: str
    costs: Sequence[Cost]
    graph: Any
    seed: int = 0
    weights: str = "paper"

    def run(self, method: str, **options: Any) -> Result:
        options = {"iterations": LIMIT, "target_error": TARGET, "weights": self.weights} | options
        return simulate(self.costs, self.graph, method=method, seed=self.seed, **options)

    def rounds(self, method: str, **options: Any) -> float:
        return self.run(method, **options).rounds_to_target or math.inf

    def best_rounds(self, method: str) -> float:
        return self.best_run(method).rounds_to_target or math.inf

    def best_run(self, method: str, scan: range = range(-16, 13, 2), short: int = 300, limit: int = LIMIT) -> Result:
        """The quickest run over steps 2^(k/2)/L: short runs pick a start from `scan`, and a local search finishes."""
        L = max(cost.lipschitz for cost in self.costs)  # type: ignore[attr-defined]

        def attempt(k: int, iterations: float) -> Result:
            return self.run(method, step=2 ** (k / 2) / L, iterations=int(min(iterations, limit)))

        def score(result: Result) -> tuple[float, float]:
            error = None if result.status == "diverged" else result.relative_error
            return result.rounds_to_target or math.inf, math.inf if error is None else error

        best = min(scan, key=lambda k: score(attempt(k, short)))
        runs = {best: attempt(best, limit)}
        while untried := [k for k in (best + 1, best - 1, best + 2, best - 2) if k not in runs]:
            runs[untried[0]] = attempt(untried[0], score(runs[best])[0])
            best = min(runs, key=lambda k: score(runs[k]))
        return runs[best]


def paper_costs(n: int, seed: int = 0, dimension: int = 10) -> list[Quadratic]:
    return [paper_cost(node, seed=seed, dimension=dimension) for node in range(n)]


def scaled(costs: Sequence[Quadratic], factors: Iterable[float]) -> list[Quadratic]:
    return [Quadratic(factor * cost.A, cost.b) for cost, factor in zip(costs, factors, strict=True)]


def shared_eigenvectors(n: int, kappa: float, rng: np.random.Generator, d: int = 10) -> list[Quadratic]:
    """Costs whose sum is as ill-conditioned as each one, unlike the paper's."""
    Q = np.linalg.qr(rng.standard_normal((d, d)))[0]
    spectra = np.geomspace(1, kappa, d) * rng.uniform(0.5, 1.5, (n, d))
    return [Quadratic((Q * spectrum) @ Q.T, rng.uniform(1, 31, d)) for spectrum in spectra]


def data_costs(X: Floats, y: Floats, loss: str, l2: float, n: int, order: Any) -> list[LinearModel]:
    outputs = int(y.max()) + 1 if loss == "softmax" else 1
    return [
        LinearModel(X[rows], y[rows], LOSSES[loss](), all_rows=len(y), l2_share=l2 / n, outputs=outputs)
        for rows in np.array_split(order, n)
    ]


def standardized(X: Floats) -> Floats:
    spread = X.std(axis=0)
    return np.column_stack([(X - X.mean(axis=0)) / np.where(spread > 0, spread, 1), np.ones(len(X))])


def fixed_cases() -> Iterator[Case]:
    for seed in range(3):
        yield Case(f"paper, n = 30, seed {seed}", paper_costs(30, seed), "geometric", seed)
    yield Case("paper, n = 100", paper_costs(100), "geometric")
    yield Case("paper's costs, ring of 20", paper_costs(20), "ring")
    yield Case("the same, star of 16", paper_costs(16), "star")
    yield Case("the same, complete 8", paper_costs(8), "complete")
    yield Case("the same, 5 x 5 grid", paper_costs(25), "grid")

    rng = np.random.default_rng(0)
    yield Case("shared eigenvectors, κ ≈ 1000, complete 8", shared_eigenvectors(8, 1000, rng), "complete")
    yield Case("the same, 5 x 5 grid", shared_eigenvectors(25, 1000, rng), "grid")
    uneven = scaled(paper_costs(34), rng.permutation(np.geomspace(1, 100, 34)))
    yield Case("node scales 1 to 100, karate club", uneven, nx.Graph(nx.karate_club_graph().edges))

    X, y = datasets.load_breast_cancer(return_X_y=True)
    cancer = standardized(X), 2.0 * y - 1, "logistic", 0.01
    yield Case("logistic, breast cancer, ring of 8", data_costs(*cancer, 8, rng.permutation(len(y))), "ring")
    by_label = data_costs(*cancer, 16, np.argsort(y, kind="stable"))
    yield Case("the same, sorted by label, 4 x 4 grid", by_label, "grid")
    X, y = datasets.load_digits(return_X_y=True)
    digits = data_costs(standardized(X), 2.0 * (y > 4) - 1, "logistic", 0.01, 10, rng.permutation(len(y)))
    yield Case("logistic, digits above 4, Petersen graph", digits, nx.petersen_graph())


def random_graph(rng: np.random.Generator) -> nx.Graph:
    n, seed = int(rng.integers(2, 41)), int(rng.integers(2**31))
    if n < 6:
        return nx.path_graph(n)
    families = (
        lambda: nx.cycle_graph(n),
        lambda: nx.path_graph(n),
        lambda: nx.star_graph(n - 1),
        lambda: nx.complete_graph(n),
        lambda: nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, n // 3)),
        lambda: nx.barabasi_albert_graph(n, int(rng.integers(1, 3)), seed=seed),
        lambda: nx.connected_watts_strogatz_graph(n, 4, 0.3, seed=seed),
        lambda: nx.complete_bipartite_graph(n // 2, n - n // 2),
        lambda: nx.barbell_graph(3, n - 6),
    )
    return families[rng.integers(len(families))]()


def random_case(seed: int) -> Case:
    """Draw the graph, the weights, the kind of cost, its conditioning and its scale."""
    rng = np.random.default_rng([1, seed])
    graph = random_graph(rng)
    n, d, scale = len(graph), int(rng.integers(2, 13)), 10 ** rng.uniform(-6, 6)
    kind = ("paper's", "ill-conditioned", "uneven nodes", *LOSSES)[seed % (3 + len(LOSSES))]
    costs: Sequence[Cost]
    if kind == "ill-conditioned":
        costs = scaled(shared_eigenvectors(n, 10 ** rng.uniform(1, 3.5), rng, d), [scale] * n)
    elif kind in LOSSES:
        rows = max(n * int(rng.choice([1, 5, 20])), 20)
        X = rng.standard_normal((rows, d))
        y = X @ rng.standard_normal(d) + 0.5 * rng.standard_t(3, rows)
        X = X * 10 ** rng.uniform(-0.5, 0.5, d) + rng.choice([0, 1])
        if kind == "logistic":
            y = np.where(y > 0, 1.0, -1.0)
        elif kind == "softmax":
            y = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3])).astype(float)
        order = np.argsort(y, kind="stable") if rng.random() < 0.5 else np.arange(rows)
        costs = data_costs(X, y, kind, 10 ** rng.uniform(-3, -1), n, order)
    else:
        decades = 3 if kind == "uneven nodes" else 0
        costs = scaled(paper_costs(n, seed, d), scale * 10 ** rng.uniform(0, decades, n))
    return Case(kind, costs, graph, seed, str(rng.choice(["paper", "metropolis", "max-degree"])))


def print_row(*cells: Any) -> None:
    texts = (c if isinstance(c, str) else f">{LIMIT}" if c == math.inf else f"{c:.0f}" for c in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print("|---" * len(names) + "|")


def print_suite() -> None:
    print_header("case", "tracking 1/(3L)", "`dsg`", "best tracking", "`dsg-balanced`", "best NIDS", "OPAPC", "`auto`")
    rows = []
    for case in fixed_cases():
        row = [case.rounds("tracking"), case.rounds("dsg"), case.best_rounds("tracking")]
        row += [case.rounds("dsg-balanced"), case.best_rounds("nids"), case.rounds("opapc"), case.rounds("auto")]
        print_row(case.name, *row)
        rows.append(row)
    print_row("geometric mean", *geometric_means(rows))


def geometric_means(rows: Sequence[Sequence[float]]) -> list[str]:
    means = []
    for column in zip(*rows, strict=True):
        mean = statistics.geometric_mean(min(rounds, LIMIT) for rounds in column)
        means.append(f"{'>' if math.inf in column else ''}{mean:.0f}")
    return means


def print_links() -> None:
    print_header("graph", *(f"`{method}`{links}" for method in SELF_TUNING for links in ("", ", 30% down")))
    for graph, n in (("ring", 8), ("ring", 20), ("path", 10), ("star", 16), ("complete", 8), ("geometric", 30)):
        case = Case(f"{graph} of {n}", paper_costs(n), graph)
        networks = None, Impairments(link_failure=0.3)
        print_row(case.name, *(case.rounds(method, impairments=net) for method in SELF_TUNING for net in networks))


def print_random(seeds: range, methods: Sequence[str] = SELF_TUNING, draw: Callable[[int], Case] = random_case) -> None:
    results: dict[tuple[str, str], list[Result]] = {}
    for seed in seeds:
        case = draw(seed)
        for method in methods:
            results.setdefault((method, case.name), []).append(case.run(method, iterations=RANDOM_LIMIT))
    print_header("method", "cost", "instances", "reached 1e-6", "diverged", "median rounds", "largest error left")
    for (method, kind), runs in sorted(results.items()):
        rounds = [run.rounds_to_target or math.inf for run in runs]
        left = [run.relative_error or math.inf for run in runs if not run.rounds_to_target]
        diverged = sum(run.status == "diverged" for run in runs)
        median = statistics.median(rounds)
        counts = len(runs), len(runs) - len(left), diverged, f">{RANDOM_LIMIT}" if median == math.inf else median
        print_row(f"`{method}`", kind, *counts, f"{max(left):.0e}" if left else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--links", action="store_true", help="a clean network against failing links")
    parser.add_argument("--random", type=int, metavar="COUNT", help="this many random instances")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the search for the best step tries bad ones on purpose
    if arguments.random:
        print_random(range(arguments.random))
    elif arguments.links:
        print_links()
    else:
        print_suite()


if __name__ == "__main__":
    main()
