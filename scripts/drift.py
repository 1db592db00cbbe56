"""How closely methods follow quadratics whose centres drift, on a ring of 12. It prints a Markdown table.

NIDS gets its best step for each instance and sample length, and `auto` gets no tuning.
"""

import argparse
import statistics

from dsg_mpi.launch.threads import limit_threads

limit_threads()

import numpy as np  # noqa: E402

import dsg_mpi  # noqa: E402

NODES, DIMENSION, SAMPLES = 12, 4, 200
STEPS = [round(2 ** (k / 3), 3) for k in range(-12, 4)]  # from 1/16 to 2, in units of 1/L


class Drift:
    """Fixed Hessians with eigenvalues from 1 to 10. Each entry of each centre moves on a sine wave of its own."""

    def __init__(self, seed: int, samples: int) -> None:
        rng, shape = np.random.default_rng(seed), (NODES, DIMENSION)
        axes = np.linalg.qr(rng.normal(size=(*shape, DIMENSION)))[0]
        A = axes * rng.uniform(1, 10, (NODES, 1, DIMENSION)) @ axes.mT
        level, phase, rate = rng.uniform(1, 5, shape), rng.uniform(0, 2 * np.pi, shape), rng.uniform(0.02, 0.08, shape)
        centres = [level + np.sin(rate * t + phase) for t in range(samples)]
        self.costs = [list(map(dsg_mpi.quadratic_cost, A, b)) for b in centres]
        self.optima = np.linalg.solve(A.sum(axis=0), np.einsum("nij,tnj->it", A, centres)).T

    def error(self, method: str, every: int) -> float:
        """Return the tracking error as --change-every defines it, but against the optimum's closed form."""
        errors = []
        with dsg_mpi.Solver(self.costs[0], "ring", method=method, reference=False) as solver:
            for costs, optimum in zip(self.costs, self.optima, strict=True):
                solver.update(costs)
                solver.step(every)
                if solver.stopped:
                    return np.inf
                with np.errstate(over="ignore"):
                    errors.append(np.linalg.norm(solver.x - optimum, axis=1).mean() / np.linalg.norm(optimum))
        return float(np.mean(errors[len(errors) // 2 :]))

    def best_nids(self, every: int) -> tuple[float, float]:
        """Return the least error of NIDS, and the step that gives it."""
        return min((self.error(f"nids@step={step}/L", every), step) for step in STEPS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 110))
    drifts = [Drift(seed, SAMPLES) for seed in parser.parse_args().seeds]
    print("| iterations per sample | `dsg` | `tracking` | best `nids` | its step | `auto` | `auto` / best `nids` |")
    print("|--:|---|---|---|---|---|---|")
    for every in (1, 5, 20):
        nids, steps = zip(*(drift.best_nids(every) for drift in drifts), strict=True)
        dsg, tracking, auto = ([drift.error(name, every) for drift in drifts] for name in ("dsg", "tracking", "auto"))
        medians = [f"{statistics.median(errors):.1e}" for errors in (dsg, tracking, nids, auto)]
        ratios = np.divide(auto, nids)
        cells = [every, *medians[:3], f"{min(steps)}/L to {max(steps)}/L", medians[3]]
        print(
            "|", *(f"{cell} |" for cell in cells), f"{np.median(ratios):.2f}, at most {ratios.max():.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
