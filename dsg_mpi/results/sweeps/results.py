"""The results of a sweep, in memory."""

import functools
from collections import Counter
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.core.options.types import File
from dsg_mpi.results.model import XScale
from dsg_mpi.results.report.markup import html_table
from dsg_mpi.results.report.tables import Table, plain_table
from dsg_mpi.results.sweeps.best import Best, Goal, best_of, best_table, seed_warnings, table_notes, whole_seeds
from dsg_mpi.results.sweeps.rows import Row

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

TITLE = "Sweep of"
NO_CURVES = (
    "This sweep comes from a release that kept no curves, and no count of gradients to the target. "
    "Run it again to get them."
)


class SweepResults:
    """`best` has each method's best setting in each case, and `runs` every run, in the order of the grid."""

    def __init__(self, about: dict[str, Any], numbered: Mapping[int, Row]) -> None:
        self.about = about  # all of sweep.json but its `best` and `runs`
        self.numbered = dict(sorted(numbered.items()))  # by their places in the grid
        self.runs = list(self.numbered.values())
        keys = ("tol", "target_error", "iterations", "batch_size", "epochs", "reference")
        goals: list[Any] = [{key: each[key] for key in keys if key in each} for each in self._experiments]
        self.goal = Goal.of(*(RunOptions(**goal) for goal in goals))

    @property
    def _experiments(self) -> list[dict[str, Any]]:
        return list(self.about["experiments"].values())

    @functools.cached_property
    def compared(self) -> list[list[Row]]:
        """For each case and method, the runs among which its best setting is chosen."""
        grid = self.about["grid"]
        if "candidates" in grid:
            return whole_seeds(self.runs, Counter(each["label"] for each in grid["candidates"]))
        return whole_seeds(self.runs, {row.method: len(grid["steps"]) if row.step else 1 for row in self.runs})

    @functools.cached_property
    def best(self) -> list[Best]:
        return [best_of(rows, self.goal) for rows in self.compared]

    @property
    def notes(self) -> list[str]:
        """What was noticed during set-up, and about the seeds."""
        return [*self.about.get("notes", []), *(f"Warning: {text}" for text in seed_warnings(self.best))]

    def frame(self, *, curves: bool = False) -> "pd.DataFrame":
        """A pandas frame with a row for each run, as in sweep.csv; or with `curves`, for each point of each curve."""
        try:
            import pandas as pd
        except ImportError:
            raise InputError("a frame needs pandas. Run `pip install pandas`, or use the list `runs`.") from None
        if not curves:
            return pd.DataFrame([row.flat() for row in self.runs])
        require_curves(self)
        names = [{"graph": r.graph, **r.options, "seed": r.seed, "method": r.method, **r.tuning} for r in self.runs]
        frames = [pd.DataFrame(own | row.curves) for own, row in zip(names, self.runs, strict=True)]
        return pd.concat(frames, ignore_index=True)

    def plot(
        self,
        ax: "Axes | None" = None,
        x: str = "rounds",
        y: str | None = None,
        x_scale: XScale = "auto",
        *,
        where: Mapping[str, Any] | None = None,
    ) -> "Axes":
        """Draw each method at its best setting, as the median over the seeds with a band between the quartiles.

        Against "iterations", "rounds", "gradients", "epochs", "bytes" or "time", `y` is the error or a measure.
        Against "graph", "step" or a varied key, `y` is one of those costs, or "error".
        `where` picks cases, as in {"graph": "ring", "packet_loss": 0.1}.
        """
        from dsg_mpi.results.report.sweep_figures import plot_sweep

        return plot_sweep(self, ax, x, y, x_scale, where or {})

    def save(self, folder: File, *, overwrite: bool = False) -> None:
        """Write what `out=` would have."""
        from dsg_mpi.results.sweeps.store import save_sweep

        save_sweep(Path(folder), self, overwrite=overwrite)

    def report(self, folder: File, *, x_scale: XScale = "auto") -> Path:
        """Write report.html and its figures, as `dsg-mpi report` does, and return the page's path."""
        from dsg_mpi.results.report.sweep_page import write_sweep_report

        return write_sweep_report(Path(folder), self, x_scale)

    def __repr__(self) -> str:
        return sweep_text(self)

    def _repr_html_(self) -> str:
        table, _, texts = sweep_table(self)
        return html_table(table, text_columns=texts) + "".join(f"<p>{escape(n)}</p>" for n in sweep_notes(self))


def sweep_table(results: SweepResults) -> tuple[Table, int, int]:
    """The table of best settings, how many of its columns name the case, and how many are text."""
    varied = list(results.runs[0].options) if results.runs else []
    return best_table(results.best, results.goal, varied), len(varied) + 1, len(varied) + 3


def sweep_notes(results: SweepResults) -> list[str]:
    notes = table_notes(results.best, results.goal)
    if any(best.identical_seeds for best in results.best):
        notes.append("Where the seeds are all alike, they gave identical bits, and count as one instance.")
    if results.about["status"] != "finished":
        notes.append(f"Stopped after {len(results.runs):,} runs. A seed counts once all its settings ran.")
    return notes + [NO_CURVES] * (results.about.get("format") == 1)


def require_curves(results: SweepResults) -> None:
    if results.about.get("format") == 1:
        raise InputError(NO_CURVES)
    if not any(row.curves for row in results.runs):
        raise InputError("This sweep has no curves: no run finished, or --no-observer switched them off.")


def sweep_text(results: SweepResults, width: int | None = None) -> str:
    table, cases, texts = sweep_table(results)
    differing = [index for index in range(cases) if len({row[index] for row in table[1:]}) > 1]
    shown = plain_table(table, text_columns=texts, width=width, repeated=[*differing, cases])
    return "\n".join([shown, "", *sweep_notes(results)])
