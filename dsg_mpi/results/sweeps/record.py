"""The plain record of a sweep, and its table. `sweep_results.py` extends the record to the public class."""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from dsg_mpi.core.errors import InputError
from dsg_mpi.core.options.run import RunOptions
from dsg_mpi.results.sweeps.best import Best, best_of, best_table, complete_seeds, seed_warnings, table_notes
from dsg_mpi.results.sweeps.goal import Goal
from dsg_mpi.results.sweeps.rows import Row
from dsg_mpi.results.tables import Table, plain_table

TITLE = "Sweep of"
NO_CURVES = (
    "This sweep comes from a release that kept no curves, and no count of gradients to the target. "
    "Run it again to get them."
)


class SweepRecord:
    """The data of `SweepResults`, whose docstring describes it. The stored format and the figures work on this."""

    def __init__(self, about: dict[str, Any], numbered: Mapping[int, Row]) -> None:
        self.about = about  # all of sweep.json but its `best` and `runs`
        self.numbered = dict(sorted(numbered.items()))  # The keys are the runs' places in the grid.
        self.runs = list(self.numbered.values())
        keys = ("tol", "target_error", "iterations", "batch_size", "epochs", "reference", "change_every")
        goals: list[Any] = [{key: each[key] for key in keys if key in each} for each in self._experiments]
        self.goal = Goal.of(*(RunOptions(**goal) for goal in goals), best_by=about.get("best_by"))

    @property
    def _experiments(self) -> list[dict[str, Any]]:
        return list(self.about["experiments"].values())

    @functools.cached_property
    def compared(self) -> list[list[Row]]:
        """For each case and method, the runs among which its best setting is chosen.

        Returns
        -------
        list of list of Row
            In the order of `best`. A seed is left out if an interruption kept some of its settings from running.

        Examples
        --------
        >>> import dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> [row.step for row in found.compared[0]]
        ['0.5/L', '1/L']
        """
        grid = self.about["grid"]
        if "candidates" in grid:
            return complete_seeds(self.runs, Counter(each["label"] for each in grid["candidates"]))
        return complete_seeds(self.runs, {row.method: len(grid["steps"]) if row.step else 1 for row in self.runs})

    @functools.cached_property
    def best(self) -> list[Best]:
        """Each method's best setting in each case.

        Returns
        -------
        list of Best
            Each has its `case`, `method`, `step`, `settings` and `runs`. Its `score` has the `median`, `low` and
            `high` over the seeds, and is None if every setting failed on some seed.

        Examples
        --------
        >>> import dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> [(best.method, best.step) for best in found.best]
        [('nids', '1/L')]
        """
        return [best_of(rows, self.goal) for rows in self.compared]

    @property
    def notes(self) -> list[str]:
        """What was noticed during set-up, and about the seeds.

        Returns
        -------
        list of str
            The notes and warnings.

        Examples
        --------
        >>> import dsg_mpi
        >>> found = dsg_mpi.sweep(nodes=4, methods="nids", steps=["0.5/L", "1/L"], jobs=1, progress="off")
        >>> [note for note in found.notes if note.startswith("Warning")]
        []
        """
        return [*self.about.get("notes", []), *(f"Warning: {text}" for text in seed_warnings(self.best))]


def sweep_table(results: SweepRecord) -> tuple[Table, int, int]:
    """Return the table of best settings, how many of its columns name the case, and how many are text."""
    varied = list(results.runs[0].options) if results.runs else []
    return best_table(results.best, results.goal, varied), len(varied) + 1, len(varied) + 3


def sweep_notes(results: SweepRecord) -> list[str]:
    """Return the sentences that go below that table."""
    notes = table_notes(results.best, results.goal)
    if any(best.identical_seeds for best in results.best):
        notes.append("Where the seeds are all alike, they gave identical bits, and count as one instance.")
    if results.about["status"] != "finished":
        state = "Stopped" if results.about["status"] == "interrupted" else "Still going, or killed or failed,"
        notes.append(f"{state} after {len(results.runs):,} runs. A seed counts once all its settings ran.")
    if results.about.get("format") == 1:
        notes.append(NO_CURVES)
    return notes


def require_curves(results: SweepRecord) -> None:
    if results.about.get("format") == 1:
        raise InputError(NO_CURVES)
    if not any(row.curves for row in results.runs):
        raise InputError("This sweep has no curves: no run finished, or --no-observer switched them off.")


def sweep_text(results: SweepRecord, width: int | None = None) -> str:
    """Return the table of best settings and its notes, for a terminal of this width."""
    table, cases, texts = sweep_table(results)
    differing = [index for index in range(cases) if len({row[index] for row in table[1:]}) > 1]
    shown = plain_table(table, text_columns=texts, width=width, repeated=[*differing, cases])
    return "\n".join([shown, "", *sweep_notes(results)])
