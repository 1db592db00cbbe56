"""A sweep's two kinds of figure: curves at the best settings, and the cost of the goal against a varied key."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.core.options.run import step_over_lipschitz
from dsg_mpi.results.report.columns import (
    COST_WORDS,
    COSTS,
    FALLING,
    axis_label,
    history_column,
    is_logarithmic,
    require_cost,
)
from dsg_mpi.results.report.convergence import method_label
from dsg_mpi.results.report.curves import DRAWABLE, Curve, draw_curves, label_log_axis
from dsg_mpi.results.report.document import require_x_scale
from dsg_mpi.results.report.style import draw_grid, line_style, method_styles, on_users_axes, say_empty
from dsg_mpi.results.sweeps.best import Best, best_of, grouped
from dsg_mpi.results.sweeps.goal import ERRORS
from dsg_mpi.results.sweeps.grid import Value
from dsg_mpi.results.sweeps.record import SweepRecord, require_curves
from dsg_mpi.results.sweeps.rows import Row, pairs

LOG_BEYOND = 12  # An axis is logarithmic if its largest value is more than this many times its least.
TICKS_AT_VALUES = 7  # Up to this many values of a varied key each get a tick of their own.
Where = Mapping[str, Any]
QUANTILES = (0.25, 0.5, 0.75)
GRID_POINTS = 200


def plot_sweep(results: SweepRecord, axes: Axes | None, x: str, y: str | None, x_scale: str, where: Where) -> Axes:
    """Check the arguments of `SweepResults.plot`, and draw the kind of figure that `x` asks for."""
    require_x_scale(x_scale)
    if not results.best:
        raise InputError("the sweep stopped before any method had run all its settings on a seed. Resume it first.")
    keys, x = varied_keys(results), x.replace("-", "_")
    where = {key.replace("-", "_"): value for key, value in where.items()}
    require_known_keys(where, case_values(results.runs[0]), "plot's where")
    if not any(_matches(row, where) for row in results.runs):
        cases = "; ".join(dict.fromkeys(best.case for best in results.best))
        raise InputError(f"no case has {', '.join(pairs(where))}. The cases are: {cases}.")
    # A method's setting may have a cost's name, such as `rounds`. The setting is meant if y is a cost or "error".
    if x in keys and (x not in COST_WORDS or y in (*COST_WORDS, "error")):
        known = [*COST_WORDS, *ERRORS, *dict.fromkeys(name for row in results.runs for name in row.measures)]
        require_known_keys([cost := (y or results.goal.heading).replace("-", "_")], known, f"plot's y against {x}")
        return on_users_axes(axes, lambda axes: draw_costs(axes, results, x, cost, x_scale, where))
    require_known_keys([x], [*COST_WORDS, *keys], "plot's x")
    require_curves(results)
    require_cost(COST_WORDS[x], (row.curves for row in results.runs if _matches(row, where)))
    column = history_column(y or main_error(results), (row.curves for row in results.runs))
    return on_users_axes(axes, lambda axes: draw_bands(axes, results, COST_WORDS[x], column, x_scale, where))


def main_error(results: SweepRecord) -> str:
    """Return the column that curves show by default."""
    if any(row.relative_error is not None for row in results.runs):
        return "relative_error"
    has_objective = any("objective" in row.curves for row in results.runs)
    return "objective" if has_objective and results.goal.end == "limit" else "consensus_error"


def case_values(row: Row) -> dict[str, Value]:
    """Return the graph and the varied options that define a run's case."""
    return {"graph": row.graph, **row.options}


def varied_keys(results: SweepRecord) -> dict[str, list[Value]]:
    """Return the values that were tried for the graph, for each varied option, and for each tuned setting."""
    keys: dict[str, dict[Value, None]] = {}
    for row in results.runs:
        for key, value in (case_values(row) | row.tuning).items():
            keys.setdefault(key, {})[value] = None
    return {key: list(values) for key, values in keys.items()}


