"""What a sweep keeps of each run: a row of figures, and thinned curves."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.gradients import BATCH_COLUMNS
from dsg_mpi.results.records import HISTORY_COLUMNS, RunRecord, score_name
from dsg_mpi.results.sweeps.files import columns_of
from dsg_mpi.results.sweeps.grid import Value

OWN_STEP = "default"
# A curve keeps evenly spaced points for a linear axis, and some early ones for the start of a logarithmic axis.
EVEN_POINTS, EARLY_POINTS = 100, 20
LEFT_OUT = ("step_min", "step_max", "rows")
COUNTS = (*HISTORY_COLUMNS, *BATCH_COLUMNS)  # The other columns of a history are measures.


@dataclass(frozen=True)
class Row:
    """One run: a line of sweep.csv."""

    graph: str
    nodes: int
    spectral_gap: float | None
    seed: int
    method: str  # as the user named it, without what the grid sets
    step: str | None  # as the grid gives it; None for a method that takes none from the grid
    step_value: float | None
    status: str
    iterations: int
    rounds: int
    gradients: float
    bytes: int
    seconds: float
    relative_error: float | None
    consensus_error: float | None
    # These give the first crossing of the target, and are None unless the run also converged.
    iterations_to_target: int | None
    rounds_to_target: int | None
    bytes_to_target: int | None
    seconds_to_target: float | None
    # Format 1 lacks the fields below.
    gradients_to_target: float | None = None
    error_kind: str | None = None  # "relative", or "absolute" where the optimum is 0
    digest: str | None = None  # a hash of the last iterates and all errors, to tell whether two runs were the same
    epochs: float | None = None  # with batches
    epochs_to_target: float | None = None
    worst_error: float | None = None
    options: dict[str, Value] = field(default_factory=dict)  # the varied options
    settings: dict[str, Value] = field(default_factory=dict)  # the method's varied settings
    measures: dict[str, float | None] = field(default_factory=dict)  # at the end
    curves: dict[str, Floats] = field(default_factory=dict, compare=False, repr=False)

    @property
    def case(self) -> str:
        return case_name(self.graph, self.options)

    @property
    def tuning(self) -> dict[str, Value]:
        """The step and the settings that the grid chose for the method."""
        return ({"step": self.step} if self.step else {}) | self.settings

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "curves"}

    def flat(self) -> dict[str, Any]:
        """Return the row's cells by column, with a column for each varied key and each measure."""
        cells = {name: getattr(self, name) for name in columns_of(Row)}
        for key, value in (*self.options.items(), *self.settings.items(), *self.measures.items()):
            if key != "nodes":
                cells[f"{key}_" if key in cells else key] = value
        return cells


def pairs(values: Mapping[str, Any]) -> list[str]:
    """Return a text KEY=VALUE for each item."""
    return [f"{key}={value}" for key, value in values.items()]


def case_name(graph: str, options: Mapping[str, Value]) -> str:
    return ", ".join([graph, *pairs(options)])


def outcome(result: RunRecord) -> dict[str, Any]:
    """Return the fields of a Row that come from the run's result."""
    history = result.history
    # A split network has a status for each part. If all are the same, the row shows it, as in split:converged.
    alike = {part["status"] for part in result.parts or ()} if result.status == "split" else set()
    status = f"split:{alike.pop()}" if len(alike) == 1 else result.status
    crossing = result.iterations_to_target if status.endswith("converged") else None

    def at_crossing(column: str) -> float | None:
        # A very long history is thinned, and may lack the crossing's own row.
        return None if crossing is None else float(np.interp(crossing, history["iteration"], history[column]))

    bits = (result.iterates, result.iterations, history.get("relative_error", ()), history.get("consensus_error", ()))
    last = {name: float(values[-1]) for name, values in history.items() if name not in COUNTS}
    copied = ("iterations", "rounds", "gradients", "epochs", "relative_error", "consensus_error", "worst_error")
    return {name: getattr(result, name) for name in copied} | {
        "status": status,
        "bytes": result.traffic.bytes,
        "seconds": result.loop_seconds,
        "iterations_to_target": crossing,
        "rounds_to_target": None if crossing is None else result.rounds_to_target,
        "bytes_to_target": None if (sent := at_crossing("bytes")) is None else round(sent),
        "seconds_to_target": at_crossing("seconds"),
        "gradients_to_target": at_crossing("gradients"),
        "epochs_to_target": at_crossing("epochs") if "epochs" in history else None,
        "digest": hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in bits)).hexdigest()[:16],
        "measures": {name: value if np.isfinite(value) else None for name, value in last.items()}
        | _end_figures(result),
        "curves": thinned(history, crossing),
    }


def _end_figures(result: RunRecord) -> dict[str, float | None]:
    """Return the measures that the result has, and that are not the last values of its history."""
    figures = {}
    if (test := result.test) and (score := score_name(test)):
        figures[f"test_{score}"] = test[score]
        figures |= {f"{key}_test_{score}": test[key] for key in ("worst", "mean") if key in test}
    if result.tracking:
        figures |= {"tracking_error": result.tracking["error"], "regret": result.tracking["regret"]}
    return figures


def thinned(history: Mapping[str, Floats], crossing: int | None) -> dict[str, Floats]:
    """Return some of the history's rows: the first, the last, the target's crossing, and samples in between."""
    if not history:
        return {}
    iterations = history["iteration"]
    kept = [_spread_out(np.arange(len(iterations))), np.flatnonzero(iterations == crossing)]
    kept += [_spread_out(np.flatnonzero(np.isfinite(history[name]))) for name in history.keys() - COUNTS]
    rows = np.unique(np.concatenate(kept))
    return {
        name: np.where(np.isfinite(v[rows]), v[rows], np.nan) for name, v in history.items() if name not in LEFT_OUT
    }


def _spread_out(rows: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Return at most EVEN_POINTS + EARLY_POINTS of these row numbers, including the first and the last."""
    if len(rows) <= EVEN_POINTS + EARLY_POINTS:
        return rows
    places = np.concatenate([np.linspace(1, len(rows), EVEN_POINTS), np.geomspace(1, len(rows), EARLY_POINTS)])
    return rows[places.round().astype(int) - 1]
