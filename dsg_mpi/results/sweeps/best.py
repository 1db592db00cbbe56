"""Choose each method's best setting from a sweep's rows."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Literal, TypeAlias, TypeVar

from dsg_mpi.core.options.references import split_settings
from dsg_mpi.core.options.run import ENDLESS, RunOptions
from dsg_mpi.results.sweeps.grid import Value
from dsg_mpi.results.sweeps.rows import OWN_STEP, Row, case_name
from dsg_mpi.results.sweeps.spread import Spread
from dsg_mpi.results.tables import Table, byte_size, format_number

Key = TypeVar("Key")
Edge: TypeAlias = Literal["smallest", "largest"]


@dataclass(frozen=True)
class Goal:
    """What the best setting minimizes."""

    column: str  # the field of a Row, or the measure, that is compared
    heading: str  # "rounds", "error" or "objective"
    until: str  # a phrase for where a run's cost stops being counted, such as "to error 1e-06"

    @classmethod
    def of(cls, *options: RunOptions) -> "Goal":
        """Return the goal of one case, or of several that differ at most in their target, tolerance or length."""

        def size(name: str, pattern: str, if_varied: str) -> str:
            """Return the option's value in `pattern` if all cases share it, or else `if_varied`."""
            values = {getattr(each, name) for each in options}
            return pattern.format(*values) if len(values) == 1 else if_varied

        if options[0].target_error:
            return cls("rounds_to_target", "rounds", "to " + size("target_error", "error {:g}", "the target"))
        if options[0].tol:
            return cls("rounds", "rounds", "until the nodes stop" + size("tol", " at tolerance {:g}", ""))
        until = "after " + size("iterations", "{:,} iterations", "the last iteration")
        if any(each.epochs for each in options):
            unlimited = all(each.epochs and each.iterations == ENDLESS for each in options)
            until = "after " + (size("epochs", "epoch {:g}", "the last epoch") if unlimited else "the last iteration")
        return cls("relative_error", "error", until) if options[0].reference else cls("objective", "objective", until)

    def succeeded(self, row: Row) -> bool:
        """Return whether the run converged, or if the goal is a last value, whether it ran to its limit."""
        return row.status.removeprefix("split:") == ("converged" if self.heading == "rounds" else "max_iterations")

    def score(self, row: Row) -> float | None:
        """Return the value that is compared, or None for a run that failed."""
        if not self.succeeded(row):
            return None
        return row.measures["objective"] if self.column == "objective" else getattr(row, self.column)

    def cost(self, row: Row, name: str) -> float | None:
        """Return the iterations, rounds, gradients, bytes or seconds that the goal took, or None for a failed run."""
        if not self.succeeded(row):
            return None
        return getattr(row, f"{name}_to_target" if self.column == "rounds_to_target" else name)


@dataclass(frozen=True)
class Best:
    """One method in one case, at its best setting."""

    graph: str
    options: dict[str, Value]  # the varied options
    method: str
    seeds: int  # how many seeds count: 1 if they all gave identical runs
    identical_seeds: int  # how many seeds were run if they all gave identical runs, or else 0
    most_seeds: int  # the most seeds on which any one setting succeeded
    takes_step: bool
    runs: Sequence[Row] = field(repr=False)  # one per seed, at the best setting, or the least bad if all failed
    # The fields below are empty if every setting failed on some seed.
    step: str | None = None  # also None if the method takes no step from the grid
    settings: dict[str, Value] = field(default_factory=dict)
    edges: dict[str, Edge] = field(default_factory=dict)  # for each key whose best value lies at an end of the grid
    score: Spread | None = None
    iterations: float | None = None  # this and the next two are medians
    gradients: float | None = None
    bytes: float | None = None

    @property
    def case(self) -> str:
        return case_name(self.graph, self.options)

    def to_json(self) -> dict[str, Any]:
        figures = {name: value for name, value in vars(self).items() if name != "runs"}
        return figures | {"edge": self.edges.get("step"), "score": self.score and self.score.to_json()}


def complete_seeds(rows: Sequence[Row], runs_per_seed: Mapping[str, int]) -> list[list[Row]]:
    """Return the rows of each case and method, leaving out any seed for which not all settings have run."""
    found = []
    for of_case in grouped(rows, lambda row: row.case).values():
        for method, needed in runs_per_seed.items():
            runs = Counter(row.seed for row in of_case if row.method == method)
            found.append([row for row in of_case if row.method == method and runs[row.seed] == needed])
    return list(filter(None, found))


