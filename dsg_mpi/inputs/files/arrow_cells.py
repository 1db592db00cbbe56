"""Long runs of a column's cells, held and converted by pyarrow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsg_mpi.core.arrays import Bools, Floats
from dsg_mpi.inputs.files.arrow import bitmap, coded, filtered, offsets_of, to_numpy
from dsg_mpi.inputs.files.column import Cells, Coded
from dsg_mpi.inputs.files.numbers import Mark, is_number

_GLANCE = 50  # The first so many cells are sampled to tell what a column is like.
# This matches every cell that might be a number, a quantity or a missing value, but few IDs and times.
_DOUBTFUL = (
    r"[^ -~]|^#|^\D{0,10}$|"
    r"^[-+(<>~]? ?([A-Z]{0,2}\$ ?|[A-Z]{3} )?-?[\d.,' ]+([eE][+-]?\d+)?\D{0,12}[23]?$"
)


class ArrowCells(Cells):
    """Cells held in an Arrow array of strings."""

    def __init__(self, array: Any) -> None:
        self._array, self.count = array, len(array)
        self._sure_words: Bools | None = None

    def tolist(self) -> list[str]:
        return self._array.to_pylist()

    def last(self) -> str:
        return self._array[-1].as_py()

    def contains(self, sign: str) -> bool:
        return bool((np.frombuffer(self._array.buffers()[2], np.uint8) == ord(sign)).any())

    def texts(self, rows: Bools) -> Coded:
        return coded(filtered(self._array, rows))

    def plain_numbers(self, mark: Mark) -> Floats:
        _, offsets, data = self._array.buffers()
        if not data.size or (mark == "," and self.contains(".")):
            return super().plain_numbers(mark)
        # Marks of missing values do not end in a digit. Nor does "5,", which is not a number.
        ends = offsets_of(self._array)
        last = np.frombuffer(data, np.uint8)[ends[1:] - 1]
        likely = (ends[1:] > ends[:-1]) & (last >= ord("0")) & (last <= ord("9"))
        if mark == ",":
            data = pa.py_buffer(data.to_pybytes().replace(b",", b"."))
        cells = pa.Array.from_buffers(pa.string(), self.count, [bitmap(likely), offsets, data])
        try:
            cells[:_GLANCE].cast(pa.float64())  # Try a sample first, since failing on a whole column of text is slow.
            return to_numpy(cells.cast(pa.float64()), np.float64, np.nan)
        except pa.ArrowInvalid:
            return super().plain_numbers(mark)

    def sure_words(self) -> Bools:
        if self._sure_words is None:
            self._sure_words = super().sure_words()
            # A column with few different cells, such as categories, is quicker to check value by value.
            if 2 * sum(not is_number(cell) for cell in set(self._array[:_GLANCE].to_pylist())) > _GLANCE:
                doubtful = pc.match_substring_regex(self._array, _DOUBTFUL).cast(pa.uint8())
                self._sure_words = to_numpy(doubtful, np.uint8) == 0
        return self._sure_words


class ConvertedCells(Cells):
    """Cells kept as their numbers and the few other texts. The rest is read again if it is needed."""

    def __init__(self, cells: Cells, mark: Mark, numbers: Floats, recall: Callable[[], Cells]) -> None:
        self.count, self._numbers, self._recall, self._last = cells.count, numbers, recall, cells.last()
        self._mark, self._signs = mark, {sign for sign in ".," if cells.contains(sign)}
        others = np.isnan(numbers)
        self._others = cells.texts(others) if others.any() else Coded.of([])

    def tolist(self) -> list[str]:
        return self._recall().tolist()

    def last(self) -> str:
        return self._last

    def contains(self, sign: str) -> bool:
        return sign in self._signs

    def texts(self, rows: Bools) -> Coded:
        if np.array_equal(rows, np.isnan(self._numbers)):
            return self._others
        return self._recall().texts(rows)

    def plain_numbers(self, mark: Mark) -> Floats:
        return self._numbers if mark == self._mark or not self._signs else self._recall().plain_numbers(mark)


def converted(cells: Cells, recall: Callable[[], Cells]) -> Cells:
    """Return the cells in the form that takes the least memory. `recall` must read the same cells again."""
    mark: Mark = "," if cells.contains(",") else "."
    numbers = cells.plain_numbers(mark)
    if not np.isnan(numbers).all():
        return ConvertedCells(cells, mark, numbers, recall)
    cells.sure_words()  # Fill the cache now, in this worker thread.
    return cells
