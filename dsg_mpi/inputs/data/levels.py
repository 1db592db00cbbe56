"""Levels: the categories of a column, or the classes of a label. Several spellings can be one level."""

import math
from collections import Counter
from typing import TypeAlias

import numpy as np

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.inputs.data.shard import Matching
from dsg_mpi.inputs.files.column import Coded
from dsg_mpi.inputs.files.messages import listed, quoted
from dsg_mpi.inputs.files.numbers import number_text, parse_number
from dsg_mpi.inputs.files.text import folded

Values: TypeAlias = Floats | Coded  # a missing value is NaN in the first, and None in the second
Tally: TypeAlias = dict[str | float, int]

MAX_LEVELS = 10_000
MISSING_LEVEL = "(missing)"
UNSEEN, GAP = -1, -2  # codes for a value that is not among the levels, and for a missing value


def as_coded(values: Values) -> Coded:
    if isinstance(values, Coded):
        return values
    numbers, codes = Coded.of(values)
    return Coded([None if math.isnan(number) else number for number in numbers], codes)


def select(values: Values, rows: Bools) -> Values:
    if rows.all():
        return values
    return Coded(values.values, values.codes[rows]) if isinstance(values, Coded) else values[rows]


def insert_missing(values: Values, before: Ints) -> Values:
    """Return the values with a missing one inserted before each of these rows."""
    if isinstance(values, Coded):
        return Coded([*values.values, None], np.insert(values.codes, before, len(values.values)))
    return np.insert(values, before, np.nan)


def missing_rows(values: Values) -> Bools:
    if isinstance(values, Coded):
        return values.spread([value is None for value in values.values], bool)
    return np.isnan(values)


def tally(values: Values, limit: int = MAX_LEVELS) -> Tally:
    """Count each value. Only the first limit + 1 different values are kept, so that the summary stays small."""
    coded = as_coded(values)
    counts: Counter[str | float] = Counter()
    for value, count in zip(coded.values, coded.counts().tolist(), strict=True):
        if count:
            counts[MISSING_LEVEL if value is None else value] += count
    return dict(list(counts.items())[: limit + 1])


def merge_tallies(earlier: Tally, later: Tally, limit: int = MAX_LEVELS) -> Tally:
    return dict(list((Counter(earlier) + Counter(later)).items())[: limit + 1])


def _name(value: str | float) -> str:
    return value if isinstance(value, str) else number_text(value)


def level_codes(names: list[str], matching: Matching, values: Values) -> Ints:
    """Return the index of each value among the names of the levels, or else UNSEEN or GAP."""

    def key(value: str | float) -> str:
        if matching == "number" and isinstance(value, str) and (number := parse_number(value)) is not None:
            value = number
        return folded(_name(value)) if matching == "loose" else _name(value)

    index = {key(name): code for code, name in enumerate(names)}
    by_number: dict[float | None, int] = {}
    for code, number in enumerate(map(parse_number, names if matching == "code" else [])):
        # The number 1.1 fits both the codes 1.1 and 1.10, so it is given neither.
        by_number[number] = UNSEEN if number in by_number else code

    def find(value: str | float | None) -> int:
        if value is None:
            return index.get(MISSING_LEVEL, GAP)
        if matching == "code" and not isinstance(value, str):
            return by_number.get(value, UNSEEN)
        return index.get(key(value), UNSEEN)

    coded = as_coded(values)
    return coded.spread(list(map(find, coded.values)), np.int64)


class Levels:
    """The levels of a tally, in sorted order. With loose matching, values that differ in case or spacing are one."""

    def __init__(self, counts: Tally, matching: Matching) -> None:
        exact = matching != "loose"

        def key(value: str | float) -> tuple[float, str, str]:
            if matching == "code":
                return parse_number(_name(value)) or 0.0, "", _name(value)
            return (0.0, folded(value), value if exact else "") if isinstance(value, str) else (value, "", "")

        groups: dict[tuple[float, str, str], list[str | float]] = {}
        for value in sorted(counts, key=lambda value: (-counts[value], str(value))):
            groups.setdefault(key(value), []).append(value)
        self._spellings = [groups[group] for group in sorted(groups)]  # the commonest first
        self.names = [_name(spellings[0]) for spellings in self._spellings]
        self.counts = [sum(counts[value] for value in spellings) for spellings in self._spellings]

    def describe(self) -> str:
        return listed(f"{quoted(name)} ({n:,})" for name, n in zip(self.names, self.counts, strict=True))

    def notes(self, subject: str) -> list[str]:
        """Return a note on the spellings that were merged, if there were any."""
        merged = [
            f"{quoted(_name(other))} as {quoted(name)}"
            for name, spellings in zip(self.names, self._spellings, strict=True)
            for other in spellings[1:]
        ]
        return [f"{subject}: read {listed(merged)} (--categorical keeps spellings apart)"] if merged else []