def _matches(row: Row, where: Where) -> bool:
    return all(
        value == case_values(row)[key] or str(value) == str(case_values(row)[key]) for key, value in where.items()
    )


def _case_names(rows: Sequence[Row], without: str = "") -> Callable[[Row], str]:
    """Return a function that names a run's case by only what differs among these runs."""
    keys = [key for key in case_values(rows[0]) if key != without and len({case_values(row)[key] for row in rows}) > 1]
    return lambda row: ", ".join(row.graph if key == "graph" else f"{key}={row.options[key]}" for key in keys)


def draw_bands(axes: Axes, results: SweepRecord, x: str, y: str, x_scale: str, where: Where) -> list[Any]:
    """Draw each method's median curve and band at its best setting, and return the lines for the legend."""
    found = [best for best in results.best if _matches(best.runs[0], where) and y in best.runs[0].curves]
    kinds = {run.error_kind for best in found for run in best.runs}
    axes.set(xlabel=COSTS[x].label, ylabel=axis_label(y, (kinds.pop() or "absolute") if len(kinds) == 1 else ""))
    if not found:
        say_empty(axes, "no run of this case has such a curve")
        return []
    runs = [run for best in found for run in best.runs]
    log_y = is_logarithmic(y, [run.curves[y] for run in [run for run in runs if run.status != "diverged"] or runs])
    case_of, curves = _case_names(runs), []
    for best, style in zip(found, method_styles([best.method for best in found], axes), strict=True):
        failed = [] if best.score else [f"failed on {best.seeds - best.most_seeds} of {best.seeds}"]
        label = method_label(best.method, best.runs[0].tuning, failed, case_of(best.runs[0]))
        curves.append(median_curve(best.runs, x, y, label, style, log_y=log_y))
    targets = {results.about["experiments"][best.case].get("target_error") for best in found}
    target = targets.pop() if len(targets) == 1 and y == "relative_error" else None
    return draw_curves(axes, curves, x_scale=x_scale, x_unit=COSTS[x].unit, target=target, log_y=log_y)


def draw_costs(axes: Axes, results: SweepRecord, key: str, cost: str, x_scale: str, where: Where) -> list[Any]:
    """Draw the cost against a varied key, and return the lines for the legend.

    At each value of `key`, a method is shown at the best of its other settings.
    """
    rows = [row for compared in results.compared for row in compared if _matches(row, where)]
    if not rows:
        say_empty(axes, "no run of this case has finished")
        return []
    case_of = _case_names(rows, without=key)
    series = grouped(rows, lambda row: (row.method, case_of(row)))
    values = list(dict.fromkeys(value for row in rows if (value := _value(row, key)) is not None))
    positions = _draw_key_axis(axes, key, values, x_scale)
    handles, heights = [], []
    for ((method, case), own), style in zip(series.items(), method_styles([m for m, _ in series], axes), strict=True):
        points = {value: best_of(runs, results.goal) for value, runs in grouped(own, lambda r: _value(r, key)).items()}
        points = dict(sorted(points.items(), key=lambda point: positions.get(point[0], 0)))
        low, middle, high = np.array([_quartiles(results, best, cost) for best in points.values()]).T
        look: dict[str, Any] = line_style(style) | {"markevery": None, "label": _label(method, case, key, points)}
        if None in points:  # The method has no such setting, so it is drawn as a horizontal line.
            look["marker"] = "none"
            handles.append(axes.axhline(middle[0], **look))
        else:
            x = np.array([positions[value] for value in points])
            if not _are_numbers(key, values):
                x, look = x + 0.5 * ((len(handles) + 0.5) / len(series) - 0.5), look | {"linestyle": "none"}
            handles += axes.plot(x, middle, **look)
            axes.vlines(x, low, high, color=look["color"], alpha=0.35, linewidth=3)
        heights += [height for height in (*low, *middle, *high) if math.isfinite(height)]
    _draw_cost_axis(axes, results, cost, heights)
    return handles


def _value(row: Row, key: str) -> Value | None:
    return (case_values(row) | row.tuning).get(key)


