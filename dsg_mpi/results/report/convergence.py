"""Errors and measures against iterations, rounds, gradients, bytes and time, for one run or several."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.core.options.references import split_settings
from dsg_mpi.results.changes import REAL_DEATHS
from dsg_mpi.results.records import ExperimentRecord, RunRecord
from dsg_mpi.results.report.columns import (
    COST_WORDS,
    COSTS,
    axis_label,
    chosen_figures,
    history_column,
    is_logarithmic,
    require_cost,
)
from dsg_mpi.results.report.curves import Curve, draw_curves
from dsg_mpi.results.report.document import Drawing, require_x_scale
from dsg_mpi.results.report.style import (
    legend_figure,
    method_styles,
    on_users_axes,
    report_style,
    save_figure,
    say_empty,
)

# Results by the names that tell them apart in a legend. If there is only one, its name is "".
Sources: TypeAlias = Mapping[str, ExperimentRecord]
ERROR_MEANINGS = {
    "relative": "The error is the nodes' mean distance from the optimum, divided by the optimum's norm.",
    "absolute": "The optimum is 0, so the error is absolute: the nodes' mean distance from it.",
    "allocation": "The error is the larger of the relative error in the total cost, and the relative violation of a "
    "shared constraint. The consensus error is how far the nodes' prices lie apart.",
    "non-convex": "The problem is non-convex, so no optimum was sought, and there is no error to draw. A small "
    "gradient norm shows that a point is nearly stationary, and not that it is the best.",
    None: "This run has no reference optimum, so it has no error to draw. The nodes can agree and be wrong.",
}
CHANGES = (
    "A dotted line marks where nodes left (▼) or joined (▲). From there on, the optimum is that of the nodes that "
    "are then running, and each part of a split network has its own."
)


def write_convergence_plot(path: Path, results: ExperimentRecord) -> None:
    """Write convergence.png, the plot that a run puts in its folder."""
    with report_style():
        save_figure(history_figure({"": results}, _main_error(results), "iteration"), path)


def _main_error(results: ExperimentRecord) -> str:
    """Return the column to draw by default, which is the most telling one that every run has recorded."""
    histories = [run.history for run in results.runs if run.history]
    for column in ("objective",) if _meaning(results) == "non-convex" else ("relative_error", "gradient_norm"):
        if all(np.isfinite(history.get(column, np.nan)).any() for history in histories):
            return column
    return "consensus_error"


def history_figure(sources: Sources, y: str, x: str, x_scale: str = "auto") -> Figure:
    """Return a figure of one column of the history against another, for every method."""
    return legend_figure(lambda axes: draw_history(axes, sources, y, x, x_scale))


def history_drawings(sources: Sources, x_scale: str) -> Iterator[Drawing]:
    """Yield the report's figures of errors and measures."""
    histories = [run.history for results in sources.values() for run in results.runs if run.history]
    errors = any(results.about["error_kind"] for results in sources.values())
    for x, y, name, caption in chosen_figures(histories, errors=errors):
        yield "errors", name, caption, history_figure(sources, y, x, x_scale)


def plot_results(results: ExperimentRecord, axes: Axes | None, x: str, y: str | None, x_scale: str) -> Axes:
    """Check the arguments of `Results.plot`, and draw on the user's axes."""
    require_known_keys([x], COST_WORDS, "plot's x")
    require_x_scale(x_scale)
    require_cost(COST_WORDS[x], (run.history for run in results.runs))
    column = history_column(y or _main_error(results), (run.history for run in results.runs))
    return on_users_axes(axes, lambda axes: draw_history(axes, {"": results}, column, COST_WORDS[x], x_scale))


def draw_history(axes: Axes, sources: Sources, y: str, x: str, x_scale: str) -> list[Any]:
    """Draw a curve for each run, and return the lines for the legend."""
    runs = [(name, results, run) for name, results in sources.items() for run in results.runs]
    styles = method_styles([run.method for *_, run in runs], axes)
    drawn = [(style, *each) for style, each in zip(styles, runs, strict=True) if y in each[-1].history]
    if y == "consensus_error":
        # Nodes that copy a server differ by rounding alone, which would stretch the axis by many decades.
        drawn = [each for each in drawn if not is_centralized(each[-1])] or drawn
    curves = [
        Curve(
            legend_label(results, run, name),
            run.history[x],
            run.history[y],
            style,
            run.status == "diverged",
            changes=_changes(run, x),
            gaps=_gaps(run, x),
        )
        for style, name, results, run in drawn
    ]
    kinds = {results.about["error_kind"] or "absolute" for results in sources.values()}
    axes.set(xlabel=COSTS[x].label, ylabel=axis_label(y, kinds.pop() if len(kinds) == 1 else ""))
    if not curves:
        say_empty(axes, "no history was recorded")
        return []
    target = _shared_target(sources) if y == "relative_error" else None
    log_y = is_logarithmic(y, [curve.y for curve in curves if not curve.diverged] or [curve.y for curve in curves])
    return draw_curves(axes, curves, x_scale=x_scale, x_unit=COSTS[x].unit, target=target, log_y=log_y)


