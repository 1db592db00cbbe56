"""The report's section on single nodes: their own test scores, and their time computing and waiting."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.records import ExperimentRecord, RunRecord, score_name
from dsg_mpi.results.report.columns import axis_label
from dsg_mpi.results.report.document import Drawing, Picture, figure_grid, paragraph
from dsg_mpi.results.report.style import COLOURS, draw_grid, legend_figure
from dsg_mpi.results.tables import Table, format_number, html_table

NODES_LISTED, NODES_NAMED = 2000, 24  # the most in a table, and on an axis
LONGEST_NAME = 24


def nodes_section(results: ExperimentRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    """Yield the HTML of the section."""
    if _scored(results):
        yield paragraph(
            "The test score in the tables is that of the nodes' mean model, which no node holds. Each node's own "
            "model is scored on the same rows."
        )
    if any(run.timing for run in results.runs):
        yield paragraph(
            "A node waits while a message that it needs has not arrived. All its other time in the iterations counts "
            "as computing, even time in which another process had its core."
        )
    elif results.about["experiment"]["engine"] == "local":
        yield paragraph("The local engine computes all nodes together, so a node has no time of its own.")
    yield figure_grid(pictures, "nodes")
    for run in results.runs:
        if len((table := node_table(run, results.labels))[0]) > 1:
            which = "each node" if len(results.labels) <= NODES_LISTED else f"the first {NODES_LISTED:,} nodes"
            cells = html_table(table, text_columns=1)
            yield f"<details><summary>{escape(run.method)}: {which}</summary>{cells}</details>"


def node_table(run: RunRecord, labels: Sequence[str]) -> Table:
    """Return a row for each node, with those of its figures that the run has."""
    columns = {"node": list(labels[:NODES_LISTED])}
    if run.test and "nodes" in run.test and (score := score_name(run.test)):
        pattern = ".1%" if score == "accuracy" else ".4g"
        columns[axis_label(f"test_{score}", "")] = [format_number(v, pattern) for v in run.test["nodes"][:NODES_LISTED]]
    for heading, key in (("seconds computing", "compute"), ("seconds waiting", "wait")) if run.timing else ():
        seconds = (run.timing or {})[key][:NODES_LISTED]
        columns[heading] = [format_number(None if np.isnan(value) else value, ".3f") for value in seconds]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def node_drawings(results: ExperimentRecord) -> Iterator[Drawing]:
    """Yield the figure of the nodes' test scores, and one of their times for each method."""
    if tests := _scored(results):
        yield "nodes", "node-scores", "The test score of each node's own model, at the end.", score_figure(tests)
    for run in results.runs:
        if run.timing:
            caption = f"{run.method}: each node's time in the iterations."
            yield "nodes", f"time-{file_name(run.method)}", caption, time_figure(run.timing, results.labels)


def _scored(results: ExperimentRecord) -> dict[str, dict[str, Any]]:
    """Return the `test` of each method whose nodes have been scored."""
    return {run.method: run.test for run in results.runs if run.test and run.test.get("worst") is not None}


def score_figure(tests: dict[str, dict[str, Any]]) -> Figure:
    """Return a figure with a row for each method, in which each node is a dot."""
    score = "accuracy" if "accuracy" in next(iter(tests.values())) else "rmse"

    def draw(axes: Axes) -> list[Any]:
        scores = [np.array(test["nodes"], dtype=np.float64) for test in tests.values()]
        # The nodes are spread over the row's height, so that equal scores do not hide each other.
        heights = [row + 0.5 * ((np.arange(len(own)) + 0.5) / len(own) - 0.5) for row, own in enumerate(scores)]
        dots: dict[str, Any] = {"color": COLOURS[0], "markersize": 4.5, "alpha": 0.7, "markeredgewidth": 0}
        handles = axes.plot(np.concatenate(scores), np.concatenate(heights), "o", label="a node", **dots)
        marks: dict[str, dict[str, Any]] = {
            "mean": {"label": "mean of nodes", "marker": "|", "markersize": 18, "color": "black"},
            score: {"label": "mean model", "marker": "D", "markersize": 7, "color": COLOURS[1], "fillstyle": "none"},
        }
        for key, look in marks.items():
            values = np.array([test[key] for test in tests.values()], dtype=np.float64)
            handles += axes.plot(values, range(len(tests)), linestyle="none", markeredgewidth=1.4, **look)
        axes.set_yticks(range(len(tests)), ["\n".join(map(_short, m.split("@", 1))) for m in tests], parse_math=False)
        axes.set(xlabel=axis_label(f"test_{score}", ""), ylim=(len(tests) - 0.5, -0.5))
        low, high = axes.get_xlim()
        if (lacking := 0.02 * abs(high) - (high - low)) > 0:  # A narrower axis would magnify rounding.
            axes.set_xlim(low - lacking / 2, high + lacking / 2)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if score == "accuracy":
            axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:.4g}%"))
        draw_grid(axes)
        return handles

    return legend_figure(draw, 1.1 + 0.5 * len(tests))


def time_figure(timing: dict[str, Any], labels: Sequence[str]) -> Figure:
    """Return a figure with a bar for each node, of its time computing and, above that, waiting."""

    def draw(axes: Axes) -> list[Any]:
        places, compute, width = np.arange(len(labels)), timing["compute"], 0.8 if len(labels) <= 100 else 1.0
        handles = [
            axes.bar(places, compute, width, color=COLOURS[0], label="computing"),
            axes.bar(places, timing["wait"], width, compute, color="#D0D0D0", label="waiting"),
        ]
        axes.set(xlabel="node", ylabel="seconds")
        if len(labels) <= NODES_NAMED:
            names = list(map(_short, labels))
            is_crowded = len(names) * (max(map(len, names)) + 1) > 48
            axes.set_xticks(places, names, parse_math=False, rotation=90 if is_crowded else 0)
        else:
            axes.set_xlabel("node, by its number")
        return handles

    return legend_figure(draw)


def _short(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME // 2]}…{name[1 - LONGEST_NAME // 2 :]}"