def _quartiles(results: SweepRecord, best: Best, cost: str) -> list[float]:
    """Return the cost's three quartiles over the seeds. If a seed failed they are NaN, which leaves a gap."""
    if not best.score:
        return [math.nan] * 3
    name = {"iteration": "iterations"}.get(column := COST_WORDS.get(cost, ""), column)
    values = [results.goal.cost(run, name or cost) for run in best.runs]
    if None in values:
        if not column and cost != "error":
            raise InputError(f"some of these runs have no {cost.replace('_', ' ')}. Draw something else.")
        require_cost(column or "iteration", (run.curves for run in best.runs))
        require_curves(results)  # Format 1 has no gradients to the target.
        raise InputError("these runs have no error, since they had no reference optimum. Draw a cost instead.")
    return np.quantile(np.array(values, dtype=np.float64), QUANTILES).tolist()


def _label(method: str, case: str, key: str, points: Mapping[Any, Best]) -> str:
    """Return a method's label, with the settings that were best at every point, and how many points failed."""
    chosen = [best.runs[0].tuning for best in points.values() if best.score]
    keys = [name for name in (chosen[0] if chosen else ()) if name != key]
    same = {name: chosen[0][name] for name in keys if all(each[name] == chosen[0][name] for each in chosen)}
    remarks = [f"best {name}" for name in keys if name not in same]
    if failures := len(points) - len(chosen):
        remarks.append(f"failed at {failures} of {len(points)}" if chosen else "failed")
    return method_label(method, same, remarks, case)


def _number(key: str, value: Value) -> float | None:
    """Return the value's position on a numerical axis, or None if it has none."""
    if key == "step" and value != "default":
        return step_over_lipschitz(value) or float(value)
    return None if isinstance(value, str | bool) else value


def _are_numbers(key: str, values: Sequence[Value]) -> bool:
    """Return whether the values fit on one numerical axis. Steps in units of 1/L and plain steps do not mix."""
    units = {str(value).upper().endswith(("L", "L)")) for value in values}
    return all(_number(key, value) is not None for value in values) and len(units) == 1


def _draw_key_axis(axes: Axes, key: str, values: Sequence[Value], x_scale: str) -> dict[Any, float]:
    """Set up the x axis for a varied key, and return the position of each value."""
    axes.set_xlabel(key.replace("_", " "))
    if not _are_numbers(key, values):
        names = [text if len(text := str(value)) <= 24 else f"…{text[-23:]}" for value in values]
        slant: dict[str, Any] = (
            {"rotation": 30, "ha": "right"} if len(names) * max(map(len, names), default=0) > 48 else {}
        )
        axes.set_xticks(range(len(values)), names, parse_math=False, **slant)
        axes.set_xlim(-0.5, max(len(values), 1) - 0.5)
        return {value: float(index) for index, value in enumerate(values)}
    places = {value: _number(key, value) or 0.0 for value in values}
    low, high = min(places.values()), max(places.values())
    if x_scale == "log" and low <= 0:
        raise InputError(f"{key} goes down to {low:g}, which a logarithmic axis cannot show. Use a linear x scale.")
    if key == "step" and step_over_lipschitz(values[0]):
        axes.set_xlabel("step, in units of 1/L")
    if log := x_scale == "log" or (x_scale == "auto" and 0 < LOG_BEYOND * low < high):
        axes.set_xscale("log")
    # The axis spans all that was tried, so that a failure shows as a gap.
    margin = max((high / low) ** 0.05, 1.05) if log else 0.05 * ((high - low) or 1)
    axes.set_xlim((low / margin, high * margin) if log else (low - margin, high + margin))
    if log:
        label_log_axis(axes.xaxis)
    gaps = np.diff(np.log(sorted(places.values())) if log else sorted(places.values()))
    if len(places) <= TICKS_AT_VALUES and (gaps >= gaps.sum() / 10).all():
        axes.set_xticks(list(places.values()), [f"{place:g}" for place in places.values()])
        axes.xaxis.set_minor_locator(NullLocator())
    return places


