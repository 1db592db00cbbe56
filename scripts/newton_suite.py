"""Measure `auto-newton` on real data against its rivals, and print Markdown tables.

    python scripts/newton_suite.py                       # the data sets that scikit-learn ships
    python scripts/newton_suite.py logistic:a1a softmax:penguins.csv:species   # PROBLEM:FILE[:LABEL] in their place
    python scripts/newton_suite.py --rescaling           # features in other units, with no penalty
    python scripts/newton_suite.py --hard                # far starts and failing links
    python scripts/newton_suite.py --random 200          # random instances

It needs scikit-learn, and pandas for CSV files. Every run but L-BFGS goes through `dsg_mpi.simulate`.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from sklearn import datasets
from suite import TARGET, Case, data_costs, print_header, print_random, print_row, standardized

from dsg_mpi import Impairments, Result
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.costs.descent import Descent
from dsg_mpi.problems.costs.linear import LinearModel
from dsg_mpi.problems.reference.smooth_search import find_reference
from dsg_mpi.problems.reference.total import TotalCost

LIMIT = 1000  # rounds
FIRST_FRESH_SEED = 5000  # none from here on played a part in choosing the constants


@dataclass(frozen=True)
class Table:
    name: str
    problem: str
    X: Floats
    y: Floats
    graph: nx.Graph
    by_label: bool = False

    def case(self, features: Floats, l2: float, remark: str = "") -> Case:
        y, rng = np.asarray(self.y, dtype=float), np.random.default_rng(0)
        order = np.argsort(y, kind="stable") if self.by_label else rng.permutation(len(y))
        targets = np.where(y == y.max(), 1.0, -1.0) if self.problem == "logistic" else y
        return Case(
            self.name + remark, data_costs(features, targets, self.problem, l2, len(self.graph), order), self.graph
        )

    @property
    def raw(self) -> Floats:
        return np.column_stack([self.X, np.ones(len(self.X))])

    def cases(self) -> Iterator[Case]:
        yield self.case(self.raw, 1 / len(self.y), ", raw")
        yield self.case(standardized(self.X), 1 / len(self.y), ", standardized")


def grid(rows: int, columns: int) -> nx.Graph:
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns))


def bundled_tables() -> Iterator[Table]:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield Table("breast cancer, logistic, ring of 8", "logistic", X, y, nx.cycle_graph(8))
    yield Table("breast cancer, sorted, 4 x 4 grid", "logistic", X, y, grid(4, 4), by_label=True)
    X, y = datasets.load_wine(return_X_y=True)
    yield Table("wine, softmax, sorted, ring of 6", "softmax", X, y, nx.cycle_graph(6), by_label=True)
    yield Table("wine's alcohol, ridge, ring of 6", "ridge", X[:, 1:], X[:, 0], nx.cycle_graph(6))
    yield Table("iris, softmax, star of 10", "softmax", *datasets.load_iris(return_X_y=True), nx.star_graph(9))
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield Table("diabetes, ridge, ring of 20", "ridge", X, y, nx.cycle_graph(20))
    yield Table("diabetes, Huber, ring of 8", "huber", X, y, nx.cycle_graph(8))
    X, y = datasets.load_linnerud(return_X_y=True)
    yield Table("Linnerud, ridge, one row per node, 4 x 5 grid", "ridge", X, y[:, 0], grid(4, 5))
    X, y = datasets.load_digits(return_X_y=True)
    yield Table("digits above 4, logistic, Petersen graph", "logistic", X, y > 4, nx.petersen_graph())
    yield Table("digits, softmax, sorted, ring of 10", "softmax", X, y, nx.cycle_graph(10), by_label=True)


def table_from_file(argument: str) -> Table:
    problem, path, *label = argument.split(":")
    if path.endswith(".csv"):
        import pandas as pd

        frame = pd.read_csv(path, sep=None, engine="python").dropna()
        y = frame.pop(label[0] if label else frame.columns[-1]).to_numpy()
        X = pd.get_dummies(frame).to_numpy(float)
    else:
        X, y = datasets.load_svmlight_file(path)
        X = X.toarray()
    if problem in ("logistic", "softmax"):
        y = np.unique(y, return_inverse=True)[1]
    return Table(f"{Path(path).stem}, {problem}, ring of 8", problem, X, y, nx.cycle_graph(8))


class Effort(NamedTuple):
    """Until the target was met, or else until the method gave up."""

    rounds: float
    megabytes: float
    seconds: float
    met: bool

    @classmethod
    def of(cls, result: Result) -> "Effort":
        row = result.iterations_to_target or -1
        rounds, sent, seconds = (result.history[name][row] for name in ("rounds", "bytes", "seconds"))
        return cls(rounds, sent / 1e6, seconds, row > 0)

    def __str__(self) -> str:
        return f"{'' if self.met else '>'}{self.rounds:.0f} / {self.megabytes:.3g} / {self.seconds:.2g}"


class QuickSubproblems(LinearModel):
    """Solves ADMM's subproblems with a preconditioner. Without one, raw data would make them slow and inexact."""

    solved = 0

    def __init__(self, cost: LinearModel) -> None:
        vars(self).update(vars(cost))
        self._pull = math.nan

    def minimize(self, linear: Floats, pull: float, centre: Floats) -> Floats:
        def gradient(x: Floats) -> tuple[Floats, float]:
            own = self.gradient(x)
            return own + linear + pull * (x - centre), float(np.linalg.norm(own) + pull * np.linalg.norm(x))

        if pull != self._pull:
            self._pull, self.solved = pull, 0
        if self.solved & (self.solved - 1) == 0:  # at each power of two
            self._inverse = np.linalg.inv(self.hessian(centre) + pull * np.eye(self.dimension))
        self.solved += 1
        descent = Descent(gradient, centre, reduction=1e-4)
        descent.precondition = self._inverse.dot
        for _ in range(100):
            if descent.step():
                break
        return descent.x


