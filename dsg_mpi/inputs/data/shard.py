"""The options and the results of reading data. Every rank imports this module, so it needs only NumPy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from dsg_mpi.core.arrays import Floats

INTERCEPT = "(intercept)"

Source: TypeAlias = Any  # a Path, a pandas or polars frame, an Arrow table, or a pair (X, y)
Task: TypeAlias = Literal["regression", "binary", "multiclass"]
# Matching says how a value is matched to a category: as a number, by its exact spelling, or loosely, ignoring case and
# spacing. A code such as 007 is matched by its spelling, unless the file stored it as a number.
Matching: TypeAlias = Literal["number", "exact", "loose", "code"]


@dataclass(frozen=True)
class DataOptions:
    """How to read a data file. None leaves the choice to the reader, which reports it."""

    task: Task
    label: str | None = None  # a column's name, or its number from 1
    standardize: bool | None = None
    intercept: bool | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: Literal["drop", "mean"] = "drop"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    separator: str | None = None
    test: Source | float | None = None  # other rows to test on, or the share of these to hold out
    seed: int = 0  # picks the rows that are held out


@dataclass
class Shard:
    """Rows of data, ready for a cost."""

    features: Any  # float64 ndarray or csr_array, encoded and scaled; an intercept is the last column
    targets: Floats  # regression: the values; binary: ±1; multiclass: the index of the class


@dataclass(frozen=True)
class NumberedNames:
    """The names of features that have only numbers. There may be too many to keep in a list."""

    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> str:
        return f"x{self.numbers[index]}"

    def __iter__(self) -> Iterator[str]:
        return (f"x{number}" for number in self.numbers)


class SourceColumn(NamedTuple):
    """A column of a table that gives one feature, or one for each of its categories."""

    name: str
    categories: list[str] | None = None
    matching: Matching = "number"


@dataclass
class Schema:
    """The encoding that all shards share. It is enough to encode new rows in the same way."""

    rows: int
    feature_names: list[str] | NumberedNames  # without the intercept
    width: int  # the columns of a shard, with the intercept
    classes: list[str] = field(default_factory=list)  # sorted; empty for regression
    notes: list[str] = field(default_factory=list)
    intercept: bool = False
    # A shard's feature is (value - centre) / scale. None stands for 0 and for 1.
    centre: Floats | None = None
    scale: Floats | None = None
    fill: Floats | None = None  # each feature's mean before scaling, for missing cells; None if sparse
    task: Task = "regression"
    label: str = "y"
    label_type: Literal["text", "boolean", "integer", "float"] | None = None  # None only while reading
    label_matching: Matching = "number"
    family: Literal["table", "arrays", "libsvm"] = "arrays"
    # The rest is for tables.
    columns: list[SourceColumn] = field(default_factory=list)  # in the order of their features
    heading: list[str] = field(default_factory=list)  # all columns, used or not
    has_header: bool = False
    decimal: Literal[".", ","] | None = None  # if the cells showed it
    duration_units: dict[str, str] = field(default_factory=dict)  # by the name of the column

    def to_json(self) -> dict[str, Any]:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        values |= {name: value.tolist() for name, value in values.items() if isinstance(value, np.ndarray)}
        if isinstance(names := self.feature_names, NumberedNames):
            values["feature_names"] = {"start": names.numbers.start, "stop": names.numbers.stop}
        return values | {"columns": [column._asdict() for column in self.columns]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Schema":
        values: dict[str, Any] = dict(stored, columns=[SourceColumn(**column) for column in stored["columns"]])
        if isinstance(names := stored["feature_names"], dict):
            values["feature_names"] = NumberedNames(range(names["start"], names["stop"]))
        for name in ("centre", "scale", "fill"):
            values[name] = None if stored[name] is None else np.array(stored[name], dtype=np.float64)
        return cls(**values)


class Loaded(NamedTuple):
    """The result of reading this process's sources."""

    shards: list[Shard]  # one for each source
    schema: Schema
    test: Shard | None  # this process's test rows, all of which have labels; there may be none
    held_out: Sequence[int] = ()  # how many of them each source gave, where they are a share
