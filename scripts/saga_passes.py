"""Count the passes over the rows that `gt-saga` and exact-gradient methods take to scikit-learn's optimum.

    python scripts/saga_passes.py FOLDER    # which holds Fashion-MNIST's training files

The problem is to tell tops from all else by logistic regression, on the 60,000 images shrunk to 7 x 7.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from suite import print_header, print_row

from dsg_mpi import Result, data_cost, simulate, split_rows
from dsg_mpi.inputs.files.idx import read_idx

NODES, TARGET, SEEDS = 8, 1e-6, range(3)
TOPS = (0, 2, 4, 6)  # T-shirts, pullovers, coats and shirts


class Problem:
    def __init__(self, folder: Path, l2: float) -> None:
        images, labels = (read_idx(folder / f"train-{name}-ubyte.gz") for name in ("images-idx3", "labels-idx1"))
        X, y = images.reshape(-1, 7, 4, 7, 4).mean(axis=(2, 4)).reshape(-1, 49) / 255, np.isin(labels, TOPS) * 1.0
        X -= X.mean(axis=0)
        fit = LogisticRegression(C=1 / (l2 * len(y)), fit_intercept=False, solver="newton-cholesky", tol=1e-14)
        self.optimum = fit.fit(X, y).coef_[0]
        self.costs = [data_cost("logistic", *own, rows=len(y), nodes=NODES, l2=l2) for own in split_rows(X, y, NODES)]

    def run(self, method: str, **options: Any) -> Result:
        return simulate(self.costs, "ring", method=method, optimum=self.optimum, target_error=TARGET, **options)

    def best_tracking(self) -> tuple[float, Result]:
        """Of steps that rise by factors of 2^(1/4). Each runs only as long as the best so far."""
        runs, limit = {}, 100_000
        for step in (steps := 2 ** (np.arange(-12, 13) / 4)):
            if (result := self.run("tracking", step=f"{step}/L", iterations=limit)).status == "converged":
                runs[step], limit = result, result.iterations
        best = min(runs, key=lambda step: passes(runs[step]))
        assert steps[0] < best < steps[-1], "the best step may lie outside those tried"
        return best, runs[best]


def passes(result: Result) -> float:
    """Up to the first crossing of the target. Without batches, a gradient is a pass."""
    assert result.status == "converged", f"{result.method} ended with status {result.status}"
    spent = result.history["epochs" if result.epochs else "gradients"]
    return float(np.interp(result.iterations_to_target or 0, result.history["iteration"], spent))


def print_runs(l2: float, label: str, runs: list[Result]) -> None:
    rounds = statistics.median(run.rounds_to_target or 0 for run in runs)
    print_row(f"{l2:g}", label, f"{statistics.median(map(passes, runs)):,.0f}", f"{rounds:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print_header("λ", "method", "passes", "rounds")
    for l2 in (1e-2, 1e-3):
        problem = Problem(folder, l2)
        for size in (16, 128):
            runs = [problem.run("gt-saga", batch_size=size, seed=seed) for seed in SEEDS]
            print_runs(l2, f"`gt-saga`, batches of {size}, default step", runs)
        step, result = problem.best_tracking()
        print_runs(l2, f"`tracking`, exact gradients, best step {step:.2g}/L", [result])
        print_runs(l2, "`auto`, exact gradients", [problem.run("auto")])


if __name__ == "__main__":
    main()