def tree_lbfgs(case: Case) -> Effort:
    """The root of the shallowest spanning tree sends x down, and the gradients are added up on the way back."""
    costs: Any = case.costs
    start, total = np.zeros(costs[0].dimension), TotalCost(Group(), costs)
    optimum = find_reference(Group(), costs, start)
    assert optimum
    each, began = 2 * nx.radius(case.graph), time.perf_counter()
    descent = Descent(total.gradient, start)
    while not (met := np.linalg.norm(descent.x - optimum.x) <= TARGET * optimum.scale):
        if total.spent * each >= 10 * LIMIT or descent.step():
            break
    sent = total.spent * 2 * (len(costs) - 1) * start.nbytes
    return Effort(total.spent * each, sent / 1e6, time.perf_counter() - began, bool(met))


def best_admm(case: Case) -> Effort:
    quick = replace(case, costs=[QuickSubproblems(cost) for cost in case.costs])  # type: ignore[arg-type]
    return Effort.of(quick.best_run("admm", range(0, 57, 4), short=100, limit=LIMIT))


CONTENDERS: dict[str, Callable[[Case], Effort]] = {
    "auto-newton": lambda case: Effort.of(case.run("auto-newton", iterations=10 * LIMIT)),
    "auto": lambda case: Effort.of(case.run("auto", iterations=10 * LIMIT)),
    "admm": best_admm,
    "nids": lambda case: Effort.of(case.best_run("nids", range(-6, 9, 2), limit=10 * LIMIT)),
    "l-bfgs": tree_lbfgs,
}


def print_suite(tables: Iterable[Table], names: list[str]) -> None:
    print("Each cell is rounds / MB / seconds.\n")
    print_header("case", *names)
    rows = []
    for case in (case for table in tables for case in table.cases()):
        rows.append([CONTENDERS[name](case) for name in names])
        print_row(case.name, *map(str, rows[-1]))
    means = []
    for column in zip(*rows, strict=True):
        *figures, met = zip(*column, strict=True)
        means.append(str(Effort(*map(statistics.geometric_mean, figures), all(met))))  # type: ignore[call-arg]
    print_row("geometric mean", *means)


def print_rescaling(draws: int = 5) -> None:
    """With no penalty, only tables whose optimum exists and is unique can serve."""
    cancer, _, _, alcohol, _, ridge, huber, *_ = bundled_tables()
    X, y = datasets.load_wine(return_X_y=True)
    overlapping = [
        replace(cancer, name="breast cancer's first 10 features, logistic, ring of 8", X=cancer.X[:, :10]),
        Table("wine's first 4 features, softmax, ring of 6", "softmax", X[:, :4], y, nx.cycle_graph(6)),
    ]
    print_header("case", "as given", f"rescaled, {draws} draws", "largest change")
    rng = np.random.default_rng(0)
    for table in (alcohol, ridge, huber, *overlapping):
        width = table.raw.shape[1]
        scales = [np.ones(width), *(rng.permutation(np.geomspace(1e-3, 1e3, width)) for _ in range(draws))]
        given, *others = (table.case(table.raw * scale, 0.0).rounds("auto-newton") for scale in scales)
        change = max(abs(rounds / given - 1) for rounds in others)
        print_row(table.name, given, f"{min(others):.0f} to {max(others):.0f}", f"{change:.0%}")


def print_hard(tables: Iterable[Table]) -> None:
    networks = {"30% of links down": Impairments(link_failure=0.3), "nodes asleep 20%": Impairments(sleep=0.2)}
    print_header("raw data", "from 0", "from 100 in each coordinate, with random signs", *networks)
    for table in tables:
        case = next(table.cases())
        far = np.random.default_rng(0).choice([-100.0, 100.0], case.costs[0].dimension)
        runs = [{}, {"start": far}, *({"impairments": network} for network in networks.values())]
        print_row(table.name, *(case.rounds("auto-newton", **options) for options in runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="PROBLEM:FILE[:LABEL]", help="CSV or LIBSVM files")
    parser.add_argument("--only", action="append", choices=CONTENDERS, help="measure this method; may be repeated")
    parser.add_argument("--case", default="", metavar="TEXT", help="only the tables with this in their name")
    parser.add_argument("--rescaling", action="store_true", help="multiply the features by 1e-3 to 1e3")
    parser.add_argument("--hard", action="store_true", help="far starts, failing links and sleeping nodes")
    parser.add_argument("--random", type=int, metavar="COUNT", help="this many random instances")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the search for the best step tries bad ones on purpose
    found = map(table_from_file, arguments.files) if arguments.files else bundled_tables()
    tables = (table for table in found if arguments.case in table.name)
    if arguments.random:
        print_random(range(FIRST_FRESH_SEED, FIRST_FRESH_SEED + arguments.random), ["auto-newton"])
    elif arguments.rescaling:
        print_rescaling()
    elif arguments.hard:
        print_hard(tables)
    else:
        print_suite(tables, arguments.only or list(CONTENDERS))


if __name__ == "__main__":
    main()
