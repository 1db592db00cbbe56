"""A run's history and its trace of steps. Both are thinned, so that a long run stays small."""

from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.results.records import HISTORY_COLUMNS, LATER_COLUMNS

EVERY_ITERATION_UP_TO = 100_000  # then every 2nd up to twice that, every 4th up to four times, ...
TRACED_NODES, TRACE_SAMPLES = 100, 1024


class History:
    """One row of HISTORY_COLUMNS per iteration. `with_rows` adds a column that counts the rows of data read."""

    def __init__(self, *, with_rows: bool) -> None:
        self._names = (*HISTORY_COLUMNS, "rows") if with_rows else HISTORY_COLUMNS
        self._blocks: list[Floats] = [np.empty((0, len(self._names)))]

    def add(self, **columns: Any) -> None:
        self._blocks[-1] = _thinned(self._blocks[-1])
        self._blocks.append(np.array([columns[name] for name in self._names]).T)

    def set_latest(self, column: str, values: Floats) -> None:
        self._blocks[-1][-len(values) :, HISTORY_COLUMNS.index(column)] = values

    def table(self) -> Floats:
        *earlier, newest = self._blocks
        return np.concatenate([*earlier, _thinned(newest[:-1]), newest[-1:]])

    def columns(self) -> dict[str, Floats]:
        return dict(zip(self._names, self.table().T, strict=True))

    def snapshot(self) -> dict[str, Floats]:
        """Return the first release's columns as one table, and each later column under its own name."""
        columns = self.columns()
        later = {name: columns.pop(name) for name in LATER_COLUMNS}
        return {"history": np.column_stack(list(columns.values())), **later}

    def restore(self, saved: dict[str, Any]) -> None:
        """Continue from a `snapshot`. A column that an older checkpoint lacks is NaN up to here."""
        table, first_names = saved["history"], [name for name in self._names if name not in LATER_COLUMNS]
        columns = dict(zip(first_names, table.T, strict=True))
        columns |= {name: saved.get(name, np.full(len(table), np.nan)) for name in LATER_COLUMNS}
        self._blocks = [np.column_stack([columns[name] for name in self._names])]

    def first_below(self, error: float | None) -> tuple[int, int]:
        """The iteration and the round at which the error first met `error`, or (−1, −1)."""
        columns = self.columns()
        met = np.flatnonzero(columns["relative_error"] <= (error or -1))
        return (int(columns["iteration"][met[0]]), int(columns["rounds"][met[0]])) if met.size else (-1, -1)


def _thinned(rows: Floats) -> Floats:
    if not len(rows) or rows[-1, 0] <= EVERY_ITERATION_UP_TO:
        return rows
    stride = 2 ** np.ceil(np.log2(np.maximum(rows[:, 0] / EVERY_ITERATION_UP_TO, 1)))
    return rows[rows[:, 0] % stride == 0]


class StepTrace:
    """The steps of the first TRACED_NODES nodes at iterations 0, stride, 2 · stride, ..."""

    def __init__(self, nodes: range) -> None:
        self.steps = np.empty((0, len(range(nodes.start, min(nodes.stop, TRACED_NODES)))))
        self.stride = 1

    def add(self, first: int, steps: Floats) -> None:
        self.steps = np.concatenate([self.steps, steps[-first % self.stride :: self.stride, : self.steps.shape[1]]])
        if len(self.steps) > TRACE_SAMPLES:
            self.steps, self.stride = self.steps[::2], 2 * self.stride