def _changes(run: RunRecord, x: str) -> list[tuple[float, bool]]:
    """Return each position on the axis `x` at which nodes left or joined, and whether they joined."""
    moments = dict.fromkeys((change["iteration"], change["event"] == "joined") for change in run.changes or ())
    return [(float(np.interp(k, run.history["iteration"], run.history[x])), joined) for k, joined in moments]


def _gaps(run: RunRecord, x: str) -> list[float]:
    """Return the positions on the axis `x` at which the history resumes after a real death, which loses rows."""
    deaths = {change["iteration"] for change in run.changes or () if change["event"] in REAL_DEATHS}
    rows = np.searchsorted(run.history["iteration"], sorted(deaths))
    return [float(run.history[x][row]) for row in rows if 0 < row < len(run.history[x])]


def _shared_target(sources: Sources) -> float | None:
    """Return the target error, if all results have the same one."""
    targets = {results.about["experiment"].get("target_error") for results in sources.values()}
    return targets.pop() if len(targets) == 1 else None


def legend_label(results: ExperimentRecord, run: RunRecord, source: str = "") -> str:
    """Return a run's label, with the step that it used."""
    settings: dict[str, Any] = dict(split_settings(run.method)[1])
    step = results.about["experiment"].get("step")
    if step and not any(note.startswith(f"Warning: {run.method} sets its own step") for note in results.notes):
        settings.setdefault("step", step)
    elif "alpha" in run.parameters and "alpha" not in settings:
        alpha, lipschitz = run.parameters["alpha"], run.constants.get("lipschitz")
        settings.setdefault("step", f"{alpha * lipschitz:.3g}/L" if lipschitz else f"{alpha:.3g}")
    remarks = [run.status] if run.status in ("diverged", "interrupted", "stopped", "running", "unfinished") else []
    return method_label(run.method, settings, remarks, source)


def method_label(method: str, settings: Mapping[str, Any], remarks: Sequence[str], source: str = "") -> str:
    """Return a label such as "ring: nids (step=0.5/L, diverged)"."""
    name, own = split_settings(method)
    details = ", ".join([*(f"{key}={value}" for key, value in {**own, **settings}.items()), *remarks])
    label = f"{name} ({details})" if details else name
    return f"{source}: {label}" if source else label


def _meaning(results: ExperimentRecord) -> str | None:
    """Return the key of ERROR_MEANINGS that says what these results' error is."""
    if results.about["experiment"].get("non_convex"):
        return "non-convex"
    kind = results.about["error_kind"]
    return "allocation" if kind and "shared" in results.about else kind


def curve_notes(sources: Sources) -> str:
    """Return the paragraph that says how to read the curves."""
    runs = [run for results in sources.values() for run in results.runs]
    if not any(run.history for run in runs):
        if all(results.about["experiment"].get("observer", True) for results in sources.values()):
            return "No history has been stored so far. A run first stores it after a few seconds."
        return "No history was recorded, so there are no curves. Run without --no-observer to get them."
    kinds = {name: _meaning(results) for name, results in sources.items()}
    kinds_differ = len(set(kinds.values())) > 1
    notes = [(f"{name}: " if kinds_differ else "") + ERROR_MEANINGS[kind] for name, kind in kinds.items()]
    if any(results.about["experiment"].get("change_every") for results in sources.values()):
        notes.append("The costs change, so an error is taken only at a sample's end, against that sample's optimum.")
    if _shared_target(sources):
        notes.append("The grey line is the target.")
    if any(run.status == "diverged" for run in runs):
        notes.append("A cross ends the curve of a run that diverged.")
    if any(run.changes for run in runs):
        notes.append(CHANGES)
    if any(results.about["experiment"]["engine"] == "local" for results in sources.values()):
        notes.append("Times from the local engine include no communication, since all nodes are in one process.")
    return " ".join(dict.fromkeys(notes))


def is_centralized(run: RunRecord) -> bool:
    """Return whether the run sent messages, but none over the graph's links."""
    return run.traffic.messages > 0 and run.traffic.links is not None and not run.traffic.links[:, 2].any()
