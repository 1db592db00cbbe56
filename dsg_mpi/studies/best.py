"""Choose each method's best step from a sweep's rows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Literal, TypeAlias, TypeVar

from dsg_mpi.experiment.model import RunOptions
from dsg_mpi.report.tables import Table, byte_size, figure
from dsg_mpi.studies.spread import Spread
from dsg_mpi.studies.sweep import OWN_STEP, Row

Key = TypeVar("Key")
Edge: TypeAlias = Literal["smallest", "largest"]


@dataclass(frozen=True)
class Measure:
    """What the best step makes least."""

    column: str
    heading: str
    description: str

    @classmethod
    def for_goal(cls, options: RunOptions) -> "Measure":
        if options.target_error:
            return cls("rounds_to_target", "rounds", f"rounds to error {options.target_error:g}")
        if options.tol:
            return cls("rounds", "rounds", f"rounds until the nodes stop at tolerance {options.tol:g}")
        return cls("relative_error", "error", f"error after {options.iterations:,} iterations")

    def of(self, row: Row) -> float | None:
        """None for a run that failed."""
        success = "max_iterations" if self.column == "relative_error" else "converged"
        return getattr(row, self.column) if row.status == success else None


@dataclass(frozen=True)
class Best:
    graph: str
    method: str
    seeds: int
    takes_step: bool
    step: str | None  # None if it takes none, or if every step failed on some seed
    edge: Edge | None  # the end of the grid at which the step lies
    score: Spread | None
    iterations: float | None  # this and `bytes` are medians
    bytes: float | None
    most_seeds: int  # that any one step succeeded on

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"score": self.score and self.score.to_json()}


def best_steps(rows: Sequence[Row], measure: Measure, runs_a_seed: Mapping[str, int]) -> list[Best]:
    """One for each graph and method. A seed counts only if all its steps ran, as an interruption may prevent."""
    found = []
    for (_, method), group in _grouped(rows, lambda row: (row.graph, row.method)).items():
        runs = Counter(row.seed for row in group)
        if whole := [row for row in group if runs[row.seed] == runs_a_seed[method]]:
            found.append(_best(whole, measure))
    order = list(runs_a_seed)
    graphs = list(dict.fromkeys(row.graph for row in rows))
    return sorted(found, key=lambda best: (graphs.index(best.graph), order.index(best.method)))


def _best(rows: Sequence[Row], measure: Measure) -> Best:
    by_step = _grouped(rows, lambda row: row.step)
    scores = {step: Spread.of(map(measure.of, group)) for step, group in by_step.items()}
    sizes = {step: median(row.step_value or 0 for row in group) for step, group in by_step.items()}
    first, seeds = rows[0], len(rows) // len(by_step)
    about = first.graph, first.method, seeds, first.step is not None
    most = max(score.count - score.failed for score in scores.values())
    if most < seeds:
        return Best(*about, None, None, None, None, None, most)

    safe = [step for step, score in scores.items() if not score.failed]
    step = min(safe, key=lambda step: (scores[step].median, scores[step].high, sizes[step]))
    grid = sorted((other for other in by_step if other not in (None, OWN_STEP)), key=sizes.__getitem__)
    ends: dict[str | None, Edge] = {grid[0]: "smallest", grid[-1]: "largest"} if len(grid) > 1 else {}
    to_target = measure.column == "rounds_to_target"
    iterations = median((row.iterations_to_target or 0) if to_target else row.iterations for row in by_step[step])
    sent = median((row.bytes_to_target or 0) if to_target else row.bytes for row in by_step[step])
    return Best(*about, step, ends.get(step), scores[step], iterations, sent, most)


def _grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def best_table(found: Sequence[Best], measure: Measure) -> Table:
    pattern = ".2e" if measure.column == "relative_error" else ",.0f"
    table = [["graph", "method", "best step", measure.heading, "range", "iterations", "sent", "seeds"]]
    for best in found:
        step = (best.step or "none") if best.takes_step else "its own"
        row = [best.graph, best.method, step + (f" ({best.edge} tried)" if best.edge else "")]
        if best.score:
            row += [best.score.median_text(pattern), best.score.range_text(pattern)]
            row += [figure(best.iterations), byte_size(best.bytes or 0)]
        else:
            row += ["failed", "-", "-", "-"]
        table.append([*row, f"{best.most_seeds} of {best.seeds}"])
    return table


def table_notes(found: Sequence[Best], measure: Measure) -> list[str]:
    notes = [
        f"Figures are medians over the seeds. The best step has the least median {measure.description}, "
        "among the steps that succeeded on every seed."
    ]
    if any(best.edge for best in found):
        notes.append("A best step that is the smallest or largest tried may not be the best there is: widen --steps.")
    if not all(best.score for best in found):
        notes.append(
            "Where a method failed, no step succeeded on all seeds, and the last column gives the most that any did. "
            "The status column of sweep.csv shows whether to raise --iterations or to try shorter --steps."
        )
    return notes
