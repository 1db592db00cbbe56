"""The file that says how far a running method is. It is replaced now and then, and removed when the method ends.

Every rank imports this module.
"""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.problems.assessment import Status
from dsg_mpi.results.records import ExperimentRecord, RunRecord, RunsByMethod, Traffic
from dsg_mpi.results.shards import Parts, read_shard, write_shard

INTERIM_FILE = "interim.npz"


class Interim(NamedTuple):
    """What is known of a method that has not ended."""

    figures: dict[str, Any]  # some fields of its `Result`
    history: dict[str, Floats]


def write_interim(folder: Path, interim: Interim, experiment: ExperimentRecord) -> None:
    """Write one file, so that a reader never finds parts of two moments. The runs of `experiment` are not used."""
    figures = {"stored_at": time.time(), **interim.figures}
    parts: Parts = {"history": interim.history, "timing": figures.pop("timing", {})}
    parts["network"] = {"edges": experiment.edges, "positions": experiment.positions}
    header = {"about": experiment.about, "labels": experiment.labels, "run": figures, "columns": list(interim.history)}
    write_shard(folder / INTERIM_FILE, header, parts)


def read_interim(folder: Path, *, is_running: bool) -> ExperimentRecord | None:
    """Return results that hold only the unfinished method, or None if the file is missing or damaged."""
    if not (shard := read_shard(folder / INTERIM_FILE)):
        return None
    header, parts = shard
    history = {name: parts["history"][name] for name in header["columns"]}
    history = history if len(history.get("iteration", ())) else {}
    about, figures, network = header["about"], header["run"], parts["network"]
    status: Status = "running" if is_running else "unfinished"
    advice = _explanation(figures["iterations"], figures.pop("stored_at"), is_running=is_running)
    unknown: dict[str, Any] = dict.fromkeys(["iterations_to_target", "rounds_to_target", "signal"])
    run = RunRecord(
        status=status,
        advice=advice,
        solution=np.full(about["dimension"], np.nan),
        history=history,
        timing=parts.get("timing"),
        **unknown | _latest_figures(history) | figures,
    )
    return RunsByMethod(about, [run], header["labels"], network["edges"], network.get("positions"))


def _latest_figures(history: dict[str, Floats]) -> dict[str, Any]:
    """Return the fields of a `Result` that the newest values of the history give."""
    known = {name: values[~np.isnan(values)] for name, values in history.items()}
    latest = {name: float(values[-1]) for name, values in known.items() if len(values) and math.isfinite(values[-1])}
    copied = ("relative_error", "consensus_error", "worst_error", "objective", "gradient_norm", "epochs")
    test = {score: latest[f"test_{score}"] for score in ("accuracy", "rmse") if f"test_{score}" in latest}
    return {name: latest.get(name) for name in copied} | {
        "gradients": latest.get("gradients", math.nan),
        "step_range": (latest.get("step_min"), latest.get("step_max")),
        "traffic": Traffic(0, int(latest.get("bytes", 0)), 0, 0),
        "test": test or None,
    }


def _explanation(iterations: int, stored_at: float, *, is_running: bool) -> str:
    moment = time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(stored_at))
    figures = f"These figures were stored after {iterations:,} iterations, at {moment}."
    if is_running:
        return f"the run is still going. {figures}"
    return (
        f"the run was killed or failed before this method ended. {figures} `dsg-mpi resume` on its folder goes on "
        "from the last checkpoint, or starts the method again if it has none."
    )
