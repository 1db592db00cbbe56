"""Errors against iterations, rounds, bytes and time."""

from pathlib import Path

from matplotlib.figure import Figure

from dsg_mpi.report.curves import Curve, draw_curves
from dsg_mpi.report.style import add_legend, house_style, legend_height, new_figure, save_figure, say_empty
from dsg_mpi.results.model import Result, Results

# For each column of the history that measures cost: the axis's label and unit.
COSTS = {
    "iteration": ("iterations", ""),
    "rounds": ("communication rounds", ""),
    "bytes": ("bytes sent by all nodes", "B"),
    "seconds": ("time in the loop", "s"),
}


def write_convergence_plot(path: Path, results: Results) -> None:
    """The plot that every run leaves behind."""
    column = "relative_error" if results.about["error_kind"] else "consensus_error"
    with house_style():
        save_figure(error_figure(results, column, "iteration"), path)


def error_figure(results: Results, error: str, cost: str, x_scale: str = "auto") -> Figure:
    """One column of the history against another, for every method."""
    runs = [(index, run) for index, run in enumerate(results.runs) if run.history]
    if error == "consensus_error":
        # Nodes that copy a server differ by rounding alone, which would stretch the axis by many decades.
        runs = [(index, run) for index, run in runs if not is_centralized(run)] or runs
    curves = [
        Curve(legend_label(run), run.history[cost], run.history[error], index, run.status == "diverged")
        for index, run in runs
    ]
    labels, (x_label, unit) = [curve.label for curve in curves], COSTS[cost]
    figure = new_figure(3.2 + legend_height(labels))
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=error_name(results, error))
    if not curves:
        say_empty(axes, "no history was recorded")
        return figure
    target = results.about["experiment"].get("target_error") if error == "relative_error" else None
    add_legend(figure, draw_curves(axes, curves, x_scale=x_scale, x_unit=unit, target=target), labels)
    return figure


def error_name(results: Results, column: str) -> str:
    kind = results.about["error_kind"] or "absolute"
    return f"{kind} consensus error" if column == "consensus_error" else f"{kind} error"


def legend_label(run: Result) -> str:
    return f"{run.method} ({run.status})" if run.status in ("diverged", "interrupted") else run.method


def is_centralized(run: Result) -> bool:
    """Whether it sent messages, but none over the graph's links."""
    return run.traffic.messages > 0 and run.traffic.links is not None and not run.traffic.links[:, 2].any()
