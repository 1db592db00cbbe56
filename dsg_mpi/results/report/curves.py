"""Draw several curves on one pair of axes, with limits chosen so that a diverging run does not hide the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from dsg_mpi.core.arrays import Floats
from dsg_mpi.results.report.style import GREY, draw_grid, line_style, say_empty

BLOW_UP_SHOWN = 100  # A diverging curve is drawn up to this many times the height of the others.
HEALTHY_RISE = 1e4  # A curve that climbs to more than this many times its start no longer sets the scale.
BELOW_TARGET = 100  # The axis ends at most this factor below the target, which some runs overshoot by many decades.
MARKED_SAMPLES = 20  # the most markers on a sparsely sampled curve
# The x axis turns logarithmic if the longest run is this many times the shortest, which is then about 2 mm long.
LOG_X_BEYOND = 50
DRAWABLE = 1e100  # Values are clipped to this, since Matplotlib's logarithmic ticks overflow near the largest float.


@dataclass(frozen=True)
class Curve:
    """One line of a figure."""

    label: str
    x: Floats
    y: Floats
    style: int  # an index for `line_style`, which a method keeps from figure to figure
    diverged: bool = False
    band: tuple[Floats, Floats, Floats] | None = None  # x, low and high
    changes: Sequence[tuple[float, bool]] = ()  # the x at which a node left or joined, and whether it joined
    gaps: Sequence[float] = ()  # each x at which the history resumes after rows were lost


def draw_curves(
    axes: Axes,
    curves: Sequence[Curve],
    *,
    x_scale: str = "auto",
    x_unit: str = "",
    target: float | None = None,
    ceiling: float | None = None,
    log_y: bool = True,
) -> list[Any]:
    """Draw the curves, and return the lines for the legend, with the curves' own lines first.

    On a logarithmic y axis, nothing above `ceiling` is shown. By default it follows from the curves.
    """
    sparse = [bool(np.isnan(curve.y[:-1]).any()) for curve in curves]
    curves = [_drawable(curve, log_y) for curve in curves]
    if log_y:
        ceiling = ceiling or _ceiling(curves)
        curves = [_until_blow_up(curve, ceiling) for curve in curves]
    log_x = x_scale == "log" or (x_scale == "auto" and _lengths_differ_widely(curves))
    log_x = log_x and any((curve.x > 0).any() for curve in curves)

    handles = []
    for curve, is_sparse in zip(curves, sparse, strict=True):
        kept = (curve.x > 0) | (not log_x)
        x, y = curve.x[kept], curve.y[kept]
        # Markers are spaced along a line's length, and a short line would get none.
        few: dict[str, Any] = {"markevery": None} if len(x) < 4 or not np.ptp(x) else {}
        if is_sparse and not few:
            few = {"markevery": math.ceil(len(x) / MARKED_SAMPLES)}  # This puts the markers on real samples only.
        handles += axes.plot(*_broken(x, y, curve.gaps), label=curve.label, **line_style(curve.style) | few)
        colour = handles[-1].get_color()
        if curve.band:
            shown = (curve.band[0] > 0) | (not log_x)
            along, low, high = (part[shown] for part in curve.band)
            axes.fill_between(along, low, high, color=colour, alpha=0.18, linewidth=0)
        if curve.diverged and len(x):
            axes.plot(x[-1], y[-1], "x", color=colour, markersize=8, markeredgewidth=2, clip_on=not log_y)

    values = np.concatenate([np.empty(0), *(line.get_ydata() for line in handles)])
    values = values[~np.isnan(values)]
    if not len(values):
        say_empty(axes, "no value above zero was recorded" if log_y else "no value was recorded")
        return handles
    if log_y:
        edges = np.concatenate([values, *(edge for curve in curves if curve.band for edge in curve.band[1:])])
        edges = edges[(edges > 1 / DRAWABLE) & (edges < (ceiling or DRAWABLE))]
        values = np.concatenate([values, edges])
        _scale_log_y(axes, values.min(), min(values.max(), ceiling or DRAWABLE), target)
    else:
        _scale_linear_y(axes, curves)
    scale_x(axes, log=log_x, unit=x_unit)
    draw_grid(axes)
    return handles + _mark_changes(axes, curves, handles, log_x=log_x)


def _broken(x: Floats, y: Floats, gaps: Sequence[float]) -> tuple[Floats, Floats]:
    """Return the points with a NaN at each gap, since a line across it would show values that nobody measured."""
    places = np.searchsorted(x, gaps)
    return np.insert(x.astype(float), places, np.nan), np.insert(y.astype(float), places, np.nan)


def _mark_changes(axes: Axes, curves: Sequence[Curve], lines: Sequence[Any], *, log_x: bool) -> list[Any]:
    """Draw a dotted line wherever nodes left or joined, and return lines for the legend.

    A line has its curve's colour, or is grey if several curves have the same change at the same place.
    """
    colours: dict[tuple[float, bool], Any] = {}
    for curve, line in zip(curves, lines, strict=True):
        colours |= {change: GREY if change in colours else line.get_color() for change in curve.changes}

    def style(joined: bool) -> dict[str, Any]:
        return {"linewidth": 0.7, "linestyle": ":", "marker": "^" if joined else "v", "markersize": 5}

    shown = {change: colour for change, colour in colours.items() if change[0] > 0 or not log_x}
    for (x, joined), colour in shown.items():
        axes.axvline(x, color=colour, markevery=[1], clip_on=False, gid="change", zorder=1.8, **style(joined))
    return [
        axes.plot([], [], color=GREY, label="nodes join" if joined else "nodes leave", **style(joined))[0]
        for joined in sorted({joined for _, joined in shown})
    ]


def _scale_log_y(axes: Axes, low: float, high: float, target: float | None) -> None:
    if target and target < high:
        axes.axhline(target, color=GREY, linewidth=0.7, zorder=1.8)
        low = min(max(low, target / BELOW_TARGET), target)
    margin = max((high / low) ** 0.04, 1.1 if high > 10 * low else 3.2)
    axes.set_ylim(low / margin, high * margin)
    axes.set_yscale("log")
    label_log_axis(axes.yaxis)


def _scale_linear_y(axes: Axes, curves: Sequence[Curve]) -> None:
    """Fit the y axis to the curves that did not diverge, and to the first points of those that did."""
    healthy = [curve for curve in curves if not curve.diverged and len(curve.y)] or curves
    parts = [part for curve in healthy for part in (curve.y, *(curve.band or ())[1:])]
    values = np.concatenate([*parts, *(curve.y[:1] for curve in curves)])
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.05 * ((high - low) or abs(high) or 1)
    axes.set_ylim(low - margin, high + margin)


def label_log_axis(axis: Axis) -> None:
    """Label a narrow range at 1, 2 and 5, since it may hold only one power of ten."""
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(NullFormatter())
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(4))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    else:
        axis.set_minor_locator(NullLocator())  # Minor ticks would take longer to draw than everything else.


def scale_x(axes: Axes, *, log: bool, unit: str = "") -> None:
    """Set the x axis's scale, limits and ticks. Without a unit, its values are plain counts."""
    if log:
        axes.set_xscale("log")
        # The axis spans more than a decade, so that it has a labelled tick.
        axes.set_xlim(right=max(axes.get_xlim()[1], 11 * axes.get_xlim()[0]))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.set_xlim(0, axes.dataLim.x1 * 1.03 if axes.dataLim.x1 > 0 else 1)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=unit != "s"))
    axes.xaxis.set_major_formatter(EngFormatter(unit) if unit else FuncFormatter(lambda x, _: f"{x:,.10g}"))