def _draw_cost_axis(axes: Axes, results: SweepRecord, cost: str, heights: Sequence[float]) -> None:
    if cost not in (*COST_WORDS, "error"):
        is_curve = any(cost in row.curves for row in results.runs)
        axes.set_ylabel(axis_label(cost, "") + (" at the end" if is_curve else ""))
        axes.set_yscale(
            "log" if heights and min(heights) > 0 and is_logarithmic(cost, [np.array(heights)]) else "linear"
        )
        if axes.get_yscale() == "log":
            label_log_axis(axes.yaxis)
        draw_grid(axes)
        return
    word, _, unit = COSTS[COST_WORDS[cost]] if cost in COST_WORDS else ("error", "", "")
    is_end = word == "error" and results.goal.end != "limit"
    axes.set_ylabel("error at the end" if is_end else f"{word} {results.goal.until}")
    draw_grid(axes)
    if not heights:
        say_empty(axes, "every method failed")
    elif 0 < LOG_BEYOND * min(heights) < max(heights):
        axes.set_yscale("log")
        label_log_axis(axes.yaxis)
    else:
        axes.set_ylim(0, 1.06 * max(heights) or 1)
    if word != "error":
        axes.yaxis.set_major_formatter(EngFormatter(unit) if unit else FuncFormatter(lambda y, _: f"{y:,.10g}"))


def median_curve(runs: Sequence[Row], x: str, y: str, label: str, style: int, *, log_y: bool) -> Curve:
    """Return the median of several runs' curves, with the band between their quartiles.

    No run is ever left out, since the remaining ones alone would make a method look better. A run that has ended keeps
    its last value, and one that has diverged has the largest drawable error from then on. A measure has no known worst
    value, so its curve ends with the first run that diverges.
    """
    lines, diverged = [_samples(run, x, y, log_y) for run in runs], [run.status == "diverged" for run in runs]
    if len(runs) == 1:
        return Curve(label, *lines[0], style, diverged[0])
    if not all(len(xs) for xs, _ in lines):
        return Curve(label, np.empty(0), np.empty(0), style)
    ends = np.array([xs[-1] for xs, _ in lines])
    # The line ends here, because beyond it most runs have ended and only repeat their last values.
    last = np.sort(np.where(diverged, ends.max(), ends))[len(runs) // 2]
    early = np.geomspace(max(ends.max(), 1e-300) / 1e4, max(ends.max(), 1e-300), GRID_POINTS // 4)
    grid = np.unique(
        np.concatenate([np.linspace(0, ends.max(), GRID_POINTS), np.linspace(0, last, GRID_POINTS), early, ends])
    )
    grid = grid[(grid >= max(xs[0] for xs, _ in lines)) & (grid <= ends.max())]

    to_scale, from_scale = (np.log, np.exp) if log_y else (np.asarray, np.asarray)
    worst = float(np.log(DRAWABLE)) if log_y and y in FALLING else np.nan
    rows = [
        np.interp(grid, xs, to_scale(ys), right=worst if blown else None)
        for (xs, ys), blown in zip(lines, diverged, strict=True)
    ]
    low, middle, high = from_scale(np.quantile(rows, QUANTILES, axis=0))
    band = grid <= max(last, np.quantile(np.where(diverged, ends.max(), ends), QUANTILES[-1], method="higher"))
    line = grid <= last
    return Curve(
        label, grid[line], middle[line], style, 2 * sum(diverged) >= len(runs), (grid[band], low[band], high[band])
    )


def _samples(run: Row, x: str, y: str, log_y: bool) -> tuple[Floats, Floats]:
    """Return the points of a run's curve that can be drawn. A measure is NaN between its samples."""
    xs, ys = run.curves[x], run.curves[y]
    kept = np.isfinite(ys) & np.isfinite(xs) & ((ys > 1 / DRAWABLE) | (not log_y))
    return xs[kept], np.clip(ys[kept], -DRAWABLE, DRAWABLE)
