"""The public class for the results of a sweep."""

from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.types import File
from dsg_mpi.results.records import XScale
from dsg_mpi.results.sweeps.goal import COSTS, ERRORS
from dsg_mpi.results.sweeps.record import SweepRecord, require_curves, sweep_notes, sweep_table, sweep_text
from dsg_mpi.results.tables import html_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class SweepResults(SweepRecord):
    """The results of a sweep: every run, and each method's best setting in each case.

    A case is one graph with one value of each varied option.

    Attributes
    ----------
    best : list of Best
        Each method's best setting in each case.
    runs : list of Row
        Every run in the order of the grid, with the columns of sweep.csv as attributes, and its `curves`.
    numbered : dict of int to Row
        The same runs, by their places in the grid.
    goal : Goal
        What the best setting is chosen by. Its `heading` names that figure.
    about : dict
        All of sweep.json but its "best" and "runs".

    Examples
    --------
    >>> import dsg_mpi
    >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
    >>> len(found.runs), found.best[0].step
    (2, '1/L')
    """

    def best_by(self, figure: str) -> "SweepResults":
        """Return the same runs, with the best settings chosen by another figure. Nothing is run again.

        Parameters
        ----------
        figure : str
            A cost, an error or a measure, as for `best_by` in `sweep`.

        Returns
        -------
        SweepResults
            Their table, plots and report follow the new choice.

        Examples
        --------
        >>> import dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> found.best_by("bytes").goal.heading
        'bytes'
        """
        chosen = SweepResults(self.about | {"best_by": figure}, self.numbered)
        goal = chosen.goal
        if succeeded := list(filter(goal.succeeded, self.runs)):
            names = [*COSTS, *ERRORS, *succeeded[0].measures]
            goal.require_among([name for name in names if all(goal.figure(row, name) is not None for row in succeeded)])
        chosen.about["measure"] = goal.column
        return chosen

    def frame(self, *, curves: bool = False) -> "pd.DataFrame":
        """Return the runs as a pandas frame.

        Parameters
        ----------
        curves : bool, default False
            Give a row for each point of each run's curves.

        Returns
        -------
        pandas.DataFrame
            Without `curves`, a row for each run, as in sweep.csv.

        Examples
        --------
        >>> import dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> found.frame()["step"].tolist()
        ['0.5/L', '1/L']
        """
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

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new pyplot figure.
        x : str, default "rounds"
            A cost ("iterations", "rounds", "gradients", "epochs", "bytes" or "time"), or else something that was
            varied: "graph", "step" or a key of `vary`.
        y : str, optional
            Against a cost: the error, which is the default, or a measure. Against something that was varied: a
            cost, "error" or a measure, and by default what the best setting is chosen by.
        x_scale : {"auto", "linear", "log"}, default "auto"
            The scale of the curves' x axis. "auto" is linear, unless one curve would be too short to read.
        where : dict, optional
            Which cases to draw, as in {"graph": "ring", "packet_loss": 0.1}.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> found.plot(x="step").get_xlabel()
        'step, in units of 1/L'
        """
        from dsg_mpi.results.report.sweep_figures import plot_sweep

        return plot_sweep(self, ax, x, y, x_scale, where or {})

    def save(self, folder: File, *, overwrite: bool = False) -> None:
        """Write the files that `out=` would have written.

        Parameters
        ----------
        folder : str or path
            Where to write. It is created if need be.
        overwrite : bool, default False
            Replace earlier results in that folder.

        Examples
        --------
        >>> import tempfile, dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found.save(folder)
        ...     len(dsg_mpi.load(folder).runs)
        2
        """
        from dsg_mpi.results.sweep_store import save_sweep

        save_sweep(Path(folder), self, overwrite=overwrite)

    def report(self, folder: File, *, x_scale: XScale = "auto") -> Path:
        """Write report.html and its figures, as `dsg-mpi report` does.

        Parameters
        ----------
        folder : str or path
            Where to write. The figures go into its sub-folder "figures", as PNG and PDF.
        x_scale : {"auto", "linear", "log"}, default "auto"
            The scale of the curves' x axis. "auto" is linear, unless one curve would be too short to read.

        Returns
        -------
        pathlib.Path
            The path of the page.

        Examples
        --------
        >>> import tempfile, dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     found.report(folder).name
        'report.html'
        """
        from dsg_mpi.results.report.sweep_page import write_sweep_report

        return write_sweep_report(Path(folder), self, x_scale)

    def __repr__(self) -> str:
        return sweep_text(self)

    def _repr_html_(self) -> str:
        table, _, texts = sweep_table(self)
        return html_table(table, text_columns=texts) + "".join(f"<p>{escape(n)}</p>" for n in sweep_notes(self))


def read_sweep(folder: Path) -> SweepResults:
    """Return the results stored in a sweep's folder."""
    from dsg_mpi.results.sweep_store import read_sweep_record

    record = read_sweep_record(folder)
    return SweepResults(record.about, record.numbered)