def _drawable(curve: Curve, log_y: bool) -> Curve:
    """Return the curve without the points that the axes cannot show."""
    kept = np.isfinite(curve.x) & np.isfinite(curve.y) & ((curve.y > 1 / DRAWABLE) | (not log_y))
    return replace(curve, x=curve.x[kept], y=np.clip(curve.y[kept], -DRAWABLE, DRAWABLE))


def _ceiling(curves: Sequence[Curve]) -> float:
    """Return the height above which diverging curves are cut off."""
    drawn = [curve for curve in curves if len(curve.y)]
    if all(curve.diverged for curve in drawn):
        return DRAWABLE
    # A consensus error can start from rounding noise, so the start is taken over a few points.
    start = max(curve.y[: 1 if curve.diverged else 3].max() for curve in drawn)
    healthy = max(curve.y.max() for curve in drawn if not curve.diverged)
    return float(np.clip(healthy, start, start * HEALTHY_RISE) * BLOW_UP_SHOWN)


def _until_blow_up(curve: Curve, ceiling: float) -> Curve:
    """Return the curve, ended where it passes the ceiling for the last time if it diverged."""
    under = np.flatnonzero(curve.y <= ceiling)
    if not curve.diverged or not len(under) or under[-1] == len(curve.y) - 1:
        return curve
    x, y = curve.x[: under[-1] + 2].astype(float), curve.y[: under[-1] + 2].copy()
    x[-1], y[-1] = np.interp(np.log(ceiling), np.log(y[-2:]), x[-2:]), ceiling
    return replace(curve, x=x, y=y)


def _lengths_differ_widely(curves: Sequence[Curve]) -> bool:
    ends = [curve.x[-1] for curve in curves if len(curve.x) and curve.x[-1] > 0 and not curve.diverged]
    return bool(ends) and max(ends) > LOG_X_BEYOND * min(ends)
