"""The options and the results of reading data. Every rank imports this module, so it needs only NumPy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from dsg_mpi.core.arrays import Floats

INTERCEPT = "(intercept)"

Source: TypeAlias = Any  # a Path, a pandas or polars frame, an Arrow table, a pair (X, y), or SiteRows
Family: TypeAlias = Literal["table", "arrays", "libsvm"]
Task: TypeAlias = Literal["regression", "binary", "multiclass"]
# Matching says how a value is matched to a category: as a number, by its exact spelling, or loosely, ignoring case and
# spacing. A code such as 007 is matched by its spelling, unless the file stored it as a number.
Matching: TypeAlias = Literal["number", "exact", "loose", "code"]


@dataclass(frozen=True)
class SiteRows:
    """A source that is one site's rows of a larger source, or one object of a list of them."""

    name: Path  # for messages
    origin: Source  # the file or the object that the rows are in
    format: str  # the name of the origin's format
    family: Family
    read: Callable[[], Any]  # returns a Table or StoredArrays, as the family says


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
    split_by: str | None = None  # the column that divided the rows among sites, which is not a feature
    positive: tuple[str, ...] = ()  # the labels that make up the positive class
    reference_levels: bool = False  # whether each column of categories has one with no feature
    known_categories: tuple[str, ...] = ()  # the label and the columns of categories of the run that is resumed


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
    reference: int | None = None  # the index of the category that has no feature, if there is one

    @property
    def width(self) -> int:
        """The number of its features."""
        return 1 if self.categories is None else len(self.categories) - (self.reference is not None)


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
    family: Family = "arrays"
    # Under --positive, the classes are 0 and 1, and these are the data's own labels for each.
    negative: list[str] = field(default_factory=list)
    positive: list[str] = field(default_factory=list)
    # The rest is for tables.
    columns: list[SourceColumn] = field(default_factory=list)  # in the order of their features
    heading: list[str] = field(default_factory=list)  # all columns, used or not
    has_header: bool = False
    decimal: Literal[".", ","] | None = None  # if the cells showed it
    duration_units: dict[str, str] = field(default_factory=dict)  # by the name of the column
    chosen_from_counts: bool = False  # whether the columns were chosen without comparing the texts of different files

    @property
    def labels(self) -> list[str]:
        """The classes as the data spells them."""
        return self.negative + self.positive or self.classes

    def to_json(self) -> dict[str, Any]:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        values |= {name: value.tolist() for name, value in values.items() if isinstance(value, np.ndarray)}
        if isinstance(names := self.feature_names, NumberedNames):
            values["feature_names"] = {"start": names.numbers.start, "stop": names.numbers.stop}
        # Keys that earlier releases lacked are written only if they are used.
        if not self.positive:
            del values["negative"], values["positive"]
        if not self.chosen_from_counts:
            del values["chosen_from_counts"]
        values["columns"] = [column._asdict() for column in self.columns]
        for column in values["columns"]:
            if column["reference"] is None:
                del column["reference"]
        return values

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
    warnings: Sequence[str] = ()
