"""The history's columns as axes: their names, their scales, and which of them are worth a figure."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.problems.gradients import BATCH_COLUMNS
from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.records import HISTORY_COLUMNS


class CostAxis(NamedTuple):
    """A column of the history that can be the x axis."""

    word: str  # in file names, and as `x`
    label: str
    unit: str = ""


COSTS = {
    "iteration": CostAxis("iterations", "iterations"),
    "rounds": CostAxis("rounds", "communication rounds"),
    "gradients": CostAxis("gradients", "gradients evaluated by a node"),
    "epochs": CostAxis("epochs", "passes over the rows"),
    "bytes": CostAxis("bytes", "bytes sent by all nodes", "B"),
    "seconds": CostAxis("time", "time in the loop", "s"),
}
COST_WORDS = {cost.word: column for column, cost in COSTS.items()} | {column: column for column in COSTS}
ERRORS = ("relative_error", "worst_error", "consensus_error")
FALLING = (*ERRORS, "gradient_norm", "objective_gap")  # These tend to 0 from above.
LABELS = {"test_rmse": "test RMSE", "step_min": "least step", "step_mean": "mean step", "step_max": "largest step"}
LABELS |= {"regret": "dynamic regret", "worst_test_accuracy": "worst node's test accuracy"}
LABELS |= {"worst_test_rmse": "worst node's test RMSE", "mean_test_rmse": "nodes' mean test RMSE"}
LABELS |= {"mean_test_accuracy": "nodes' mean test accuracy"}
ALWAYS_LOGARITHMIC = (*ERRORS, "tracking_error", "gradient_norm", "step_min", "step_mean", "step_max")
SYNONYMS = {"error": "relative_error", "loss": "objective"}
ROUNDING = 1e-9  # A gap that dips below 0 by at most this share of its largest value still counts as 0.
WIDE = 100  # A measure's axis is logarithmic if its largest value is more than this many times its least.


def history_column(name: str, histories: Iterable[Mapping[str, Floats]]) -> str:
    """Return the column that the user means by `name`, or raise if no history has it."""
    columns = dict.fromkeys(column for history in histories for column in history)
    name = str(getattr(name, "__name__", name))  # A measure may be given as its function.
    column = name if name in columns else SYNONYMS.get(name, name.replace("-", "_"))
    if columns:
        require_known_keys([column], columns, "the history")
    return column


def require_cost(column: str, histories: Iterable[Mapping[str, Floats]]) -> None:
    """Raise if a history lacks this column, which can happen only to the epochs."""
    if any(history and column not in history for history in histories):
        raise InputError(
            "only a run with --batch-size counts epochs. Without it, a gradient is one: plot against those."
        )


def axis_label(column: str, error_kind: str) -> str:
    """Return the column's label. A $ is escaped, since Matplotlib would read it as the start of mathematics."""
    errors = {"relative_error": f"{error_kind} error", "consensus_error": f"{error_kind} consensus error"}
    errors["worst_error"] = f"worst node's {error_kind} error".replace("  ", " ")
    return (LABELS | errors).get(column, column.replace("_", " ")).strip().replace("$", r"\$")


def is_logarithmic(column: str, curves: Sequence[Floats]) -> bool:
    """Return whether the column's axis is logarithmic.

    It always is for errors and steps. For a measure, it is only if the values stay above 0 and span decades.
    """
    values = np.concatenate([np.empty(0), *curves])
    values = values[np.isfinite(values)]
    if not len(values) or column in ALWAYS_LOGARITHMIC:
        return True
    if column == "objective_gap":
        return bool(values.min() >= -ROUNDING * values.max() and values.max() > 0)
    return not column.endswith("test_accuracy") and bool(0 < WIDE * values.min() < values.max())


def chosen_figures(histories: Sequence[Mapping[str, Floats]], *, errors: bool) -> Iterator[tuple[str, str, str, str]]:
    """Yield the x, y, file name and caption of each figure. Costs that would give the same picture share one."""
    if not histories:
        return
    alike: dict[str, list[str]] = {}
    sampled = all("epochs" in history for history in histories)
    for cost in [cost for cost in COSTS if errors and (sampled or cost != "epochs")]:
        # Counts that differ by 1 look the same. Most methods take one gradient more than they make iterations.
        twins = (other for other in alike if all(np.abs(h[cost] - h[other]).max() <= 1 for h in histories))
        twin = None if COSTS[cost].unit else next(twins, None)
        alike.setdefault(twin or cost, []).append(cost)
    for cost, (_, *others) in alike.items():
        caption = f"The error against {COSTS[cost].label}."
        if others:
            caption += f" It is the same against {' and '.join(COSTS[other].word for other in others)}."
        yield cost, "relative_error", f"error-{COSTS[cost].word}", caption
    if errors and any(np.isfinite(history.get("worst_error", np.nan)).any() for history in histories):
        yield "iteration", "worst_error", "worst-error", "The error of the node that is furthest from the optimum."
    yield "iteration", "consensus_error", "consensus", "Consensus error: the nodes' mean distance from their own mean."
    cost, counts = "epochs" if sampled else "rounds", (*HISTORY_COLUMNS, *BATCH_COLUMNS)
    for column in dict.fromkeys(column for history in histories for column in history if column not in counts):
        if column == "regret":
            yield (
                "iteration",
                column,
                "regret",
                "The objective's excess over its least, summed over the samples so far.",
            )
            continue
        caption = f"The measure '{axis_label(column, '')}' at the nodes' mean, against {COSTS[cost].label}. "
        caption += "It is sampled sparsely, and straight lines join the samples."
        yield cost, column, f"measure-{file_name(column.replace('_', '-'))}", caption
