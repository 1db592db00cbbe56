"""The history's columns as axes: their names, their scales, and which of them are worth a figure."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.records import BATCH_COLUMNS, HISTORY_COLUMNS


class Cost(NamedTuple):
    word: str  # in file names, and as `x`
    label: str
    unit: str = ""


COSTS = {
    "iteration": Cost("iterations", "iterations"),
    "rounds": Cost("rounds", "communication rounds"),
    "gradients": Cost("gradients", "gradients evaluated by a node"),
    "epochs": Cost("epochs", "passes over the rows"),
    "bytes": Cost("bytes", "bytes sent by all nodes", "B"),
    "seconds": Cost("time", "time in the loop", "s"),
}
COST_WORDS = {cost.word: column for column, cost in COSTS.items()} | {column: column for column in COSTS}
FALLING = ("relative_error", "consensus_error", "gradient_norm", "objective_gap")  # towards 0, and never below it
LABELS = {"test_rmse": "test RMSE", "step_min": "least step", "step_mean": "mean step", "step_max": "largest step"}
SYNONYMS = {"error": "relative_error", "loss": "objective"}
ROUNDING = 1e-9  # of a gap's largest size: how far below 0 it may dip and still be taken for 0
WIDE = 100  # ratio of a measure's largest value to its least, past which its axis is logarithmic


def history_column(name: str, histories: Iterable[Mapping[str, Floats]]) -> str:
    columns = dict.fromkeys(column for history in histories for column in history)
    name = str(getattr(name, "__name__", name))  # A measure may be given as its function.
    column = name if name in columns else SYNONYMS.get(name, name.replace("-", "_"))
    if columns:
        require_known_keys([column], columns, "the history")
    return column


def require_cost(column: str, histories: Iterable[Mapping[str, Floats]]) -> None:
    if any(history and column not in history for history in histories):
        raise InputError(
            "only a run with --batch-size counts epochs. Without it, a gradient is one: plot against those."
        )


def axis_label(column: str, error_kind: str) -> str:
    """Ready for Matplotlib, which would read a measure's $ as mathematics."""
    errors = {"relative_error": f"{error_kind} error", "consensus_error": f"{error_kind} consensus error"}
    return (LABELS | errors).get(column, column.replace("_", " ")).strip().replace("$", r"\$")


def is_logarithmic(column: str, curves: Sequence[Floats]) -> bool:
    """Errors are. A measure is only if it stays above 0 and spans decades."""
    values = np.concatenate([np.empty(0), *curves])
    if not len(values := values[np.isfinite(values)]) or column in (*FALLING[:3], *LABELS.keys() - {"test_rmse"}):
        return True
    if column == "objective_gap":
        return bool(values.min() >= -ROUNDING * values.max() and values.max() > 0)
    return column != "test_accuracy" and bool(0 < WIDE * values.min() < values.max())


def chosen_figures(histories: Sequence[Mapping[str, Floats]], *, errors: bool) -> Iterator[tuple[str, str, str, str]]:
    """The x, y, file name and caption of each figure. Costs that would give the same picture share one."""
    if not histories:
        return
    alike: dict[str, list[str]] = {}
    sampled = all("epochs" in history for history in histories)
    for cost in [cost for cost in COSTS if errors and (sampled or cost != "epochs")]:
        # Most methods take one gradient more than they make iterations, which no picture shows.
        twins = (other for other in alike if all(np.abs(h[cost] - h[other]).max() <= 1 for h in histories))
        twin = None if COSTS[cost].unit else next(twins, None)
        alike.setdefault(twin or cost, []).append(cost)
    for cost, (_, *others) in alike.items():
        caption = f"The error against {COSTS[cost].label}."
        if others:
            caption += f" It is the same against {' and '.join(COSTS[other].word for other in others)}."
        yield cost, "relative_error", f"error-{COSTS[cost].word}", caption
    yield "iteration", "consensus_error", "consensus", "Consensus error: the nodes' mean distance from their own mean."
    cost, counts = "epochs" if sampled else "rounds", (*HISTORY_COLUMNS, *BATCH_COLUMNS)
    for column in dict.fromkeys(column for history in histories for column in history if column not in counts):
        caption = f"The measure '{axis_label(column, '')}' at the nodes' mean, against {COSTS[cost].label}. "
        caption += "It is sampled sparsely, and straight lines join the samples."
        yield cost, column, f"measure-{file_name(column.replace('_', '-'))}", caption