def best_of(rows: Sequence[Row], goal: Goal) -> Best:
    """Return the best setting among `rows`, which are one method's runs in one case."""
    groups = list(grouped(rows, lambda row: tuple(row.tuning.items())).values())
    identical = len(groups[0]) if len(groups[0]) > 1 and all(map(_are_identical, groups)) else 0
    groups = [group[:1] for group in groups] if identical else groups

    def rank(group: list[Row]) -> tuple[float, ...]:
        """Order settings by their failures, then their median score. The last two keys only break ties."""
        score = Spread.of(map(goal.score, group))
        errors = Spread.of(None if row.status == "diverged" else row.relative_error for row in group)
        return score.failed, score.median, errors.median if score.failed else score.high, _size(group, "step") or 0

    runs = min(groups, key=rank)
    first, score = runs[0], Spread.of(map(goal.score, runs))
    about = first.graph, first.options, first.method, len(runs), identical, len(runs) - score.failed
    if score.failed:
        return Best(*about, first.step is not None, runs)
    edges: dict[str, Edge] = {}
    for key in first.tuning:
        sizes = {size for group in groups if (size := _size(group, key)) is not None}
        if len(sizes) > 1 and (size := _size(runs, key)) in (min(sizes), max(sizes)):
            edges[key] = "smallest" if size == min(sizes) else "largest"
    medians = [Spread.of(goal.cost(row, name) for row in runs).median for name in ("iterations", "gradients", "bytes")]
    costs = [value if math.isfinite(value) else None for value in medians]
    return Best(*about, first.step is not None, runs, first.step, first.settings, edges, score, *costs)


def _size(runs: Sequence[Row], key: str) -> float | None:
    """Return the numerical value of the setting `key` in these runs, or None if it is not a number."""
    if key == "step":
        return None if runs[0].step in (None, OWN_STEP) else median(row.step_value or 0 for row in runs)
    value = runs[0].settings[key]
    return None if isinstance(value, str | bool) else value


def _are_identical(runs: Sequence[Row]) -> bool:
    """Return whether all these runs gave the same bits."""
    # Format 1 has no digest, but it stores the last errors at full precision.
    return len({row.digest or (row.iterations, row.relative_error, row.consensus_error) for row in runs}) == 1


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    """Return the rows grouped by `key`, in the order in which each group first appears."""
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def best_table(found: Sequence[Best], goal: Goal, varied: Sequence[str] = ()) -> Table:
    """Return a row for each method in each case. `varied` names the options that get a column."""
    pattern = {"error": ".2e", "objective": ".4g", "rounds": ",.0f"}[goal.heading]
    tuned = any(best.runs[0].settings for best in found)
    table = [["graph", *varied, "method", "best setting" if tuned else "best step", goal.heading, "range"]]
    table[0] += ["iterations", "gradients", "sent", "seeds"]
    for best in found:
        row = [best.graph, *(str(best.options[key]) for key in varied), best.method, _setting(best, named=tuned)]
        if best.score:
            row += [best.score.median_text(pattern), "-" if best.identical_seeds else best.score.range_text(pattern)]
            row += [format_number(best.iterations), format_number(best.gradients), byte_size(best.bytes or 0)]
        else:
            row += ["failed", "-", "-", "-", "-"]
        table.append([*row, "all alike" if best.identical_seeds else f"{best.most_seeds} of {best.seeds}"])
    return table


def _setting(best: Best, *, named: bool) -> str:
    """Return the table's cell for the best setting. With `named`, each value follows its key."""
    if not (tuning := best.runs[0].tuning):
        return "as given" if "step" in split_settings(best.method)[1] else "its own"
    marks = {key: f" ({edge} tried)" for key, edge in best.edges.items()}
    parts = [(f"{key}=" if named else "") + f"{value}{marks.get(key, '')}" for key, value in tuning.items()]
    return ", ".join(parts) if best.score else "none"


def table_notes(found: Sequence[Best], goal: Goal) -> list[str]:
    notes = [
        f"Figures are medians over the seeds, and the range is from the least to the most. The best setting has the "
        f"least median {goal.heading} {goal.until}, among those that succeeded on every seed."
    ]
    if any(best.edges for best in found):
        notes.append("A value that is the smallest or largest tried may not be the best there is: widen the grid.")
    if not all(best.score for best in found):
        notes.append(
            "Where a method failed, no setting succeeded on all seeds, and the last column gives the most that any "
            "did. The status of each run shows whether to raise --iterations or to try shorter --steps."
        )
    return notes


def seed_warnings(found: Sequence[Best]) -> list[str]:
    """Return a warning if different seeds gave identical runs."""
    if not (alike := [best for best in found if best.identical_seeds]):
        return []
    which = "" if len(alike) == len(found) else " for " + "; ".join(f"{best.method} on {best.case}" for best in alike)
    return [
        f"the seeds changed nothing{which}: their runs gave identical bits, so they count as one instance, with no "
        "range or band. Use a random graph or split, or give your costs as a function of (rank, size, seed)."
    ]
