"""The rounds that `auto` needs after a death, against a cold start on the survivors. For docs/deaths.md."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import dsg_mpi

CANCER = {"problem": "logistic", "data": Path(__file__).parents[1] / "examples/data/breast_cancer.csv"}
CASES: dict[str, tuple[dict[str, Any], int]] = {  # the options, and how many nodes die
    "the paper's costs, 30 nodes, 3 die": ({"nodes": 30}, 3),
    "the same, 100 nodes, 10 die": ({"nodes": 100}, 10),
    "the same, ring of 16, 1 dies": ({"nodes": 16, "graph": "ring"}, 1),
    "breast cancer, logistic, 12 nodes, 2 die": (CANCER | {"label": "diagnosis", "nodes": 12}, 2),
}
SEEDS, MOMENTS = range(10), (10, 50, 200)


def trials(
    options: dict[str, Any], deaths: int, seeds: Sequence[int], moments: Sequence[int]
) -> list[tuple[int, int, int]]:
    """The rounds after the death, those from cold, and the survivors' diameter."""
    found = []
    for seed in seeds:
        victims = np.random.default_rng(seed).choice(options["nodes"], deaths, replace=False).tolist()

        def run(iteration: int) -> dsg_mpi.Results:
            how = {"method": "auto", "engine": "local", "progress": "off", "target_error": 1e-6}
            return dsg_mpi.run(**options, **how, seed=seed, crash=dict.fromkeys(victims, iteration))  # noqa: B023

        results = run(0)
        cold = results["auto"]
        if cold.status == "split":
            continue
        diameter = nx.diameter(nx.Graph(results.edges.tolist()).subgraph(map(int, cold.survivors)))
        for warm in (run(iteration)["auto"] for iteration in moments):
            found.append((warm.rounds_to_target - warm.changes[0]["rounds"], cold.iterations_to_target, diameter))
    return found


if __name__ == "__main__":
    print(
        "| case | runs | after the death | from cold | within cold + 2 diameters | most over that |\n"
        + "|---" * 6
        + "|"
    )
    for name, case in CASES.items():
        warm, cold, diameter = np.array(trials(*case, SEEDS, MOMENTS)).T
        over = warm - cold - 2 * diameter
        medians = f"{statistics.median(warm):.0f} | {statistics.median(cold):.0f}"
        print(f"| {name} | {len(warm)} | {medians} | {(over <= 0).sum()} | {max(over.max(), 0)} |", flush=True)
