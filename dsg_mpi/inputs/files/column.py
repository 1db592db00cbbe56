"""A table's column, which holds either text or numbers that were stored as such."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.inputs.files.numbers import Mark, number_text, parse_number

ValueType: TypeAlias = Literal["text", "boolean", "integer", "float"]


class Coded(NamedTuple):
    """The different values of some rows, and for each row the index of its value."""

    values: list[Any]
    codes: Ints

    @classmethod
    def of(cls, items: list[str] | Floats) -> "Coded":
        if isinstance(items, np.ndarray):
            numbers, codes = np.unique(items, return_inverse=True)
            return cls(numbers.tolist(), codes)
        index = {item: code for code, item in enumerate(dict.fromkeys(items))}
        return cls(list(index), np.fromiter(map(index.__getitem__, items), np.int64, len(items)))

    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.values))

    def spread(self, results: list[Any], dtype: type) -> Any:
        """Expand a list with one result per value into an array with one result per row."""
        return np.array(results, dtype=dtype)[self.codes]


class Column(ABC):
    """One column of a table, which can be read as numbers or as text."""

    stored_as: ValueType | None = None  # None in a format that has only text
    unit: str | None = None  # in a column of durations, what its numbers count: s, ms, us or ns
    literal: Collection[str] = ()  # texts such as NA that the file declares to be values, so they are not missing

    @abstractmethod
    def numbers(self, mark: Mark) -> Floats:
        """Return the value of each cell, or NaN if it is not a number. The caller must not change them."""

    @abstractmethod
    def texts(self, rows: Bools | None = None) -> Coded:
        """Return the cells, of all rows or of some."""

    @abstractmethod
    def containing(self, sign: str) -> Iterator[tuple[int, str]]:
        """Yield the row and the text of each cell that contains this sign."""

    @abstractmethod
    def take(self, rows: Ints) -> "Column":
        """Return a column of only these rows."""

    def sure_words(self) -> Bools | None:
        """Return a mask of rows that surely hold neither a number, a quantity nor a missing value.

        This is a shortcut, so it may leave out some such rows, or be None.
        """
        return None

    def cells(self) -> list[str]:
        texts = self.texts()
        return texts.spread(texts.values, object).tolist()


class NumberColumn(Column):
    """A column that its file stored as numbers."""

    def __init__(self, values: Floats, stored_as: ValueType = "float", unit: str | None = None) -> None:
        self._values, self.stored_as, self.unit = values, stored_as, unit

    def numbers(self, mark: Mark) -> Floats:
        return self._values

    def texts(self, rows: Bools | None = None) -> Coded:
        values, codes = Coded.of(self._values if rows is None else self._values[rows])
        return Coded(["" if np.isnan(value) else number_text(value) for value in values], codes)

    def containing(self, sign: str) -> Iterator[tuple[int, str]]:
        return iter(())

    def take(self, rows: Ints) -> Column:
        return NumberColumn(self._values[rows], self.stored_as or "float", self.unit)


class Cells:
    """Consecutive cells of a column of text. They are kept as one string, which is a tenth of the size of a list."""

    def __init__(self, cells: list[str] | tuple[str, ...]) -> None:
        self._text, self.count = "\n".join(cells), len(cells)

    def tolist(self) -> list[str]:
        return self._text.split("\n") if self.count else []

    def last(self) -> str:
        return self._text[self._text.rfind("\n") + 1 :]

    def contains(self, sign: str) -> bool:
        return sign in self._text

    def texts(self, rows: Bools) -> Coded:
        cells = self.tolist()
        return Coded.of(cells if rows.all() else [cells[row] for row in np.flatnonzero(rows).tolist()])

    def plain_numbers(self, mark: Mark) -> Floats:
        """Return the numbers that can be converted all at once, with NaN for cells that need a closer look."""
        return np.full(self.count, np.nan)

    def sure_words(self) -> Bools:
        return np.zeros(self.count, bool)


class TextColumn(Column):
    """A column of text, held in consecutive pieces."""

    def __init__(self, pieces: list[Cells], stored_as: ValueType | None = None) -> None:
        self.pieces, self.stored_as = pieces, stored_as

    def numbers(self, mark: Mark) -> Floats:
        values = np.concatenate([piece.plain_numbers(mark) for piece in self.pieces])
        rest = np.isnan(values)
        if rest.any():
            rest &= ~self.sure_words()
            texts = self.texts(rest)
            values[rest] = texts.spread([parse_number(cell, mark) for cell in texts.values], float)  # None becomes NaN.
        return values

    def sure_words(self) -> Bools:
        return np.concatenate([piece.sure_words() for piece in self.pieces])

    def texts(self, rows: Bools | None = None) -> Coded:
        index: dict[str, int] = {}
        codes = [np.zeros(0, np.int64)]
        for start, piece in self._placed():
            chosen = np.ones(piece.count, bool) if rows is None else rows[start : start + piece.count]
            if chosen.any():
                own = piece.texts(chosen)
                codes.append(own.spread([index.setdefault(cell, len(index)) for cell in own.values], np.int64))
        return Coded(list(index), np.concatenate(codes))

    def containing(self, sign: str) -> Iterator[tuple[int, str]]:
        for start, piece in self._placed():
            if piece.contains(sign):
                yield from ((row, cell) for row, cell in enumerate(piece.tolist(), start) if sign in cell)

    def take(self, rows: Ints) -> Column:
        values, codes = self._all_texts
        column = TextColumn([Cells([values[code] for code in codes[rows].tolist()])], self.stored_as)
        column.literal = self.literal
        return column

    @cached_property
    def _all_texts(self) -> Coded:
        return self.texts()

    def _placed(self) -> Iterator[tuple[int, Cells]]:
        """Yield each piece with the index of its first row."""
        start = 0
        for piece in self.pieces:
            yield start, piece
            start += piece.count
