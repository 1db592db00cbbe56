"""Figures of the step sizes that the nodes used."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dsg_mpi.core.arrays import Floats
from dsg_mpi.results.records import ExperimentRecord, RunRecord
from dsg_mpi.results.report.convergence import legend_label
from dsg_mpi.results.report.curves import DRAWABLE, Curve, draw_curves, label_log_axis, scale_x
from dsg_mpi.results.report.style import COLOUR_MAP, COLOURS, GREY, legend_figure, method_styles, new_figure

MOST_POINTS = 300  # Spectral steps jump at every iteration, so more points would make the plot unreadable.


def mean_step_figure(results: ExperimentRecord, x_scale: str = "auto") -> Figure:
    """Return a figure of each method's step, averaged over the nodes."""
    curves = [
        Curve(legend_label(results, run), *_block_means(run.history["iteration"], run.history["step_mean"]), style)
        for style, run in zip(method_styles([run.method for run in results.runs]), results.runs, strict=True)
        if run.history
    ]

    def draw(axes: Axes) -> list[Any]:
        axes.set(xlabel="iterations", ylabel="step, mean over the nodes")
        return draw_curves(axes, curves, x_scale=x_scale, ceiling=DRAWABLE)

    return legend_figure(draw)


def steps_vary(run: RunRecord) -> bool:
    """Return whether the recorded steps differ between nodes or over time."""
    steps = _usable(run.node_steps) if run.node_steps is not None else np.empty((0, 0))
    return steps.shape[1] > 1 and not np.isnan(steps).all() and bool(np.nanmax(steps) > np.nanmin(steps))


def node_step_figure(run: RunRecord) -> Figure:
    """Return a figure of each traced node's step as a line, and below it as a row of colours."""
    assert run.node_steps is not None
    steps, stride = _usable(run.node_steps), run.node_steps_stride
    iterations = stride * np.arange(steps.shape[1])
    figure, colour = new_figure(4.2), COLOURS[method_styles([run.method])[0]]
    lines, rows = figure.subplots(2, sharex=True)
    lines.plot(iterations, steps.T, color=colour, linewidth=0.6, alpha=max(0.08, len(steps) ** -0.5))
    lines.set(yscale="log", ylabel="step")
    lines.set_title(run.method, loc="left", parse_math=False)
    if lipschitz := run.constants.get("lipschitz"):
        _mark_level(lines, 1 / lipschitz, "1/L")
    label_log_axis(lines.yaxis)

    # The colours span the 1st to the 99th percentile, or a few outliers would leave all other steps one colour.
    low, high = np.nanpercentile(steps, [1, 99])
    norm = LogNorm(low, high) if high > 1.01 * low else LogNorm()
    extent = (-stride / 2, iterations[-1] + stride / 2, -0.5, len(steps) - 0.5)
    image = rows.imshow(
        steps, cmap=COLOUR_MAP, norm=norm, aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    rows.set(xlabel="iterations", ylabel="node")
    rows.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    scale_x(rows, log=False)
    label_log_axis(figure.colorbar(image, ax=rows, label="step", pad=0.02, aspect=12, extend="both").ax.yaxis)
    return figure


def _mark_level(axes: Axes, level: float, name: str) -> None:
    axes.axhline(level, color="black", linewidth=0.8, linestyle="--")
    axes.text(1.02, level, name, color=GREY, va="center", transform=axes.get_yaxis_transform())


def _usable(steps: Floats) -> Floats:
    """Return the steps, with NaN for those that a logarithmic axis cannot show."""
    return np.where((steps > 1 / DRAWABLE) & (steps < DRAWABLE), steps, np.nan)


def _block_means(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the curve averaged over blocks that grow with the iteration, so that the start keeps its detail."""
    if len(x) <= MOST_POINTS:
        return x, y
    starts = np.unique(np.geomspace(1, len(x), MOST_POINTS).astype(int) - 1)
    sizes = np.diff(starts, append=len(x))
    return np.add.reduceat(x, starts) / sizes, np.add.reduceat(y, starts) / sizes
