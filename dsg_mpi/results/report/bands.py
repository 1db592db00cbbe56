"""The median of several runs' curves, and the band between their quartiles."""

from collections.abc import Sequence

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.results.report.columns import FALLING
from dsg_mpi.results.report.curves import DRAWABLE, Curve
from dsg_mpi.results.sweeps.rows import Row

QUANTILES = (0.25, 0.5, 0.75)
POINTS = 200


def median_curve(runs: Sequence[Row], x: str, y: str, label: str, style: int, *, log_y: bool) -> Curve:
    """No run ever drops out, since the survivors alone would flatter a method.

    One that has ended keeps its last value. One that has diverged has an endless error from then on; and
    since a measure has no known worst value, a measure's curve ends with the first run that diverges.
    """
    lines, diverged = [_samples(run, x, y, log_y) for run in runs], [run.status == "diverged" for run in runs]
    if len(runs) == 1:
        return Curve(label, *lines[0], style, diverged[0])
    if not all(len(xs) for xs, _ in lines):
        return Curve(label, np.empty(0), np.empty(0), style)
    ends = np.array([xs[-1] for xs, _ in lines])
    # Past this, the median would be of runs that stand still.
    last = np.sort(np.where(diverged, ends.max(), ends))[len(runs) // 2]
    early = np.geomspace(max(ends.max(), 1e-300) / 1e4, max(ends.max(), 1e-300), POINTS // 4)
    grid = np.unique(np.concatenate([np.linspace(0, ends.max(), POINTS), np.linspace(0, last, POINTS), early, ends]))
    grid = grid[(grid >= max(xs[0] for xs, _ in lines)) & (grid <= ends.max())]

    forth, back = (np.log, np.exp) if log_y else (np.asarray, np.asarray)
    worst = float(np.log(DRAWABLE)) if log_y and y in FALLING else np.nan
    rows = [
        np.interp(grid, xs, forth(ys), right=worst if blown else None)
        for (xs, ys), blown in zip(lines, diverged, strict=True)
    ]
    low, middle, high = back(np.quantile(rows, QUANTILES, axis=0))
    band = grid <= max(last, np.quantile(np.where(diverged, ends.max(), ends), QUANTILES[-1], method="higher"))
    line = grid <= last
    return Curve(
        label, grid[line], middle[line], style, 2 * sum(diverged) >= len(runs), (grid[band], low[band], high[band])
    )


def _samples(run: Row, x: str, y: str, log_y: bool) -> tuple[Floats, Floats]:
    """A measure is NaN between its samples."""
    xs, ys = run.curves[x], run.curves[y]
    kept = np.isfinite(ys) & np.isfinite(xs) & ((ys > 1 / DRAWABLE) | (not log_y))
    return xs[kept], np.clip(ys[kept], -DRAWABLE, DRAWABLE)
