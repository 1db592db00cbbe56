"""Choose each method's best setting from a sweep's rows."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any, Literal, TypeAlias, TypeVar

from dsg_mpi.core.options.references import split_settings
from dsg_mpi.results.sweeps.goal import ACCURACIES, Goal
from dsg_mpi.results.sweeps.grid import Value
from dsg_mpi.results.sweeps.rows import OWN_STEP, Row, case_name
from dsg_mpi.results.sweeps.spread import Spread
from dsg_mpi.results.tables import Table, byte_size, format_number

Key = TypeVar("Key")
Edge: TypeAlias = Literal["smallest", "largest"]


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
        sign = -1 if goal.is_largest else 1
        score = Spread.of(None if value is None else sign * value for value in map(goal.score, group))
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
    pattern = number_pattern(goal.heading)
    # A figure that is the goal itself is not shown twice.
    costs = {"iterations": "iterations", "gradients": "gradients", "bytes": "sent"}
    costs.pop(goal.heading, None)
    scores = [name for name in _test_scores(found) if name != goal.heading]
    tuned = any(best.runs[0].settings for best in found)
    table = [["graph", *varied, "method", "best setting" if tuned else "best step", goal.label, "range"]]
    table[0] += [*(name.replace("_", " ") for name in scores), *costs.values(), "seeds"]
    for best in found:
        row = [best.graph, *(str(best.options[key]) for key in varied), best.method, _setting(best, named=tuned)]
        if best.score:
            row += [best.score.median_text(pattern), "-" if best.identical_seeds else best.score.range_text(pattern)]
            row += [format_number(median_measure(best, name), number_pattern(name)) for name in scores]
            row += [
                byte_size(best.bytes or 0) if name == "bytes" else format_number(getattr(best, name)) for name in costs
            ]
        else:
            row += ["failed", *["-"] * (1 + len(scores) + len(costs))]
        table.append([*row, "all alike" if best.identical_seeds else f"{best.most_seeds} of {best.seeds}"])
    return table


def number_pattern(name: str) -> str:
    """Return the format of a cost, an error or a measure in a table."""
    if name in ("rounds", "iterations", "gradients", "bytes"):
        return ",.0f"
    return ".1%" if name in ACCURACIES else ".2e" if name.endswith("error") else ".4g"


def _test_scores(found: Sequence[Best]) -> list[str]:
    """Return the measures that hold the test scores of the mean model and of the nodes, where the runs have them."""
    names = [f"{whose}test_{score}" for score in ("accuracy", "rmse") for whose in ("", "worst_", "mean_")]
    return [name for name in names if any(name in best.runs[0].measures for best in found)]


def median_measure(best: Best, name: str) -> float | None:
    """Return a measure's median over the seeds at the best setting, or None if some run lacks it."""
    values = [value for run in best.runs if (value := run.measures.get(name)) is not None]
    return median(values) if best.score and len(values) == len(best.runs) else None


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
        f"{'highest' if goal.is_largest else 'least'} median {goal.description}, among those that succeeded on every "
        "seed."
    ]
    if any(name.startswith("worst_") for name in _test_scores(found)):
        notes.append("A test score is that of the mean model. The worst and the mean are over the nodes' own models.")
    if "test_" in goal.heading:
        notes.append("The test rows chose the setting, so they flatter it. Confirm its score on other rows.")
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
